"""A divergence-free basis of vector Lagrange elements on a barycentric split (Scott-Vogelius).

The *parents* are the cells before the split. The divergence maps the dofs in a parent's interior
onto all discontinuous polynomials of zero mean on its children (Scott and Vogelius; in any
dimension, Guzman and Neilan). So any values on the parent's boundary that have no net outflow can
be extended inside without divergence. By the Piola map, one matrix does that for all parents.

The net flux through each facet of a parent is set by one dof, the facet's *flux dof*. That gives
three kinds of columns:

1. For each other free dof on the parents' boundaries, its Lagrange function, with the flux dofs set
   to cancel its fluxes.
2. For each parent, the *bubbles*: the divergence-free fields that have interior dofs alone.
3. For each column of a lowest-order divergence-free basis on the parents, the field that has those
   fluxes on the flux dofs.

The first and the third kind are then extended into the parents.
"""

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, IntArray
from dolfinx_divfree._fem.data.walls import Walls
from dolfinx_divfree._linalg.matrices import matrix_from_rows, owned_rows
from dolfinx_divfree._linalg.sparse import Entries, added, product, with_columns
from dolfinx_divfree._meshes.parents import Parents, mapped
from dolfinx_divfree._parallel.exchange import Concatenation, Layout
from dolfinx_divfree._parallel.numbering import GhostedNumbering
from dolfinx_divfree._spaces.bases.basis import Origin, SubspaceBasis
from dolfinx_divfree._spaces.bases.parent_fluxes import ParentFluxes


def split_basis(
    parent_fluxes: ParentFluxes,
    lowest: SubspaceBasis,
    free: BoolArray,
    active: BoolArray,
    walls: Walls | None,
) -> SubspaceBasis:
    """Return the divergence-free basis, each of whose columns has dofs of size 1. Collective.

    Each rank has its columns of the first kind, then of the second, then of the third.

    Args:
        parent_fluxes: The map to the fluxes through the parents' facets, and the flux dofs.
        lowest: A basis of the divergence-free fluxes.
        free: Which local Lagrange dofs are not held at zero.
        active: Which owned parents may carry flux.
        walls: Any slip walls. At their nodes, the components in the wall's frame take the place of
            the Cartesian ones.
    """
    parents = parent_fluxes.parents
    reference = parents.reference
    rows = parents.dofs.numbering.layout
    interior = slice(reference.num_boundary_nodes * parents.dim, None)

    boundary_dofs = _dofs_with_a_column(parent_fluxes, interior, free, walls)
    flux_columns = Layout.of(rows.comm, lowest.matrix.getLocalSize()[1])
    num_bubbles = int(active.sum()) * reference.bubbles.shape[1]
    both = Concatenation(Layout.of(rows.comm, boundary_dofs.size + num_bubbles), flux_columns)
    columns = both.layout
    shape = (rows.size, columns.total)

    # The values on the parents' boundaries, of the columns of the third and of the first kind.
    with_flux, flux_scales = _scaled_flux_fields(parent_fluxes, lowest, flux_columns)
    own_columns = columns.owned[: boundary_dofs.size]
    traces = sparse.csr_array((np.ones(boundary_dofs.size), (boundary_dofs, own_columns)), shape)
    if walls:
        traces = product(walls.on_space(walls.forward), traces, rows)
    their_fluxes = _on_flux_dofs(parent_fluxes, product(parent_fluxes.fluxes, traces, rows))
    traces = added(traces, -their_fluxes, with_columns(with_flux, both.of_second, columns.total))

    # The values inside the active parents, with a row for each of their interior dofs.
    inside = product(_extension(parents, active), traces, rows)
    bubble_scales = np.abs(parents.from_reference[active]).max(axis=(1, 2))[:, None]
    if num_bubbles:
        scaled_maps = parents.from_reference[active] / bubble_scales[..., None]
        bubbles = _map_fields(scaled_maps, reference.bubbles)
        own_columns = columns.owned[boundary_dofs.size : boundary_dofs.size + num_bubbles]
        own_columns = own_columns.reshape(len(bubbles), -1)
        inside = added(inside, _stack_blocks(bubbles, own_columns, columns.total))
    matrix = _insert_rows(traces, inside, parents.ids[active, interior].ravel(), rows)

    def coefficients(u: Array) -> Array:
        # An extension has least norm on the reference parent, so is orthogonal to the bubbles.
        of_bubbles = mapped(parents.to_reference, parents.pull(u)[:, interior]) @ reference.bubbles
        of_fluxes = lowest.coefficients(parent_fluxes.fluxes_of(u))
        components = walls.apply(walls.backward, u) if walls else u
        return np.r_[
            components[boundary_dofs],
            (of_bubbles[active] * bubble_scales).ravel(),
            of_fluxes * flux_scales,
        ]

    dofs = parents.dofs
    per_parent = reference.bubbles.shape[1]

    def load(r: Array) -> Array:
        of_dofs, of_bubbles, of_fluxes = np.split(r, np.cumsum([boundary_dofs.size, num_bubbles]))
        components = dofs.zeros()
        components[boundary_dofs] = of_dofs
        dofs.numbering.update(components)
        factors = np.zeros((active.size, per_parent), dtype=r.dtype)
        factors[active] = of_bubbles.reshape(len(bubble_scales), per_parent) * bubble_scales
        inside = mapped(parents.to_reference.transpose(0, 2, 1), factors @ reference.bubbles.T)
        return (
            (walls.apply_transposed(walls.backward, components) if walls else components)
            + parents.push(inside, interior)
            + parent_fluxes.fluxes_transposed(lowest.load(of_fluxes * flux_scales))
        )

    def origin(column: int) -> Origin:
        if column < boundary_dofs.size:
            return Origin.of_dof("node", dofs, boundary_dofs[column])
        column -= boundary_dofs.size
        if column >= num_bubbles:
            return lowest.origin(column - num_bubbles)
        parent = np.flatnonzero(active)[column // per_parent]
        return Origin("bubble", parent_fluxes.coarse.complex, parents.dim, parent)

    def tree() -> BoolArray:
        # The flux dof of a parent's facet lies inside the same facet of the split mesh.
        coarse = parent_fluxes.coarse
        fluxes = coarse.zeros()
        fluxes[coarse.of_facets[lowest.tree()]] = 1
        return np.asarray(parent_fluxes.embed(fluxes)[dofs.of_entities(parents.dim - 1)].any(1))

    def generators() -> IntArray:
        return both.of_second(lowest.generators())

    basis_matrix = matrix_from_rows(rows, columns, matrix)
    return SubspaceBasis(basis_matrix, coefficients, generators, load, origin, tree)


def _dofs_with_a_column(
    parent_fluxes: ParentFluxes, interior: slice, free: BoolArray, walls: Walls | None
) -> IntArray:
    """Return the owned index of the free dofs on the parents' boundaries that are no flux dofs.

    Collective. ``interior`` selects a parent's interior dofs, and ``free`` marks local dofs.
    """
    parents = parent_fluxes.parents
    is_interior = parents.push(np.ones(parents.ids[:, interior].shape, dtype=bool), interior)
    if walls:
        free = walls.free_components(free)
    is_flux_dof = np.diff(parent_fluxes.embedding.indptr) > 0
    return np.flatnonzero((free & ~is_interior)[: is_flux_dof.size] & ~is_flux_dof)


def _on_flux_dofs(parent_fluxes: ParentFluxes, fluxes: sparse.csr_array) -> sparse.csr_array:
    """Return the fields that have some fluxes, and are zero but for the flux dofs. Collective.

    Both matrices are given by their owned rows, and have a global column for each field.
    """
    return product(parent_fluxes.embedding, fluxes, parent_fluxes.coarse.numbering.layout)


def _scaled_flux_fields(
    parent_fluxes: ParentFluxes, lowest: SubspaceBasis, columns: Layout
) -> tuple[sparse.csr_array, FloatArray]:
    """Put a basis of fluxes on the flux dofs, and scale each column's largest dof to 1. Collective.

    Returns:
        The owned rows of those fields, and what each owned one of ``columns`` has been divided by.
    """
    fields = _on_flux_dofs(parent_fluxes, owned_rows(lowest.matrix))
    local_columns = GhostedNumbering(columns, fields.indices)
    scales = np.zeros(local_columns.size)
    np.maximum.at(scales, local_columns.indices, np.abs(fields.data))
    scales = local_columns.reduce(scales, np.maximum)
    fields.data = fields.data / local_columns.extend(scales)[local_columns.indices]
    return fields, scales


def _extension(parents: Parents, active: BoolArray) -> sparse.csr_array:
    """Return the map from boundary values to the interior dofs that leave a constant divergence.

    It has a row for each interior dof of each active owned parent. Its columns are the global dofs.
    """
    reference = parents.reference
    dim = parents.dim
    num_boundary_dofs = reference.num_boundary_nodes * dim
    on_reference = -reference.inverse @ reference.divergence[:, :num_boundary_dofs]
    # Boundary values go to the reference parent, and interior ones come back, node by node.
    blocks = _map_fields(parents.from_reference[active], on_reference)
    blocks = blocks.reshape(len(blocks), on_reference.size // dim, dim)
    blocks = blocks @ parents.to_reference[active]
    blocks = blocks.reshape(len(blocks), *on_reference.shape)
    columns = parents.ids[active, :num_boundary_dofs]
    return _stack_blocks(blocks, columns, parents.dofs.numbering.layout.total)


def _map_fields(maps: FloatArray, fields: FloatArray) -> FloatArray:
    """Return the images of reference fields in each parent, shape ``(parents, dofs, fields)``.

    Args:
        maps: Each parent's matrix for the vector at a node, shape ``(parents, dim, dim)``.
        fields: The fields on the reference parent, shape ``(dofs, fields)``.
    """
    dim = maps.shape[1]
    by_node = fields.reshape(len(fields) // dim, dim, fields.shape[1])
    return (maps[:, None] @ by_node).reshape(len(maps), *fields.shape)


def _stack_blocks(blocks: FloatArray, columns: IntArray, width: int) -> sparse.csr_array:
    """Return a sparse matrix that has dense blocks one below the other.

    Args:
        blocks: Shape ``(blocks, rows of a block, columns of a block)``.
        columns: The global columns of each block.
        width: The number of global columns.
    """
    count, height, row_length = blocks.shape
    indices = np.repeat(columns, height, axis=0).ravel()
    row_starts = row_length * np.arange(count * height + 1)
    return sparse.csr_array((blocks.ravel(), indices, row_starts), shape=(count * height, width))


def _insert_rows(
    owned: sparse.csr_array, new_rows: sparse.csr_array, ids: IntArray, layout: Layout
) -> sparse.csr_array:
    """Return the owned rows of a matrix, with some empty ones filled in by any rank. Collective.

    Args:
        owned: The owned rows so far.
        new_rows: The rows that this rank supplies.
        ids: The global index of each of those.
        layout: The layout of the rows.
    """
    is_owned = layout.owns(ids)
    leaving = new_rows[np.flatnonzero(~is_owned)].tocoo()
    entries = Entries(ids[~is_owned][leaving.row], leaving.col, leaving.data)
    owned = added(owned, entries.owned_rows(layout, owned.shape[1]))

    # Most new rows stay on their rank, and those are only permuted into place.
    order = np.arange(layout.size)
    order[ids[is_owned] - layout.start] = layout.size + np.flatnonzero(is_owned)
    return sparse.vstack([owned, new_rows], format="csr")[order]
