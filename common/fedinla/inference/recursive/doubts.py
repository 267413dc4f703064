"""Whether the tables still represent the earlier batches where the posterior now lies."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fedinla.arrays import Floats
from fedinla.inference.recursive.step import Step
from fedinla.model import Model
from fedinla.results.result import Support
from fedinla.study import Study

_OUTSIDE = 0.02  # share of the posterior
_INTERPOLATION_ERROR = 0.25  # of the log-density, across the posterior
_TRAVEL = 0.5  # of the linear predictor, on the link scale
_REFIT = "If the earlier files still exist, fit them all with the exact method."


def doubts(step: Step, support: Support) -> tuple[dict[str, Any], list[str]]:
    """Entries for the diagnostics, and warnings."""
    model, weights = step.state.model, support.weights
    outside = step.state.strayed.copy()
    for table in step.rounds.tables:
        places = table.coordinates.places
        outside[places] = np.maximum(outside[places], weights @ table.outside(support.theta))
    fine, rough = (step.rounds.stored(support.theta, support.means, rough).value for rough in (False, True))
    error = float(np.sqrt(weights @ (fine - rough - weights @ (fine - rough)) ** 2))
    travel = _travel(step)
    report = {
        "outside_stored_region": float(outside.max(initial=0)),
        "interpolation_error": error,
        "predictor_travel": travel,
    }
    return report, list(_warnings(model, outside, error, travel))


def _travel(step: Step) -> float:
    """Roughly the root mean square change of the rows' predictors since they were expanded, weighted by curvature."""
    model, travel = step.state.model, step.state.travel
    if model.quadratic:
        return 0.0
    diagonal = travel.curvature[0, model.layout.diagonal]
    # The fixed columns are standardised, so each one's curvature is about the sum of the rows' weights.
    weight = diagonal[: model.fixed.size].max() if model.fixed.size else diagonal.sum()
    return float(np.sqrt(max(-2 * travel.value[0], 0) / weight)) if weight > 0 else 0.0


def _warnings(model: Model, outside: Floats, error: float, travel: float) -> Iterator[str]:
    for name, share in zip(model.parameters.names, outside, strict=True):
        if share > _OUTSIDE:
            yield (
                f"The posterior of '{name}' has left the region for which earlier batches were stored, so it and the "
                f"intervals that depend on it are unreliable. The batches may differ too much for one model. {_REFIT}"
            )
    if error > _INTERPOLATION_ERROR:
        yield (
            "The earlier batches are stored too coarsely for where the hyperparameters now lie, so those are rough "
            f"(the log-density may be off by {error:.2g}). {_REFIT}"
        )
    if travel > _TRAVEL:
        yield (
            f"The linear predictor of earlier rows has moved by about {travel:.2g} since they were stored, which is "
            f"beyond the region where their quadratic expansion holds. Start with larger batches. {_REFIT}"
        )


def absent_sites(study: Study, sites: tuple[str, ...]) -> Iterator[str]:
    """The exact method refuses a study that names a site which is not there. Here it may yet come."""
    named = {site for variant in study.variants.values() for site in variant.sites}
    named |= {site for spec in study.effects.values() for site in spec.sites or ()}
    if absent := sorted(named - set(sites)):
        yield f"The study names sites that no batch has brought so far: {', '.join(absent)}. Check the spelling."
