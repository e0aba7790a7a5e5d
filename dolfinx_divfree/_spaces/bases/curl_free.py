"""A basis of the curl-free fields that a gauge drops."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import BoolArray, FloatArray
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.mapping.cardinal import CardinalDofs, CellClass
from dolfinx_divfree._fem.reference.closure import within_closures
from dolfinx_divfree._linalg.matrices import largest, matrix_from_entries
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import Halo, gather
from dolfinx_divfree._parallel.spanning import Graph, closed_roots
from dolfinx_divfree._spaces.bases.basis import with_generators
from dolfinx_divfree._spaces.bases.cotree import free_vertices
from dolfinx_divfree._spaces.bases.curl_inverse import CurlInverse


def curl_free_basis(
    cardinal: CardinalDofs, inverse: CurlInverse, held: BoolArray, belts: BoolArray
) -> PETSc.Mat:
    """Return the gradients of Lagrange functions, and a field that crosses each belt. Collective.

    All of them vanish on the local dofs marked ``held``. ``belts`` marks local edges.
    """
    dofs, complex, numbering = cardinal.dofs, cardinal.dofs.complex, cardinal.dofs.numbering
    space = fem.functionspace(complex.mesh, ("Lagrange", dofs.degree))
    nodes = Dofs(space, ("Lagrange",), "CotreeGauge", complex)
    slopes = nodes.element.tabulate(1, dofs.element.points)[1:, ..., 0]
    reference = dofs.element.interpolation_matrix @ np.vstack(slopes)

    def gradients(each: CellClass) -> FloatArray:
        block = dofs.transform("Tt_inv_apply", reference[None], each.permutation)[0]
        return within_closures(block, dofs.element, nodes.element)

    entries = cardinal.entries(dofs, dofs.of_cells, nodes.of_cells, gradients)
    dropped = nodes.numbering.mark(entries.columns[held[entries.rows]])
    # Where nothing is held, one node takes out the constants.
    on_vertices, edges = nodes.of_entities(0)[:, 0], complex.numbering[1].layout
    vertices = free_vertices(complex, dropped[on_vertices])
    ends = vertices.ids[complex.edge_vertices[: edges.size]]
    roots = np.zeros(vertices.layout.size, dtype=bool)
    roots[closed_roots(Graph(vertices.layout, edges.owned, *ends.T))] = True
    dropped[on_vertices] |= Halo(vertices.layout, vertices.ids).pull(roots)
    own, ids = nodes.numbering.renumber(~dropped)
    parts = [Entries(numbering.ids[entries.rows], ids[entries.columns], entries.values)]
    parts[0] = parts[0].where(parts[0].columns >= 0)

    names = gather(complex.comm, edges.owned[belts[: edges.size]])
    columns, last = with_generators(own, names.size)
    last_moments = cardinal.of_entities(1)[:, -1]
    for name, column in zip(names, last, strict=True):
        loop = dofs.zeros()
        loop[last_moments[complex.numbering[1].ids == name]] = 1
        field = inverse.curl_free(inverse.from_moments(loop)).real[: numbering.layout.size]
        rows = np.flatnonzero(np.abs(field) > 1e-13 * largest(complex.comm, field))
        parts.append(Entries.of(numbering.ids[rows], column, field[rows]))
    return matrix_from_entries(numbering.layout, columns, Entries.join(parts))
