"""Gauss-Hermite rules."""

from functools import cache

import numpy as np

from fedinla.arrays import Floats


@cache
def normal_rule(order: int) -> tuple[Floats, Floats]:
    """Nodes and weights, each (order,), for an expectation under N(0, 1)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    return nodes, weights / weights.sum()
