"""The last answer: the site works out its private effects and each row's criteria, and sends only their sums."""

from collections.abc import Iterator, Mapping

import numpy as np

from fedinla.arrays import Floats, Ints
from fedinla.local.answers import expansions
from fedinla.local.criteria import Predictors, row_criteria
from fedinla.local.data import SiteData
from fedinla.local.expansion import Expansion
from fedinla.local.follow_up import subject_criteria
from fedinla.local.observed import Expected
from fedinla.local.private.expansion import private_expansion
from fedinla.local.private.given import variational
from fedinla.local.private.levels import Levels, PerLevel
from fedinla.local.private.mode import PrivateMode
from fedinla.local.private.quadrature import Quadrature, refined
from fedinla.local.rows import Rows
from fedinla.marginals import Mixture
from fedinla.model.between_sites import why_not_compared
from fedinla.model.coding import INTERCEPT
from fedinla.questions import CRITERIA
from fedinla.questions.bounds import encode_undefined
from fedinla.results.result import Estimates, PrivateResult

# A larger variance is the prior's, on the side where a likelihood without events is flat. It would drag private means.
_MAX_VARIANCE = 8.0


def finish(data: SiteData, arrays: Mapping[str, Floats]) -> tuple[Floats, dict[str, PrivateResult]]:
    """The sums of the criteria, and what stays at each site."""
    weights, theta = arrays["weights"], arrays["theta"]
    predictors = np.empty((4, len(data.design), len(theta)))
    coefficients = [np.empty((3, rows.count, len(theta))) for rows in (data.levels.rows if data.levels else ())]
    for points, at in expansions(data, arrays):
        covariance = np.ascontiguousarray(arrays["covariance"][points].T)
        shared = at.shared_variance(covariance)
        variance = shared + at.private_variance
        largest = _MAX_VARIANCE * data.likelihood.squared_scale(at.theta)
        smoothing = None if at.orders or at.mode is None or data.model.quadratic else np.minimum(variance, largest)
        shifted = Expansion(data, at.theta, np.ascontiguousarray(arrays["mean"][points].T), at.orders, smoothing, at.v)
        mean, spread = shifted.eta, variance
        if (quadrature := shifted.quadrature) is not None:
            mean = quadrature.row_mean(quadrature.eta)
            spread = shared + quadrature.row_mean((quadrature.eta - mean[:, None]) ** 2)
        predictors[:, :, points] = mean, spread, at.eta, variance
        for moments, found in zip(coefficients, _coefficient_moments(at, shifted, covariance), strict=True):
            moments[:, :, points] = found

    central = int(weights.argmax())
    expected = None if why_not_compared(data.model) else Expected(data, theta[central], arrays["x"][central])
    smoothed = (
        variational(data, theta[central], arrays["mean"][central], arrays["covariance"][central])
        if data.levels and not data.model.study.imputes
        else None
    )

    total, private = np.zeros(len(CRITERIA)), {}
    for rows, likelihood, indices in zip(data.parts, data.originals, data.design_rows, strict=True):
        if likelihood.owner.family.piecewise and data.model.plan.format > 1:  # the first release's sites go by rows
            of_subjects = subject_criteria(
                data, rows, likelihood, indices, Predictors(*predictors), theta, weights, arrays["covariance"]
            )
            (sums, log_cpo, pit), lines, derived = of_subjects, rows.by_subject().lines, {}
        else:
            sums, log_cpo, pit = row_criteria(likelihood, indices, Predictors(*predictors), theta, weights)
            lines, derived = rows.lines, {name.strip("`"): rows.numbers[name] for name in rows.derived}
        by_row = {"line": lines.astype(float), "log_cpo": log_cpo, "pit": pit, **derived}
        effects = private_estimates(data.levels, rows, indices, coefficients, weights)
        tables = expected.against(rows, indices) if expected else {}
        expansion = private_expansion(smoothed, rows, indices) if smoothed else {}
        private[rows.site] = PrivateResult(rows.site, dict(effects), by_row, tables, expansion)
        total += sums
    return encode_undefined(total), private


def _coefficient_moments(at: Expansion, shifted: Expansion, covariance: Floats) -> Iterator[Floats]:
    """For each level's coefficient u = L v: its mean, variance and third central moment, (3, groups, K)."""
    if at.mode is None or shifted.mode is None:
        return
    first = 0
    if anonymous := at.data.anonymous:
        variances = at.joint_covariance(covariance)[at.data.model.layout.diagonal]
        thirds = 0 * variances if at.data.model.quadratic else at.own_cubes(covariance)
        for term, of_rows in zip(at.mode.levels.terms, anonymous.of_rows, strict=False):
            v = np.array(shifted.mode.v[first : first + len(term.columns)])
            means = np.einsum("kcb,bgk->cgk", term.covariance.root(at.theta[:, term.indices]), v)
            for mean, nodes in zip(means, of_rows[at.mode.levels.rows[first].representatives].T, strict=True):
                yield np.array([mean, variances[nodes], thirds[nodes]])
            first += len(term.columns)
    if at.integrated:
        joint = at.joint_covariance(covariance)
        yield from _integrated_moments(at.integrated, at.theta, shifted.mode.v[first:], shifted.quadrature, joint)


def _integrated_moments(
    mode: PrivateMode, theta: Floats, v: PerLevel, quadrature: Quadrature | None, covariance: Floats
) -> Iterator[Floats]:
    levels, carried, first = mode.levels, mode.carried(covariance), 0
    for term in levels.terms:
        root = term.covariance.root(theta[:, term.indices])
        for c in range(len(term.columns)):
            shares = {first + b: root[:, c, b] for b in range(len(term.columns))}
            left, right = (sum(s * each[level] for level, s in shares.items()) for each in (carried, mode.jacobian))
            of_shared = np.einsum("gpk,gpk->gk", left, right)
            if quadrature is not None:
                probabilities = quadrature.probabilities[max(shares)]
                count = probabilities.shape[1]
                nodes = sum(share * refined(quadrature.nodes[level], count) for level, share in shares.items())
                mean = (nodes * probabilities).sum(axis=1)
                variance, third = (((nodes - mean[:, None]) ** k * probabilities).sum(axis=1) for k in (2, 3))
            else:
                mean = np.sum([share * v[level] for level, share in shares.items()], axis=0)
                loadings = [np.broadcast_to(shares.get(level, 0.0), mode.eta.shape) for level in range(len(levels))]
                variance, third = mode.system.variance(loadings)[levels.rows[first].representatives], 0 * mean
            yield np.array([mean, variance + of_shared, third])
        first += len(term.columns)


def private_estimates(
    levels: Levels | None, rows: Rows, indices: Ints, moments: list[Floats], weights: Floats
) -> Iterator[tuple[str, Estimates]]:
    """Of one site, whose rows are at `indices` in the levels. `moments` has (3, groups, K) for each level."""
    if levels is None:
        return
    level = 0
    for term in levels.model.private:
        level += len(term.columns)
        if rows.site not in term.sites:
            continue
        first = rows.groups(term.grouping)[1]
        groups = levels.rows[level - 1].of_member[indices[first]]
        own = np.concatenate([each[:, groups] for each in moments[level - len(term.columns) : level]], axis=1)
        mean, variance, third = own.transpose(0, 2, 1)
        names = rows.group_labels(term.grouping, first)
        if [column.name for column in term.columns] != [INTERCEPT]:
            names = [f"{name}:{column.name}" for column in term.columns for name in names]
        skews = third / np.maximum(variance, 1e-200) ** 1.5
        yield term.name, Estimates(tuple(names), Mixture(weights, mean, variance, skews).summary())
