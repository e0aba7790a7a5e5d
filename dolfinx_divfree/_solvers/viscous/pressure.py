"""The operators on the pressure in the iteration for viscous flow: one value in each cell.

The condensed system is ``A u + B^T p = f`` and ``B u = g``, where ``B u`` is the outflow of each
cell. With ``D`` the diagonal of ``A``, :class:`CellPressures` offers:

- ``B`` itself;
- two approximations of the Schur complement ``B A^-1 B^T``. The diagonal of ``B D^-1 B^T`` suits
  rough pressures, and a Darcy problem on the cells suits smooth ones. Summing the inverses of two
  such operators follows Cahouet and Chabard, "Some fast 3D finite element solvers for the
  generalized Stokes problem";
- a right inverse of ``B``, by one sweep along a spanning tree of the dual graph. It makes an
  iterate conserve mass to round-off.
"""

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, Operator, ScalarArray
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.reference.cell import facet_normals
from dolfinx_divfree._linalg.multigrid.cycle import multigrid_operator
from dolfinx_divfree._linalg.network import Tree, incidence, laplacian
from dolfinx_divfree._linalg.sparse import Rows, product
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._solvers.viscous.condensation import Cells


class CellPressures:
    """Operators between values on the owned cells and on the owned condensed unknowns.

    :meth:`update_diagonal` must be called first. Construction and every method are collective.

    Attributes:
        cells: The layout of the cells.
        divergence: ``B``. Its columns for the fixed unknowns are empty.
        compliances: The diagonal of ``B D^-1 B^T``: about the outflow that a unit pressure in one
            cell drives. It is 1 for a cell that can have no outflow.
    """

    def __init__(self, cells: Cells, unknowns: Layout) -> None:
        """Form ``B``, given the cells with their fluxes, and the layout of the single unknowns."""
        complex = cells.complex
        self._cells = cells
        self.cells = complex.cells
        rows = product(_outflow_matrix(complex), cells.fluxes, complex.facets.layout)
        self.divergence = Rows.of(rows, unknowns)
        self._fluxes = Rows.of(cells.fluxes, unknowns)
        self._interior_fluxes = Rows.of(cells.interior_fluxes, unknowns)
        self._tree: Tree | None = None
        self._has_closed_piece = anywhere(complex.comm, cells.closed_roots.any())

    def update_diagonal(self, scale: FloatArray) -> None:
        """Update the compliances and the tree for a new diagonal of ``A``.

        Args:
            scale: ``D^-1/2`` on the owned unknowns, and zero on the fixed ones.
        """
        complex = self._cells.complex
        self._inverse_diagonal = scale**2
        compliances = _product_diagonal(self.divergence, self._inverse_diagonal)
        self.compliances: FloatArray = np.where(compliances > 0, compliances, 1)
        # This is the flux that a unit drop of pressure drives through each owned facet, if only the
        # unknowns inside that facet may move.
        self._facet_conductances = _product_diagonal(self._interior_fluxes, self._inverse_diagonal)

        is_open = self._cells.is_open
        resistances = 1 / self._facet_conductances[is_open]
        if self._tree is None or not self._tree.serves(resistances):
            self._tree = Tree(complex.dual_graph(is_open), complex.facets.layout, resistances)
        if self._has_closed_piece:
            totals = self._tree.forest.tree_sums(self.compliances)
            self._mean_weights = self.compliances / np.where(totals > 0, totals, 1)

    def sweep(self, outflows: Array) -> ScalarArray:
        """Return owned unknowns ``u`` with ``B u = outflows``, given those for each owned cell.

        The flow runs along the tree of least resistance. In each of its facets, it is carried by
        the interior unknowns that have that flux with the least ``u^H D u``.
        """
        assert self._tree is not None
        conductances = self._facet_conductances
        fluxes = self._tree.drain(outflows, np.zeros(conductances.size, dtype=SCALAR))
        drops = fluxes / np.where(conductances > 0, conductances, 1)
        return np.asarray(self._inverse_diagonal * self._interior_fluxes.transposed_times(drops))

    def without_piece_means(self, p: Array) -> Array:
        """Return pressures less their mean on each closed piece, weighted by the compliances.

        No equation sees that mean, so GMRES would let it grow until its round-off swamped the rest.
        """
        if self._tree is None or not self._has_closed_piece:
            return p
        return np.asarray(p - self._tree.forest.tree_sums(self._mean_weights * p))

    def darcy(self, inverse: Operator) -> Operator:
        """Return an approximate inverse of the Schur complement, for smooth pressures.

        It is two multigrid cycles for a Darcy problem with two-point fluxes between the cells. The
        permeability is the velocity that a uniform pressure gradient drives. So it is the parabola
        in a pipe, and the inverse of any mass term.

        Args:
            inverse: An approximate inverse of ``A``, on the owned unknowns.
        """
        cells = self._cells
        areas, spans = _facet_geometry(cells.complex)
        # A unit gradient along an axis has a drop across each facet, which is its span along that.
        fluxes_by_axis = []
        for drops in spans.T:
            velocity = inverse(self._fluxes.transposed_times(drops))
            fluxes_by_axis.append(self._fluxes.times(velocity))
        del velocity

        # Divide the flux by the drop, both for the gradient along the facet's own area vector.
        normal_fluxes = np.einsum("if,fi->f", fluxes_by_axis, areas)
        conductances = np.abs(normal_fluxes / (spans * areas).sum(axis=1))
        conductances = np.maximum(conductances * cells.openness, self._facet_conductances)
        conducts = conductances > 0
        incidence_matrix = incidence(cells.complex.dual_graph(conducts))
        matrix, _ = laplacian(incidence_matrix, conductances[conducts], cells.closed_roots)
        return multigrid_operator(matrix, twice=True)


def _outflow_matrix(complex: CellComplex) -> sparse.csr_array:
    """Return the matrix from the fluxes of the global facets to the owned cells' outflows."""
    facets = complex.cell_facets[: complex.num_cells]
    signs = complex.outward.ravel().astype(float)
    columns = complex.facets.ids[facets].ravel()
    starts = np.arange(0, facets.size + 1, facets.shape[1])
    shape = (complex.num_cells, complex.facets.layout.total)
    return sparse.csr_array((signs, columns, starts), shape=shape)


def _product_diagonal(rows: Rows, weights: FloatArray) -> FloatArray:
    """Return the diagonal of ``X diag(weights) X^T``, given real ``rows`` of ``X``. Collective."""
    return Rows(rows.columns, rows.matrix.copy().power(2)).times(weights)


def _facet_geometry(complex: CellComplex) -> tuple[FloatArray, FloatArray]:
    """Return each owned facet's area vector and its span, of shape ``(facets, dim)``. Collective.

    The span is the vector between the centres of the facet's two cells. On the boundary, the
    facet's own centre stands for the missing cell's. Both vectors point the way of a positive flux.
    """
    reference = complex.reference
    dim = complex.dim
    corners = geometry.node_coordinates(complex.mesh, slice(complex.num_cells))
    corners = corners[:, : len(reference.vertices)]
    facet_corners = corners[:, reference.facet_vertices]
    to_facets = facet_corners.mean(axis=2) - corners.mean(axis=1, keepdims=True)
    # The reference triangle has the area 1/2, and the other reference facets have the measure 1.
    is_triangle = facet_corners.shape[2] == 3
    outward_areas = facet_normals(facet_corners) / (2 if is_triangle else 1)
    outward_areas *= np.sign((outward_areas * to_facets).sum(axis=2, keepdims=True))

    # One array holds both sums over a facet's cells, so that one exchange completes them.
    sums = np.zeros((complex.facets.size, 2 * dim))
    for position, facets in enumerate(complex.cell_facets[: complex.num_cells].T):
        signs = complex.outward[:, [position]]
        np.add.at(sums, facets, np.c_[outward_areas[:, position], to_facets[:, position]] * signs)
    cells_per_facet = 2 - complex.on_boundary[:, None]
    sums[:, :dim] /= cells_per_facet
    sums = complex.facets.combine(sums)[: complex.facets.layout.size]
    return sums[:, :dim], sums[:, dim:]
