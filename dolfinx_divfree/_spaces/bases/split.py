"""A divergence-free basis of vector Lagrange elements on a barycentric split.

Each free dof on the parents' rims, but for the pivots, gives a column whose flux the pivots cancel.
Each column of the lowest-order basis of the parents gives one that carries flux through the pivots.
A parent's inner dofs then cancel the divergence that is left in it, and add their own null space.
"""

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, IntArray
from dolfinx_divfree._fem.data.walls import Walls
from dolfinx_divfree._linalg.matrices import matrix_from_rows, owned_rows
from dolfinx_divfree._linalg.sparse import Entries, product
from dolfinx_divfree._meshes.parents import Parents, mapped
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.numbering import Ghosted
from dolfinx_divfree._spaces.bases.basis import Basis
from dolfinx_divfree._spaces.bases.pivots import Pivots


def split_basis(
    pivots: Pivots, lowest: Basis, free: BoolArray, active: BoolArray, walls: Walls | None
) -> Basis:
    """Return the basis, each of whose columns has dofs of size 1. Collective.

    Each rank's columns are those of its rim dofs, of its parents' bubbles, and of its fluxes.

    Args:
        pivots: The fluxes through the parents' facets.
        lowest: A basis of those without divergence.
        free: Which local dofs are not held at zero.
        active: Which owned parents are not.
        walls: Any slip walls. Their free slots take the place of their dofs.
    """
    parents, reference = pivots.parents, pivots.parents.reference
    rows, comm = parents.dofs.numbering.layout, parents.mesh.comm
    inner = slice(reference.num_rim * parents.mesh.topology.dim, None)
    is_inner = parents.push(np.ones(parents.ids[:, inner].shape, dtype=bool), inner)
    free = walls.slots(free) if walls else free
    kept = np.flatnonzero((free & ~is_inner)[: rows.size] & (np.diff(pivots.embedding.indptr) == 0))
    flows = Layout.of(comm, lowest.matrix.getLocalSize()[1])
    num_bubbles = int(active.sum()) * reference.bubbles.shape[1]
    columns = Layout.of(comm, kept.size + num_bubbles + flows.size)

    def renumbered(ids: IntArray) -> IntArray:
        return ids + (columns.offsets - flows.offsets)[flows.owner(ids) + 1]

    shape, coarse = (rows.size, columns.total), pivots.coarse.numbering.layout
    carriers = product(pivots.embedding, owned_rows(lowest.matrix), coarse)
    used = Ghosted(flows, carriers.indices)
    sizes = np.zeros(used.size)
    np.maximum.at(sizes, used.indices, np.abs(carriers.data))
    sizes = used.reduce(sizes, np.maximum)
    values = carriers.data / used.extend(sizes)[used.indices]
    rim = sparse.csr_array((np.ones(kept.size), (kept, columns.owned[: kept.size])), shape)
    if walls:
        rim = product(walls.on_space(walls.forward), rim, rows)
    rim -= product(pivots.embedding, product(pivots.fluxes, rim, rows), coarse)
    rim += sparse.csr_array((values, renumbered(carriers.indices), carriers.indptr), shape)

    inside = product(_extension(parents, active), rim, rows)
    scale = np.abs(parents.from_reference[active]).max(axis=(1, 2))[:, None]
    if num_bubbles:
        blocks = _on_parents(parents.from_reference[active] / scale[..., None], reference.bubbles)
        own = columns.owned[kept.size : kept.size + num_bubbles].reshape(len(blocks), -1)
        inside += _stacked(blocks, own, columns.total)
    matrix = _merged(rim, inside, parents.ids[active, inner].ravel(), rows)

    def coefficients(u: Array) -> Array:
        # The inner dofs that follow the rim are orthogonal to the bubbles.
        bubbles = mapped(parents.to_reference, parents.pull(u)[:, inner]) @ reference.bubbles
        fluxes = lowest.coefficients(pivots.of(u))
        slots = walls.apply(walls.backward, u) if walls else u
        return np.r_[slots[kept], (bubbles[active] * scale).ravel(), fluxes * sizes]

    generators = renumbered(lowest.generators)
    return Basis(matrix_from_rows(rows, columns, matrix), coefficients, generators)


def _extension(parents: Parents, active: BoolArray) -> sparse.csr_array:
    """Return the active parents' inner dofs that leave a constant divergence, by the rim's dofs."""
    reference, dim = parents.reference, parents.mesh.topology.dim
    rim = reference.num_rim * dim
    follow = -reference.inverse @ reference.divergence[:, :rim]
    blocks = _on_parents(parents.from_reference[active], follow)
    blocks = blocks.reshape(len(blocks), follow.size // dim, dim) @ parents.to_reference[active]
    blocks = blocks.reshape(len(blocks), *follow.shape)
    return _stacked(blocks, parents.ids[active, :rim], parents.dofs.numbering.layout.total)


def _on_parents(maps: FloatArray, fields: FloatArray) -> FloatArray:
    """Return the images in each parent of reference fields, given by column."""
    dim = maps.shape[1]
    nodes = fields.reshape(len(fields) // dim, dim, fields.shape[1])
    return (maps[:, None] @ nodes).reshape(len(maps), *fields.shape)


def _stacked(blocks: FloatArray, columns: IntArray, width: int) -> sparse.csr_array:
    """Return dense blocks one below the other, each in its own global columns."""
    count, height, size = blocks.shape
    indices = np.repeat(columns, height, axis=0).ravel()
    starts = size * np.arange(count * height + 1)
    return sparse.csr_array((blocks.ravel(), indices, starts), shape=(count * height, width))


def _merged(
    owned: sparse.csr_array, others: sparse.csr_array, ids: IntArray, layout: Layout
) -> sparse.csr_array:
    """Return the owned rows, with those that are empty filled from any rank. Collective."""
    near = layout.owns(ids)
    far = others[np.flatnonzero(~near)].tocoo()
    owned = owned + Entries(ids[~near][far.row], far.col, far.data).owned_rows(
        layout, owned.shape[1]
    )
    order = np.arange(layout.size)
    order[ids[near] - layout.start] = layout.size + np.flatnonzero(near)
    return sparse.vstack([owned, others], format="csr")[order]
