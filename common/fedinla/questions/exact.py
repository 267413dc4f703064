"""The questions of the exact method, which the other methods ask too.

K is the number of hyperparameter points in the request, d of hyperparameters, n of shared nodes and e of entries in
the layout. No shape depends on a site's rows or private groups. Gradients and curvatures are in `Model.node_units`.
"""

from functools import partial
from typing import Any

import numpy as np

from fedinla.errors import RefusalError
from fedinla.linalg.triples import triples_of
from fedinla.model import Model
from fedinla.model.coding import measured_columns
from fedinla.model.levels import flag_shapes
from fedinla.plan import Counts, Plan
from fedinla.questions.question import MODEL_CELLS, Arrays, Cells, Question, SetUp, Shapes, count_points
from fedinla.study import Study

MAX_ORDER, MAX_FIRST_ORDER = 121, 41  # of a quadrature rule; the second at a site that lacks PROPAGATION
MAX_QUADRATURE_NODES = 2_000  # over all nested levels
MAX_NUMBERS = 70_000_000  # in one request or answer
HAZARDS, PROPAGATION = "proportional-hazards", "propagation"  # features
MAX_ENTRIES_FOR_THIRDS = 3_000  # of the layout
CRITERIA = ("mean_deviance", "deviance_at_mean", "log_density", "waic_penalty", "log_cpo", "doubtful_cpo")


def _describe(known: SetUp, _: Arrays) -> tuple[Shapes, Shapes]:
    columns = (len(known.study.bare_columns),)
    expects: Shapes = {"text": columns, "number": columns, "label_counts": columns, "has_site_column": (1,)}
    return {}, expects | flag_shapes(known.study)


def _totals(known: SetUp, _: Arrays) -> tuple[Shapes, Shapes]:
    private = sum(term.private for term in known.study.random_terms.values())
    counts: Shapes = {"rows": (1,), "left_out": (1,), "groups": (private,), "straddles": (private, private)}
    counts |= {"counts": (len(Counts.model_fields),)} if known.plan.format > 1 else {}
    return {}, _sums(known.study, known.plan) | counts


def _spread(known: SetUp, _: Arrays) -> tuple[Shapes, Shapes]:
    expects = _sums(known.study, known.plan)
    expects |= {"products": expects["sums"] * 2, "predictor_squares": expects["design_rows"]}
    if any(each.distribution.partial for each in known.study.likelihoods.values()):
        expects |= {"within": expects["products"], "events": (1,)}
    return {}, expects | ({"precisions": expects["design_rows"]} if known.plan.format > 1 else {})


def _sums(study: Study, plan: Plan) -> Shapes:
    variants = (len(study.likelihoods),)
    return {"sums": (len(measured_columns(study, plan)),), "predictor_sums": variants, "design_rows": variants}


def at_points(model: Model, arrays: Arrays, *names: str) -> Shapes:
    """`theta` and the named arguments, at as many points as were given, and at least one.

    `orders` gives the quadrature rule of each nested private level; zeros ask for Laplace's method.
    """
    points = max(count_points(arrays), 1)
    if points * (model.layout.nnz + model.size) > MAX_NUMBERS:
        raise RefusalError(
            f"A request for {points} points at once is more than {MAX_NUMBERS:,} numbers. Ask for fewer."
        )
    widths = {"x": model.size, "mean": model.size, "orders": model.depth, "covariance": model.layout.nnz}
    return {"theta": (points, len(model.parameters))} | {name: (points, widths[name]) for name in names}


def expansion(model: Model, points: int) -> Shapes:
    """Of the log-likelihood with its gradient and curvature."""
    each = (points,)
    return {"failed": each, "value": each, "gradient": (points, model.size), "curvature": (points, model.layout.nnz)}


def _expand(model: Model, arrays: Arrays) -> tuple[Shapes, Shapes]:
    takes = at_points(model, arrays, "x", "orders")
    return takes, expansion(model, takes["x"][0])


def _sensitivity(model: Model, arrays: Arrays) -> tuple[Shapes, Shapes]:
    takes = at_points(model, arrays, "x", "orders", "covariance")
    each, nodes = takes["x"][:1], takes["x"]
    slopes = (*each, len(model.site_indices))
    derivatives: Shapes = {"tilt": nodes, "slopes": slopes, "bends": slopes, "gradient_slopes": (*slopes, model.size)}
    return takes, {"failed": each, **derivatives}


def _second_order(model: Model, arrays: Arrays) -> tuple[Shapes, Shapes]:
    takes = at_points(model, arrays, "x", "orders", "covariance")
    each, nodes = takes["x"][:1], takes["x"]
    return takes, {"failed": each, "value": each, "tilt": nodes, "skews": nodes}


def _correct(model: Model, arrays: Arrays) -> tuple[Shapes, Shapes]:
    takes = at_points(model, arrays, "x", "orders", "covariance", "mean")
    each, nodes, entries = takes["x"][:1], takes["x"], takes["covariance"]
    # Directions come for the first few points: all, one or none.
    directions = arrays["directions"].shape if "directions" in arrays else ()
    widest = model.size + model.fixed.size
    count, width = (min(directions[0], *each), min(directions[2], widest)) if len(directions) == 3 else (0, 0)
    takes["directions"] = (count, model.size, width)
    cubes = {"cubes": (count, width), "own_cubes": (count, model.size)}
    return takes, {"failed": each, "pull": nodes, "curvature": entries, "loose": each, **cubes}


def _propagate(model: Model, arrays: Arrays) -> tuple[Shapes, Shapes]:
    """`fedinla.inla.rounds.Propagated` defines the answer. "every_third" says yes by not being empty."""
    if model.links_all_nodes:
        raise RefusalError("Only a sum over rows is averaged at the sites. Check that all run the same release.")
    takes = at_points(model, arrays, "mean", "covariance")
    each, nodes, entries = takes["mean"][:1], takes["mean"], takes["covariance"]
    every_third = np.size(arrays.get("every_third", ())) > 0 and model.layout.nnz <= MAX_ENTRIES_FOR_THIRDS
    directions = arrays["directions"].shape if "directions" in arrays else ()
    width = min(directions[2], model.size + model.fixed.size) if len(directions) == 3 else 0
    takes |= {"every_third": (int(every_third),), "directions": (*nodes, width)}
    expects = expansion(model, *each) | {"self_pairs": entries}
    if every_third:
        return takes, expects | {"thirds": (*each, len(triples_of(model.layout)))}
    return takes, expects | {"skews": nodes, "own_cubes": nodes, "cubes": (*each, width)}


def _finish(model: Model, arrays: Arrays) -> tuple[Shapes, Shapes]:
    takes = at_points(model, arrays, "x", "orders", "covariance", "mean")
    return takes | {"weights": takes["x"][:1]}, {"criteria": (len(CRITERIA),)}


def _hazards(model: Model, arrays: Arrays) -> tuple[Shapes, Shapes]:
    """Each of the p fixed nodes gets a companion γ, whose column is its own times a function of time from 0 to 1.

    At γ = 0, and with the private effects integrated out: the `score` for γ, the `information` among the γ, and the
    `cross` information between them and the shared nodes.
    """
    takes, size = at_points(model, arrays, "x", "orders"), model.fixed.size
    points = takes["x"][0]
    sums: Shapes = {"score": (points, size), "information": (points, size, size), "cross": (points, size, model.size)}
    return takes, {"failed": (points,), **sums}


def may_refit(study: Study) -> bool:
    """Robust intervals replace the variances in any case."""
    is_quadratic = all(each.distribution.quadratic for each in study.likelihoods.values())
    return study.inference.approximation == "refined" and not (is_quadratic or study.robust_key)


def may_propagate(study: Study) -> bool:
    """The likelihood must be a sum over rows."""
    is_partial = any(each.distribution.partial for each in study.likelihoods.values())
    return may_refit(study) and not (is_partial or any(term.private for term in study.random_terms.values()))


_ROUNDED = frozenset({"gradient", "curvature", "tilt", "pull", "gradient_slopes", "self_pairs", "skews"})
_of_set_up = partial(Question[SetUp], answered_in="exact", set_up=True, wide=True)
_of_model = partial(Question[Model], cells=MODEL_CELLS, answered_in="exact", rounded=_ROUNDED)

QUESTIONS: tuple[Question[Any], ...] = (
    _of_set_up(
        "describe",
        "which columns hold text, which labels that the study's conditions name occur, and the labels of factors and "
        "shared groups that the study does not list",
        _describe,
        Cells.SITE | Cells.LABELS,
    ),
    _of_set_up(
        "totals",
        "the number of rows read and used, of people, events and private groups, the time at risk, and the sum of "
        "each column of the model",
        _totals,
        Cells.SITE | Cells.TERMS,
    ),
    _of_set_up(
        "spread",
        "the sums of squares and products of the model's columns",
        _spread,
        Cells.SITE | Cells.TERMS | Cells.PAIRS,
    ),
    _of_model("expand", "the log-likelihood with its gradient and curvature in the shared parameters", _expand),
    _of_model("sensitivity", "how the log-likelihood and its curvature change with the hyperparameters", _sensitivity),
    _of_model(
        "second_order",
        "third and fourth derivatives of the log-likelihood, which correct Laplace's approximation",
        _second_order,
    ),
    _of_model(
        "correct",
        "expected derivatives of the log-likelihood, which correct the posterior's mean and skewness",
        _correct,
    ),
    _of_model(
        "propagate",
        "the log-likelihood's first three derivatives, averaged over the posterior, which correct its variances; the "
        "third are sums over three columns at a time",
        _propagate,
        feature=PROPAGATION,
        applies=may_propagate,
    ),
    _of_model(
        "hazards",
        "for a Cox model, the gradient and curvature weighted by how late each event is, which check that the hazards "
        "are proportional",
        _hazards,
        feature=HAZARDS,
    ),
    _of_model(
        "finish",
        "the sums behind DIC, WAIC and CPO; the site keeps its private effects and each row's values",
        _finish,
    ),
)
