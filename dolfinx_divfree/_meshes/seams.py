"""The seams of a periodic mesh: where one vertex has several nodes, a translation apart."""

import numpy as np

from dolfinx_divfree._arrays import FloatArray, IntArray
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._parallel.exchange import Halo, Layout, anywhere
from dolfinx_divfree._parallel.forest import Forest
from dolfinx_divfree._parallel.numbering import Numbering


class Nodes:
    """The nodes of a mesh's geometry. Construction is collective.

    Attributes:
        numbering: Theirs.
        x: The coordinates of the owned ones.
        of_cells: The global nodes of each owned cell, its corners first.
        vertices: For each of those corners, the lowest node at its vertex.
        is_periodic: Whether any is not the corner's own node.
    """

    def __init__(self, complex: CellComplex) -> None:
        mesh, owned = complex.mesh, slice(complex.num_cells)
        self.numbering = Numbering.of(complex.comm, mesh.geometry.index_map())
        self.x: FloatArray = mesh.geometry.x[: self.numbering.layout.size, : complex.dim]
        self.of_cells: IntArray = self.numbering.ids[geometry.cell_nodes(mesh)[owned]]
        vertices = complex.cell_entities(0)[owned]
        self.vertices = corners = self.of_cells[:, : vertices.shape[1]]
        is_linear = corners.shape == self.of_cells.shape
        self.is_periodic = False
        if not (is_linear and self.numbering.layout.total == complex.numbering[0].layout.total):
            lowest = np.full(complex.numbering[0].size, self.numbering.layout.total)
            np.minimum.at(lowest, vertices.ravel(), corners.ravel())
            self.vertices = complex.numbering[0].combine(lowest, np.minimum)[vertices]
            self.is_periodic = anywhere(complex.comm, (self.vertices != corners).any())


def unwrapped(forest: Forest, arcs: Layout, vectors: FloatArray) -> FloatArray:
    """Return each owned node's place from its root, given each owned arc's vector. Collective."""
    steps = -forest.direction[:, None] * Halo(arcs, forest.parent_arc).pull(vectors)
    return np.column_stack([forest.sweep_from_roots(each) for each in steps.T])


def cell_shifts(complex: CellComplex, forest: Forest) -> FloatArray:
    """Return the translation that puts each owned cell beside its parent in a dual forest.

    Collective. It is zero on a mesh with no seam.
    """
    corners = geometry.node_coordinates(complex.mesh, slice(complex.num_cells))
    centres = corners[:, complex.reference.facet_vertices].mean(axis=2) * complex.outward[..., None]
    jumps = np.zeros((complex.facets.size, complex.dim))
    np.add.at(jumps, complex.cell_facets[: complex.num_cells], centres)
    return unwrapped(forest, complex.facets.layout, complex.facets.combine(jumps))
