"""A map of areas whose variance sd² is split: a share `phi` is a scaled Besag field, and the rest is independent.

Riebler, A., Sørbye, S. H., Simpson, D. and Rue, H. (2016). An intuitive Bayesian spatial model for disease mapping
that accounts for scaling. Statistical Methods in Medical Research 25, 1145-1165.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from fedinla.arrays import Floats, Sparse
from fedinla.effects.besag import Besag
from fedinla.effects.keys import EffectKeys
from fedinla.effects.named import SD, Labels, NamedModel
from fedinla.hypers import Hyper


class Bym2(NamedModel):
    """The n totals, then the n nodes of the structured share w: a Besag field with sd √phi, and total − w is iid."""

    name = "bym2"
    required = ("index", "graph")

    def __init__(self, besag: Besag) -> None:
        super().__init__(besag.axes[0])
        self._besag, areas = besag, besag.size
        self.hypers = (SD, Hyper("phi", "probability", 0.5, "beta(1, 1)"))
        self.size, self.rank = 2 * areas, areas + besag.rank
        self.constraints = sparse.kron([[0.0, 1.0]], besag.constraints, format="csr")
        self.pins = areas + besag.pins

    @cached_property
    def parts(self) -> Sequence[Sparse]:  # type: ignore[override]
        return (
            sparse.kron([[1.0, -1.0], [-1.0, 1.0]], sparse.eye_array(self._besag.size), format="csr"),
            sparse.kron([[0.0, 0.0], [0.0, 1.0]], self._besag.parts[0], format="csr"),
        )

    @classmethod
    def from_spec(cls, spec: EffectKeys, labels: Labels) -> Self:
        return cls(Besag.from_spec(spec, labels))

    def coefficients(self, theta: Floats) -> Floats:
        return np.exp(-2 * _log_sds(theta))

    def log_det(self, theta: Floats) -> float:
        log_sds = _log_sds(theta)
        return float(self._besag.log_det(log_sds[1:]) - 2 * self._besag.size * log_sds[0])

    def solve(self, theta: Floats, rhs: Floats) -> Floats:
        log_sds, (total, structured) = _log_sds(theta), np.split(rhs, 2)
        shared = self._besag.solve(log_sds[1:], total + structured)
        return np.concatenate([shared + np.exp(2 * log_sds[0]) * total, shared])


def _log_sds(theta: Floats) -> Floats:
    """Of the independent and the structured share, without forming 1 − phi."""
    return theta[0] - np.logaddexp(0, [theta[1], -theta[1]]) / 2
