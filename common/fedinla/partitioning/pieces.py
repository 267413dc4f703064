"""The precision of one axis of an effect, divided among the blocks of a cut."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fedinla.arrays import Bools, Floats, Ints, Sparse
from fedinla.effects.base import LatentModel, MeshAxis
from fedinla.effects.walks import SecondOrderWalk
from fedinla.geometry.mesh import Mesh


def graph_of(latent: LatentModel) -> Sparse:
    """(labels, labels): 1 where the precision links two labels of the axis. On a mesh, its edges."""
    (axis,) = latent.axes
    if isinstance(axis, MeshAxis):
        first, second = axis.mesh.edges.T
    else:
        first, second = (label_of(latent)[ends] for ends in latent.links())
    links = sparse.csr_array(((first != second).astype(float), (first, second)), shape=(len(axis.labels),) * 2)
    return ((links + links.T) > 0).astype(float)


def label_of(latent: LatentModel) -> Ints:
    """(size,): the place on the axis of each node. `bym2` has two nodes for each."""
    return np.arange(latent.size) % len(latent.visible)


def severed_parts(latent: LatentModel, owner: Ints) -> list[Sparse]:
    """Block-independent: the diagonal blocks of each part, with every link between blocks dropped."""
    blocks = owner[label_of(latent)]
    entries = [part.tocoo() for part in latent.parts]
    return [_weighted(part, (blocks[part.row] == blocks[part.col]).astype(float)) for part in entries]


def correlated_parts(latent: LatentModel, owner: Ints, block: int) -> list[Sparse]:
    """Block-correlated: one block's share of each part. Over all blocks the shares sum to the part.

    Dividing each shared entry by the number of blocks that hold it would leave a random walk's share indefinite. So
    the terms of xᵀQx, each of which is a square, are dealt out whole.
    """
    (axis,) = latent.axes
    if isinstance(axis, MeshAxis):
        return _by_elements(axis.mesh, graph_of(latent), owner, block)
    if isinstance(latent, SecondOrderWalk):
        return [_by_differences(latent.parts[0], owner == block)]
    return _by_links(latent, owner, block)


def reach(latent: LatentModel, owner: Ints, block: int, parts: Sequence[Sparse] = ()) -> Ints:
    """The nodes of a block and its halo: those in `parts`, and on a mesh the other corners of its triangles."""
    held = owner == block
    if isinstance(latent.axes[0], MeshAxis):
        held = graph_of(latent) @ held + held > 0
    for part in parts:
        held[label_of(latent)[part.nonzero()[0]]] = True
    return np.flatnonzero(held[label_of(latent)])


def _by_links(latent: LatentModel, owner: Ints, block: int) -> list[Sparse]:
    """A link goes to the lower of its two blocks, and a label's own entries are divided as its links are."""
    graph, label = graph_of(latent).tocoo(), label_of(latent)
    degree = np.bincount(graph.row, minlength=len(owner))
    own_links = np.bincount(graph.row, np.minimum(owner[graph.row], owner[graph.col]) == block, len(owner))
    share = np.where(degree > 0, own_links / np.maximum(degree, 1), owner == block)
    shares = []
    for part in (each.tocoo() for each in latent.parts):
        a, b = label[part.row], label[part.col]
        shares.append(_weighted(part, np.where(a == b, share[a], np.minimum(owner[a], owner[b]) == block)))
    return shares


def _by_differences(structure: Sparse, owned: Bools) -> Sparse:
    """A second difference goes to the block of its middle node."""
    size = len(owned)
    middles = np.arange(size)
    rows = sparse.csr_array(
        (np.tile([1.0, -2.0, 1.0], size), (middles.repeat(3), (middles[:, None] + [-1, 0, 1]).ravel() % size))
    )
    exists = np.ones(size, dtype=bool)
    exists[[0, -1]] = np.ptp(structure.diagonal()) == 0  # only a cyclic walk has differences around its ends
    return _squares(rows, exists & owned) * (structure.trace() / _squares(rows, exists).trace())


def _by_elements(mesh: Mesh, graph: Sparse, owner: Ints, block: int) -> list[Sparse]:
    """Of a Matérn field's C, G and GC⁻¹G: mass among all holders, stiffness by triangle, and the last by vertex."""
    members = sparse.csr_array((np.ones(len(owner)), (np.arange(len(owner)), owner)))
    holders = ((graph @ members + members) > 0).astype(float)
    mass = mesh.mass * holders[:, [block]].toarray().ravel() / holders.sum(axis=1)
    corners = mesh.triangles[owner[mesh.triangles].min(axis=1) == block]
    sides = mesh.vertices[np.roll(corners, 1, axis=1)] - mesh.vertices[np.roll(corners, -1, axis=1)]
    areas = np.abs(np.linalg.det(sides[:, :2])) / 2
    elements = np.einsum("tik,tjk->tij", sides, sides) / (4 * areas[:, None, None])
    ends = (corners.repeat(3, axis=1).ravel(), np.tile(corners, 3).ravel())
    stiffness = sparse.csr_array((elements.ravel(), ends), shape=graph.shape)
    return [sparse.diags_array(mass, format="csr"), stiffness, _squares(mesh.stiffness, (owner == block) / mesh.mass)]


def _squares(rows: Sparse, weights: Floats | Bools) -> Sparse:
    return sparse.csr_array(rows.T @ sparse.diags_array(weights.astype(float)) @ rows)


def _weighted(part: Sparse, weights: Floats) -> Sparse:
    kept = weights != 0
    return sparse.csr_array(((part.data * weights)[kept], (part.row[kept], part.col[kept])), shape=part.shape)
