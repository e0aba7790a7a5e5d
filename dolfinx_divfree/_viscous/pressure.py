"""The pressure of each cell: the divergence, the Schur complement, and the sweep along a tree."""

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, FloatArray, Operator, ScalarArray
from dolfinx_divfree._graphs.entries import product
from dolfinx_divfree._graphs.exchange import Ghosted, Halo, Layout
from dolfinx_divfree._graphs.spanning import least_resistance_forest
from dolfinx_divfree._hooks import geometry
from dolfinx_divfree._hooks.matrices import largest
from dolfinx_divfree._hooks.spaces import SCALAR
from dolfinx_divfree._multigrid.cycle import multigrid
from dolfinx_divfree._multigrid.symmetric import Rows
from dolfinx_divfree._reference.cell import facet_normals
from dolfinx_divfree._viscous.condensation import Cells


class RowMatrix:
    """A real sparse matrix by its owned rows, and its transpose. All is collective.

    Attributes:
        rows: The owned rows, with global columns.
    """

    def __init__(self, rows: sparse.csr_array, columns: Layout) -> None:
        self.rows, self._columns = rows, Ghosted(columns, rows.indices)
        arrays = rows.data.copy(), self._columns.indices.copy(), rows.indptr.astype(np.int32)
        self._local = sparse.csr_array(arrays, shape=(rows.shape[0], self._columns.size))

    def times(self, x: Array) -> Array:
        """Return the product with owned values."""
        return np.asarray(self._local @ self._columns.extend(x))

    def transposed_times(self, y: Array) -> Array:
        """Return the owned part of the transpose's product."""
        return self._columns.reduce(y @ self._local)

    def squared_times(self, x: Array) -> Array:
        """Return the product of the entries' squares with owned values."""
        return np.asarray(self._local.power(2) @ self._columns.extend(x))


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
        self.divergence = RowMatrix(product(outflow, cells.fluxes, complex.facets.layout), unknowns)
        self._fluxes, self._carriers = (
            RowMatrix(m, unknowns) for m in (cells.fluxes, cells.carriers)
        )
        self._tree_lengths: FloatArray | None = None

    def follow_diagonal(self, scale: FloatArray) -> None:
        """Take the inverse root of the diagonal of ``A``."""
        compliances = self.divergence.squared_times(scale**2)
        self.compliances: FloatArray = np.where(compliances > 0, compliances, 1)
        self._mobility, self._least = scale**2, self._carriers.squared_times(scale**2)

        complex, free = self._cells.complex, self._cells.is_open
        lengths = 1 / self._least[free]
        if self._tree_lengths is not None:
            change = lengths / self._tree_lengths
            if largest(complex.comm, change) * largest(complex.comm, 1 / change) < 100:
                return
        self._tree_lengths = lengths
        self._forest = least_resistance_forest(complex.dual_graph(free), lengths)
        self._arcs = Halo(complex.facets.layout, self._forest.parent_arc)

    def sweep(self, lack: Array) -> ScalarArray:
        """Return unknowns with a given outflow from each cell, along a tree of least resistance."""
        flow = self._forest.direction * self._forest.sweep_to_roots(lack)
        fluxes = self._arcs.push(flow, np.zeros(self._least.size, dtype=SCALAR))
        drops = fluxes / np.where(self._least > 0, self._least, 1)
        return np.asarray(self._mobility * self._carriers.transposed_times(drops))

    def set_up_darcy(self, inverse: Operator) -> None:
        """Build the Darcy problem that the Schur complement tends to for smooth pressures.

        Its permeability is the velocity that a uniform pressure gradient drives, by an approximate
        ``inverse`` of ``A``. So it is the parabola in a pipe, and the inverse of any mass term.
        """
        complex, cells = self._cells.complex, self._cells
        areas, spans = self._geometry()
        flows = [self._fluxes.times(inverse(self._fluxes.transposed_times(s))) for s in spans.T]
        conductances = np.abs(np.einsum("if,fi->f", flows, areas) / (spans * areas).sum(axis=1))
        conductances = np.maximum(conductances * cells.openness, self._least)
        conductances = complex.facets.extend(conductances)[self._facets]

        own, diagonal = complex.cells.owned[:, None], conductances.sum(axis=1)
        beyond = np.where(conductances > 0, (complex.tails + complex.heads)[self._facets] - own, -1)
        # In a closed piece the pressure is free by a constant. A spring takes that away.
        diagonal = np.where(diagonal > 0, diagonal * (1 + cells.closed_roots), 1)
        columns, values = np.hstack([beyond, own]), np.column_stack([-conductances, diagonal])
        used = columns >= 0
        starts = np.r_[0, np.cumsum(used.sum(axis=1))]
        rows = Rows.of(complex.cells, starts, columns[used], values[used].astype(SCALAR))
        self._darcy = multigrid(rows, twice=True)

    def darcy_pressure(self, sources: Array) -> ScalarArray:
        """Return about the pressure that drives a given outflow from each cell in that problem."""
        pressure = np.empty(sources.size, dtype=SCALAR)
        self._darcy.apply(np.ascontiguousarray(sources, SCALAR), pressure)
        return pressure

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
