"""An exact correction on the dofs of the flattest cells, for the curl-curl preconditioner.

A flat cell couples the edges of its top strongly to those of its bottom, and Gauss-Seidel on one
edge at a time cannot move them. So the preconditioner adds ``R^T (R A R^T)^-1 R r`` for a residual
``r``, where ``R`` picks the unknowns of all flat cells, and MUMPS factors ``R A R^T``. Such cells
mostly lie in layers, as in a thin shell or an air gap, and the factors of a layer are cheap.
"""

from functools import partial

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, BoolArray
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.geometry import node_coordinates
from dolfinx_divfree._linalg.factor import Factor
from dolfinx_divfree._linalg.krylov import new_solver
from dolfinx_divfree._linalg.matrices import matrix_from_rows
from dolfinx_divfree._linalg.multigrid.cycle import Correction, SubspaceCorrection
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._linalg.sparse import Rows, added
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._solvers.maxwell.edges import Unknowns

_FLATNESS_THRESHOLD = 12.0
"""A cell's flatness is its longest edge to the power ``dim``, over its Jacobian's determinant. That
is 5.2 for one of a cube's six tetrahedra, and about ``3 r`` at an aspect ratio ``r``. So a cell
counts as flat from an aspect ratio of about 4."""
_LAYER_FACTOR = 20.0
"""Of ``n`` cells, at most this times ``n^(1 - 1/dim)`` are taken. That is about ten layers."""
_ALWAYS_AFFORDABLE = 3000
"""So many cells are cheap to factor however they lie, and may be taken on any mesh."""
_THRESHOLD_GROWTH = 1.5
"""The factor by which the threshold rises, until few enough cells are above it."""
_FILL_RATIO = 10.0
"""A rough guess at the entries of the factors over those of the matrix, to estimate their cost."""


def find_flat_cells(complex: CellComplex) -> BoolArray:
    """Return which owned simplices are flat; if too many are, only the flattest. Collective."""
    comm = complex.comm
    dim = complex.dim
    x = node_coordinates(complex.mesh, slice(complex.num_cells))
    longest_squared = np.zeros(len(x))
    for first, second in zip(*np.triu_indices(dim + 1, 1), strict=True):
        edges = x[:, first] - x[:, second]
        np.maximum(longest_squared, np.einsum("ci,ci->c", edges, edges), out=longest_squared)
    flatness = longest_squared ** (dim / 2) / np.abs(complex.jacobian_determinants()[: len(x)])

    total_cells = allreduce(comm, len(x))
    max_cells = max(_ALWAYS_AFFORDABLE, _LAYER_FACTOR * total_cells ** (1 - 1 / dim))
    threshold = _FLATNESS_THRESHOLD
    while allreduce(comm, int((flatness > threshold).sum())) > max_cells:
        threshold *= _THRESHOLD_GROWTH
    return np.asarray(flatness > threshold)


def exact_corrections(
    unknowns: Unknowns, matrix: SymmetricMatrix, cells: BoolArray, shift: float
) -> list[SubspaceCorrection]:
    """Return a list of the exact correction on some cells, or none if they have no unknowns.

    Collective.

    Args:
        unknowns: The unknowns of the matrix.
        matrix: ``A``, which is Hermitian and positive semidefinite.
        cells: A mask of the owned cells.
        shift: The multiple of its diagonal that is added to ``R A R^T``, to make that definite.
    """
    extension = unknowns.from_cells(matrix, cells)
    if not extension.coarse.layout.total:
        return []
    solver = partial(_ShiftedFactor, shift)
    return [Correction(matrix, extension, extension.galerkin(matrix), solver)]


class _ShiftedFactor:
    """A direct solver for a semidefinite matrix plus ``shift`` times its diagonal."""

    def __init__(self, shift: float, rows: Rows) -> None:
        """Factor the matrix. Collective."""
        layout = rows.columns.layout
        options = Options("divfree_flat_cells_")
        owned = rows.with_global_columns()
        on_diagonal = (np.arange(layout.size), layout.owned)
        shifts = sparse.csr_array((shift * rows.matrix.diagonal().real, on_diagonal), owned.shape)
        matrix = matrix_from_rows(layout, layout, added(owned, shifts))
        self._factor = Factor(new_solver(layout.comm, options), matrix, options)
        self.entries = _FILL_RATIO * owned.nnz

    def apply(self, b: Array, x: Array) -> None:
        """Set ``x`` to the solution for ``b``. Both are owned values. Collective."""
        x[:] = self._factor.solve(b)
