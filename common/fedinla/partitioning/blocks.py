"""A partitioned model, as the coordinator and as one worker hold it. Without a partition, both hold the whole."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from fedinla.arrays import Ints
from fedinla.effects import build_effect
from fedinla.effects.base import Axis, LatentModel
from fedinla.effects.kronecker import Kronecker
from fedinla.errors import InputError, suggest
from fedinla.linalg import Pattern
from fedinla.model import Model
from fedinla.model.terms import SharedEffect
from fedinla.partitioning.latents import Joined, Piece, Severed, Surrogate
from fedinla.study.consensus import Partition

_AGAIN = "Run `fedinla partition` again, and fit the study and parts that it writes."
_WIDEST_INTERFACE = 1_000  # its term is dense, so beyond this the same number comes cheaper from the whole model


@dataclass(frozen=True)
class Block:
    """A site's `model`, whose nodes and layout entries are the whole model's `nodes` and `entries`.

    holders: for each effect, how many sites hold this piece of it; 0 for an effect that is not cut.
    """

    model: Model
    nodes: Ints
    entries: Ints
    holders: tuple[int, ...]


def axis_models(model: Model) -> dict[str, LatentModel]:
    """What a cut can follow, by name: each effect of the study, and NAME.over for a second factor."""
    found = {}
    for name, spec in model.study.effects.items():
        found[name] = build_effect(name, spec.model_copy(update={"over": None}), model.plan.groups)
        if spec.over:
            found[f"{name}.over"] = build_effect(name, spec.over, model.plan.groups)
    return found


def axis_named(axes: dict[str, LatentModel], name: str) -> LatentModel:
    if name not in axes:
        remedy = suggest(name, axes) or f" Its effects are: {', '.join(axes) or 'none'}."
        raise InputError(f"The study has no effect '{name}' to partition by.{remedy}")
    return axes[name]


def whole_model(model: Model) -> Model:
    """With the prior that the scheme implies, and the log-determinant that the study asks for."""
    partition = model.study.consensus.partition
    if partition is None:
        return model
    cutter = _Cutter(model, partition)
    return with_latents(model, [cutter.whole(effect) for effect in model.effects])


def block_of(model: Model, site: str) -> Block:
    partition = model.study.consensus.partition
    if partition is None:
        return Block(model, np.arange(model.size), np.arange(model.layout.nnz), (0,) * len(model.effects))
    cutter = _Cutter(model, partition)
    held = [cutter.piece(effect, partition.parts[site]) for effect in model.effects]
    own = with_latents(model, [latent for latent, _, _ in held])
    nodes = np.concatenate([np.arange(model.fixed.size), *(nodes for _, nodes, _ in held)])
    place = np.full(model.size, -1)
    place[nodes] = np.arange(len(nodes))
    rows, cols = place[model.layout.rows], place[model.layout.cols]
    entries = np.flatnonzero((rows >= 0) & (cols >= 0))
    own.layout = Pattern(len(nodes), rows[entries], cols[entries])
    own.node_units, own.entry_units = model.node_units[nodes], model.entry_units[entries]
    return Block(own, nodes, entries, tuple(holders for _, _, holders in held))


def with_latents(model: Model, latents: Sequence[LatentModel]) -> Model:
    """A copy with another prior for each effect. If sizes change, the caller sets the layout and the units."""
    changed = copy(model)
    changed.size, changed.effects = model.fixed.size, []
    for effect, latent in zip(model.effects, latents, strict=True):
        changed.effects.append(replace(effect, latent=latent, nodes=slice(changed.size, changed.size + latent.size)))
        changed.size += latent.size
    return changed


class _Cutter:
    """A cut divides every effect that has the same axis as the one that it follows."""

    def __init__(self, model: Model, partition: Partition) -> None:
        self._partition, self._unit, self._axes = partition, model.unit, axis_models(model)
        self._cuts: list[tuple[Axis, Ints]] = []
        for cut in partition.cuts:
            (axis,) = axis_named(self._axes, cut.by).axes
            if len(cut.blocks) != len(axis.labels):
                raise InputError(f"[consensus.partition] does not fit the nodes of '{cut.by}'. {_AGAIN}")
            self._cuts.append((axis, np.array(cut.blocks)))
        if odd := sorted(set(model.plan.sites) ^ partition.parts.keys()):
            state = "is missing" if odd[0] in partition.parts else "is not one of the study's parts"
            raise InputError(f"The site '{odd[0]}' {state}. Give exactly the files that `fedinla partition` wrote.")

    def whole(self, effect: SharedEffect) -> LatentModel:
        factors = self._factors(effect)
        if all(cut < 0 for _, cut, _ in factors):
            return effect.latent
        return reduce(Kronecker, (base if cut < 0 else self._rejoined(base, cut, unit) for base, cut, unit in factors))

    def piece(self, effect: SharedEffect, blocks: tuple[int, ...]) -> tuple[LatentModel, Ints, int]:
        """The effect at the site with these `blocks`, its nodes in the whole model, and how many sites hold it."""
        factors = self._factors(effect)
        cuts = [cut for _, cut, _ in factors if cut >= 0]
        if not cuts:
            return effect.latent, np.arange(effect.nodes.start, effect.nodes.stop), 0
        latents, nodes, stride = [], np.array([effect.nodes.start]), 1
        for base, cut, unit in factors:
            latent = base if cut < 0 else Piece.of(base, self._cuts[cut][1], blocks[cut], self._partition.scheme, unit)
            held = latent.nodes if isinstance(latent, Piece) else np.arange(base.size)
            nodes, stride = np.add.outer(stride * held, nodes).ravel(), stride * base.size
            latents.append(latent)
        holders = sum(all(other[cut] == blocks[cut] for cut in cuts) for other in self._partition.parts.values())
        return reduce(Kronecker, latents), nodes, holders

    def _factors(self, effect: SharedEffect) -> list[tuple[LatentModel, int, float]]:
        """Each factor's model, the cut that divides it or −1, and its unit."""
        names = [effect.name, f"{effect.name}.over"][: len(effect.latent.axes)] if effect.name in self._axes else []
        return [
            (base, next((k for k, (axis, _) in enumerate(self._cuts) if axis == base.axes[0]), -1), unit)
            for base, unit in zip(map(self._axes.__getitem__, names), (self._unit, 1.0), strict=False)
        ]

    def _rejoined(self, base: LatentModel, cut: int, unit: float) -> LatentModel:
        owner = self._cuts[cut][1]
        if self._partition.scheme == "independent":
            return Severed(base, owner)
        if self._partition.determinant == "exact" and base.rank < base.size:
            return base  # singular pieces have no interface term, and the model has a closed form
        pieces = [Piece.of(base, owner, block, "correlated", unit) for block in range(owner.max() + 1)]
        if self._partition.determinant == "surrogate":
            return Surrogate(base, pieces)
        interface = sum(piece.size for piece in pieces) - base.size
        return Joined(base, pieces) if interface <= _WIDEST_INTERFACE else base
