"""What the coordinator takes the design's columns to be: by the declared ranges at first, and then by the curvature."""

from functools import reduce
from operator import mul

import numpy as np

from fedinla.arrays import Bools, Floats
from fedinla.model import Model
from fedinla.model.coding import Part
from fedinla.model.declared import numeric_parts
from fedinla.plan import Moments
from fedinla.study.ranges import range_of

_ROWS, _ROWS_A_COLUMN = 1000, 20
_RIDGE = 0.01  # keeps collinear terms, and levels that the made-up rows miss, from being magnified without limit


def first_whitening(model: Model) -> Floats:
    """That of made-up rows, in which levels are equally likely and numbers gather in the middle of their ranges."""
    rng, plan, domain = np.random.default_rng(0), model.plan, model.study.domain
    rows = _ROWS + _ROWS_A_COLUMN * model.size

    def drawn(low: float, high: float) -> Floats:
        return low + (high - low) * rng.beta(3, 3, rows)

    numbers = {name: drawn(*ends) for name, ends in domain.ranges.items()}
    numbers |= {name: rng.choice(values, rows) for name, values in domain.numbers.items()}

    parts: dict[Part, Floats] = {}
    for variable in model.study.terms.variables:
        if levels := plan.factors.get(str(variable)):
            places = rng.integers(len(levels), size=rows)
            parts |= {(variable, level): 1.0 * (places == place) for place, level in enumerate(levels)}
        else:
            operand = variable.operand
            x = operand.evaluate(numbers) if operand.is_arithmetic else drawn(*range_of(operand, domain.ranges))
            parts |= numeric_parts(variable, plan, np.nan_to_num(x * np.ones(rows)))
    values = [reduce(mul, (parts[part] for part in column.parts), np.ones(rows)) for column in model.fixed.columns]
    design = model.fixed.standardised(np.transpose(values))
    variances, vectors = np.linalg.eigh(design.T @ design / rows)
    return vectors / np.sqrt(np.maximum(variances, _RIDGE))


def is_measured(model: Model) -> Bools:
    """The columns whose spread only the rows can tell. The others, such as indicators, reach their range's ends."""
    listed = {*model.plan.factors, *model.study.domain.levels}
    return np.array([any(str(each) not in listed for each, _ in column.parts) for column in model.fixed.columns])


def node_moments(information: Floats) -> tuple[Floats, Floats]:
    """The mean and sd of each node's column, by the rows' curvatures. The first node is the intercept."""
    moments = information / information[0, 0]
    return moments[0], np.sqrt(np.maximum(np.diag(moments) - moments[0] ** 2, 0))


def remeasured(model: Model, information: Floats) -> tuple[Model, Floats]:
    """With the measured columns' own moments, and the matrix that gives its nodes from the model's.

    Default priors follow a column's sd, so a range that is far wider than the values would make them too tight.
    """
    fixed = model.fixed
    if not fixed.has_intercept:
        return model, np.eye(model.size)
    means, sds = node_moments(information)
    means, sds = fixed.centre + fixed.scale * np.clip(means, -2, 2), fixed.scale * np.clip(sds, 1e-4, 1)
    columns = {fixed.names[j]: Moments(mean=means[j], sd=sds[j]) for j in np.flatnonzero(is_measured(model))}
    found = Model(model.study, model.plan.model_copy(update={"columns": model.plan.columns | columns}))
    return found, np.asarray(np.linalg.solve(found.fixed.to_natural, fixed.to_natural), dtype=float)
