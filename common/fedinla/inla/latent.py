"""From the Gaussian at each point to the marginals of the nodes: variances, a corrected mean, and skewness.

At the fixed covariance Σ = (Q + H)⁻¹, the mean m that minimises the Kullback-Leibler divergence from N(m, Σ) to
p(x | θ, y) solves E ∇ℓ(x) = Q(m − μ), where x ~ N(m, Σ). The skewness of node j is Σᵢ ℓ‴ᵢ (Cov(ηᵢ, xⱼ) / sd(xⱼ))³,
summed over the rows i.

van Niekerk, J. and Rue, H. (2024). Low-rank variational Bayes correction to the Laplace method. Journal of Machine
Learning Research 25(62), 1-25.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fedinla.arrays import Floats, Ints
from fedinla.inla.conditional import Conditional, Conditionals
from fedinla.inla.pairs import Refitted, tabulated_sums
from fedinla.inla.propagation import Propagation
from fedinla.inla.rounds import Corrections
from fedinla.inla.workers import PointFactor
from fedinla.linalg import NotPositiveDefiniteError
from fedinla.model import Model
from fedinla.model.reported import fixed_block, fixed_variances, reported_nodes, reported_variances

_MAX_ROUNDS = 4
_CONVERGED = 0.01  # Newton decrement of the variational mean
_NON_GAUSSIAN, _MANY_NON_GAUSSIAN = 0.05, 10.0
_UNREFITTED_ERROR, _SHAPE_ERROR = 0.5, 0.05  # in sds: where propagation failed, and for each squared skew
_SLIGHT_CHANGE = 0.03  # as a share of a variance, which moves a 95% limit by as many sds
_LOW_RANK_NODES = 30  # of each effect, as in R-INLA
# Skewness along whole columns of Σ: how many numbers may be sent, and how many products formed, for one request.
_MAX_SENT, _MAX_PRODUCTS = 1.5e6, 4e7
# A correction of the mean has diverged if it exceeds both: in predictor units, and in sds.
_LARGEST_SHIFT, _FURTHEST_SDS = 10.0, 3.0


@dataclass(frozen=True)
class Refit:
    """Of a Gaussian that propagation has refitted.

    at_mode:  Laplace's covariance, by which the sites leave a row out.
    complete: the covariance has the whole pair term, so a variance is not to be inflated for its skew.
    error:    about how far the worst number is still off, in sds.
    """

    at_mode: Floats
    complete: bool
    error: float


@dataclass(frozen=True)
class CorrectedGaussian:
    """One point's Gaussian with its corrections. `covariance` and `curvature` are on the layout.

    skews:        of the reported nodes and then the recentred coefficients; empty to take the centre's.
    non_gaussian: about how many parameters are so uncertain that a Gaussian for them is doubtful.
    """

    theta: Floats
    mode: Floats
    mean: Floats
    covariance: Floats
    curvature: Floats
    skews: Floats
    non_gaussian: float = 0.0
    refit: Refit | None = None

    @property
    def complete(self) -> bool:
        return self.refit is not None and self.refit.complete


def refit_error(points: Sequence[CorrectedGaussian], weights: Floats, skews: Floats) -> float | None:
    """In posterior sds, about how far the worst number is off after propagation. None if no point was refitted.

    `skews` are the reported nodes' own. The larger they are, the less exact is the log-gamma shape.
    """
    if not any(point.refit for point in points):
        return None
    errors = [point.refit.error if point.refit else _UNREFITTED_ERROR for point in points]
    return float(weights @ errors + _SHAPE_ERROR * np.max(skews**2))


def credible_mean(model: Model, mode: Floats, mean: Floats, covariance: Floats) -> Floats:
    """(n,): `mean`, or the mode if the correction has diverged.

    For a level without events it grows exponentially with the predictor's variance, and takes other nodes with it.
    """
    shift, sds = np.abs(mean - mode), np.sqrt(np.maximum(covariance[model.layout.diagonal], 1e-200))
    is_credible = (shift <= _LARGEST_SHIFT * model.node_units) | (shift <= _FURTHEST_SDS * sds)
    return mean if is_credible.all() else mode


class Corrector:
    """Corrects the mean by variational Bayes at fixed variance (van Niekerk and Rue 2024), and finds the skewness.

    The correction is of full rank, which costs one solve. Only `approximation = "laplace"` limits it to a few nodes.
    Where some predictor is so uncertain that the variances need correcting too, the `propagation` takes over.
    """

    def __init__(self, conditionals: Conditionals, design_rows: int, propagation: Propagation | None = None) -> None:
        self._conditionals, self._field, self._model = conditionals, conditionals.field, conditionals.model
        self._workers = conditionals.workers
        self._refined = self._model.study.inference.approximation == "refined"
        self._design_rows, self._propagation = design_rows, propagation
        self._non_gaussian = 0.0  # stays so where propagation has corrected the density of θ too

    def __call__(self, points: Sequence[Conditional], from_centre: bool) -> list[CorrectedGaussian]:
        propagation = self._propagation
        if not (propagation and propagation.wanted) and (found := self._at_modes(points, from_centre)) is not None:
            return found
        assert propagation is not None
        refitted = {k: each for k, each in enumerate(propagation.refit(points)) if each is not None}
        done = self._of_refitted([points[k] for k in refitted], list(refitted.values()), from_centre)
        by_point = {k: each for k, each in zip(refitted, done, strict=True) if each is not None}
        if left := [k for k in range(len(points)) if k not in by_point]:
            by_point |= zip(left, self._at_modes([points[k] for k in left], from_centre) or (), strict=True)
        return [by_point[k] for k in range(len(points))]

    def _at_modes(self, points: Sequence[Conditional], from_centre: bool) -> list[CorrectedGaussian] | None:
        """None if the first point is the one that shows that propagation is wanted."""
        model, propagation = self._model, self._propagation
        factors = [point.factor for point in points if point.factor is not None]
        curvatures = [point.curvature for point in points if point.curvature is not None]
        theta, modes = np.array([point.theta for point in points]), np.array([point.mode for point in points])
        covariance = np.array(self._workers.each(PointFactor.covariance, factors))
        means, non_gaussian = modes, np.zeros(len(points))
        skews = np.zeros((int(from_centre), len(reported_nodes(model)) + len(model.fixed.recentred)))
        if not model.quadratic:
            sds = self._sds(covariance)
            columns, directions = self._directions(factors.__getitem__, sds, from_centre and self._refined)
            first = self._conditionals.rounds.correct(
                theta, modes, self._conditionals.orders, covariance, modes, directions
            )
            if propagation and propagation.wanted is None:
                self._non_gaussian = float(first.non_gaussian[0])
                propagation.wanted = self._changes_answer(propagation, points[0], covariance[0], first)
                if propagation.wanted:
                    return None
            means, non_gaussian = self._variational_means(theta, modes, factors, covariance, first), first.non_gaussian
            means = np.array([credible_mean(model, *each) for each in zip(modes, means, covariance, strict=True)])
            skews = self._skews(first.own_cubes, first.cubes, columns, sds) if len(directions) else skews
        return [
            CorrectedGaussian(
                theta[k], modes[k], means[k], covariance[k], curvatures[k], skews[k : k + 1].ravel(), non_gaussian[k]
            )
            for k in range(len(points))
        ]

    def _changes_answer(
        self, propagation: Propagation, centre: Conditional, covariance: Floats, first: Corrections
    ) -> bool:
        """Whether propagation would, judging by the first round's answer at the centre."""
        model, field, diagonal = self._model, self._field, self._model.layout.diagonal
        if propagation.budget.expensive or propagation.budget.many_rows:
            return bool(first.non_gaussian[0] > _MANY_NON_GAUSSIAN)
        assert centre.curvature is not None
        change = 0.0
        if propagation.of_rows:
            precision = field.precision(centre.theta)[field.pattern.diagonal] + centre.curvature[diagonal]
            change = np.abs((first.curvature[0] - centre.curvature)[diagonal] / precision).max()
        elif model.partial:
            # The columns are standardised, so this is a predictor's mean variance, as far as the events bear on it.
            spread, information = fixed_block(model, np.array([covariance, centre.curvature]))
            change = np.trace(spread @ information @ spread)
        return bool(first.non_gaussian[0] > _NON_GAUSSIAN or change > _SLIGHT_CHANGE)

    def _of_refitted(
        self, points: Sequence[Conditional], refitted: Sequence[Refitted], from_centre: bool
    ) -> list[CorrectedGaussian | None]:
        """None where the pair term leaves no valid covariance."""
        is_large = bool(refitted) and not len(refitted[0].skews)
        skews = self._skews_of_large(points, refitted) if is_large and from_centre else np.zeros((0, 0))

        def corrected(k: int, point: Conditional, each: Refitted) -> CorrectedGaussian | None:
            assert point.factor is not None
            try:
                covariance = self._workers.factor(point.theta, each.corrected).covariance()
            except NotPositiveDefiniteError:
                return None
            error = max(each.error, each.summed_error)
            refit = Refit(point.factor.covariance(), not is_large, error)
            own = skews[k] if k < len(skews) else each.skews
            return CorrectedGaussian(
                point.theta, point.mode, each.mean, covariance, each.corrected, own, self._non_gaussian, refit
            )

        return self._workers.each(corrected, range(len(points)), points, refitted)

    def _skews_of_large(self, points: Sequence[Conditional], refitted: Sequence[Refitted]) -> Floats:
        """One more round, since a large field's third derivatives come only along given directions."""

        def factor_at(k: int) -> PointFactor:
            return self._workers.factor(points[k].theta, refitted[k].curvature)

        covariance = np.array([each.covariance for each in refitted])
        sds = self._sds(covariance)
        columns, directions = self._directions(factor_at, sds, True)
        theta, means = np.array([point.theta for point in points]), np.array([each.mean for each in refitted])
        some = slice(len(directions))
        answer = self._conditionals.rounds.propagate(theta[some], means[some], covariance[some], False, directions)
        return self._skews(answer.own_cubes, answer.cubes, columns, sds)

    def _sds(self, covariance: Floats) -> Floats:
        """Of the reported nodes and then the recentred coefficients."""
        model = self._model
        of_centred = fixed_variances(model, covariance, model.fixed.to_centred[model.fixed.recentred])
        return np.sqrt(np.maximum(np.hstack([reported_variances(model, covariance), of_centred]), 1e-200))

    def _skews(self, own_cubes: Floats, cubes: Floats, columns: Ints, sds: Floats) -> Floats:
        nodes = np.append(reported_nodes(self._model), self._model.fixed.recentred)
        skews = own_cubes[:, nodes] / sds[: len(cubes)] ** 3
        skews[:, columns] = cubes
        return skews

    def _variational_means(
        self, theta: Floats, modes: Floats, factors: list[PointFactor], covariance: Floats, answer: Corrections
    ) -> Floats:
        """Solves gradient_shift(mean) = Q (mean − mode). One step does, unless some predictor is very uncertain."""
        field, means, active = self._field, modes.copy(), np.arange(len(theta))

        def advance(k: int, residual: Floats, curvature: Floats, is_uncertain: bool) -> bool:
            """Whether the point needs a further step."""
            factor = factors[k]
            if is_uncertain:
                residual = residual - field.pattern.multiply(field.precision(theta[k]), means[k] - modes[k])
                with suppress(NotPositiveDefiniteError):
                    factor = self._workers.factor(theta[k], curvature)
            step = factor.solve(residual)
            means[k] += step
            return bool(is_uncertain and residual @ step > _CONVERGED)

        for remaining in reversed(range(_MAX_ROUNDS)):
            is_uncertain = answer.non_gaussian > _NON_GAUSSIAN
            active = active[self._workers.each(advance, active, answer.gradient_shift, answer.curvature, is_uncertain)]
            if not remaining or not len(active):
                break
            none = np.zeros((0, self._model.size, 0))
            arguments = theta[active], modes[active], self._conditionals.orders, covariance[active], means[active]
            answer = self._conditionals.rounds.correct(*arguments, none)
        if self._refined:
            return means
        return modes + np.array([self._low_rank(f, shift) for f, shift in zip(factors, means - modes, strict=True)])

    def _low_rank(self, factor: PointFactor, shift: Floats) -> Floats:
        """The shift of a few nodes, carried to the others by their conditional mean."""
        spaced = [
            effect.visible[np.unique(np.linspace(0, len(effect.visible) - 1, _LOW_RANK_NODES).astype(int))]
            for effect in self._model.effects
        ]
        nodes = np.concatenate([np.arange(self._model.fixed.size), *spaced])
        picks = np.zeros((self._model.size, len(nodes)))
        picks[nodes, np.arange(len(nodes))] = 1
        columns = factor.solve(picks)
        return columns @ np.linalg.lstsq(columns[nodes], shift[nodes], rcond=1e-10)[0]

    def _directions(self, factor_at: Callable[[int], PointFactor], sds: Floats, wanted: bool) -> tuple[Ints, Floats]:
        """Which reported nodes get a whole column of Σ, and those columns for one sd of the node: (count, n, m)."""
        model = self._model
        most = min(_MAX_SENT / model.size, _MAX_PRODUCTS / self._design_rows)
        starts = np.cumsum([model.fixed.size] + [len(effect.visible) for effect in model.effects])
        columns = np.arange(model.fixed.size)
        for index in np.argsort(np.diff(starts), kind="stable"):
            if len(columns) + starts[index + 1] - starts[index] <= most:
                columns = np.append(columns, np.arange(starts[index], starts[index + 1]))
        if not wanted:
            return columns, np.zeros((0, model.size, 0))
        count = len(sds) if len(sds) * len(columns) <= most / 4 else 1
        picks = tabulated_sums(model, columns)
        columns = np.append(columns, starts[-1] + np.arange(len(model.fixed.recentred)))
        return columns, np.array(
            self._workers.each(lambda k: factor_at(k).solve(picks) / sds[k, columns], range(count))
        )
