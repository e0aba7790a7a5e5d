"""The cavities of a mesh: the connected components of its boundary that enclose a void.

In 2D they are the holes. A curl has no net flux through a closed surface, so a flow into a cavity
is no curl, and a divergence-free basis needs one more column for it: a *generator*. That column is
a path in the dual graph, which gets a node for each cavity.

A cavity is told from an outer boundary by Gauss's theorem. With ``n`` the normal out of the mesh,
the integral of ``x . n`` over a component is the dimension times the volume that it encloses. It is
positive for an outer boundary, and negative for a cavity.
"""

from dataclasses import dataclass
from functools import reduce

import basix
import numpy as np

from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray, chunks
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.reference.cell import facet_normals
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._meshes.seams import Nodes, unwrapped
from dolfinx_divfree._parallel.exchange import Concatenation, Halo, Layout
from dolfinx_divfree._parallel.forest import GROUND, Forest
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._parallel.numbering import GhostedNumbering
from dolfinx_divfree._parallel.sorting import sorted_places
from dolfinx_divfree._parallel.spanning import Graph, spanning_forest
from dolfinx_divfree._spaces.bases.paths import tree_paths

_WRAP_TOLERANCE = 0.1
"""The gap, over the size of a facet, from which its ridges count as a period of the mesh apart.

The gap is either round-off or a whole period, so the exact value does not matter.
"""


@dataclass(frozen=True)
class Cavities:
    """The cavities, numbered by the lower corner of their bounding box: by x, then y, then z.

    Of two with the same corner, the larger comes first.

    Attributes:
        layout: The range of those numbers that each rank owns.
        of_facet: The cavity that each local facet bounds, or -1.
    """

    layout: Layout
    of_facet: IntArray

    def added_to(self, graph: Graph, facets: IntArray) -> Graph:
        """Return a graph with a node for each cavity, after the other nodes of its rank.

        An arc that ends at the ground and lies on a cavity's facet now ends at that node. A closed
        component that has cavities gets the last of them as its root. Not collective.

        Args:
            graph: The graph.
            facets: The local facet on which each of its arcs lies. It is read only for the arcs
                that end at the ground.
        """
        if not self.layout.total:
            return graph
        nodes = Concatenation(graph.nodes, self.layout)
        ends = [nodes.of_first(each).copy() for each in (graph.tails, graph.heads)]
        for each in ends:
            at_ground = each == GROUND
            each[at_ground] = nodes.of_second(self.of_facet[facets[at_ground]])
        priorities = np.r_[graph.nodes.owned, graph.nodes.total + self.layout.owned]
        return Graph(nodes.layout, graph.arcs, ends[0], ends[1], priorities)

    def with_a_path(self, forest: Forest) -> IntArray:
        """Return the owned indices of those that are no roots, in a forest of :meth:`added_to`.

        One is a root only if no flux can pass between it and the outside. It then takes up the flux
        of the other cavities in its tree. Not collective.
        """
        return np.flatnonzero(forest.parent_arc[forest.nodes.size - self.layout.size :] >= 0)

    def paths(self, forest: Forest, columns: IntArray) -> Entries:
        """Return a unit flow through such a forest into each of :meth:`with_a_path`. Collective.

        The flow comes from the outside, or from the root of the cavity's tree. The rows are the
        global arcs, and ``columns`` has the global column of each of this rank's flows.
        """
        first_node = forest.nodes.start + forest.nodes.size - self.layout.size
        sinks = first_node + self.with_a_path(forest)
        return tree_paths(forest, np.full(sinks.size, GROUND), sinks, columns)


@dataclass(frozen=True)
class _Boundary:
    """The boundary facets of the owned cells, and a graph that has the boundary's connectivity.

    The graph's nodes are the ridges on the boundary: edges in 3D, vertices in 2D. Its arcs join
    each ridge of a facet to the next.

    Attributes:
        cells: The owned cell of each facet.
        positions: The facet's position in that cell.
        ridges: The global node of each of its ridges, shape ``(facets, ridges of a facet)``.
        arcs: The layout of the arcs, which are numbered facet by facet.
        forest: A spanning forest, with one tree for each component of the boundary.
    """

    cells: IntArray
    positions: IntArray
    ridges: IntArray
    arcs: Layout
    forest: Forest


def find_cavities(complex: CellComplex) -> Cavities:
    """Return the cavities. Boundary facets that share a ridge are in one component. Collective."""
    boundary = _boundary_of(complex)
    forest = boundary.forest
    # A component is labelled by the root of its tree.
    first_ridges = Halo(forest.nodes, boundary.ridges[:, 0])
    components = GhostedNumbering(
        forest.nodes, first_ridges.pull(forest.spread(forest.nodes.owned))
    )

    x = np.ascontiguousarray(complex.mesh.geometry.x[:, : complex.dim])
    vertices = complex.reference.facet_vertices[boundary.positions]
    corners = geometry.cell_nodes(complex.mesh)[boundary.cells[:, None], vertices]
    volumes = components.totals(_gauss_integrals(complex, boundary, x, corners))
    is_void = volumes < 0
    lower_corners = components.totals(reduce(np.minimum, x[corners.T]), np.minimum, np.inf)
    keys = np.column_stack([lower_corners[is_void], volumes[is_void]])
    cavity_of_root = np.full(is_void.size, -1)
    layout, cavity_of_root[is_void] = sorted_places(complex.comm, keys)

    of_facet = np.full(complex.facets.size, -1)
    facets = complex.cell_facets[boundary.cells, boundary.positions]
    of_facet[facets] = components.read(cavity_of_root)
    return Cavities(layout, complex.facets.combine(of_facet, np.maximum))


def _boundary_of(complex: CellComplex) -> _Boundary:
    """Return the boundary facets of the owned cells, with their graph. Collective."""
    cells, positions = np.nonzero(complex.on_boundary[complex.cell_facets[: complex.num_cells]])
    in_cell = complex.reference.facet_ridges[positions]
    local_ridges = complex.cell_entities(complex.dim - 2)[cells[:, None], in_cell]

    numbering = complex.numbering[-3]
    on_boundary = np.zeros(numbering.size, dtype=bool)
    on_boundary[local_ridges] = True
    nodes, ids = numbering.renumber(on_boundary)
    ridges = ids[local_ridges]

    tails = ridges[:, :-1].ravel()
    heads = ridges[:, 1:].ravel()
    arcs = Layout.of(complex.comm, tails.size)
    forest = spanning_forest(Graph(nodes, arcs.owned, tails, heads))
    return _Boundary(cells, positions, ridges, arcs, forest)


def _gauss_integrals(
    complex: CellComplex, boundary: _Boundary, x: FloatArray, corners: IntArray
) -> FloatArray:
    """Return the integral of ``(x - origin) . n`` over each facet, up to one positive factor.

    Collective. Where a component goes right round a periodic mesh, and so encloses no void, some of
    its facets get infinity.

    Args:
        complex: The mesh.
        boundary: The facets.
        x: The coordinates of the local nodes of the geometry.
        corners: Those nodes at the corners of each facet.
    """
    # An origin near the mesh keeps the terms small, and with them the cancellation in their sum.
    origin = np.array([axis.min(initial=np.inf) for axis in x.T])
    origin = allreduce(complex.comm, origin, np.minimum)
    count = boundary.cells.size
    if Nodes(complex).is_periodic:
        origins, wraps = _periodic_origins(complex, boundary)
    else:
        origins = np.broadcast_to(origin, (count, 1, complex.dim))
        wraps = np.zeros(count, dtype=bool)

    outward = complex.reference.outward[boundary.positions] * complex.orientation[boundary.cells]
    integrals = outward.astype(float)
    for part in chunks(count, entries_each=32):
        points = x.take(corners[part], axis=0) - origins[part]
        integrals[part] *= np.einsum("fvi,fi->f", points, facet_normals(points))
    integrals[wraps] = np.inf
    return integrals


def _periodic_origins(complex: CellComplex, boundary: _Boundary) -> tuple[FloatArray, BoolArray]:
    """Return an origin for each facet, such that the seams of a periodic mesh cut no component.

    Collective. Each component is laid out in one piece, by adding up the vectors between the
    midpoints of the ridges along its tree. A facet's origin is the shift from there to where it is.

    Returns:
        The origins, shape ``(facets, 1, dim)``, and the facets whose ridges disagree on the shift.
        At those, the component closes after going right round the mesh.
    """
    reference = complex.reference
    ridge_vertices = np.array(basix.topology(reference.type)[-3])
    ends = ridge_vertices[reference.facet_ridges[boundary.positions]]
    x = geometry.node_coordinates(complex.mesh, boundary.cells)
    midpoints = x[np.arange(boundary.cells.size)[:, None, None], ends].mean(axis=2)
    arc_vectors = np.diff(midpoints, axis=1)

    laid_out = unwrapped(boundary.forest, boundary.arcs, arc_vectors.reshape(-1, complex.dim))
    laid_out = Halo(boundary.forest.nodes, boundary.ridges.ravel()).pull(laid_out)
    shifts = midpoints - laid_out.reshape(midpoints.shape)
    gaps = np.ptp(shifts, axis=1).max(axis=1)
    sizes = np.abs(arc_vectors).max(axis=(1, 2))
    return shifts[:, :1], gaps > _WRAP_TOLERANCE * sizes
