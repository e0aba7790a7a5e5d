"""The default basis: the lowest-order core, completed facet by facet and cell by cell."""

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, BoolArray
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._linalg.matrices import matrix_from_rows
from dolfinx_divfree._linalg.sparse import Entries, product
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._spaces.bases.basis import Basis, with_generators
from dolfinx_divfree._spaces.bases.core import Core


def local_basis(dofs: FluxDofs, core: Core, active: BoolArray) -> Basis:
    """Return the basis with the smallest supports. Collective.

    Each rank's columns are its ridges' curls, its free facets' zero-flux modes, and its active
    cells' bubbles. The generators come last of all.
    """
    complex, reference, ids = dofs.complex, dofs.reference, dofs.numbering.ids
    facets = complex.facets.layout
    free = np.flatnonzero(~core.fixed[: facets.size])
    num_modes, num_bubbles = reference.modes.shape[1] - 1, reference.bubbles.shape[1]
    interior = dofs.interior[active]
    sizes = [int(core.kept.sum()), free.size * num_modes, len(interior) * num_bubbles]
    own = Layout.of(complex.comm, sum(sizes))
    ridge_columns, mode_columns, bubble_columns = np.split(own.owned, np.cumsum(sizes[:2]))
    columns, generators = with_generators(own, core.num_generators)

    ridges, signs = complex.curl
    column = core.on_ridges(ridge_columns, -1)[ridges]
    kept = column >= 0
    fluxes = sparse.csr_array(
        (signs[kept], column[kept], np.r_[0, np.cumsum(kept.sum(axis=1))]),
        shape=(facets.size, own.total),
    )
    if generators.size:
        fluxes = sparse.hstack([fluxes, core.generators], format="csr")
    parts = []

    if num_modes:
        modes = np.full((facets.size, num_modes), -1)
        modes[free] = mode_columns.reshape(-1, num_modes)
        modes = complex.facets.extend(modes)
        parts.append(
            Entries.of_blocks(ids[dofs.of_facets[free]], modes[free], reference.modes[:, 1:])
        )
        for cells, their_facets, follow in dofs.facet_groups():
            is_free = ~core.fixed[their_facets]
            rows = ids[dofs.interior[cells[is_free]]]
            parts.append(Entries.of_blocks(rows, modes[their_facets[is_free]], follow[:, 1:]))
    bubbles = bubble_columns.reshape(len(interior), num_bubbles)
    parts.append(Entries.of_blocks(ids[interior], bubbles, reference.bubbles))

    def coefficients(u: Array) -> Array:
        potential, strengths = core.decompose(dofs.fluxes(u))
        modes = u[dofs.of_facets[free]] @ reference.to_modes[1:].T
        # The interior dofs that follow a facet are orthogonal to the bubbles.
        bubbles = u[interior] @ reference.bubbles
        return np.r_[potential, modes.ravel(), bubbles.ravel(), strengths[columns.owns(generators)]]

    layout, rows = dofs.numbering.layout, embed_fluxes(dofs, fluxes)
    if num_modes or num_bubbles:
        rows = rows.sorted_indices() + Entries.join(parts).owned_rows(layout, columns.total)
    matrix = matrix_from_rows(layout, columns, rows)
    return Basis(matrix, coefficients, generators)


def embed_fluxes(dofs: FluxDofs, fluxes: sparse.csr_array) -> sparse.csr_array:
    """Return the owned dofs of fields with given fluxes and a constant divergence in each cell.

    Collective. ``fluxes`` has a row for each owned facet and a column for each field.
    """
    facets, ids, owned = dofs.complex.facets, dofs.numbering.ids, dofs.complex.facets.layout.owned
    unit = dofs.reference.modes[:, :1]
    parts = [Entries.of_blocks(ids[dofs.of_facets[: owned.size]], owned[:, None], unit)]
    for cells, theirs, follow in dofs.facet_groups() if dofs.interior.shape[1] else ():
        rows, columns = ids[dofs.interior[cells]], facets.ids[theirs, None]
        parts.append(Entries.of_blocks(rows, columns, follow[:, :1]))
    embedding = Entries.join(parts).owned_rows(dofs.numbering.layout, facets.layout.total)
    return product(embedding, fluxes, facets.layout)
