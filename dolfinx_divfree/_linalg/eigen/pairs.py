"""A pencil as operators on several vectors at once, and the check of its eigenpairs."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import linalg

from dolfinx_divfree._arrays import Array, FloatArray, Operator
from dolfinx_divfree._errors import MethodError
from dolfinx_divfree._linalg.options import Options

TOLERANCE = 1e-10
"""The relative residual at which a pair has converged."""


class WrongPairsError(MethodError):
    """Eigenpairs have failed their check."""


@dataclass(frozen=True)
class RowPencil:
    """The pencil of ``A x = lambda B x``. Each operator maps the owned parts of vectors, by row.

    Attributes:
        comm: The communicator.
        size: The number of owned unknowns.
        A: Applies a Hermitian matrix.
        B: Applies a positive one.
        inverse: Applies the inverse of ``A - shift B``, or of ``B`` if there is no shift.
        shift: The eigenvalues nearest to this are wanted; with ``None``, the largest.
        distance: Gives any other measure, least near the shift, by which they are chosen.
    """

    comm: MPI.Comm
    size: int
    A: Operator
    B: Operator
    inverse: Operator
    shift: float | None = None
    distance: Operator | None = None

    def ranks(self, values: FloatArray) -> FloatArray:
        """Return a number for each eigenvalue, which is smallest for the most wanted."""
        if self.shift is None:
            return -values
        return self.distance(values) if self.distance else np.abs(values - self.shift)

    def products(self, left: Array, right: Array) -> Array:
        """Return the inner product of each row of ``left`` with each of ``right``. Collective."""
        return np.asarray(self.comm.allreduce(left.conj() @ right.T))

    def best_pairs(self, rows: Array) -> tuple[FloatArray, Array]:
        """Return the Ritz pairs in the span of some rows, ascending. Collective."""
        small = [self.products(rows, times(rows)) for times in (self.A, self.B)]
        values, factors = self.comm.bcast(linalg.eigh(*small))
        return values, factors.T @ rows

    def require_pairs(self, values: FloatArray, vectors: Array, options: Options) -> None:
        """Raise unless the rows of ``vectors`` are orthonormal eigenvectors. Collective.

        A residual is measured by the change that it causes in a step of inverse iteration, which
        does not depend on how well the matrices are conditioned.

        Args:
            values: The eigenvalues.
            vectors: Their vectors.
            options: The search's. The check leaves room for round-off beside their tolerance.
        """
        masses = self.B(vectors)
        overlap = np.abs(self.products(vectors, masses) - np.eye(len(values))).max()
        residuals = self.A(vectors) - values[:, None] * masses
        within = self.products(vectors, residuals)
        changes = self.inverse(residuals - within.T @ masses)
        changes -= self.products(masses, changes).T @ vectors
        error = np.sqrt(np.abs(self.products(changes, self.B(changes)).diagonal()).max())
        # The matrices are of size 1, so round-off alone moves an eigenvalue by some 1e-16.
        scale = max(np.abs(values).max(), abs(self.shift or 0.0), 1e-8)
        error = max(error / scale if self.shift is None else error, np.abs(within).max() / scale)
        if not max(overlap, error) <= np.clip(
            1e3 * options.number("eps_tol", TOLERANCE), 1e-5, 0.1
        ):
            cure = (
                "The matrices are too ill-conditioned for double precision. Check that the data "
                "are in the mesh's units, and use less extreme cells or contrasts. If the basis is "
                'a tree or curl one, take basis="local".'
            )
            if given := options.for_eigensolver():
                cure = f"Leave out the options {', '.join(given)}."
            raise WrongPairsError(
                f"The eigensolver's pairs are wrong: their relative residual is {error:.1e}, and "
                f"they miss orthogonality by {overlap:.1e}. {cure}"
            )
