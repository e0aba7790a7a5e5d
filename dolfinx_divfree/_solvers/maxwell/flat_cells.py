"""An exact solve on the dofs of the flattest cells, as part of the cycle for curl-curl matrices.

A flat cell ties the edges of its top to those of its bottom, and no sweep that takes one edge at a
time can move them. Such cells mostly lie in layers, as in a thin shell or an air gap, whose
factorisation is cheap.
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
from dolfinx_divfree._linalg.multigrid.cycle import Additive, Correction
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._linalg.sparse import Rows
from dolfinx_divfree._solvers.maxwell.edges import Unknowns

_FLAT = 12.0
"""The longest edge to the power of the dimension, over the Jacobian's determinant, from which a
cell is flat. That is 5.2 for one of a cube's six tetrahedra, and about 3 r at an aspect ratio r."""
_LAYERS = 20.0
"""Of ``n`` cells, at most this times ``n^(1 - 1/dim)`` are taken. That is about ten layers."""


def on_cells(
    unknowns: Unknowns, matrix: SymmetricMatrix, cells: BoolArray, shift: float
) -> list[Additive]:
    """Return the exact correction on some owned cells, if they have unknowns. Collective.

    Args:
        unknowns: Those of the matrix.
        matrix: A semidefinite one.
        cells: Which owned cells.
        shift: The share of the diagonal to add before factoring.
    """
    injection = unknowns.from_cells(matrix, cells)
    if not injection.coarse.layout.total:
        return []
    return [Correction(matrix, injection, injection.galerkin(matrix), partial(_Shifted, shift))]


def flattest(complex: CellComplex) -> BoolArray:
    """Return which owned cells are flat. Where too many are, the limit is raised. Collective."""
    comm, dim = complex.comm, complex.dim
    x = node_coordinates(complex.mesh, slice(complex.num_cells))
    longest = np.zeros(len(x))
    for first, second in zip(*np.triu_indices(dim + 1, 1), strict=True):
        edges = x[:, first] - x[:, second]
        np.maximum(longest, np.einsum("ci,ci->c", edges, edges), out=longest)
    flatness = longest ** (dim / 2) / np.abs(complex.jacobian_determinants()[: len(x)])
    limit, most = _FLAT, max(3000, _LAYERS * comm.allreduce(len(x)) ** (1 - 1 / dim))
    while comm.allreduce(int((flatness > limit).sum())) > most:
        limit *= 1.5
    return np.asarray(flatness > limit)


class _Shifted:
    """The factors of a semidefinite matrix with a small shift."""

    def __init__(self, shift: float, rows: Rows) -> None:
        layout, options = rows.columns.layout, Options("divfree_flat_cells_")
        owned = rows.with_global_columns()
        shifts = shift * rows.matrix.diagonal().real, (np.arange(layout.size), layout.owned)
        matrix = matrix_from_rows(layout, layout, owned + sparse.csr_array(shifts, owned.shape))
        self._factor = Factor(new_solver(layout.comm, options), matrix, options)
        self.entries = 10.0 * owned.nnz

    def apply(self, b: Array, x: Array) -> None:
        x[:] = self._factor.solve(b)
