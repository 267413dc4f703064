"""The joint posterior of a stored result: linear combinations of its nodes, and draws of them all.

At each hyperparameter point the nodes have the correlations of that point's Gaussian and the skewed marginals of the
tables, joined by a Gaussian copula. To first order in the nodes' skews γⱼ, L = Σ aⱼxⱼ then has the skew
Σ aⱼ σⱼ γⱼ Corr(xⱼ, L)² / σ_L, which for a single node is its own. So a combination agrees with the tables.

Of the coefficients, the copula takes the centred ones. An intercept far from the data cancels its slopes in every
prediction, which would magnify the copula's error.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedinla.arrays import Bools, Floats, Ints
from fedinla.linalg import Factor, Pattern, blas_threads
from fedinla.marginals import MAX_SKEW, Mixture, variance_inflation
from fedinla.model import Model
from fedinla.model.field import Field
from fedinla.model.reported import reported_nodes
from fedinla.partitioning.blocks import whole_model
from fedinla.results.result import Result

_NUMBERS_AT_ONCE, _ROW_NUMBERS_AT_ONCE = 2_000_000, 400_000


@dataclass(frozen=True)
class Combinations:
    """m sums, each of the coefficients times a row of `fixed` (m, p) and of `weights` on some `nodes`, both (m, w)."""

    fixed: Floats
    nodes: Ints
    weights: Floats

    def __getitem__(self, rows: slice) -> "Combinations":
        return Combinations(self.fixed[rows], self.nodes[rows], self.weights[rows])


@dataclass(frozen=True)
class Moments:
    """Each (K, m). `variances` and the `thirds`, which are skew · sd³, are on the scale of the points' Gaussians."""

    means: Floats
    variances: Floats
    thirds: Floats
    complete: Bools | None = None  # as in `Support`

    def mixture(self, weights: Floats, shift: Floats | float = 0.0, noise: Floats | float = 0.0) -> Mixture:
        """Of the combinations plus a `shift` and independent normal noise with the variance `noise`."""
        own, total = np.maximum(self.variances, 1e-150), np.maximum(self.variances + noise, 1e-150)
        skews = np.clip(self.thirds / own**1.5, -MAX_SKEW, MAX_SKEW)
        variances = self.variances * variance_inflation(skews, self.complete) + noise
        return Mixture(weights, self.means + shift, variances, skews * (own / total) ** 1.5)


@dataclass(frozen=True)
class _Stated:
    """What a `Factor` offers, from a covariance (n, n) that is given and may be singular."""

    covariance: Floats
    pattern: Pattern

    def solve(self, rhs: Floats) -> Floats:
        return self.covariance @ rhs

    def selected_inverse(self) -> Floats:
        return self.covariance[self.pattern.rows, self.pattern.cols]

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.standard_normal((count, len(self._root))) @ self._root.T

    @cached_property
    def _root(self) -> Floats:
        values, vectors = np.linalg.eigh(self.covariance)
        return vectors * np.sqrt(np.maximum(values, 0))


class Joint:
    """Crossed effects fill the layout but share few rows, so factors hold only the entries that are needed."""

    def __init__(self, result: Result, model: Model) -> None:
        self._support, self._tabulated = result.support, result.marginals
        self._marginals = _replaced(result.marginals, model.fixed.recentred, result.centred)
        self._from_centred = np.linalg.inv(model.fixed.to_centred)
        # A partition into independent blocks has another prior than the study's.
        self._model = whole_model(model) if result.summary["method"] == "consensus" else model
        self.reported = reported_nodes(model)
        self._covered = Pattern.from_entries(self._model.size, [], [])
        self._covariances: list[Floats] = []  # at each point, on the covered entries

    def of_rows(self, rows: Combinations) -> Iterator[tuple[slice, Moments]]:
        """For rows of a design matrix, some at a time. Their pairs of nodes join the pattern, so need no solve."""
        model, width = self._model, rows.nodes.shape[1] + 1
        step = max(_ROW_NUMBERS_AT_ONCE // max(len(self._support.weights), width * (model.fixed.size + width)), 1)
        batches = [slice(start, start + step) for start in range(0, len(rows.fixed), step)]
        self._cover([Pattern.from_entries(model.size, *_pairs(rows[batch])[1:]) for batch in batches])
        beside = self._covered.locate(np.arange(model.size)[:, None], np.arange(model.fixed.size))
        for batch in batches:
            some, found = rows[batch], []
            (paired, *ends), of_fixed = _pairs(some), self._internal(some)
            of_nodes, between = beside[some.nodes], self._covered.locate(*ends)
            for k, covariance in enumerate(self._covariances):
                columns = covariance[of_nodes]
                with_fixed = of_fixed @ covariance[beside[: model.fixed.size]]
                with_fixed += np.einsum("rw,rwp->rp", some.weights, columns)
                with_nodes = np.einsum("rp,rwp->rw", of_fixed, columns)
                with_nodes += np.einsum("rab,rb->ra", covariance[between] * paired, some.weights)
                found.append(self._moments(k, some, with_fixed, with_nodes))
            yield batch, self._stacked(found)

    def of_any(self, sums: Combinations) -> Moments:
        """For a few combinations of any nodes, by one solve each."""
        count, each = self._model.fixed.size, np.arange(len(sums.fixed))[:, None]
        directions = np.zeros((self._model.size, len(each)))
        directions[:count] = self._internal(sums).T
        np.add.at(directions, (sums.nodes, each), sums.weights)
        found = []
        for k, factor in self._factors(self._field, range(len(self._support.weights))):
            solved = factor.solve(directions)
            found.append(self._moments(k, sums, solved[:count].T, solved[sums.nodes, each]))
        moments = self._stacked(found)
        # A coefficient on its own has the skew of its table, which no copula had to approximate.
        for row in np.flatnonzero((np.count_nonzero(sums.fixed, axis=1) == 1) & ~sums.weights.any(axis=1)):
            skews = np.clip(self._tabulated.skews[:, :count], -MAX_SKEW, MAX_SKEW) @ np.sign(sums.fixed[row])
            moments.thirds[:, row] = skews * moments.variances[:, row] ** 1.5
        return moments

    def along(self, directions: Floats) -> tuple[Moments, Floats]:
        """For sums with the weights `directions` (K, m, n) on the nodes: their moments, and covariances with those."""
        model, found, solved = self._model, [], np.empty(directions.shape)
        count, from_natural = model.fixed.size, np.linalg.inv(model.fixed.to_natural)
        nodes = np.broadcast_to(np.arange(count, model.size), directions[0, :, count:].shape)
        for k, factor in self._factors(self._field, range(len(directions))):
            solved[k] = factor.solve(np.ascontiguousarray(directions[k].T)).T
            sums = Combinations(directions[k, :, :count] @ from_natural, nodes, directions[k, :, count:])
            found.append(self._moments(k, sums, solved[k, :, :count], solved[k, :, count:]))
        return self._stacked(found), solved

    def on_layout(self) -> Floats:
        """(K, e): the points' covariances."""
        layout = self._model.layout
        self._cover([layout])
        return np.array(self._covariances)[:, self._covered.locate(layout.rows, layout.cols)]

    def roots(self) -> Floats:
        """(K, n, n): R with R Rᵀ each point's covariance, which constraints may make singular."""
        units, points = self._model.node_units, range(len(self._support.weights))
        scaled = [factor.solve(np.diag(1 / units)) / units[:, None] for _, factor in self._factors(self._field, points)]
        values, vectors = np.linalg.eigh(scaled)
        return units[:, None] * vectors * np.sqrt(np.maximum(values, 0))[:, None]

    def draw(self, points: Ints, rng: np.random.Generator) -> Floats:
        """(draws, reported): one joint draw at each of the hyperparameter `points`."""
        model, marginals = self._model, self._marginals
        draws, step = np.empty((len(points), len(self.reported))), max(_NUMBERS_AT_ONCE // model.size, 1)
        for k, factor in self._factors(self._field, np.unique(points)):
            at = Mixture(np.ones(1), marginals.means[[k]], marginals.variances[[k]], marginals.skews[[k]])
            chosen = np.flatnonzero(points == k)
            for start in range(0, len(chosen), step):
                some = chosen[start : start + step]
                noise = factor.sample(rng, len(some))[:, self.reported]
                noise[:, : model.fixed.size] = noise[:, : model.fixed.size] @ model.fixed.to_centred.T
                draws[some] = at.at_scores(noise / self._sds[k])
        draws[:, : model.fixed.size] = draws[:, : model.fixed.size] @ self._from_centred.T @ model.fixed.to_natural.T
        self._constrain(draws)
        return draws

    @cached_property
    def _occupied(self) -> Bools:
        layout = self._model.layout
        return (
            self._support.curvature.any(axis=0) | (layout.cols < self._model.fixed.size) | (layout.rows == layout.cols)
        )

    @cached_property
    def _field(self) -> Field:
        return Field(self._model, np.flatnonzero(self._occupied))

    @cached_property
    def _sds(self) -> Floats:
        """(K, reported): of the points' Gaussians."""
        inflation = variance_inflation(self._marginals.skews, self._support.complete)
        return np.sqrt(np.maximum(self._marginals.variances / inflation, 1e-200))

    @cached_property
    def _skews_over_sds(self) -> Floats:
        """(K, size), zero for a node that is not reported."""
        ratios = np.zeros(self._support.means.shape)
        ratios[:, self.reported] = np.clip(self._marginals.skews, -MAX_SKEW, MAX_SKEW) / self._sds
        return ratios

    def _factors(self, field: Field, points: Ints | range) -> Iterator[tuple[int, Factor | _Stated]]:
        stated = None if self._support.covariance is None else _Stated(self._support.covariance, field.pattern)
        with blas_threads(field.solver.flops):
            for k in map(int, points):
                yield k, stated or field.factor(self._support.theta[k], self._support.curvature[k])

    def _cover(self, wanted: list[Pattern]) -> None:
        """Keeps the covariances at these entries and at those that the fitted rows had."""
        layout, occupied = self._model.layout, np.flatnonzero(self._occupied)
        covered = _union([self._covered, Pattern(layout.size, layout.rows[occupied], layout.cols[occupied]), *wanted])
        if covered.nnz > self._covered.nnz or not self._covariances:
            # Where the layout is hardly larger than what is wanted, taking all of it spares a later pass.
            covered = _union([covered, layout]) if 2 * covered.nnz > layout.nnz else covered
            field = Field(self._model, occupied, covered)
            entries = field.pattern.locate(covered.rows, covered.cols)
            factors = self._factors(field, range(len(self._support.weights)))
            self._covariances, self._covered = [factor.selected_inverse()[entries] for _, factor in factors], covered

    def _internal(self, sums: Combinations) -> Floats:
        return sums.fixed @ self._model.fixed.to_natural

    def _moments(self, k: int, sums: Combinations, with_fixed: Floats, with_nodes: Floats) -> Floats:
        """(3, m), from the sums' covariances with the internal fixed nodes and with their own `nodes`."""
        fixed, internal, x = self._model.fixed, self._internal(sums), self._support.means[k]
        mean = internal @ x[: fixed.size] + (sums.weights * x[sums.nodes]).sum(axis=1)
        variance = (internal * with_fixed).sum(axis=1) + (sums.weights * with_nodes).sum(axis=1)
        leverage = self._skews_over_sds[k]
        third = (internal @ self._from_centred * (with_fixed @ fixed.to_centred.T) ** 2) @ leverage[: fixed.size]
        third += (sums.weights * with_nodes**2 * leverage[sums.nodes]).sum(axis=1)
        return np.array([mean, np.maximum(variance, 0), third])

    def _stacked(self, by_point: list[Floats]) -> Moments:
        means, variances, thirds = np.swapaxes(by_point, 0, 1)
        return Moments(means, variances, thirds, self._support.complete)

    def _constrain(self, draws: Floats) -> None:
        """Skewing the nodes one by one moves them a little off their sums to zero, so project them back."""
        start = self._model.fixed.size
        for effect in self._model.effects:
            nodes, start = slice(start, start + len(effect.visible)), start + len(effect.visible)
            every = effect.latent.constraints
            on_hidden = abs(every).sum(axis=1) > abs(every[:, effect.latent.visible]).sum(axis=1) + 1e-9
            rows = every[np.flatnonzero(~on_hidden)][:, effect.latent.visible]
            if rows.shape[0]:
                draws[:, nodes] -= (rows.T @ np.linalg.solve((rows @ rows.T).toarray(), rows @ draws[:, nodes].T)).T


def _pairs(rows: Combinations) -> tuple[Bools, Ints, Ints]:
    """Each (m, w, w): whether a row weighs both nodes, and if so the two."""
    paired = rows.weights[:, :, None] * rows.weights[:, None] != 0
    return paired, rows.nodes[:, :, None] * paired, rows.nodes[:, None] * paired


def _union(patterns: list[Pattern]) -> Pattern:
    rows, cols = np.concatenate([each.rows for each in patterns]), np.concatenate([each.cols for each in patterns])
    return Pattern.from_entries(patterns[0].size, rows, cols)


def _replaced(marginals: Mixture, columns: Ints, others: Mixture) -> Mixture:
    parts = np.array([marginals.means, marginals.variances, marginals.skews])
    parts[:, :, columns] = others.means, others.variances, others.skews
    return Mixture(marginals.weights, *parts)
