"""From the nodes and hyperparameters of the model before a batch to those of the model with it.

A batch moves the pooled centres and scales, and may bring levels, groups, sites or a longer range.
"""

from dataclasses import replace

import numpy as np

from fedinla.arrays import Floats, Ints
from fedinla.effects.base import Axis, GridAxis, MeshAxis
from fedinla.errors import InputError
from fedinla.methods.recursive.quadratics import Quadratics
from fedinla.methods.recursive.recoding import recoding
from fedinla.methods.recursive.table import Table
from fedinla.model import Model
from fedinla.model.terms import SharedEffect
from fedinla.study import Study

_REFIT = "Undo that, or fit all the files again."


def check_extends(old: Study, sites: tuple[str, ...], new: Study) -> None:
    """The tables hold the likelihood alone. So priors, and the models and extents of effects, may change."""
    for site in sites:
        variant = old.variant_at(site)
        if new.variant_at(site) != variant:
            raise InputError(f"The study moves the site '{site}' to another variant. {_REFIT}")
        before, after = old.likelihoods[variant], new.likelihoods[variant]
        changed = [key for key in type(before).model_fields if getattr(before, key) != getattr(after, key)]
        changed = [key for key in changed if key != "formula" or before.terms != after.terms]
        relabelled = before.distribution.settings.levels != after.distribution.settings.levels
        changed = [key for key in changed if key != "factors" or relabelled]  # `Translation` recodes a predictor's
        changed += ["per_site"] * (set(old.per_site) != set(new.per_site))
        changed += [f"effects.{name}" for name in sorted(old.effects_at(site).keys() ^ new.effects_at(site).keys())]
        if changed:
            raise InputError(f"The study changes '{changed[0]}', on which the stored batches depend. {_REFIT}")


class Translation:
    """x_old = T x_new, where T is `_fixed` on the coefficients and picks the same node of each effect."""

    def __init__(self, old: Model, new: Model) -> None:
        self._old, self._new = old, new
        shares = recoding(old.study, old.plan, old.fixed.columns, new.fixed.columns)
        self._fixed = np.linalg.solve(old.fixed.to_natural, shares @ new.fixed.to_natural)
        self._nodes = np.full(old.size, -1)
        effects = {effect.name: effect for effect in new.effects}
        for effect in old.effects:
            if effect.name not in effects:
                raise InputError(f"The study drops the effect '{effect.name}'. {_REFIT}")
            self._nodes[effect.visible] = _same_nodes(effect, effects[effect.name])
        self._seen = np.flatnonzero(self._nodes >= 0)
        columns = {term.name: [column.name for column in term.columns] for term in new.private}
        for term in old.private:
            if columns.get(term.name) != [column.name for column in term.columns]:
                raise InputError(_other_slopes(term.name))

    def theta(self, theta: Floats) -> Floats:
        """A new hyperparameter is at its starting value."""
        known = dict(zip(self._old.parameters.names, theta, strict=True))
        return np.array([known.get(entry.name, entry.start) for entry in self._new.parameters.entries])

    def nodes(self, x: Floats) -> Floats:
        """(M, n) nodes that give the earlier rows the same predictors as x (M, old n)."""
        moved, start = np.zeros((len(x), self._new.size)), self._new.fixed.start
        # The nearest solution to the start, so that a large intercept does not spill into a new level.
        gaps = x[:, : self._old.fixed.size] - self._fixed @ start
        moved[:, : len(start)] = start + gaps @ np.linalg.pinv(self._fixed).T
        moved[:, self._nodes[self._seen]] = x[:, self._seen]
        return moved

    def table(self, table: Table) -> Table:
        own = table.coordinates
        coordinates = replace(own, indices=self._indices(own.indices), scale=self._indices(own.scale))
        if (np.diff(coordinates.indices) < 0).any():
            raise InputError(f"The study lists its random terms in another order. {_REFIT}")
        quadratics, displacement = self._quadratics(table.quadratics), self._quadratics(table.displacement)
        return replace(table, coordinates=coordinates, quadratics=quadratics, displacement=displacement)

    def _quadratics(self, old: Quadratics) -> Quadratics:
        before, after = self._old.fixed.size, self._new.fixed.size
        centre = self.nodes(old.centre)
        reached = old.centre.copy()  # but for rounding, the old centre
        reached[:, :before] = centre[:, :after] @ self._fixed.T
        old = old.around(reached, self._old.layout)
        gradient = np.zeros(centre.shape)
        gradient[:, :after] = old.gradient[:, :before] @ self._fixed
        gradient[:, self._nodes[self._seen]] = old.gradient[:, self._seen]
        return Quadratics(centre, old.value, gradient, self._curvature(old.curvature))

    def _curvature(self, old: Floats) -> Floats:
        """Tᵀ H T on the new layout."""
        source, target = self._old.layout, self._new.layout
        before, after = np.arange(self._old.fixed.size), np.arange(self._new.fixed.size)
        new = np.zeros((len(old), target.nnz))
        block = old[:, source.locate(before[:, None], before)]
        new[:, target.locate(after[:, None], after)] = self._fixed.T @ block @ self._fixed
        block = old[:, source.locate(self._seen[:, None], before)]
        new[:, target.locate(self._nodes[self._seen, None], after)] = block @ self._fixed
        used = np.flatnonzero((source.cols >= len(before)) & old.any(axis=0))
        new[:, target.locate(self._nodes[source.rows[used]], self._nodes[source.cols[used]])] = old[:, used]
        return new

    def _indices(self, indices: Ints) -> Ints:
        return np.array([self._new.parameters.names.index(self._old.parameters.names[j]) for j in indices], dtype=int)


def _same_nodes(old: SharedEffect, new: SharedEffect) -> Ints:
    """For each visible node of the old effect, the node of the new one."""
    if [column.name for column in old.columns] != [column.name for column in new.columns]:
        raise InputError(_other_slopes(old.name))
    if [axis.columns for axis in old.latent.axes] != [axis.columns for axis in new.latent.axes]:
        raise InputError(f"The study gives '{old.name}' other columns. {_REFIT}")
    indices = [_same_indices(old.name, *pair) for pair in zip(old.latent.axes, new.latent.axes, strict=True)]
    lengths = [len(axis.labels) for axis in new.latent.axes]
    visible = new.visible.reshape(len(new.columns), *lengths[::-1])
    return visible[np.ix_(np.arange(len(new.columns)), *indices[::-1])].ravel()


def _same_indices(effect: str, old: Axis, new: Axis) -> Ints:
    place_of = {label: place for place, label in enumerate(new.labels)}
    indices = np.array([place_of.get(label, -1) for label in old.labels])
    alike = type(old) is type(new) and indices.min() >= 0
    if isinstance(old, GridAxis) and isinstance(new, GridAxis):
        alike = alike and old.binned == new.binned and bool((np.diff(indices) == 1).all())
    if isinstance(old, MeshAxis) and isinstance(new, MeshAxis):
        alike = (old.mesh, old.centre) == (new.mesh, new.centre)
    if not alike:
        raise InputError(
            f"The study drops or moves nodes of '{effect}'. A range may grow and levels may be added, but bins must "
            f"keep their edges and a mesh must stay as it is. {_REFIT}"
        )
    return indices


def _other_slopes(term: str) -> str:
    return (
        f"New levels would give '{term}' other random slopes than the stored batches have. "
        "List all levels under [factors], and fit all the files again."
    )
