"""A basis of the curl-free N1curl fields, which are those that a tree-cotree gauge drops.

The curl-free fields that vanish on some held dofs are the gradients of Lagrange functions of the
same degree, and a few that are no gradients (the first cohomology). There is one of those for each
*belt* of the gauge's tree. It circulates round a handle, or goes from one held part to another.

The eigensolvers need this basis to keep clear of the zero eigenvalues of a curl-curl form. A
current on facets is made divergence-free by a projection against it.
"""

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
from dolfinx_divfree._parallel.exchange import Concatenation, Halo, Layout
from dolfinx_divfree._parallel.spanning import Graph, closed_roots
from dolfinx_divfree._spaces.bases.cotree import free_vertices
from dolfinx_divfree._spaces.bases.curl_inverse import CurlInverse

_ROUND_OFF = 1e-13
"""A dof of a belt's field below this share of the largest is round-off, and is not stored."""


def curl_free_basis(
    cardinal: CardinalDofs, inverse: CurlInverse, held: BoolArray, belts: BoolArray
) -> PETSc.Mat:
    """Return a matrix whose columns are on each rank gradients, and then belts' fields. Collective.

    Args:
        cardinal: The moments or weights of the N1curl space.
        inverse: The inverse of its curl, in the gauge.
        held: The local dofs on which all columns vanish.
        belts: Which local edges are belts.
    """
    comm = cardinal.dofs.complex.comm
    numbering = cardinal.dofs.numbering
    gradients, gradient_columns = _gradients(cardinal, held)
    num_owned_edges = cardinal.dofs.complex.numbering[1].layout.size
    both = Concatenation(gradient_columns, Layout.of(comm, int(belts[:num_owned_edges].sum())))
    parts = [Entries(gradients.rows, both.of_first(gradients.columns), gradients.values)]
    belt_columns = both.of_second(np.arange(both.second.total))
    for field, column in zip(belt_fields(cardinal, inverse, belts), belt_columns, strict=True):
        field = field.real[: numbering.layout.size]
        rows = np.flatnonzero(np.abs(field) > _ROUND_OFF * largest(comm, field))
        parts.append(Entries.of(numbering.ids[rows], column, field[rows]))
    return matrix_from_entries(numbering.layout, both.layout, Entries.join(parts))


def belt_fields(
    cardinal: CardinalDofs, inverse: CurlInverse, belts: BoolArray
) -> Iterator[ScalarArray]:
    """Yield the local dofs of a curl-free field for each belt. Each step is collective.

    The field has a unit circulation along its belt, and none along the tree or the other belts.

    Args:
        cardinal: The moments or weights of the N1curl space.
        inverse: The inverse of its curl, in the gauge.
        belts: Which local edges are belts.
    """
    edges = cardinal.dofs.complex.numbering[1]
    last_moments = cardinal.of_entities(1)[:, -1]
    owned_belts = np.flatnonzero(belts[: edges.layout.size])
    layout = Layout.of(edges.layout.comm, owned_belts.size)
    belt_of_edge = np.full(edges.size, -1)
    belt_of_edge[owned_belts] = layout.owned
    edges.update(belt_of_edge)
    for belt in range(layout.total):
        moments = cardinal.dofs.zeros()
        moments[last_moments[belt_of_edge == belt]] = 1
        yield inverse.curl_free(inverse.from_moments(moments))


def _gradients(cardinal: CardinalDofs, held: BoolArray) -> tuple[Entries, Layout]:
    """Return independent gradients that vanish on the ``held`` local dofs. Collective.

    Returns:
        Their entries, with global indices, and the layout of their columns.
    """
    dofs = cardinal.dofs
    space = fem.functionspace(dofs.complex.mesh, ("Lagrange", dofs.degree))
    lagrange = Dofs(space, ("Lagrange",), "CotreeGauge", dofs.complex)
    on_reference = reference_gradient(dofs.element, lagrange.element)

    def cell_gradient(cells: CellClass) -> FloatArray:
        block = dofs.transform("Tt_inv_apply", on_reference[None], cells.permutation)[0]
        return within_closures(block, dofs.element, lagrange.element)

    local = cardinal.entries(dofs, dofs.of_cells, lagrange.of_cells, cell_gradient)
    left_out = lagrange.numbering.mark(local.columns[held[local.rows]])
    vertex_dofs = lagrange.of_entities(0)[:, 0]
    left_out[vertex_dofs] |= _one_vertex_per_floating_component(lagrange, left_out[vertex_dofs])

    columns, column_ids = lagrange.numbering.renumber(~left_out)
    entries = Entries(dofs.numbering.ids[local.rows], column_ids[local.columns], local.values)
    return entries.where(entries.columns >= 0), columns


def _one_vertex_per_floating_component(lagrange: Dofs, fixed: BoolArray) -> BoolArray:
    """Mark one local vertex in each component of the mesh that has no ``fixed`` one. Collective.

    On such a component, the Lagrange functions sum to a constant, so their gradients are dependent.
    """
    complex = lagrange.complex
    edges = complex.numbering[1].layout
    vertices = free_vertices(complex, fixed)
    tails, heads = vertices.ids[complex.edge_vertices[: edges.size]].T
    is_root = np.zeros(vertices.layout.size, dtype=bool)
    is_root[closed_roots(Graph(vertices.layout, edges.owned, tails, heads))] = True
    return Halo(vertices.layout, vertices.ids).pull(is_root)
