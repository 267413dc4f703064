"""Where the design goes: the CCD around the sites' combined mode, and then around what the densities on it show."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fedinla.arrays import Floats
from fedinla.errors import FitError
from fedinla.inference.consensus.fields import Combined, Combiner
from fedinla.inference.consensus.modes import Gaussian
from fedinla.inference.hyper.copula import Copula, Interpolant
from fedinla.inference.hyper.designs import Design, composite_design, thorough_design
from fedinla.inference.search.climb import matrix_power

_OUTER_SHELLS = (2.0, 3.5, 6.0)  # in radii of the CCD
_MOST_SCOUTED = 8  # dimensions
_LONGEST_SCOUT, _LONGEST_MOVE = 8.0, 2.5  # in θ
_FLATTEST = 0.1  # of the expected curvature
_CENTRED, _NEARBY = 0.5, 1.5  # in sds


@dataclass(frozen=True)
class Placed:
    """The `points` of a `design` under `copula`, whether it is a CCD, and the Gaussian that its densities show."""

    design: Design
    copula: Copula
    points: list[Combined]
    composite: bool
    found: Gaussian


def place(combiner: Combiner, first: Gaussian, rounds: int, progress: Callable[[str], None]) -> Placed:
    """In at most `rounds` rounds. Where points are cheap, the last design is a grid or a low-discrepancy set."""
    dimension, gaussian = len(first.mode), first
    theta, values = np.zeros((0, dimension)), np.zeros(0)
    cheap, nearby = not combiner.budget.dear and dimension <= _MOST_SCOUTED, False
    for remaining in reversed(range(rounds)):
        thorough = cheap and len(values) > 0 and (nearby or not remaining)
        design, copula = (thorough_design if thorough else composite_design)(dimension), gaussian.copula
        if thorough and nearby:
            copula = Interpolant(copula, theta, values).refitted()
        asked = copula.theta(design.points)
        if cheap and remaining and not thorough:
            asked = np.vstack([asked, *(_shell(asked, radius) for radius in _OUTER_SHELLS)])
        progress(f"Combining the sites' fields at {len(asked)} points")
        points = combiner.combine(asked)
        theta, values = np.vstack([theta, asked]), np.append(values, [point.log_density for point in points])
        if not np.isfinite(values).any():
            raise FitError(
                "The sites' fields cannot be combined at any point of the design. Use --method exact, give tighter "
                "priors, or remove terms that repeat one another."
            )
        gaussian, before = refit(gaussian, theta, values), gaussian
        offset = distance(gaussian, before.mode)
        nearby = offset < _NEARBY or np.abs(copula.z(gaussian.mode[None])).max() < _NEARBY * 2
        if thorough or not remaining or (not cheap and offset < _CENTRED):
            break
        points.clear()  # lets go of their factors before the next design makes its own
    return Placed(design, copula, points[: len(design.weights)], not thorough, gaussian)


def moved(placed: Placed) -> Placed:
    """A CCD that is still off centre, placed once more for the review, whose Newton step needs only a guess at x."""
    known = [point for point in placed.points if np.isfinite(point.log_density)]
    if not placed.composite or len(known) < len(placed.points) or distance(placed.found, known[0].theta) < _CENTRED:
        return placed
    copula, before = placed.found.copula, np.array([point.theta for point in known])
    theta, centre = copula.theta(placed.design.points), known[0]
    drift = np.linalg.lstsq(before - centre.theta, np.array([point.mode - centre.mode for point in known]))[0]
    guesses = centre.mode + (theta - centre.theta) @ drift
    points = [replace(centre, theta=t, mode=x, mean=x, factor=None) for t, x in zip(theta, guesses, strict=True)]
    return replace(placed, copula=copula, points=points)


def distance(gaussian: Gaussian, theta: Floats) -> float:
    """From its mode, in its sds."""
    return float(np.sqrt((theta - gaussian.mode) @ gaussian.information @ (theta - gaussian.mode)))


def refit(expected: Gaussian, theta: Floats, log_density: Floats) -> Gaussian:
    """The Gaussian of a quadratic through the highest points. What they leave open stays as `expected`."""
    known = np.isfinite(log_density)
    theta, drops = theta[known], log_density[known].max() - log_density[known]
    best, root, dimension = theta[np.argmin(drops)], matrix_power(expected.information, 0.5), theta.shape[1]
    z, (first, second) = (theta - best) @ root, np.tril_indices(dimension)
    terms = np.column_stack([np.ones(len(z)), z, z[:, first] * z[:, second]])
    # A quadratic's error grows with the distance, and matters less where the density is low.
    weights = 1 / ((1 + (z**2).sum(axis=1) / dimension) * (1 + drops / dimension))
    ridge = 1e-3 * np.median(weights) * np.eye(terms.shape[1])
    targets = np.append(weights * (drops - (z**2).sum(axis=1) / 2), np.zeros(len(ridge)))
    fitted = np.linalg.lstsq(np.vstack([weights[:, None] * terms, ridge]), targets)[0]
    lower = np.zeros((dimension, dimension))
    lower[first, second] = fitted[1 + dimension :]
    values, vectors = np.linalg.eigh(np.eye(dimension) + lower + lower.T)
    information = root @ (vectors * np.maximum(values, _FLATTEST)) @ vectors.T @ root
    step = -np.linalg.solve(information, root @ fitted[1 : 1 + dimension])
    return Gaussian(best + step / max(1.0, np.abs(step).max() / _LONGEST_MOVE), matrix_power(information, 1))


def _shell(design: Floats, radius: float) -> Floats:
    """The CCD's outer points, further out. They carry no weight, but find a mode that lies beyond it."""
    steps = radius * (design[1:] - design[0])
    return design[0] + steps[np.abs(steps).max(axis=1) < _LONGEST_SCOUT]
