"""A basis of the curl-free fields that a gauge drops."""

from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import BoolArray, FloatArray, ScalarArray
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.mapping.cardinal import CardinalDofs, CellClass
from dolfinx_divfree._fem.reference.closure import within_closures
from dolfinx_divfree._fem.reference.curl import reference_gradient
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
    reference = reference_gradient(dofs.element, nodes.element)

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

    count = complex.comm.allreduce(int(belts[: edges.size].sum()))
    columns, last = with_generators(own, count)
    for field, column in zip(belt_fields(cardinal, inverse, belts), last, strict=True):
        field = field.real[: numbering.layout.size]
        rows = np.flatnonzero(np.abs(field) > 1e-13 * largest(complex.comm, field))
        parts.append(Entries.of(numbering.ids[rows], column, field[rows]))
    return matrix_from_entries(numbering.layout, columns, Entries.join(parts))


def belt_fields(
    cardinal: CardinalDofs, inverse: CurlInverse, belts: BoolArray
) -> Iterator[ScalarArray]:
    """Yield for each belt the local dofs of a curl-free field that crosses it alone. Collective."""
    edges, last_moments = cardinal.dofs.complex.numbering[1], cardinal.of_entities(1)[:, -1]
    for name in gather(edges.layout.comm, edges.layout.owned[belts[: edges.layout.size]]):
        loop = cardinal.dofs.zeros()
        loop[last_moments[edges.ids == name]] = 1
        yield inverse.curl_free(inverse.from_moments(loop))
