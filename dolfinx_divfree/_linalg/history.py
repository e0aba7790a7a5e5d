"""A first guess from the solutions of earlier solves, whose operator may have been another."""

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import Array, Operator, ScalarArray

_MOST = 8
"""The solutions that are kept."""


class History:
    """The combination of the last solutions that leaves the least residual. All is collective.

    In smooth time steps that is an extrapolation of high order, whatever their lengths are.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._solutions: list[Array] = []

    def add(self, x: Array) -> None:
        """Note the owned values of a solution."""
        self._solutions = [x, *self._solutions[: _MOST - 1]]

    def guess(self, multiply: Operator, b: Array) -> ScalarArray | None:
        """Return any guess for a right-hand side, given the operator's present image."""
        if not self._solutions:
            return None
        columns = np.array([*map(multiply, self._solutions), b]).T
        # The triangles of all ranks have the columns' inner products, and none of their squares.
        triangles = np.vstack(self._comm.allgather(np.linalg.qr(columns, mode="r")))
        sizes = np.linalg.norm(triangles[:, :-1], axis=0)
        if not np.isfinite(triangles).all() or not sizes.any():
            return None
        sizes[sizes == 0] = np.inf
        factors = np.linalg.lstsq(triangles[:, :-1] / sizes, triangles[:, -1], rcond=1e-11)[0]
        return np.asarray(self._comm.bcast(factors / sizes) @ np.array(self._solutions))
