"""Coordinates u in which the likelihood of θ is smooth to the ends of its range.

The likelihood depends on an effect through its covariance, so u follows that. For an sd σ, u = log(1 + σ²/c²),
where c is the standard error of σ, or its mode if that is less. So u is linear in the variance where the data cannot
tell σ from 0, and in θ above. A share φ splits a variance, so each of φ and 1 − φ is treated likewise, in
log((φ + a)/(1 − φ + b)). An effect's correlation, share or range is multiplied by σ²/(σ² + c²), since it does not
matter where the variance vanishes. A long tail of θ is then short, and a funnel is closed.
"""

from collections import defaultdict
from itertools import combinations

import numpy as np
from scipy.special import expit

from fedinla.arrays import Floats
from fedinla.model.parameters import Parameters


class Transform:
    """Around the `mode`, where the posterior sds of θ are `widths`."""

    def __init__(self, parameters: Parameters, mode: Floats, widths: Floats) -> None:
        kinds = np.array(parameters.kinds)
        self._is_sd, self._centre = kinds == "sd", np.where(kinds == "rho", 0, mode)
        self._centre += self._is_sd * np.log(np.minimum(widths, 1))
        self._is_share, self._mode, self._floors = kinds == "probability", mode, np.minimum(widths, 1)
        self._powers = np.zeros((len(kinds), len(kinds)))  # of each sd's factor, in each other coordinate
        owners = defaultdict(list)
        for index, entry in enumerate(parameters.entries):
            if entry.hyper.kind != "positive":
                owners[entry.name.removesuffix(entry.hyper.name)].append(index)
        for own in map(np.array, owners.values()):
            sds, others = own[self._is_sd[own]], own[~self._is_sd[own]]
            if len(sds) == 1:
                self._powers[sds, others] = 1
            # A random term lists its correlations in the order of its pairs of coefficients.
            for pair, index in zip(combinations(sds, 2), others, strict=False):
                self._powers[pair, index] = 0.5
        self._is_covariance = (self._powers == 0.5).any(axis=0)

    def __call__(self, theta: Floats) -> Floats:
        """(K, d) from (K, d)."""
        t = theta - self._centre
        variances = np.logaddexp(0, 2 * t)
        others = np.where(self._is_covariance, np.tanh(t), np.arcsinh(t / 2))
        shares, rests = (expit(sign * theta) / expit(sign * self._mode) + self._floors for sign in (1, -1))
        others = np.where(self._is_share, np.log(shares / rests), others)
        return np.where(self._is_sd, variances, others * np.exp((2 * t - variances) @ self._powers))
