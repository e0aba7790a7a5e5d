"""The seams of a periodic mesh: where one vertex has several nodes, a translation apart.

DOLFINx keeps a mesh's topology, of *vertices*, apart from its geometry, of *nodes*. A periodic mesh
identifies the vertices of opposite faces and keeps their nodes, so each cell keeps its true shape.
:class:`Nodes` relates the two, for code that builds one mesh from another. The two functions lay
such a mesh out without jumps along a spanning forest, for code that needs a continuous position.
"""

import numpy as np

from dolfinx_divfree._arrays import FloatArray, IntArray
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.forest import Forest
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._parallel.numbering import Numbering


class Nodes:
    """The nodes of a mesh's geometry, and one that stands for each vertex. Collective to build.

    Attributes:
        numbering: The numbering of the nodes.
        x: The coordinates of the owned nodes, shape ``(nodes, dim)``.
        of_cells: The global nodes of each owned cell, its corners first.
        vertices: For each of those corners, the lowest global node at its vertex.
        is_periodic: Whether any vertex, on any rank, has several nodes.
    """

    def __init__(self, complex: CellComplex) -> None:
        mesh = complex.mesh
        owned = slice(complex.num_cells)
        self.numbering = Numbering.of(complex.comm, mesh.geometry.index_map())
        self.x: FloatArray = mesh.geometry.x[: self.numbering.layout.size, : complex.dim]
        self.of_cells: IntArray = self.numbering.ids[geometry.cell_nodes(mesh)[owned]]
        cell_vertices = complex.cell_entities(0)[owned]
        corners = self.of_cells[:, : cell_vertices.shape[1]]
        self.vertices = corners
        self.is_periodic = False

        vertex_numbering = complex.numbering[0]
        num_nodes = self.numbering.layout.total
        has_only_corners = corners.shape == self.of_cells.shape
        if not (has_only_corners and num_nodes == vertex_numbering.layout.total):
            lowest_node = np.full(vertex_numbering.size, num_nodes)
            np.minimum.at(lowest_node, cell_vertices.ravel(), corners.ravel())
            self.vertices = vertex_numbering.combine(lowest_node, np.minimum)[cell_vertices]
            self.is_periodic = anywhere(complex.comm, (self.vertices != corners).any())


def unwrapped(forest: Forest, arcs: Layout, vectors: FloatArray) -> FloatArray:
    """Return the position of each owned node of a forest, relative to its root. Collective.

    It is the sum of the arcs' vectors along the path from the root, so it does not jump at a seam.

    Args:
        forest: A spanning forest of some graph.
        arcs: The layout of that graph's arcs.
        vectors: From the tail to the head of each owned arc, shape ``(arcs, dim)``.
    """
    from_parent = -forest.direction[:, None] * Halo(arcs, forest.parent_arc).pull(vectors)
    return np.column_stack([forest.sweep_from_roots(component) for component in from_parent.T])


def cell_shifts(complex: CellComplex, forest: Forest) -> FloatArray:
    """Return the translation that puts each owned cell beside its parent in a dual forest.

    Collective. The shape is ``(cells, dim)``, and it is zero on a mesh with no seam.
    """
    corners = geometry.node_coordinates(complex.mesh, slice(complex.num_cells))
    # A facet's two cells see it with opposite signs, so their centres of it cancel but at a seam.
    signed_centres = corners[:, complex.reference.facet_vertices].mean(axis=2)
    signed_centres = signed_centres * complex.outward[..., None]
    jumps = np.zeros((complex.facets.size, complex.dim))
    np.add.at(jumps, complex.cell_facets[: complex.num_cells], signed_centres)
    return unwrapped(forest, complex.facets.layout, complex.facets.combine(jumps))
