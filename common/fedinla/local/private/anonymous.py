"""Few private groups that span many shared nodes, whose Schur complement leaves as a sparse factor.

Integrating out the groups' coefficients u takes H_xu H_uu⁻¹ H_ux from the curvature, which links all the nodes that a
group sees. The site leaves that subtraction to the coordinator's factorisation, and sends the curvature

    ⎡ H_xx     H_xu D  ⎤
    ⎣ D H_ux   D H_uu D ⎦,    H_uu = Q_u + ZᵀWZ,    D = diag(H_uu)^(−½),

on further nodes that have no prior and no name. With one coefficient to a group, H_xu D is a factor of what is taken.
The value and the gradient are those with u at its mode, which stays here: the further nodes have the gradient 0, and
their values are never read. So the factor of the whole gives the same Newton step and covariance for x, and its
log-determinant has log |D H_uu D| more, which the value makes up for. The covariance that comes back is that of
(x, D⁻¹u). Any other private terms lie within these groups, and are eliminated at the site as usual.

Rue, H. and Held, L. (2005). Gaussian Markov Random Fields: Theory and Applications. Chapman and Hall, section 2.1.7.
"""

from collections.abc import Sequence

import numpy as np

from fedinla.arrays import Floats, Ints
from fedinla.local.design import Design
from fedinla.local.private.levels import Levels
from fedinla.local.private.mode import PrivateMode
from fedinla.local.private.nested import NestedSystem
from fedinla.local.private.tags import anonymous_nodes
from fedinla.local.rows import Rows


class AnonymousGroups:
    """design: has their nodes in its last columns.
    inner:  the levels of the other private terms, on that design.
    nodes:  for each term, those of this site's groups, (groups, coefficients), and `of_rows` those of each row."""

    def __init__(self, levels: Levels, parts: Sequence[Rows], design: Design) -> None:
        model, self.nodes, self.of_rows = levels.model, list[Ints](), list[Ints]()
        for index, term in enumerate(model.private[: len(model.anonymous)]):
            nodes, weights = map(np.concatenate, zip(*(anonymous_nodes(r, model, index) for r in parts), strict=True))
            has = np.repeat([rows.site in term.sites for rows in parts], [len(rows) for rows in parts])
            self.nodes.append(np.unique(nodes[has, 0])[:, None] + nodes[0] - nodes[0, 0])
            self.of_rows.append(nodes)
            design = design.with_nodes(nodes, weights)
        self.design, self.depth = design, sum(nodes.shape[1] for nodes in self.nodes)
        self.inner = levels.after(len(model.anonymous), design) if model.integrated else None
        self.own = np.concatenate([nodes.ravel() for nodes in self.nodes])
        self.squares = design.effects[:, self.own].power(2).T
        self.entries = np.flatnonzero(np.isin(model.layout.rows, self.own))


class AnonymousMode:
    """The groups at the mode of all private nodes.

    inner:  the other private nodes' Gaussian, given these groups too.
    scales: (n, K), D and 1 at all other nodes.
    """

    def __init__(self, groups: AnonymousGroups, mode: PrivateMode, theta: Floats) -> None:
        self._groups, self._layout, weights = groups, mode.levels.model.layout, mode.kernel.curvature
        self.inner: PrivateMode | None = None
        if groups.inner is not None:
            loadings, v = mode.loadings[groups.depth :], mode.v[groups.depth :]
            system = NestedSystem(groups.inner, loadings, weights)
            self.inner = PrivateMode(groups.inner, loadings, v, mode.eta, mode.kernel, system, mode.found)
        self.value = (mode.system.log_det - (self.inner.system.log_det if self.inner else 0.0)) / 2
        self._priors: list[Floats] = []
        self.scales = np.ones((self._layout.size, len(theta)))
        self.scales[groups.own] = groups.squares @ np.abs(weights)
        for term, nodes in zip(mode.levels.terms, groups.nodes, strict=False):
            inverse = np.linalg.inv(term.covariance.root(theta[:, term.indices]))
            self._priors.append(np.einsum("kca,kcb->abk", inverse, inverse))
            self.scales[nodes] = (self.scales[nodes] + np.einsum("aak->ak", self._priors[-1])) ** -0.5
            self.value += len(nodes) * np.linalg.slogdet(inverse)[1] + np.log(self.scales[nodes]).sum(axis=(0, 1))

    def sent(self, curvature: Floats) -> Floats:
        """From the likelihood's curvature in (x, u) on the layout (e, K), in place."""
        for nodes, prior in zip(self._groups.nodes, self._priors, strict=True):
            first, second = np.tril_indices(nodes.shape[1])
            curvature[self._layout.locate(nodes[:, first], nodes[:, second])] += prior[first, second]
        return self.scaled(curvature)

    def scaled(self, matrix: Floats) -> Floats:
        """D M D for M on the layout (e, K), in place. It turns the coordinator's covariance into that of (x, u)."""
        entries = self._groups.entries
        matrix[entries] *= self.scales[self._layout.rows[entries]] * self.scales[self._layout.cols[entries]]
        return matrix
