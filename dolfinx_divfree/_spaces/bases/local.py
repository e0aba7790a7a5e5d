"""The default divergence-free basis of an RT or BDM space, ``basis="local"``.

A field of any degree is the sum of three parts, which give three kinds of columns:

1. Its net flux through each facet. The divergence-free fluxes have the lowest-order basis of
   ``core``: the curls of some ridges (edges in 3D, vertices in 2D), and the *generators*, which are
   the flows that are no curls.
2. On each free facet, the facet basis functions that have no net flux.
3. In each cell, the *bubbles*: the divergence-free fields that have interior dofs alone.

A column of the first two kinds has no net outflow from any cell. So the interior dofs of the cells
next to its facets can cancel the rest of its divergence. By the Piola map, the matrices for that
are those of the reference cell. Only the first kind needs a graph, which is why this basis serves
every element, and curved cells too. Each column but a generator lies round one ridge, facet or
cell.
"""

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, BoolArray, IntArray
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._linalg.matrices import matrix_from_rows
from dolfinx_divfree._linalg.sparse import Entries, added, product, with_columns
from dolfinx_divfree._parallel.exchange import Concatenation, Layout
from dolfinx_divfree._spaces.bases.basis import Origin, SubspaceBasis
from dolfinx_divfree._spaces.bases.core import LowestOrderBasis


def local_basis(dofs: FluxDofs, core: LowestOrderBasis, active: BoolArray) -> SubspaceBasis:
    """Return the divergence-free basis that has the smallest supports. Collective.

    The columns of each rank are those of its kept ridges, of its free facets, and of its active
    cells, and then its generators.

    Args:
        dofs: The RT or BDM space.
        core: The lowest-order basis on its mesh, which also says which facets are fixed.
        active: Which owned cells may carry flux.
    """
    reference = dofs.reference
    free_facets = np.flatnonzero(~core.fixed[: dofs.complex.facets.layout.size])
    interior_dofs = dofs.interior[active]
    per_facet = reference.facet_basis.shape[1] - 1
    per_cell = reference.bubbles.shape[1]

    counts = [int(core.kept.sum()), free_facets.size * per_facet, len(interior_dofs) * per_cell]
    both = Concatenation(Layout.of(dofs.complex.comm, sum(counts)), core.generator_layout)
    columns = both.layout
    ridge_columns, facet_columns, bubble_columns, _ = np.split(columns.owned, np.cumsum(counts))

    fluxes = _ridge_curls(core, ridge_columns, columns.total)
    if core.generator_layout.total:
        fluxes = added(fluxes, with_columns(core.generators, both.of_second, columns.total))

    higher_order = []
    if per_facet:
        facet_columns = facet_columns.reshape(-1, per_facet)
        higher_order += _zero_flux_functions(dofs, core.fixed, free_facets, facet_columns)
    bubble_columns = bubble_columns.reshape(len(interior_dofs), per_cell)
    higher_order.append(
        Entries.of_blocks(dofs.numbering.ids[interior_dofs], bubble_columns, reference.bubbles)
    )

    layout = dofs.numbering.layout
    rows = embed_fluxes(dofs, fluxes)
    if per_facet or per_cell:
        rows = rows.sorted_indices() + Entries.join(higher_order).owned_rows(layout, columns.total)

    def coefficients(u: Array) -> Array:
        of_ridges, of_generators = core.decompose(dofs.fluxes(u))
        of_facets = u[dofs.of_facets[free_facets]] @ reference.to_facet_basis[1:].T
        # The interior dofs of the other columns have least norm, so are orthogonal to the bubbles.
        of_bubbles = u[interior_dofs] @ reference.bubbles
        return np.r_[of_ridges, of_facets.ravel(), of_bubbles.ravel(), of_generators]

    def load(r: Array) -> Array:
        of_ridges, of_facets, of_bubbles, of_generators = np.split(r, np.cumsum(counts))
        on_fluxes = core.decompose_transposed(of_ridges, of_generators)
        of_facets = of_facets.reshape(free_facets.size, per_facet)
        higher = dofs.zeros()
        higher[dofs.of_facets[free_facets]] = of_facets @ reference.to_facet_basis[1:]
        higher[interior_dofs] = of_bubbles.reshape(bubble_columns.shape) @ reference.bubbles.T
        return dofs.fluxes_transposed(on_fluxes) + dofs.numbering.combine(higher)

    def origin(column: int) -> Origin:
        complex = dofs.complex
        if column < counts[0]:
            ridges = core.of_kept_ridges(np.arange(core.cotree.ids.size))
            return Origin("curl", complex, complex.dim - 2, ridges[column])
        column -= counts[0]
        if column < counts[1]:
            return Origin("facet", complex, complex.dim - 1, free_facets[column // per_facet])
        cell = np.flatnonzero(active)[(column - counts[1]) // per_cell]
        return Origin("bubble", complex, complex.dim, cell)

    def generators() -> IntArray:
        return both.of_second(core.generator_order())

    matrix = matrix_from_rows(layout, columns, rows)
    return SubspaceBasis(matrix, coefficients, generators, load, origin, core.tree_facets)


def embed_fluxes(dofs: FluxDofs, fluxes: sparse.csr_array) -> sparse.csr_array:
    """Return the fields that have given net fluxes, and a constant divergence in each cell.

    Collective.

    Args:
        dofs: The RT or BDM space.
        fluxes: A row for each owned facet, and a global column for each field.

    Returns:
        A row for each owned dof, and the same columns.
    """
    facets = dofs.complex.facets
    owned_facets = facets.layout.owned
    ids = dofs.numbering.ids
    unit_flux = dofs.reference.facet_basis[:, :1]
    parts = [
        Entries.of_blocks(
            ids[dofs.of_facets[: owned_facets.size]], owned_facets[:, None], unit_flux
        )
    ]
    if dofs.interior.shape[1]:
        for cells, their_facets, extension in dofs.interior_corrections():
            rows = ids[dofs.interior[cells]]
            parts.append(Entries.of_blocks(rows, facets.ids[their_facets, None], extension[:, :1]))
    embedding = Entries.join(parts).owned_rows(dofs.numbering.layout, facets.layout.total)
    return product(embedding, fluxes, facets.layout)


def _ridge_curls(core: LowestOrderBasis, columns: IntArray, width: int) -> sparse.csr_array:
    """Return the fluxes of the kept ridges' curls, with a row for each owned facet. Collective.

    Args:
        core: The lowest-order basis.
        columns: The global column of each owned kept ridge.
        width: The number of global columns.
    """
    ridges, signs = core.complex.curl
    facet_columns = core.on_ridges(columns, fill=-1)[ridges]
    is_kept = facet_columns >= 0
    row_starts = np.r_[0, np.cumsum(is_kept.sum(axis=1))]
    shape = (core.complex.facets.layout.size, width)
    return sparse.csr_array((signs[is_kept], facet_columns[is_kept], row_starts), shape=shape)


def _zero_flux_functions(
    dofs: FluxDofs, fixed: BoolArray, free_facets: IntArray, columns: IntArray
) -> list[Entries]:
    """Return the facet basis functions of no net flux, made divergence-free. Collective.

    Args:
        dofs: The RT or BDM space.
        fixed: Which local facets have no such columns.
        free_facets: The owned facets that have.
        columns: Their global columns, shape ``(free facets, functions of a facet)``.
    """
    facets = dofs.complex.facets
    ids = dofs.numbering.ids
    of_facets = np.full((facets.layout.size, columns.shape[1]), -1)
    of_facets[free_facets] = columns
    of_facets = facets.extend(of_facets)

    on_facets = dofs.reference.facet_basis[:, 1:]
    parts = [Entries.of_blocks(ids[dofs.of_facets[free_facets]], columns, on_facets)]
    for cells, their_facets, extension in dofs.interior_corrections():
        is_free = ~fixed[their_facets]
        rows = ids[dofs.interior[cells[is_free]]]
        parts.append(Entries.of_blocks(rows, of_facets[their_facets[is_free]], extension[:, 1:]))
    return parts
