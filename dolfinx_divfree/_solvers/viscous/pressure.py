"""The pressure of each cell: the divergence, the Schur complement, and the sweep along a tree."""

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, Operator, ScalarArray
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.reference.cell import facet_normals
from dolfinx_divfree._linalg.multigrid.cycle import cycle_of
from dolfinx_divfree._linalg.network import Tree, incidence, laplacian
from dolfinx_divfree._linalg.sparse import Rows, product
from dolfinx_divfree._parallel.exchange import Layout, anywhere
from dolfinx_divfree._solvers.viscous.condensation import Cells


class CellPressures:
    """Operators between the owned cells and the owned condensed unknowns. All is collective.

    Attributes:
        cells: The layout of the cells.
        divergence: The matrix ``B`` from the free unknowns to each cell's outflow.
        compliances: The diagonal of ``B diag(A)^-1 B^T``: about the outflow that a unit pressure
            in one cell drives. It is 1 where there is none.
    """

    def __init__(self, cells: Cells, unknowns: Layout) -> None:
        self._cells, complex, self.cells = cells, cells.complex, cells.complex.cells
        self._facets = complex.cell_facets[: complex.num_cells]
        starts = np.arange(0, self._facets.size + 1, self._facets.shape[1])
        arrays = 1.0 * complex.outward.ravel(), complex.facets.ids[self._facets].ravel(), starts
        outflow = sparse.csr_array(arrays, shape=(complex.num_cells, complex.facets.layout.total))
        self.divergence = Rows.of(product(outflow, cells.fluxes, complex.facets.layout), unknowns)
        self._fluxes, self._carriers = (
            Rows.of(m, unknowns) for m in (cells.fluxes, cells.carriers)
        )
        self._tree: Tree | None = None
        self._is_closed = anywhere(complex.comm, cells.closed_roots.any())

    def follow_diagonal(self, scale: FloatArray) -> None:
        """Take the inverse root of the diagonal of ``A``."""
        self._mobility, complex, free = scale**2, self._cells.complex, self._cells.is_open
        compliances, self._least = (
            Rows(each.columns, each.matrix.copy().power(2)).times(self._mobility)
            for each in (self.divergence, self._carriers)
        )
        self.compliances: FloatArray = np.where(compliances > 0, compliances, 1)
        if not (self._tree and self._tree.serves(1 / self._least[free])):
            self._tree = Tree(
                complex.dual_graph(free), complex.facets.layout, 1 / self._least[free]
            )
        if self._is_closed:
            totals = self._tree.forest.tree_sums(self.compliances)
            self._shares = self.compliances / np.where(totals > 0, totals, 1)

    def sweep(self, lack: Array) -> ScalarArray:
        """Return unknowns with a given outflow from each cell, along a tree of least resistance."""
        assert self._tree is not None
        fluxes = self._tree.drain(lack, np.zeros(self._least.size, dtype=SCALAR))
        drops = fluxes / np.where(self._least > 0, self._least, 1)
        return np.asarray(self._mobility * self._carriers.transposed_times(drops))

    def without_levels(self, p: Array) -> Array:
        """Return pressures less their mean on each closed piece, weighted by the compliances.

        No equation sees that mean, so GMRES would let it grow until its round-off swamped the rest.
        """
        if self._tree is None or not self._is_closed:
            return p
        return np.asarray(p - self._tree.forest.tree_sums(self._shares * p))

    def darcy(self, inverse: Operator) -> Operator:
        """Return about the inverse of the Darcy problem that smooth pressures see.

        Its permeability is the velocity that a uniform pressure gradient drives, by an approximate
        ``inverse`` of ``A``. So it is the parabola in a pipe, and the inverse of any mass term.
        """
        complex, cells = self._cells.complex, self._cells
        areas, spans = self._geometry()
        flows = [self._fluxes.times(inverse(self._fluxes.transposed_times(s))) for s in spans.T]
        conductances = np.abs(np.einsum("if,fi->f", flows, areas) / (spans * areas).sum(axis=1))
        conductances = np.maximum(conductances * cells.openness, self._least)
        drops = incidence(complex.dual_graph(used := conductances > 0))
        return cycle_of(laplacian(drops, conductances[used], cells.closed_roots)[0], twice=True)

    def _geometry(self) -> tuple[FloatArray, FloatArray]:
        """Return each owned facet's area vector, and the vector between the centres beside it."""
        complex, reference = self._cells.complex, self._cells.complex.reference
        corners = geometry.node_coordinates(complex.mesh, slice(complex.num_cells))
        corners = corners[:, : len(reference.vertices)]
        sides = corners[:, reference.facet_vertices]
        arms = sides.mean(axis=2) - corners.mean(axis=1, keepdims=True)
        areas = facet_normals(sides) / (2 if sides.shape[2] == 3 else 1)
        areas *= np.sign((areas * arms).sum(axis=2, keepdims=True))
        sums = np.zeros((complex.facets.size, 2 * complex.dim))
        for side, facets in enumerate(self._facets.T):
            np.add.at(
                sums, facets, np.c_[areas[:, side], arms[:, side]] * complex.outward[:, [side]]
            )
        sums[:, : complex.dim] /= 2 - complex.on_boundary[:, None]
        sums = complex.facets.combine(sums)[: complex.facets.layout.size]
        return sums[:, : complex.dim], sums[:, complex.dim :]
