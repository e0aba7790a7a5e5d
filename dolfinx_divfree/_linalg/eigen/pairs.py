"""A generalised Hermitian eigenproblem as a set of operators, and the check of its eigenpairs.

The problem is ``A x = lambda B x``, with ``A`` Hermitian and ``B`` positive definite. The pair of
matrices is called a *pencil*. Every eigensolver in this folder takes a :class:`RowPencil`, which
knows the matrices only through their products. A set of vectors is an array of shape
``(vectors, owned unknowns)``, so that one pass through a factorisation can serve all of them.
"""

from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import linalg

from dolfinx_divfree._arrays import Array, FloatArray, Operator
from dolfinx_divfree._errors import MethodError
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.messages import allreduce, broadcast

TOLERANCE = 1e-10
"""The relative residual at which a pair has converged, unless the option ``eps_tol`` sets one."""

_CHECK_MARGIN = 1e3
"""The factor by which the final check is looser than the solver's tolerance, for round-off."""
_TIGHTEST_CHECK = 1e-5
_LOOSEST_CHECK = 0.1
"""The two bounds on that check's tolerance. It is meant to catch wrong pairs, not inexact ones."""
_LEAST_SCALE = 1e-8
"""The least eigenvalue to which errors are related. Callers scale the matrices to a size of 1, so
round-off alone moves an eigenvalue by some 1e-16, and one that is zero has no relative accuracy."""


class WrongPairsError(MethodError):
    """Computed eigenpairs have too large a residual, or are not orthonormal."""


class Pairs(NamedTuple):
    """Eigenvalues in ascending order, their vectors by row, and those vectors' relative error."""

    values: FloatArray
    vectors: Array
    error: float


@dataclass(frozen=True)
class RowPencil:
    """The problem ``A x = lambda B x``, and which of its eigenvalues are wanted.

    Each of the three operators is collective. It takes and returns an array with a row for each
    vector and a column for each owned unknown.

    Attributes:
        comm: The communicator.
        size: The number of owned unknowns.
        A: Applies a Hermitian matrix.
        B: Applies a Hermitian, positive definite matrix.
        inverse: Applies the inverse of ``A - shift B``, or of ``B`` if there is no shift.
        shift: The eigenvalues nearest to this are wanted. With ``None``, the largest are.
        distance: Maps eigenvalues to the measure by which they count as near, in place of
            ``|lambda - shift|``. It must be least close to the shift.
        tolerance: The relative residual at which Lanczos's method stops, unless ``eps_tol`` is set.
    """

    comm: MPI.Comm
    size: int
    A: Operator
    B: Operator
    inverse: Operator
    shift: float | None = None
    distance: Operator | None = None
    tolerance: float = TOLERANCE

    def sort_keys(self, values: FloatArray) -> FloatArray:
        """Return a number for each eigenvalue, which is smallest for the most wanted."""
        if self.shift is None:
            return -values
        if self.distance:
            return self.distance(values)
        return np.abs(values - self.shift)

    def products(self, left: Array, right: Array) -> Array:
        """Return the Euclidean inner product of each row of ``left`` with each row of ``right``.

        Collective. The rows of ``left`` are conjugated.
        """
        return np.asarray(allreduce(self.comm, left.conj() @ right.T))

    def rayleigh_ritz(self, rows: Array) -> tuple[FloatArray, Array]:
        """Return the Ritz values in the span of some vectors, ascending, and the Ritz vectors.

        Collective. The Ritz vectors are ``B``-orthonormal, and come by row.
        """
        projected_A = self.products(rows, self.A(rows))
        projected_B = self.products(rows, self.B(rows))
        # The broadcast makes all ranks agree on the signs, and on the basis of an eigenspace.
        values, coefficients = broadcast(self.comm, linalg.eigh(projected_A, projected_B))
        return values, coefficients.T @ rows

    def require_eigenpairs(self, values: FloatArray, vectors: Array, options: Options) -> float:
        """Check that the rows of ``vectors`` are ``B``-orthonormal eigenvectors. Collective.

        Args:
            values: The eigenvalues.
            vectors: Their vectors, by row.
            options: Those that the eigensolver had, for its tolerance and for the message.

        Returns:
            Their largest relative residual.

        Raises:
            WrongPairsError: If they are not.
        """
        B_vectors = self.B(vectors)
        gram = self.products(vectors, B_vectors)
        orthogonality_error = np.abs(gram - np.eye(len(values))).max()
        error = self._relative_residual(values, vectors, B_vectors)
        tolerance = np.clip(
            _CHECK_MARGIN * options.number("eps_tol", self.tolerance),
            _TIGHTEST_CHECK,
            _LOOSEST_CHECK,
        )
        if max(orthogonality_error, error) <= tolerance:
            return error

        user_options = options.for_eigensolver()
        if user_options:
            cure = f"Leave out the options {', '.join(user_options)}."
        else:
            cure = (
                "The matrices are too ill-conditioned for double precision. Check that the data "
                "are in the mesh's units, and use less extreme cells or contrasts. If the basis is "
                'a tree or curl one, take basis="local".'
            )
        raise WrongPairsError(
            f"The eigensolver's pairs are wrong: their relative residual is {error:.1e}, and "
            f"they miss orthogonality by {orthogonality_error:.1e}. {cure}"
        )

    def _relative_residual(self, values: FloatArray, vectors: Array, B_vectors: Array) -> float:
        """Return the largest relative size of a residual ``A x - lambda B x``. Collective.

        Its components along the vectors are compared with the eigenvalues. The rest is measured by
        the correction that it causes in a step of inverse iteration, in the norm of ``B``. That
        does not depend on how well the matrices are conditioned.
        """
        residuals = self.A(vectors) - values[:, None] * B_vectors
        in_span = self.products(vectors, residuals)
        corrections = self.inverse(residuals - in_span.T @ B_vectors)
        corrections -= self.products(B_vectors, corrections).T @ vectors
        squared_norms = self.products(corrections, self.B(corrections)).diagonal()
        correction = np.sqrt(np.abs(squared_norms).max())

        scale = max(np.abs(values).max(), abs(self.shift or 0.0), _LEAST_SCALE)
        if self.shift is None:
            # The inverse is then that of B, which leaves the unit of an eigenvalue in the result.
            correction = correction / scale
        return float(max(correction, np.abs(in_span).max() / scale))
