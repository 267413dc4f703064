"""The cumulative hazard under strata(site), from a baseline that never leaves the site.

In a stratum, Λ(t) = Σ c / S over the terms of the partial likelihood up to t (`fedinla.families.efron`), which is
Breslow's estimate with Efron's rule for ties. It falls as the fitted rows' predictors rise. Given those, its jumps are
independent with the variance c / S². For robust intervals, the clusters' sums of residuals take their place.

Breslow, N. E. (1972). Discussion of Professor Cox's paper. Journal of the Royal Statistical Society B 34, 216-217.
Lin, D. Y. (2000). On fitting Cox's proportional hazards models to survey data. Biometrika 87, 37-47.
"""

from functools import cached_property

import numpy as np

from fedinla.arrays import Floats, Ints
from fedinla.families.efron import Efron
from fedinla.local.design import Design
from fedinla.local.partial.expansion import PartialExpansion
from fedinla.local.private.grouping import Grouping
from fedinla.local.robust import by_cluster
from fedinla.local.standardise.predictors import Point, Predictor, Private, gather, squares


class Baseline:
    """At one point. `design` is that of the fitted rows, not centred."""

    def __init__(self, at: PartialExpansion, point: Point, design: Design) -> None:
        assert isinstance(at.data.likelihood, Efron)
        self._at, self._point, self._design, self._efron = at, point, design, at.data.likelihood
        efron, self._strata = self._efron, Grouping(self._efron.strata)
        self._private = point.private(at.data.levels, np.arange(len(design)))
        eta = point.mean(design, self._private) + self._private.variance / 2
        self._top = np.full(self._strata.count, -np.inf)
        np.maximum.at(self._top, efron.strata, eta)
        self._risks = efron.weights * np.exp(eta - self._top[efron.strata])
        self._sums, self._of_terms = efron.over_rows(self._risks), efron.strata[efron.rows]

    def cumulative(self, time: float, design: Design, private: Private, chosen: Ints) -> Predictor:
        """Of the log of the cumulative hazard, for altered rows in the strata of the `chosen` fitted ones."""
        efron, point, count = self._efron, self._point, self._strata.count
        inverses = (self._at.data.rows.response.y[efron.rows] <= time) / self._sums
        totals = np.bincount(self._of_terms, efron.term_weights * inverses, count)
        per_jump = inverses / np.maximum(totals, np.finfo(float).tiny)[self._of_terms]
        shares, strata = self._shared_out(per_jump), efron.strata[chosen]
        axes = point.axes(design, private) - self._strata.total(shares[:, None] * self._axes)[strata]

        def gathered(weights: Floats) -> Floats:
            by_stratum = np.bincount(strata, weights, count)
            of_baseline = gather(self._design, self._private, shares * by_stratum[efron.strata])
            return np.append(gather(design, private, weights) - of_baseline, per_jump * by_stratum[self._of_terms])

        mean = point.mean(design, private) + (np.log(totals) - self._top)[strata]
        return Predictor(mean, squares(axes) + private.variance, gathered)

    def noise(self, jumps: Floats) -> dict[str, Floats]:
        """From the sums' gradients in the events' counts, (terms, m): their covariance, and that with the scores."""
        efron, data = self._efron, self._at.data
        if not data.model.study.robust_key:
            return {"noise": jumps.T @ (efron.term_weights[:, None] * jumps)}
        residuals = -np.column_stack([self._shared_out(each) for each in jumps.T])
        residuals[efron.rows] += efron.weights[efron.rows, None] * jumps
        clusters = by_cluster(data.rows)
        own, scores = clusters @ residuals, clusters @ self._at.point.scores(data.design)
        return {"noise": own.T @ own, "cross": data.on_nodes(own.T @ scores)}

    def _shared_out(self, values: Floats) -> Floats:
        """(rows,): Σ over the terms of c · values · the row's probability in that term."""
        return self._risks * self._efron.over_terms(self._efron.term_weights * values / self._sums)

    @cached_property
    def _axes(self) -> Floats:
        return self._point.axes(self._design, self._private)
