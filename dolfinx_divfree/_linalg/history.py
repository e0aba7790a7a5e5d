"""A first guess from the solutions of earlier solves, whose operator may have been another."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from scipy import linalg

from dolfinx_divfree._arrays import Array, Operator, ScalarArray
from dolfinx_divfree._parallel.exchange import anywhere

_MOST = 8
"""The solutions that are kept."""


class History:
    """The owned values of the last solutions, and of the data that they are for. Collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._solutions: list[Array] = []
        self._data: list[Array] = []

    def add(self, solution: Array, data: Array) -> None:
        """Note a solution."""
        self._solutions = [solution, *self._solutions[: _MOST - 1]]
        self._data = [data, *self._data[: _MOST - 1]]

    def predict(self, data: Array, weights: Array | float = 1.0) -> ScalarArray | None:
        """Return any combination of the solutions whose data come nearest to some, with weights.

        In smooth time steps that is an extrapolation of high order, whatever their lengths are.
        """
        if not (self._data and anywhere(self._comm, data.any())):
            return None
        # Where the data have not changed, this gives the last solution itself.
        last, *earlier = self._data
        changes = [weights * (each - last) for each in (*earlier, data)]
        factors = self._fitted([weights * last, *changes])
        return _combined(np.r_[1 + factors[0] - factors[1:].sum(), factors[1:]], self._solutions)

    def guess(
        self, multiply: Operator, b: Array, weights: Array | float = 1.0
    ) -> tuple[ScalarArray, ScalarArray] | None:
        """Return any guess for a right-hand side under the present operator, with its residual.

        It is the best combination of the prediction and of the last solution.
        """
        if (predicted := self.predict(b, weights)) is None:
            return None
        candidates = [self._solutions[0], predicted][: len(self._solutions)]
        images = [multiply(each) for each in candidates]
        factors = self._fitted([weights * each for each in (*images, b)])
        guess = _combined(factors, candidates)
        # The two may nearly cancel, and then their images' round-off would show.
        return guess, b - (
            _combined(factors, images) if abs(factors).sum() < 10 else multiply(guess)
        )

    def _fitted(self, columns: list[Array]) -> ScalarArray:
        """Return the factors on all columns but the last that come nearest to that one."""
        own = np.array(columns).T
        own = (
            linalg.qr(own, overwrite_a=True, mode="raw", check_finite=False)[1] if own.size else own
        )
        # The triangles of all ranks have the columns' inner products, without their squares.
        triangles = np.vstack(self._comm.allgather(own))
        if not np.isfinite(triangles).all():
            return np.zeros(len(columns) - 1)
        sizes = np.abs(triangles[:, :-1]).max(axis=0, initial=0)
        sizes[sizes == 0] = np.inf
        factors = np.linalg.lstsq(triangles[:, :-1] / sizes, triangles[:, -1], rcond=1e-11)[0]
        return np.asarray(self._comm.bcast(factors / sizes))


def _combined(factors: Array, vectors: Sequence[Array]) -> ScalarArray:
    return np.asarray(sum(factor * each for factor, each in zip(factors, vectors, strict=True)))
