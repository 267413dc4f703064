"""The posterior of one number."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from fedinla.arrays import Floats
from fedinla.errors import InputError
from fedinla.marginals import Mixture
from fedinla.results.result import Result


class Marginal(ABC):
    """`pdf`, `cdf` and `quantile` take a number or an array, and give the same."""

    mean: float
    sd: float

    @overload
    def pdf(self, x: float) -> float: ...
    @overload
    def pdf(self, x: list[float] | Floats) -> Floats: ...
    def pdf(self, x: ArrayLike) -> float | Floats:
        return _pointwise(self._pdf, x)

    @overload
    def cdf(self, x: float) -> float: ...
    @overload
    def cdf(self, x: list[float] | Floats) -> Floats: ...
    def cdf(self, x: ArrayLike) -> float | Floats:
        return _pointwise(self._cdf, x)

    @overload
    def quantile(self, p: float) -> float: ...
    @overload
    def quantile(self, p: list[float] | Floats) -> Floats: ...
    def quantile(self, p: ArrayLike) -> float | Floats:
        if not (np.greater(p, 0) & np.less(p, 1)).all():
            raise InputError("A quantile needs a probability above 0 and below 1.")
        return _pointwise(self._quantile, p)

    def __repr__(self) -> str:
        low, high = self.quantile([0.025, 0.975])
        return f"<Marginal: mean {self.mean:.4g}, sd {self.sd:.4g}, 95% from {low:.4g} to {high:.4g}>"

    @abstractmethod
    def _pdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _cdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _quantile(self, p: Floats) -> Floats: ...


def _pointwise(function: Callable[[Floats], Floats], x: ArrayLike) -> float | Floats:
    with np.errstate(over="ignore"):
        values = function(np.asarray(x, dtype=float).ravel()).reshape(np.shape(x))
    return values if values.ndim else float(values)


class LatentMarginal(Marginal):
    """Of a mixture with one column."""

    def __init__(self, mixture: Mixture) -> None:
        self._mixture = mixture
        self.mean, self.sd = float(mixture.mean[0]), float(mixture.sd[0])

    def _pdf(self, x: Floats) -> Floats:
        return self._mixture.distribution(x[:, None])[1]

    def _cdf(self, x: Floats) -> Floats:
        return np.clip(self._mixture.distribution(x[:, None])[0], 0, 1)

    def _quantile(self, p: Floats) -> Floats:
        return self._mixture.quantiles(tuple(p))


class GridMarginal(Marginal):
    """Of a `density` at rising values `grid`."""

    def __init__(self, grid: Floats, density: Floats, mean: float, sd: float) -> None:
        below = np.append(0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1]) / 2))
        if not below[-1]:  # all at one value, such as a correlation that rounds to 1
            below = np.linspace(0, 1, len(grid))
        self._grid, self._density, self._below = grid, density / below[-1], below / below[-1]
        self.mean, self.sd = float(mean), float(sd)

    def _pdf(self, x: Floats) -> Floats:
        return np.interp(x, self._grid, self._density, left=0, right=0)

    def _cdf(self, x: Floats) -> Floats:
        return np.interp(x, self._grid, self._below)

    def _quantile(self, p: Floats) -> Floats:
        return np.interp(p, self._below, self._grid)


def hyper_marginal(result: Result, index: int) -> Marginal:
    (grid, density), (mean, sd) = result.hyper_densities[index], result.hyper.values[index, :2]
    return GridMarginal(grid, density, mean, sd)
