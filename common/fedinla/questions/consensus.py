"""The requests that the consensus method adds. Letters and units are as in `fedinla.questions.exact`.

Values of θ in answers are measured from `Parameters.start`, and values of x from `origin`.
"""

from collections.abc import Mapping

import numpy as np

from fedinla.arrays import Floats
from fedinla.errors import RefusalError
from fedinla.model import Model
from fedinla.questions.exact import MAX_NUMBERS
from fedinla.sites import Request, Shape
from fedinla.study import Study

DESCRIPTIONS = {
    "local_mode": "the mode and curvature of the hyperparameters in this site's own fit",
    "local_fields": "the log-likelihood with its gradient and curvature at the modes of this site's own fit",
    "review": "the log-likelihood with its gradient and curvature, and their correction, at the combined modes",
}
DRAWS = 2_048  # of consensus Monte Carlo


def draws_hyperparameters(study: Study) -> bool:
    return study.inference.hyper_marginals == "consensus_monte_carlo"


def shows_each_site(study: Study) -> bool:
    """Weights by marginal likelihood are compared in logs, which no sum can do."""
    return draws_hyperparameters(study) and study.consensus.draw_weights == "marginal_likelihood"


def origin(model: Model) -> Floats:
    """(n,): where searches start. Expansions are moved to here, so that a large intercept costs no digits."""
    return np.pad(model.fixed.start, (0, model.size - model.fixed.size))


def request(kind: str, model: Model, arrays: Mapping[str, Floats]) -> Request:
    """Raises RefusalError unless `arrays` are the arguments of that kind of request."""
    points = arrays["theta"].shape[0] if "theta" in arrays and arrays["theta"].ndim else 0
    takes, expects = _shapes(kind, model, points)
    if takes != {name: array.shape for name, array in arrays.items()} or (takes and not points):
        raise RefusalError(f"The arrays of a '{kind}' request do not fit the study. Check that all run one release.")
    if points * (model.layout.nnz + model.size) > MAX_NUMBERS:
        raise RefusalError(
            f"The consensus method would send more than {MAX_NUMBERS:,} numbers in one round, for {points} points. "
            "Use the exact method, which sends fewer at a time, or a coarser model."
        )
    return Request(kind, model.plan.to_json(), arrays, expects)


def _shapes(kind: str, model: Model, points: int) -> tuple[dict[str, Shape], dict[str, Shape]]:
    d, sites = len(model.parameters), len(model.plan.sites)
    if kind == "local_mode":
        expects: dict[str, Shape] = {"fitted": (1,), "share": (1,), "information": (d, d), "pull": (d,)}
        expects |= {"prior_information": (d,), "prior_pull": (d,), "moments": (3, d)}
        if shows_each_site(model.study):
            expects |= {"own_draws": (sites, DRAWS, d), "own_evidence": (sites, 2)}
        elif draws_hyperparameters(model.study):
            expects |= {"draws": (DRAWS, d)}
        return {}, expects
    each, nodes, entries = (points,), (points, model.size), (points, model.layout.nnz)
    expansion: dict[str, Shape] = {"failed": each, "value": each, "gradient": nodes, "curvature": entries}
    if kind == "local_fields":
        expansion |= {"unsettled": each, "own_density": each}
        return {"theta": (points, d)}, expansion | {"pull": nodes} if corrects_before(model) else expansion
    return {"theta": (points, d), "x": nodes, "covariance": entries}, expansion | {"pull": nodes, "loose": each}


def corrects_before(model: Model) -> bool:
    return model.study.consensus.correction == "before" and not model.quadratic
