"""The unknowns of the curl-curl iteration, and the interpolations from its auxiliary spaces.

The space is N1curl (Nedelec's first kind) of degree ``k`` on simplices. An edge has ``k`` dofs, and
a face or a cell a multiple of that. So the unknowns are *blocks* of ``k`` dofs of one entity. A
vector holds the owned blocks that no boundary condition fixes.

The auxiliary-space preconditioner needs these interpolations, which :class:`EdgeBlocks` builds:

    Lagrange of degree 1  -->  Lagrange of degree k  --gradient-->  N1curl of degree k
    linear vector fields  -->  N1curl of degree 1    ------------>  N1curl of degree k
    potentials on the fixed vertices  --gradient-->  N1curl of degree 1

Most are given by one matrix on the reference cell. On a cell of the mesh, that matrix depends only
on the global order of the cell's vertices. Cells with the same order form a *class*, and there is
one table of weights for each class.
"""

from collections.abc import Iterator
from functools import cached_property

import basix
import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.mapping.cardinal import CardinalDofs
from dolfinx_divfree._fem.reference.curl import reference_gradient
from dolfinx_divfree._linalg.multigrid.assembly import CellAssembler
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._linalg.multigrid.transfer import Interpolation
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._parallel.numbering import GhostedNumbering, Numbering
from dolfinx_divfree._parallel.spanning import Graph, closed_roots

_NEGLIGIBLE_WEIGHT = 1e-12
"""An interpolation weight below this fraction of the others is the round-off of a zero."""


class Unknowns:
    """A numbering of some blocks of unknowns, and where they lie in the cells of a mesh.

    A block may be a single unknown. Both methods are collective.

    Attributes:
        layout: The global numbering of the blocks.
        ids: The global index of each block of each local cell, or -1 for one that is left out. The
            shape is ``(local cells, blocks of a cell)``.
        cells: For each owned block, one local cell that has it.
        positions: Its position in that cell.
    """

    def __init__(self, layout: Layout, ids: IntArray) -> None:
        self.layout = layout
        self.ids = ids
        occurrences = np.flatnonzero(layout.owns(ids))
        one_occurrence = np.empty(layout.size, dtype=np.int64)
        one_occurrence[ids.ravel()[occurrences] - layout.start] = occurrences
        self.cells, self.positions = np.divmod(one_occurrence, ids.shape[1])

    def interpolation(
        self,
        matrix: SymmetricMatrix,
        coarse: "Unknowns",
        pattern: BoolArray,
        tables: FloatArray,
        classes: IntArray,
    ) -> Interpolation:
        """Return the interpolation into these blocks that a table gives on each cell.

        Args:
            matrix: A matrix on these blocks, of width ``W``.
            coarse: The coarse unknowns, whose blocks have the width 1.
            pattern: Which coarse unknowns of a cell contribute to each of its blocks, with the
                shape ``(blocks, coarse unknowns)``.
            tables: The weights, with the shape ``(classes, blocks, coarse unknowns, W)``.
            classes: The class of each local cell.
        """
        coarse_ids = coarse.ids[self.cells]
        rows, coarse_positions = np.nonzero(pattern[self.positions] & (coarse_ids >= 0))
        weights = tables[classes[self.cells[rows]], self.positions[rows], coarse_positions]
        columns = GhostedNumbering(coarse.layout, coarse_ids[rows, coarse_positions])
        starts = np.r_[0, np.cumsum(np.bincount(rows, minlength=self.layout.size))]
        return Interpolation(matrix, columns, starts, columns.indices, weights)

    def from_cells(self, matrix: SymmetricMatrix, chosen: BoolArray) -> Interpolation:
        """Return the extension by zero from the unknowns of some cells to all of these blocks.

        Args:
            matrix: A matrix on these blocks.
            chosen: A mask of the owned cells.
        """
        width = matrix.width
        ids = self.ids[: chosen.size][chosen]
        touched = GhostedNumbering(self.layout, ids[ids >= 0])
        is_inside = touched.reduce(np.bincount(touched.indices, minlength=touched.size)) > 0
        # Each unknown of such a block is a coarse unknown, on the same rank.
        layout = Layout.of(self.layout.comm, width * int(is_inside.sum()))
        columns = GhostedNumbering(layout, layout.owned)
        starts = np.r_[0, width * np.cumsum(is_inside)]
        weights = np.tile(np.eye(width), (layout.size // width, 1))
        return Interpolation(matrix, columns, starts, columns.indices, weights)


class EdgeBlocks(Unknowns):
    """The free blocks of an N1curl space. Construction and every method are collective.

    A method that returns an interpolation takes a ``matrix`` on the space that it maps into.

    Attributes:
        dofs: The space.
        order: The owned dof of each entry of a vector.
        assembler: Assembles a matrix on these blocks.
    """

    def __init__(self, cardinal: CardinalDofs, fixed: BoolArray) -> None:
        """Number the blocks.

        Args:
            cardinal: Gives the space, and the classes of its cells.
            fixed: Which local dofs a boundary condition fixes.
        """
        dofs = cardinal.dofs
        self.dofs = dofs
        self._classes = cardinal.classes
        self._fixed = fixed
        self._degree = dofs.degree

        # A block is numbered by its first dof.
        first_dofs = dofs.of_cells[:, :: self._degree]
        is_first = np.zeros(fixed.size, dtype=bool)
        is_first[first_dofs] = True
        layout, ids = _number_subset(dofs.numbering, is_first & ~fixed)
        super().__init__(layout, ids[first_dofs])
        dofs_by_block = dofs.of_cells.reshape(*first_dofs.shape, self._degree)
        self.order: IntArray = dofs_by_block[self.cells, self.positions].ravel()
        owned_cell_ids = self.ids[: dofs.complex.num_cells]
        self.assembler = CellAssembler(GhostedNumbering(layout, owned_cell_ids), owned_cell_ids)

        # An edge's sign is 1 if the reference cell runs along it towards the higher global vertex.
        self._edge_vertices = np.array(basix.topology(dofs.complex.reference.type)[1])
        self._class_of_cell = np.empty(len(first_dofs), dtype=np.int8)
        self._edge_signs = np.empty((len(self._classes), len(self._edge_vertices)))
        for index, cell_class in enumerate(self._classes):
            self._class_of_cell[cell_class.cells] = index
            vertex_order = cardinal.ranks[cell_class.cells[0], self._edge_vertices]
            self._edge_signs[index] = np.sign(np.diff(vertex_order)[:, 0])

    def to_dofs(self, x: Array) -> ScalarArray:
        """Return the local dofs of a vector, with zeros on the fixed ones."""
        u = self.dofs.zeros()
        u[self.order] = x
        return self.dofs.numbering.update(u)

    @cached_property
    def lowest(self) -> Unknowns:
        """The unknowns of N1curl of degree 1.

        They are the circulations along the free edges, from the lower global vertex to the higher.
        """
        if self._degree == 1:
            return self
        # The first blocks of a cell are those of its edges.
        first_dofs = self.dofs.of_cells[:, :: self._degree][:, : len(self._edge_vertices)]
        begins_edge = np.bincount(first_dofs.ravel(), minlength=self._fixed.size) > 0
        layout, ids = _number_subset(self.dofs.numbering, begins_edge & ~self._fixed)
        return Unknowns(layout, ids[first_dofs])

    def from_lowest(self, matrix: SymmetricMatrix) -> Interpolation:
        """Return the interpolation from :attr:`lowest` into these blocks."""
        element = self.dofs.element
        whitney = basix.create_element(basix.ElementFamily.N1E, element.cell_type, 1)
        pattern, tables = self._tables(basix.compute_interpolation_operator(whitney, element))
        tables = tables * self._edge_signs[:, None, :, None]
        return self.interpolation(matrix, self.lowest, pattern, tables, self._class_of_cell)

    def from_linears(self, matrix: SymmetricMatrix) -> Iterator[Interpolation]:
        """Yield for each axis the interpolation into :attr:`lowest` of the linear fields along it.

        A field with the values ``f_a`` and ``f_b`` at the ends of an edge has the circulation
        ``(f_a + f_b) t / 2``, where ``t`` is the component of ``x_b - x_a`` along the axis.
        """
        edges = self.lowest
        complex = self.dofs.complex
        ends = self._edge_vertices[edges.positions]
        nodes = geometry.cell_nodes(complex.mesh)[edges.cells[:, None], ends]
        x = complex.mesh.geometry.x
        half_tangents = (x[nodes[:, 1]] - x[nodes[:, 0]])[:, : complex.dim]
        signs = self._edge_signs[self._class_of_cell[edges.cells], edges.positions, None]
        half_tangents *= signs / 2
        del signs
        vertices = complex.cell_entities(0)[edges.cells[:, None], ends]
        vertex_numbering = complex.numbering[0]
        for weights in half_tangents.T:
            # An edge at a right angle to the axis has no entries, and a vertex with only such edges
            # has no unknown.
            is_used = np.abs(weights) > _NEGLIGIBLE_WEIGHT * np.abs(half_tangents).sum(axis=1)
            layout, ids = _number_subset(vertex_numbering, vertex_numbering.mark(vertices[is_used]))
            columns = GhostedNumbering(layout, ids[vertices[is_used]].ravel())
            starts = np.r_[0, 2 * np.cumsum(is_used)]
            yield Interpolation(
                matrix, columns, starts, columns.indices, weights[is_used].repeat(2)
            )

    def from_fixed_vertices(
        self, matrix: SymmetricMatrix, joined: BoolArray
    ) -> Interpolation | None:
        """Return the interpolation into :attr:`lowest` of gradients, cut off on the fixed edges.

        The potentials are on the ends of those edges and on the ``joined`` owned cells, but for one
        vertex in each connected set of them. The result is ``None`` if no edge is fixed; and if all
        those on the boundary are, unless cells are joined.
        """
        edges = self.lowest
        complex = self.dofs.complex
        is_fixed = edges.ids[: complex.num_cells] < 0
        cells, sides = np.nonzero(complex.on_boundary[complex.cell_facets[: complex.num_cells]])
        facet_edges = complex.reference.facet_ridges[sides] if complex.dim == 3 else sides[:, None]
        is_needed = anywhere(
            complex.comm, joined.any() or not is_fixed[cells[:, None], facet_edges].all()
        )
        if not (is_needed and anywhere(complex.comm, is_fixed.any())):
            return None

        numbering = complex.numbering[0]
        cell_vertices = complex.cell_entities(0)
        cells, positions = np.nonzero(is_fixed | joined[:, None])
        linked = cell_vertices[cells[:, None], self._edge_vertices[positions]]
        tails, heads = numbering.ids[linked].T
        has_potential = numbering.mark(linked)
        patches = Graph(numbering.layout, np.zeros_like(tails), tails, heads)
        has_potential[closed_roots(patches)] = False
        layout, ids = _number_subset(numbering, has_potential)

        ends = ids[cell_vertices[edges.cells[:, None], self._edge_vertices[edges.positions]]]
        signs = self._edge_signs[self._class_of_cell[edges.cells], edges.positions, None]
        columns = GhostedNumbering(layout, ends[ends >= 0])
        starts = np.r_[0, np.cumsum((ends >= 0).sum(axis=1))]
        return Interpolation(matrix, columns, starts, columns.indices, (signs * [-1, 1])[ends >= 0])

    def potentials(self, conducts: BoolArray) -> tuple[Unknowns, Unknowns]:
        """Return the Lagrange nodes of degree ``k`` in some cells, and the vertices among them.

        A node is left out if its gradient would not vanish on the fixed dofs. At degree 1, the two
        results are the same object.

        Args:
            conducts: A mask of the owned cells.
        """
        numbering, cell_nodes = self._lagrange_nodes
        gradient_pattern, _ = self._gradient_tables
        cells, fixed_positions = np.nonzero(self.ids < 0)
        is_wanted = numbering.mark(cell_nodes[: conducts.size][conducts])
        is_wanted &= ~numbering.mark(cell_nodes[cells][gradient_pattern[fixed_positions]])
        layout, ids = _number_subset(numbering, is_wanted)
        nodes = Unknowns(layout, ids[cell_nodes])
        if self._degree == 1:
            return nodes, nodes
        # The first nodes of a cell are its vertices.
        cell_vertices = cell_nodes[:, : self.dofs.complex.dim + 1]
        layout, ids = _number_subset(numbering, is_wanted & numbering.mark(cell_vertices))
        return nodes, Unknowns(layout, ids[cell_vertices])

    def floating(self, nodes: Unknowns, conducts: BoolArray) -> IntArray:
        """Return the owned index of one node in each conductor whose potential nothing fixes.

        A constant on such a conductor has a gradient outside it alone, which has no energy.

        Args:
            nodes: The Lagrange nodes from :meth:`potentials`.
            conducts: The mask of the owned cells that was given there.
        """
        num_vertices = self.dofs.complex.dim + 1
        # Each cell joins its vertices to its first one. A vertex that was left out is the ground.
        vertex_ids = nodes.ids[: conducts.size][conducts][:, :num_vertices]
        tails = vertex_ids[:, 1:].ravel()
        heads = vertex_ids[:, :1].repeat(num_vertices - 1)
        roots = closed_roots(Graph(nodes.layout, np.zeros_like(tails), tails, heads))
        # A node that is no vertex has no arcs, and so is a root that stands for no conductor.
        return np.asarray(roots[nodes.positions[roots] < num_vertices])

    def from_potentials(self, matrix: SymmetricMatrix, nodes: Unknowns) -> Interpolation:
        """Return the discrete gradient from the ``nodes`` of :meth:`potentials` to these blocks."""
        pattern, tables = self._gradient_tables
        return self.interpolation(matrix, nodes, pattern, tables, self._class_of_cell)

    def from_vertices(
        self, matrix: SymmetricMatrix, nodes: Unknowns, vertices: Unknowns
    ) -> Interpolation:
        """Return the linear interpolation from the vertices of :meth:`potentials` to its nodes."""
        points = self._lagrange_element.points
        barycentric = np.c_[1 - points.sum(axis=1), points]
        pattern = barycentric > _NEGLIGIBLE_WEIGHT
        one_class = np.zeros_like(self._class_of_cell)
        tables = barycentric[None, ..., None]
        return nodes.interpolation(matrix, vertices, pattern, tables, one_class)

    @cached_property
    def _lagrange_element(self) -> basix.finite_element.FiniteElement:
        """The Lagrange element of degree ``k``, with the nodes that DOLFINx uses by default."""
        cell = self.dofs.element.cell_type
        variant = basix.LagrangeVariant.gll_warped
        return basix.create_element(basix.ElementFamily.P, cell, self._degree, variant)

    @cached_property
    def _lagrange_nodes(self) -> tuple[Numbering, IntArray]:
        """The numbering of all Lagrange nodes of degree ``k``, and the local ones of each cell."""
        complex = self.dofs.complex
        if self._degree == 1:
            return complex.numbering[0], complex.cell_entities(0)
        space = fem.functionspace(complex.mesh, ("Lagrange", self._degree))
        nodes = Dofs(space, ("Lagrange",), "", complex)
        return nodes.numbering, nodes.of_cells

    @cached_property
    def _gradient_tables(self) -> tuple[BoolArray, FloatArray]:
        """The pattern and the tables of the discrete gradient."""
        return self._tables(reference_gradient(self.dofs.element, self._lagrange_element))

    def _tables(self, reference: FloatArray) -> tuple[BoolArray, FloatArray]:
        """Return the pattern and the tables that :meth:`interpolation` takes.

        Args:
            reference: The dofs of each coarse function on the reference cell, with the shape
                ``(dofs, coarse functions)``.
        """
        by_class = [
            self.dofs.transform("Tt_inv_apply", reference[None], cell_class.permutation)[0]
            for cell_class in self._classes
        ]
        shape = (len(by_class), self.ids.shape[1], self._degree, reference.shape[1])
        tables = np.reshape(by_class, shape).transpose(0, 1, 3, 2)

        # The transformation mixes the dofs of an entity, so all of those get the same pattern.
        sizes = np.abs(reference)
        threshold = _NEGLIGIBLE_WEIGHT * sizes.max()
        pattern = np.zeros(reference.shape, dtype=bool)
        for of_dimension in self.dofs.element.entity_dofs:
            for entity_dofs in of_dimension:
                if entity_dofs:
                    pattern[entity_dofs] = sizes[entity_dofs].max(axis=0) > threshold
        return pattern[:: self._degree], tables


def _number_subset(numbering: Numbering, is_wanted: BoolArray) -> tuple[Layout, IntArray]:
    """Number some local items on the ranks that own them, in their order. Collective.

    Returns:
        The new layout, and the new global index of each local item: -1 unless its owner wants it.
    """
    owned = np.flatnonzero(is_wanted[: numbering.layout.size])
    layout = Layout.of(numbering.layout.comm, owned.size)
    ids = np.full(numbering.size, -1)
    ids[owned] = layout.owned
    return layout, numbering.update(ids)
