"""A first guess for a linear solve, from the solutions of earlier ones.

Let ``x_i`` be earlier solutions, for data ``b_i``. Least squares gives the combination
``sum c_i b_i`` that is nearest to the present data, and the guess is ``sum c_i x_i``. This is the
minimal-residual projection of Fischer, *Projection techniques for iterative solution of Ax = b with
successive right-hand sides*, with the old data in place of the products ``A x_i``. So it costs no
product, and it follows an operator that changes smoothly too. In smooth time steps it is an
extrapolation of high order, whatever their lengths are.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from scipy import linalg

from dolfinx_divfree._arrays import Array, Operator, ScalarArray
from dolfinx_divfree._linalg.norms import euclidean_norm
from dolfinx_divfree._parallel.exchange import anywhere

_MOST_KEPT = 8
"""The solutions that are kept. Each costs two vectors, and the fit grows with their square."""
_LEAST_SINGULAR_VALUE = 1e-11
"""The singular value of the normalised data, below which a combination of them is only their
round-off."""
_USEFUL = 0.3
"""The residual of a guess, over that of zero, below which it is taken."""
_MOST_CANCELLATION = 10
"""The sum of the moduli of some factors, from which their images' round-off would show."""


class SolutionHistory:
    """The last solutions, and the owned values of the data that they are for. All is collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._solutions: list[Array] = []  # The latest comes first.
        self._data: list[Array] = []

    @property
    def last(self) -> Array | None:
        """The latest solution, if there is one. Not collective."""
        return self._solutions[0] if self._solutions else None

    def add(self, solution: Array, data: Array) -> None:
        """Note a solution. Not collective."""
        self._solutions = [solution, *self._solutions[: _MOST_KEPT - 1]]
        self._data = [data, *self._data[: _MOST_KEPT - 1]]

    def predict(self, data: Array, weights: Array | float = 1.0) -> ScalarArray | None:
        """Return the guess for some data, unless those are zero or nothing has been solved.

        The ``weights`` multiply the data in the least-squares fit.
        """
        if not (self._data and anywhere(self._comm, data.any())):
            return None
        # The fit is on differences, so that the same data give the last solution itself.
        last, *earlier = self._data
        differences = [weights * (each - last) for each in earlier]
        fitted = least_squares(self._comm, [weights * last, *differences], weights * (data - last))
        on_earlier = fitted[1:]
        on_last = 1 + fitted[0] - on_earlier.sum()
        return _combination(np.r_[on_last, on_earlier], self._solutions)

    def guess(
        self, multiply: Operator, b: Array, weights: Array | float = 1.0
    ) -> tuple[ScalarArray, ScalarArray] | None:
        """Return any guess for the right-hand side ``b`` of an operator, with its residual.

        Of the combinations of the prediction and of the last solution, it has the least residual.
        """
        predicted = self.predict(b, weights)
        if predicted is None:
            return None
        candidates = [self._solutions[0]]
        if len(self._solutions) > 1:
            candidates.append(predicted)
        images = [multiply(each) for each in candidates]
        factors = least_squares(self._comm, [weights * each for each in images], weights * b)
        guess = _combination(factors, candidates)
        if abs(factors).sum() < _MOST_CANCELLATION:
            return guess, b - _combination(factors, images)
        return guess, b - multiply(guess)

    def useful_guess(
        self, multiply: Operator, b: Array, weights: Array | float
    ) -> tuple[ScalarArray, ScalarArray] | None:
        """Return the same, but only if its weighted residual is well below that of zero."""
        found = self.guess(multiply, b, weights)
        if found is None:
            return None
        left = euclidean_norm(self._comm, weights * found[1])
        return found if left < _USEFUL * euclidean_norm(self._comm, weights * b) else None


def least_squares(
    comm: MPI.Comm,
    columns: Sequence[Array],
    b: Array,
    cutoff: float | None = _LEAST_SINGULAR_VALUE,
) -> ScalarArray:
    """Return the factors on some distributed columns whose sum is nearest to ``b``. Collective.

    This is a tall-and-skinny QR factorisation. The triangles of all ranks have the inner products
    of the columns, without the loss of digits in forming those.

    Args:
        comm: The ranks.
        columns: The owned values of each.
        b: The owned values of the right-hand side.
        cutoff: The least relative singular value that counts; by ``None``, the round-off.
    """
    own = np.array([*columns, b]).T
    if own.size:
        own = linalg.qr(own, overwrite_a=True, mode="raw", check_finite=False)[1]
    triangles = np.vstack(comm.allgather(own))
    if not np.isfinite(triangles).all():
        return np.zeros(len(columns))
    sizes = np.abs(triangles[:, :-1]).max(axis=0, initial=0)
    sizes[sizes == 0] = np.inf
    factors = np.linalg.lstsq(triangles[:, :-1] / sizes, triangles[:, -1], rcond=cutoff)[0]
    return np.asarray(comm.bcast(factors / sizes))


def _combination(factors: Array, vectors: Sequence[Array]) -> ScalarArray:
    return np.asarray(sum(factor * each for factor, each in zip(factors, vectors, strict=True)))
