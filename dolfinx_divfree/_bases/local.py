"""The default basis: the lowest-order core, completed facet by facet and cell by cell."""

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, BoolArray
from dolfinx_divfree._bases.basis import Basis, with_generators
from dolfinx_divfree._bases.core import Core
from dolfinx_divfree._graphs.entries import Entries, with_ghost_rows
from dolfinx_divfree._graphs.exchange import Layout
from dolfinx_divfree._hooks.fluxes import FluxDofs
from dolfinx_divfree._hooks.matrices import matrix_from_entries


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
    parts = [embed_fluxes(dofs, fluxes)]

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

    matrix = matrix_from_entries(dofs.numbering.layout, columns, Entries.join(parts))
    return Basis(matrix, coefficients, generators)


def embed_fluxes(dofs: FluxDofs, fluxes: sparse.csr_array) -> Entries:
    """Return the dofs of fields with given fluxes and a constant divergence in each cell.

    Collective. ``fluxes`` has a row for each owned facet and a column for each field.
    """
    facets, ids = dofs.complex.facets, dofs.numbering.ids

    def place(rows: Array, fluxes: sparse.csr_array, values: Array) -> Entries:
        flux, used = fluxes.tocoo(), np.flatnonzero(values)
        return Entries.of(
            ids[rows[:, used]][flux.row], flux.col[:, None], flux.data[:, None] * values[used]
        )

    parts = [place(dofs.of_facets, fluxes, dofs.reference.modes[:, 0])]
    if dofs.reference.interior_dofs.size:
        local = with_ghost_rows(fluxes, facets.ghosts, facets.size - facets.layout.size)
        for cells, their_facets, follow in dofs.facet_groups():
            parts.append(place(dofs.interior[cells], local[their_facets], follow[:, 0]))
    return Entries.join(parts)
