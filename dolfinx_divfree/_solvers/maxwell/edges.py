"""The free dofs of an N1curl space in blocks, and the auxiliary spaces that map into them.

At degree ``k``, an edge has ``k`` dofs, and a face or a cell a multiple of that. So the unknowns
are *blocks* of ``k`` dofs of one entity. A vector holds the owned blocks that are not fixed.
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
from dolfinx_divfree._linalg.multigrid.cliques import Cliques
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._linalg.multigrid.transfer import Interpolation
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.numbering import Ghosted, Numbering
from dolfinx_divfree._parallel.spanning import Graph, closed_roots


def numbered(numbering: Numbering, wanted: BoolArray) -> tuple[Layout, IntArray]:
    """Number the wanted local items on their owners, in order. The others get -1. Collective."""
    owned = np.flatnonzero(wanted[: numbering.layout.size])
    layout, ids = Layout.of(numbering.layout.comm, owned.size), np.full(numbering.size, -1)
    ids[owned] = layout.owned
    return layout, numbering.update(ids)


class Unknowns:
    """Some blocks of unknowns on the cells of a mesh. Construction and all is collective.

    Attributes:
        layout: The numbering of the blocks.
        ids: The global blocks of each local cell, or -1.
        cells: For each owned block, a local cell that has it.
        places: Its place in that cell.
    """

    def __init__(self, layout: Layout, ids: IntArray) -> None:
        self.layout, self.ids = layout, ids
        source = np.empty(layout.size, dtype=np.int64)
        slots = np.flatnonzero(layout.owns(ids))
        source[ids.ravel()[slots] - layout.start] = slots
        self.cells, self.places = np.divmod(source, ids.shape[1])

    def interpolation(
        self,
        matrix: SymmetricMatrix,
        coarse: "Unknowns",
        pattern: BoolArray,
        tables: FloatArray,
        kinds: IntArray,
    ) -> Interpolation:
        """Return the interpolation from scalar unknowns, which is one of a few on each cell.

        Args:
            matrix: A matrix on these blocks.
            coarse: The scalar unknowns.
            pattern: Which of a cell's scalars (columns) reach each of its blocks (rows).
            tables: The weights, with the shape ``(kinds, blocks, scalars, W)``.
            kinds: The table of each local cell.
        """
        columns = coarse.ids[self.cells]
        rows, slots = np.nonzero(pattern[self.places] & (columns >= 0))
        weights = tables[kinds[self.cells[rows]], self.places[rows], slots]
        local = Ghosted(coarse.layout, columns[rows, slots])
        starts = np.r_[0, np.cumsum(np.bincount(rows, minlength=self.layout.size))]
        return Interpolation(matrix, local, starts, local.indices, weights)

    def from_cells(self, matrix: SymmetricMatrix, chosen: BoolArray) -> Interpolation:
        """Return the injection of the unknowns of some owned cells, given a matrix on all."""
        ids, width = self.ids[: chosen.size][chosen], matrix.width
        met = Ghosted(self.layout, ids[ids >= 0])
        is_inside = met.reduce(np.bincount(met.indices, minlength=met.size)) > 0
        layout = Layout.of(self.layout.comm, width * int(is_inside.sum()))
        local, starts = Ghosted(layout, layout.owned), np.r_[0, width * np.cumsum(is_inside)]
        weights = np.tile(np.eye(width), (layout.size // width, 1))
        return Interpolation(matrix, local, starts, local.indices, weights)


class EdgeBlocks(Unknowns):
    """The blocks of the space itself. Construction and every method are collective.

    Attributes:
        dofs: The space.
        order: The owned dof of each entry of a vector.
        cliques: What assembles their matrix.
    """

    def __init__(self, cardinal: CardinalDofs, fixed: BoolArray) -> None:
        """Take the classes of the cells, and which local dofs are fixed."""
        dofs = self.dofs = cardinal.dofs
        self._classes, self._fixed, self._width = cardinal.classes, fixed, dofs.degree
        leads = dofs.of_cells[:, :: self._width]
        is_lead = np.zeros(fixed.size, dtype=bool)
        is_lead[leads] = True
        layout, ids = numbered(dofs.numbering, is_lead & ~fixed)
        super().__init__(layout, ids[leads])
        by_block = dofs.of_cells.reshape(*leads.shape, self._width)
        self.order: IntArray = by_block[self.cells, self.places].ravel()
        own = self.ids[: dofs.complex.num_cells]
        self.cliques = Cliques(Ghosted(layout, own), own)

        self._kinds = np.empty(len(leads), dtype=np.int8)
        self._ends = np.array(basix.topology(dofs.complex.reference.type)[1])
        self._signs = np.empty((len(self._classes), len(self._ends)))
        for kind, each in enumerate(self._classes):
            self._kinds[each.cells] = kind
            self._signs[kind] = np.sign(np.diff(cardinal.ranks[each.cells[0], self._ends])[:, 0])

    def to_dofs(self, x: Array) -> ScalarArray:
        """Return the local dofs of a vector, with zeros on the fixed ones."""
        u = self.dofs.zeros()
        u[self.order] = x
        return self.dofs.numbering.update(u)

    @cached_property
    def lowest(self) -> Unknowns:
        """The circulations along the free edges, from the lower global vertex to the higher."""
        if self._width == 1:
            return self
        leads, is_edge = self.dofs.of_cells[:, :: self._width][:, : len(self._ends)], ~self._fixed
        is_edge &= np.bincount(leads.ravel(), minlength=is_edge.size) > 0
        layout, ids = numbered(self.dofs.numbering, is_edge)
        return Unknowns(layout, ids[leads])

    def from_lowest(self, matrix: SymmetricMatrix) -> Interpolation:
        """Return the interpolation from :attr:`lowest`."""
        element = self.dofs.element
        whitney = basix.create_element(basix.ElementFamily.N1E, element.cell_type, 1)
        pattern, tables = self._tables(basix.compute_interpolation_operator(whitney, element))
        tables = tables * self._signs[:, None, :, None]
        return self.interpolation(matrix, self.lowest, pattern, tables, self._kinds)

    def from_linears(self, matrix: SymmetricMatrix) -> Iterator[Interpolation]:
        """Yield for each axis the interpolation into :attr:`lowest` of linear fields along it."""
        lowest, complex = self.lowest, self.dofs.complex
        ends = self._ends[lowest.places]
        nodes = geometry.cell_nodes(complex.mesh)[lowest.cells[:, None], ends]
        x = complex.mesh.geometry.x
        tangents = (x[nodes[:, 1]] - x[nodes[:, 0]])[:, : complex.dim]
        tangents *= self._signs[self._kinds[lowest.cells], lowest.places, None] / 2
        vertices = complex.cell_entities(0)[lowest.cells[:, None], ends]
        for along in tangents.T:
            is_used = np.abs(along) > 1e-12 * np.abs(tangents).sum(axis=1)
            layout, ids = numbered(
                complex.numbering[0], complex.numbering[0].mark(vertices[is_used])
            )
            local = Ghosted(layout, ids[vertices[is_used]].ravel())
            starts = np.r_[0, 2 * np.cumsum(is_used)]
            yield Interpolation(matrix, local, starts, local.indices, along[is_used].repeat(2))

    def potentials(self, conducts: BoolArray) -> tuple[Unknowns, Unknowns]:
        """Return the Lagrange nodes of some owned cells, and those among them that are vertices.

        Nodes whose gradients would not vanish on the fixed dofs are left out.
        """
        numbering, nodes = self._nodes
        pattern = self._gradient[0]
        cells, places = np.nonzero(self.ids < 0)
        wanted = numbering.mark(nodes[: conducts.size][conducts])
        wanted &= ~numbering.mark(nodes[cells][pattern[places]])
        layout, ids = numbered(numbering, wanted)
        every, corners = Unknowns(layout, ids[nodes]), nodes[:, : self.dofs.complex.dim + 1]
        if self._width == 1:
            return every, every
        layout, ids = numbered(numbering, wanted & numbering.mark(corners))
        return every, Unknowns(layout, ids[corners])

    def floating(self, nodes: Unknowns, conducts: BoolArray) -> IntArray:
        """Return one owned node of each conductor whose potential nothing fixes.

        A constant there has a gradient in the air alone, which costs no energy.
        """
        corners = nodes.ids[: conducts.size][conducts][:, : self.dofs.complex.dim + 1]
        tails, heads = corners[:, 1:].ravel(), corners[:, :1].repeat(corners.shape[1] - 1)
        roots = closed_roots(Graph(nodes.layout, np.zeros_like(tails), tails, heads))
        return np.asarray(roots[nodes.places[roots] < corners.shape[1]])

    def from_potentials(self, matrix: SymmetricMatrix, nodes: Unknowns) -> Interpolation:
        """Return the gradient of Lagrange functions."""
        return self.interpolation(matrix, nodes, *self._gradient, self._kinds)

    def from_vertices(
        self, matrix: SymmetricMatrix, nodes: Unknowns, vertices: Unknowns
    ) -> Interpolation:
        """Return the interpolation from linear functions to the Lagrange nodes."""
        points = self._lagrange.points
        hats = np.c_[1 - points.sum(axis=1), points]
        return nodes.interpolation(
            matrix, vertices, hats > 1e-12, hats[None, ..., None], 0 * self._kinds
        )

    @cached_property
    def _lagrange(self) -> basix.finite_element.FiniteElement:
        cell, variant = self.dofs.element.cell_type, basix.LagrangeVariant.gll_warped
        return basix.create_element(basix.ElementFamily.P, cell, self._width, variant)

    @cached_property
    def _nodes(self) -> tuple[Numbering, IntArray]:
        complex = self.dofs.complex
        if self._width == 1:
            return complex.numbering[0], complex.cell_entities(0)
        nodes = Dofs(
            fem.functionspace(complex.mesh, ("Lagrange", self._width)), ("Lagrange",), "", complex
        )
        return nodes.numbering, nodes.of_cells

    @cached_property
    def _gradient(self) -> tuple[BoolArray, FloatArray]:
        return self._tables(reference_gradient(self.dofs.element, self._lagrange))

    def _tables(self, reference: FloatArray) -> tuple[BoolArray, FloatArray]:
        """Return the pattern and the tables, given the reference dofs of each coarse function."""
        turned = [
            self.dofs.transform("Tt_inv_apply", reference[None], each.permutation)[0]
            for each in self._classes
        ]
        shape = self.ids.shape[1], self._width, reference.shape[1]
        # A turn mixes the blocks of one entity.
        pattern, sizes = np.zeros(reference.shape, dtype=bool), np.abs(reference)
        for inside in (dofs for each in self.dofs.element.entity_dofs for dofs in each if dofs):
            pattern[inside] = sizes[inside].max(axis=0) > 1e-12 * sizes.max()
        return pattern[:: self._width], np.reshape(turned, (len(turned), *shape)).transpose(
            0, 1, 3, 2
        )
