"""How tightly to bound a row, and about how much wider that and the noise make an interval.

Let ℓ be a row's leverage over the mean one, and let the bound be κ times the length of a typical row's gradient. A row
then has the weight w = min(1, κ / √(ℓ + m²ℓ²)), where m is the part of its length that goes to the curvature. A
coefficient's variance grows by the factor

    (E ℓw² + κ² N) / (E ℓw)²,

where N is the noise's variance over the score's at κ = 1. The bound minimises this for ℓ ~ χ²₄ / 4, which has about the
tail that a mix of measurements and indicators has. The choice never affects the privacy.

A curvature whose entries have the relative noise r adds about 3pr² to that factor, for p coefficients: half because its
inverse is too large, and half because it multiplies the error of the point at which it was taken.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import roots_genlaguerre

from fedinla.model.declared import response_range
from fedinla.questions.noisy import FINAL_SHARES, STEP, noise_sd, schedule
from fedinla.study import Study

# m is what keeps the curvature's noise to a share of the curvature, within these limits.
_CURVATURE_NOISE, _LEAST_PART, _LARGEST_PART = 0.15, 0.08, 0.36
_LEAST_KAPPA = 0.9  # a tighter bound gains next to nothing, and weights most rows unequally
_GRADIENT_LEFT, _CURVATURE_FILL = 0.03, 2.0  # a typical row's lengths over the bound, if only the curvature is wanted
_RANGE_IN_SDS = 8.0  # of a Gaussian response, until its sd is known


@dataclass(frozen=True)
class Bound:
    """variance: of a typical row's response over its dispersion. length: of its gradient, with whitened columns.

    shortfall: the share by which the weights make the gradient's variance less than the curvature, 1 − E ℓw² / E ℓw.
    """

    variance: float
    length: float
    size: int
    kappa: float
    part: float
    shortfall: float
    widening: float

    @classmethod
    def of(cls, study: Study, size: int, rows: float, mean: float, excess: float, sd: float | None = None) -> Self:
        """For `size` coefficients, a response of that `mean`, and noise of `excess` times the least variance."""
        family, (low, high) = study.distribution, response_range(study)
        variance = mean * (1 - mean) if family.binary else mean if family.counts else 1.0
        dispersion = (sd or (high - low) / _RANGE_IN_SDS) ** 2 if family.hypers else 1.0
        length = max(mean - low, high - mean) * math.sqrt(size / variance)
        final = [each.rho for each in schedule(study) if each.kind == STEP][-len(FINAL_SHARES) :]
        unit = noise_sd(study, sum(final)) * math.sqrt(excess)
        noise = (length * unit) ** 2 / (rows * dispersion)
        part = min(max(unit * size * math.sqrt(2 * size) / (_CURVATURE_NOISE * rows), _LEAST_PART), _LARGEST_PART)
        nodes, weights = roots_genlaguerre(40, 1)
        leverage, kappa = nodes / 2, np.geomspace(_LEAST_KAPPA, 8, 60)
        lengths = np.sqrt(leverage + (part * leverage) ** 2)
        weight = np.minimum(1, kappa[:, None] / lengths)
        curvature, sampling = weight @ (weights * leverage), weight**2 @ (weights * leverage)
        inflation = (sampling + noise * kappa**2) / curvature**2
        best = inflation.argmin()
        blur = unit * size * kappa[best] / (part * rows * curvature[best])
        widening = math.sqrt(inflation[best] * (1 + 3 * size * blur**2))
        return cls(variance, length, size, float(kappa[best]), part, 1 - sampling[best] / curvature[best], widening)

    def for_curvature(self) -> Self:
        """The bound that leaves next to none of a row's length to its gradient."""
        return replace(self, kappa=1 / _GRADIENT_LEFT, part=_CURVATURE_FILL / _GRADIENT_LEFT)

    @property
    def limit(self) -> float:
        return self.kappa * self.length

    @property
    def mix(self) -> float:
        """What multiplies the curvature of rows that have been divided by the `limit`, to give it its `part` m."""
        return self.part * self.length * self.limit / self.size
