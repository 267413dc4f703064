"""Each hyperparameter's margin from the density along one line: where the others are at their conditional means.

For a Gaussian that profile is the marginal (Rue, Martino and Chopin 2009). It is followed outward only on the sides
where it is far from Gaussian.
"""

import numpy as np

from fedinla.arrays import Floats
from fedinla.inference.hyper.copula import Copula, correlation_of
from fedinla.inference.hyper.explorer import Explorer
from fedinla.inference.hyper.margin import Margin

_CHEAP_STEPS = (1.0, 2.0, 3.2, 5.0, 8.0)  # in sds
_DEAR_STEPS = (2.0,)
_ENOUGH_DROP = 7.0
_FAILED_DROP = 60.0
_GAUSSIAN_WITHIN = 0.12  # of the signed root, relative to a Gaussian's
_MAX_WAVES = 4
_FURTHEST = 25.0  # from the mode, in θ


class _Side:
    """The points so far on one side of one hyperparameter."""

    def __init__(self, index: int, direction: Floats) -> None:
        self.index, self.direction = index, direction
        self.steps, self.drops = np.zeros(0), np.zeros(0)

    def record(self, steps: Floats, drops: Floats) -> None:
        order = np.argsort(np.append(self.steps, steps))
        self.steps, self.drops = np.append(self.steps, steps)[order], np.append(self.drops, drops)[order]

    def next_steps(self, opposite: "_Side") -> Floats:
        roots = np.sqrt(2 * np.maximum(self.drops, 0))
        if len(self.steps) == 1:
            asymmetry = roots[0] / np.sqrt(2 * max(opposite.drops[0], 1e-9))
            if abs(asymmetry - 1) < 2 * _GAUSSIAN_WITHIN and 1.2 < roots[0] < 3:
                return np.zeros(0)
        wanted = [self.steps[0] / max(roots[0], 2)] if roots[0] > 1.7 or len(self.steps) == 1 else []
        if self.drops[-1] < _ENOUGH_DROP:
            wanted += [1.9 * self.steps[-1], 3.6 * self.steps[-1]][: 1 + (self.drops[-1] < _ENOUGH_DROP / 2.5)]
        return np.array([step for step in wanted if step * abs(self.direction[self.index]) < _FURTHEST])


def profiled_copula(explorer: Explorer, sparing: bool) -> Copula:
    """With `sparing`, a side gets one point, and more only if that shows it not to be Gaussian."""
    sides = _sides(explorer)
    first = np.array(_DEAR_STEPS if sparing else _CHEAP_STEPS)
    wanted = [first[first * abs(side.direction[side.index]) < _FURTHEST] for side in sides]
    peak = _evaluate(explorer, sides, wanted)
    for _ in range(_MAX_WAVES):
        wanted = [side.next_steps(sides[k ^ 1]) for k, side in enumerate(sides)]
        if not any(map(len, wanted)):
            break
        _evaluate(explorer, sides, wanted, peak)
    return _copula(explorer, sides, smooth=True)


def split_normal_copula(explorer: Explorer) -> Copula:
    """R-INLA's default, the integration-free algorithm: one sd for each side of each hyperparameter."""
    sides = _sides(explorer)
    _evaluate(explorer, sides, [np.array([np.sqrt(2)])] * len(sides))
    return _copula(explorer, sides, smooth=False)


def _sides(explorer: Explorer) -> list[_Side]:
    lines = explorer.covariance / np.sqrt(np.diag(explorer.covariance))[:, None]
    return [_Side(index, sign * line) for index, line in enumerate(lines) for sign in (-1, 1)]


def _evaluate(explorer: Explorer, sides: list[_Side], wanted: list[Floats], peak: float | None = None) -> float:
    """One batch for all sides, with the mode itself unless its value `peak` is known. Returns that value."""
    offsets = [np.outer(steps, side.direction) for side, steps in zip(sides, wanted, strict=True)]
    values = explorer.evaluate(explorer.mode + np.vstack([*offsets, np.zeros((int(peak is None), len(explorer.mode)))]))
    peak = float(values[-1]) if peak is None else peak
    ends = np.cumsum([len(steps) for steps in wanted])
    for side, steps, found in zip(sides, wanted, np.split(values, ends), strict=False):
        side.record(steps, np.where(np.isfinite(found), peak - found, _FAILED_DROP))
    return peak


def _copula(explorer: Explorer, sides: list[_Side], smooth: bool) -> Copula:
    margins = []
    for index, (down, up) in enumerate(zip(sides[::2], sides[1::2], strict=True)):
        values = explorer.mode[index] + up.direction[index] * np.concatenate([-down.steps[::-1], [0], up.steps])
        drops = np.concatenate([np.maximum(down.drops[::-1], 1e-3), [0], np.maximum(up.drops, 1e-3)])
        margins.append(Margin.from_profile(values, np.minimum(drops, 1e4), smooth))
    return Copula(margins, correlation_of(explorer.covariance))
