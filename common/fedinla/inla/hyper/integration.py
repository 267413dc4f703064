"""The points over which the latent field is mixed, their weights, and the marginals of the hyperparameters.

    p(xⱼ | y) ≈ Σₖ wₖ p(xⱼ | θₖ, y).

One loop serves every model: evaluate a batch of θ, fit the surrogate to all points so far, estimate the error of its
quantiles, and stop if that is within the tolerance or the budget is spent. One of the batches is the design θₖ.

Rue, H., Martino, S. and Chopin, N. (2009). Approximate Bayesian inference for latent Gaussian models by using
integrated nested Laplace approximations. Journal of the Royal Statistical Society B 71, 319-392.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedinla.arrays import Floats
from fedinla.inla.conditional import Conditional
from fedinla.inla.hyper.calibration import Calibration
from fedinla.inla.hyper.copula import Copula, Draws
from fedinla.inla.hyper.designs import Design, composite_design, fitted_design, reweighted
from fedinla.inla.hyper.evaluator import Evaluator
from fedinla.inla.hyper.importance import importance_weights
from fedinla.inla.hyper.marginal import HyperMarginal
from fedinla.inla.hyper.quantiles import Quantiles
from fedinla.inla.hyper.strategies import marginals_by, split_normal_copula
from fedinla.inla.hyper.surrogate import Surrogate
from fedinla.inla.latent import CorrectedGaussian
from fedinla.inla.search.stencil import rough_slack
from fedinla.model import Model

TOLERANCE = 0.06  # in posterior sds: the Monte Carlo error of a 95% limit from 2,000 independent draws
_MOVED = (
    0.5  # in posterior sds: how large a move of the quantiles new weights for the design's points can still take up
)
LARGE_ERROR = 0.15  # in posterior sds: worth a warning, and so worth the budget's reserve
_LARGEST_DESIGN = 200  # points: each then stands for a fifth of the mass beyond a 95% limit
_MOST_DESIGNS = 3  # the first, one for the refined posterior, and one in case that one's points move it again
NEGLIGIBLE_WEIGHT = 1e-5  # such a point cannot move a 95% limit by 0.001 sd

Correct = Callable[[Sequence[Conditional], bool], list[CorrectedGaussian]]


@dataclass(frozen=True)
class Integration:
    """errors:     the estimated worst error of each hyperparameter's quantiles, in its sds; None under a CCD.
    mismatch:   how far the posterior's quantiles lie from where the design expected them, in sds, by hyperparameter.
    efficiency: 1 if the density at the points is just as expected, and near 0 if one point takes all the weight.
    lost:       the expected share of the posterior at points that could not be evaluated.
    highest:    the design's point with the highest density, without its factor."""

    design: str
    points: list[CorrectedGaussian]
    weights: Floats
    marginals: list[HyperMarginal]
    log_evidence: float
    errors: Floats | None
    mismatch: Floats
    efficiency: float
    lost: float
    highest: Conditional

    @property
    def error(self) -> float | None:
        """Above TOLERANCE only if the loop stopped on its budget."""
        return None if self.errors is None else float(self.errors.max(initial=0))


class _Placed:
    """A `design` under `copula`, evaluated at `theta`. Its conditionals are kept if all their factors fit in memory.

    Otherwise each batch is corrected while it has them.
    """

    def __init__(self, evaluator: Evaluator, correct: Correct, design: Design, copula: Copula, theta: Floats) -> None:
        self.design, self.copula, self.theta, self._correct = design, copula, theta, correct
        self._entries = evaluator.conditionals.model.parameters.entries
        self._conditionals: list[Conditional] = []
        self._corrected: dict[int, CorrectedGaussian] = {}
        highest = []
        for number, batch in enumerate(evaluator.batches(self.theta, evaluator.budget.expensive)):
            highest.append(_highest(batch))
            if len(batch) == len(self.theta):
                self._conditionals = list(batch)
            elif usable := [k for k, point in enumerate(batch) if not point.failure]:
                done = correct([batch[k] for k in usable], not self._corrected)
                self._corrected |= {number * evaluator.budget.batch + k: p for k, p in zip(usable, done, strict=True)}
        self.log_density, self.highest = evaluator.log_density[-len(self.theta) :], _highest(highest)

    def mixture(self, weights: Floats) -> tuple[list[CorrectedGaussian], Floats]:
        """The points that have weight."""
        kept = np.flatnonzero(weights > NEGLIGIBLE_WEIGHT).tolist()
        weights = weights[kept] / weights[kept].sum()
        if self._conditionals:
            return self._correct([self._conditionals[k] for k in kept], True), weights
        return [self._corrected[k] for k in kept], weights

    def mismatch(self, draws: Draws) -> Floats:
        old, new = (
            np.array([marginal.summary(entry.hyper) for marginal, entry in zip(each, self._entries, strict=True)])
            for each in (self.copula.marginals, draws.marginals)
        )
        return np.asarray(np.abs(new - old)[:, 2:].max(axis=1) / new[:, 1])

    def is_outdated(self, draws: Draws, size: int) -> bool:
        return size > 2 * len(self.theta) or bool(self.mismatch(draws).max() > _MOVED)


def _highest(points: Sequence[Conditional]) -> Conditional:
    return replace(max(points, key=lambda point: point.log_density), factor=None)


def integrate(evaluator: Evaluator, correct: Correct) -> Integration:
    """`correct` turns conditionals into latent marginals; its flag marks the batch that starts with the centre."""
    model, dimension = evaluator.conditionals.model, len(evaluator.mode)
    if not dimension:
        batch, none = next(evaluator.batches(np.zeros((1, 0)))), np.zeros(0)
        points, evidence = correct(batch, True), float(evaluator.log_density[0])
        return Integration("single point", points, np.ones(1), [], evidence, none, none, 1, 0, _highest(batch))

    surrogate = Surrogate(model.parameters, evaluator.mode, evaluator.covariance)
    strategy, errors = model.study.inference.hyper_marginals, None
    if plain := model.study.inference.approximation == "laplace" and dimension > 2:
        design, copula = composite_design(dimension), split_normal_copula(evaluator)
        placed = _Placed(evaluator, correct, design, copula, copula.theta(design.points))
        expected = placed.copula.log_density(placed.design.points)
        surrogate.fit(evaluator.theta, evaluator.log_density)
        draws = final_draws(model, surrogate, len(evaluator.theta))
    else:
        placed, expected, errors = _refine(evaluator, correct, surrogate)
        draws, errors = _read_off(evaluator, surrogate, errors)
    weights, efficiency, lost = importance_weights(placed.design.weights, placed.log_density - expected)
    points, weights = placed.mixture(weights if plain else reweighted(placed.theta, weights, draws))
    marginals = marginals_by(strategy, surrogate, draws)
    marginals = as_reported(model, list(placed.copula.marginals) if plain and strategy == "auto" else marginals, draws)
    mismatch = placed.mismatch(draws)
    return Integration(
        placed.design.name,
        points,
        weights,
        marginals,
        draws.log_evidence,
        errors,
        mismatch,
        efficiency,
        lost,
        placed.highest,
    )


def _refine(evaluator: Evaluator, correct: Correct, surrogate: Surrogate) -> tuple[_Placed, Floats, Floats]:
    """The loop. Returns the design, the log-density that was expected at its points, and the errors."""
    model, budget, dimension = evaluator.conditionals.model, evaluator.budget, len(evaluator.mode)
    # Two points for each hyperparameter show its skewness, and three match the covariance. A wide posterior needs more.
    width = min(1.0, 3 * float(np.sqrt(np.diag(evaluator.covariance).max())))
    spare = int(8 * width) if budget.expensive or budget.many_rows else round(4 + 4 * width) * dimension
    # A gradient tells as much as d more points. These points only show the way, so their modes may be rough.
    first = surrogate.next_points(2 * dimension + (2 if budget.expensive else spare))
    evaluator.evaluate(first, budget.expensive, rough_slack(model))
    placed, expected, designs = None, np.zeros(0), 0
    while True:
        surrogate.fit(evaluator.theta, evaluator.log_density, evaluator.gradients)
        errors, spent = Quantiles(model.natural, surrogate.draws).errors(surrogate.errors), len(evaluator.theta)
        room = (budget.most_points if errors.max() > LARGE_ERROR else budget.points) - spent
        # A posterior that took many points needs a large design too.
        size = max(3 * dimension + spare, min(spent // 3, _LARGEST_DESIGN))
        if placed and errors.max() > TOLERANCE and room > 0:
            # A smooth posterior's error falls about as the cube of its points. Doubling at most wastes few of them.
            growth = np.clip(np.cbrt(errors.max() / TOLERANCE) - 1, 1 / 3, 1)
            evaluator.evaluate(surrogate.next_points(min(round(growth * spent), room)), budget.expensive)
        elif not placed or (designs < _MOST_DESIGNS and placed.is_outdated(surrogate.draws, size)):
            placed = None  # lets go of its factors
            design, copula = fitted_design(surrogate.draws, size), surrogate.draws.copula
            placed = _Placed(evaluator, correct, design, copula, surrogate.early(copula.theta(design.points)))
            expected, designs = surrogate.evaluate(placed.theta), designs + 1
        else:
            return placed, expected, errors


def _read_off(evaluator: Evaluator, surrogate: Surrogate, errors: Floats) -> tuple[Draws, Floats]:
    """The final draws and their errors. A loop that has used up its points spends the budget's draws too."""
    model, budget = evaluator.conditionals.model, evaluator.budget
    draws = final_draws(model, surrogate, len(evaluator.theta))
    if budget.draws and len(evaluator.theta) >= budget.points:
        sample = surrogate.draw(budget.draws, like=Quantiles(model.natural, draws).best_proposal())
        calibration = Calibration(draws.copula, sample, evaluator.evaluate(sample.theta))
        return calibration.corrected(draws), Quantiles(model.natural, sample).errors(calibration.errors)
    # The small sample's own noise must not raise a warning.
    return draws, Quantiles(model.natural, draws).errors(surrogate.errors) if errors.max() > LARGE_ERROR else errors


def final_draws(model: Model, surrogate: Surrogate, points: int) -> Draws:
    """Evenly spread draws lose their advantage with each dimension, and with the narrow tails that take many points."""
    dimension, draws, entries = len(surrogate.mode), surrogate.draws, model.parameters.entries
    count = 1 << int(np.clip(max(np.log2(points * dimension) + 7, 11 + dimension), 12, 16))
    if dimension == 1:  # they are a fine grid
        return surrogate.draw(count)

    def natural(theta: Floats) -> Floats:  # not as reported, or the draws would depend on a covariate's origin
        return np.column_stack([entry.hyper.natural(own) for entry, own in zip(entries, theta.T, strict=True)])

    if count // 8 > len(draws.weights):
        draws = surrogate.draw(count // 8, like=Quantiles(natural, draws).best_proposal())
    return surrogate.draw(count, like=Quantiles(natural, draws).best_proposal())


def as_reported(model: Model, marginals: list[HyperMarginal], draws: Draws) -> list[HyperMarginal]:
    """θ holds a random term's centred coefficients and partial correlations; results report the plain ones."""
    reported = model.natural(draws.theta)
    return [
        marginal
        if np.allclose(reported[:, j], entry.hyper.natural(draws.theta[:, j]), rtol=1e-9, atol=1e-12)
        else HyperMarginal.from_quantiles(entry.hyper.internal(reported[:, j]), draws.weights)
        for j, (marginal, entry) in enumerate(zip(marginals, model.parameters.entries, strict=True))
    ]
