"""What a model costs, from its size alone. No choice depends on a clock."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fedinla.errors import RefusalError
from fedinla.inla.hyper.designs import composite_design
from fedinla.model.field import Field
from fedinla.questions import MAX_NUMBERS

_EXPENSIVE_ENTRIES = 300_000
_MANY_ROWS = 30_000
_BATCH_BYTES = 1.2e9
_LARGE_FIELD_BATCH = 8  # it takes its rounds once and keeps as many workers busy, and not all its factors need be kept
_ENTRY_FLOPS = 1000  # a row, or an entry of the curvature, takes about as long as this many operations of a factor
_POINTS = (24, 300)  # the least and the largest budget, for each hyperparameter; narrow, curved tails take 100 to 300
_RESERVE = 3  # times the budget, which gives even the least budget 72 points for each hyperparameter
_MOST_POINTS = 900  # the surrogate's own cost grows as the cube, and draws then gain more than points
_DRAWS = 4096  # with seven hyperparameters, these leave an error of about 0.02 sd


@dataclass(frozen=True)
class CostLimits:
    """point_flops: a point of θ is expensive if its factorisation takes more operations.
    grid_flops:  the operations that the integration over θ may take.
    memory:      in bytes; by default the machine's.
    linked_entries:  from so many among an effect's nodes, few private groups that link them get nodes of their own.
    crossed_entries: from so many between two effects, the sites are asked which of them their rows have."""

    point_flops: float = 1e8
    grid_flops: float = 1e10
    memory: float | None = None
    linked_entries: int = _EXPENSIVE_ENTRIES
    crossed_entries: int = 10_000


DEFAULT_LIMITS = CostLimits()


@dataclass(frozen=True)
class Budget:
    """expensive: a point costs enough that the search uses analytic gradients, and the first batches are small.
    batch: how many points are worked on at once.
    many_rows: a point is expensive at the sites, so the first batches are small.
    points: how many the integration over θ may evaluate, and `most_points` how many while its error is large.
    draws: how many more it may evaluate once it has used those, to correct the surrogate."""

    expensive: bool
    batch: int
    many_rows: bool = False
    points: int = 0
    most_points: int = 0
    draws: int = 0


def plan_budget(field: Field, design_rows: int, limits: CostLimits = DEFAULT_LIMITS) -> Budget:
    """Raises RefusalError, before any work, if the fit would not fit into this machine's memory."""
    model, pattern = field.model, field.pattern
    answer_bytes = 8 * (model.layout.nnz + model.size)
    constrained = max(model.effects, key=lambda effect: effect.latent.constraints.shape[0], default=None)
    constraints = sum(effect.latent.constraints.shape[0] for effect in model.effects)
    if constrained is not None:
        remedy = f"Make '{constrained.name}' coarser, or give it a model without constraints, such as ar1."
        _check_memory(4 * 16 * model.size * constraints, limits, remedy)
    if model.integrated:
        remedy = "Use fewer shared nodes or fewer private groups."
        _check_memory(
            4 * 8 * model.group_width * model.depth * max(model.plan.private.values()) / len(model.plan.sites),
            limits,
            remedy,
        )

    solver = field.solver
    beside_factor = 8 * 2 * pattern.nnz + 4 * answer_bytes
    point_bytes = solver.factor_bytes + beside_factor
    expensive = (
        solver.flops + 4.0 * model.size * constraints**2 > limits.point_flops or model.layout.nnz > _EXPENSIVE_ENTRIES
    )
    points = len(composite_design(len(model.parameters)).weights)
    largest = max(model.effects, key=lambda effect: effect.latent.size, default=None)
    remedy = f"Make '{largest.name}' coarser." if largest else "Use fewer coefficients."
    # Frequencies count as rows, so that every choice is that of the expanded rows, but they take no room.
    row_bytes = 0 if field.model.study.frequency else 200 * design_rows
    _check_memory(4 * point_bytes + 4 * points * answer_bytes + row_bytes, limits, remedy)
    fitting = max(_BATCH_BYTES // point_bytes, min(_LARGE_FIELD_BATCH, solver.factor_bytes // beside_factor))
    batch = max(1, int(min(fitting, 8 * MAX_NUMBERS // answer_bytes)))
    affordable = limits.grid_flops / (solver.flops + _ENTRY_FLOPS * (model.layout.nnz + design_rows))
    least, most = (min(each * len(model.parameters), _MOST_POINTS) for each in _POINTS)
    allowed = int(np.clip(affordable, least, most))
    draws = _DRAWS if affordable >= allowed + _DRAWS else 0
    return Budget(expensive, batch, design_rows > _MANY_ROWS, allowed, min(_RESERVE * allowed, most), draws)


def _check_memory(needed: float, limits: CostLimits, remedy: str) -> None:
    available = limits.memory or machine_memory()
    if needed > available:
        raise RefusalError(
            f"The study needs about {needed / 1e9:.1f} GB of memory, and this machine has {available / 1e9:.1f} GB. "
            f"{remedy}"
        )


def machine_memory() -> float:
    """In bytes: the smaller of what is installed and what a container is allowed."""
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))] if hasattr(os, "sysconf") else []
    allowance = Path("/sys/fs/cgroup/memory.max")
    if allowance.exists() and allowance.read_text().strip().isdigit():
        limits.append(float(allowance.read_text()))
    return min(limits, default=float("inf"))
