"""A first guess for CG from the solutions for earlier right-hand sides."""

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import Array, Operator, ScalarArray

_MOST = 12
"""The most vectors that are kept. Then all but the last few solutions are forgotten."""
_KEPT = 6


class Guesses:
    """The Galerkin solution in the span of the last solutions. Every method is collective.

    This is Fischer's projection. In smooth time steps it soon leaves CG little to do. PETSc's
    ``KSPGuess`` would also replace the start of a run that goes on with another preconditioner.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._basis: list[ScalarArray] = []  # Orthonormal in the matrix.
        self._solutions: list[Array] = []  # In that basis.
        self._last: ScalarArray | None = None
        self._is_new = False

    def follow_matrix(self) -> None:
        """Keep the last solution alone, for another matrix."""
        self._basis, self._solutions, self._is_new = [], [], self._last is not None

    def add(self, x: Array) -> None:
        """Note a solution. It costs nothing until a guess is asked for."""
        self._last, self._is_new = x, True

    def guess(self, multiply: Operator, b: Array) -> ScalarArray | None:
        """Return a guess that leaves less than half of the right-hand side, if there is one."""
        if self._last is None or self._comm.allreduce(self._last.size != b.size):
            return None
        if self._is_new:
            self._extend(self._last, multiply)
            self._is_new = False
        x = self._combined(self._products(b), b)
        rest = b - multiply(x)
        left, whole = self._comm.allreduce(np.array([np.vdot(rest, rest), np.vdot(b, b)]).real)
        return x if left < whole / 4 else None

    def _extend(self, x: Array, multiply: Operator) -> None:
        if len(self._basis) == _MOST:
            kept = [np.pad(each, (0, _MOST - each.size)) for each in self._solutions[-_KEPT:]]
            axes, factors = np.linalg.qr(np.transpose(kept))
            self._basis = [self._combined(axis, x) for axis in axes.T]
            self._solutions = list(factors.T)
        factors = self._products(multiply(x))
        rest = x - self._combined(factors, x)
        # A second pass, since the rest may be a millionth of the solution.
        image = multiply(rest)
        again = self._products(image)
        energy = self._comm.allreduce(np.vdot(rest, image).real)
        size = (energy - np.vdot(again, again).real).clip(0) ** 0.5
        if size > max(0.1 * abs(energy) ** 0.5, 1e-13 * np.linalg.norm(factors)):
            self._basis.append((rest - self._combined(again, x)) / size)
            self._solutions = [*self._solutions[1 - _KEPT :], np.r_[factors + again, size]]

    def _products(self, image: Array) -> Array:
        return np.asarray(self._comm.allreduce(np.array([np.vdot(q, image) for q in self._basis])))

    def _combined(self, factors: Array, like: Array) -> ScalarArray:
        total = np.zeros_like(like)
        for factor, q in zip(factors, self._basis, strict=True):
            total += factor * q
        return total
