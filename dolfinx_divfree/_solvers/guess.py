"""A first guess for a linear solve, from the solutions of earlier ones.

Let ``x_i`` be earlier solutions, for data ``b_i``. A fit gives the combination ``sum c_i b_i`` that
is nearest to the present data, and the guess is ``sum c_i x_i``. This is the projection of Fischer,
*Projection techniques for iterative solution of Ax = b with successive right-hand sides*, with the
old data in place of the products ``A x_i``. So it costs no product, and it follows an operator that
changes smoothly too. In smooth time steps it is an extrapolation of high order, whatever their
lengths are.

The fit is by least squares. For a Hermitian and definite operator it is Galerkin's, which gives the
least error in energy, as CG does.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from scipy import linalg

from dolfinx_divfree._arrays import SCALAR, Array, Operator, ScalarArray
from dolfinx_divfree._linalg.norms import euclidean_norm, inverse_root
from dolfinx_divfree._parallel.messages import allreduce, anywhere, broadcast

_LEAST_SINGULAR_VALUE = 1e-11
"""The singular value of the normalised data, below which a combination of them is only their
round-off."""
_LEAST_ENERGY = 1e-14
"""The same for Galerkin's matrix, whose entries are products and so have lost more digits."""
_USEFUL = 0.3
"""The residual of a guess, over that of zero, below which it is taken."""
_MOST_CANCELLATION = 10
"""The sum of the moduli of some factors, from which their images' round-off would show."""


class SolutionHistory:
    """The last solutions, and the owned values of the data that they are for. All is collective.

    A table has the latest in its first row, and in the others the changes from one solve to the
    next. They span what the solutions do, and a fit to them loses fewer digits.
    """

    _rows = 8
    """The solutions that are kept. Each costs two vectors, and the fit grows with their square."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._count = 0

    @property
    def last(self) -> Array | None:
        """The latest solution, if there is one. The next :meth:`add` changes it. Not collective."""
        return self._solutions[0] if self._count else None

    def add(self, solution: Array, data: Array) -> None:
        """Note a solution."""
        if not self._count:
            self._solutions = self._new_table(solution)
        self._put(self._solutions, solution)
        self._add_data(data)
        self._count += 1

    def predict(self, data: Array, weights: Array | float = 1.0) -> ScalarArray | None:
        """Return the guess for some data, unless those are zero or nothing has been solved.

        The ``weights`` multiply the data in a least-squares fit.
        """
        if not (self._count and anywhere(self._comm, data.any())):
            return None
        solutions = self._solutions[: self._count]
        return np.asarray(solutions[0] + self._fit_change(data, weights) @ solutions)

    def guess(
        self, multiply: Operator, b: Array, weights: Array | float = 1.0
    ) -> tuple[ScalarArray, ScalarArray] | None:
        """Return any guess for the right-hand side ``b`` of an operator, with its residual.

        It is the best combination of the prediction and of the last solution, for that operator.
        """
        predicted = self.predict(b, weights)
        if predicted is None:
            return None
        last = self._solutions[0]
        candidates = np.array([last, predicted - last][: self._count])
        images = np.array([multiply(each) for each in candidates])
        factors = self._fit(candidates, images, b, weights)
        guess = factors @ candidates
        if abs(factors).sum() < _MOST_CANCELLATION:
            return guess, b - factors @ images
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

    def _new_table(self, first: Array) -> ScalarArray:
        return np.empty((self._rows, first.size), dtype=SCALAR)  # Unwritten rows take no memory.

    @property
    def _oldest_row(self) -> int:
        """The row that the next change overwrites."""
        return 1 + (self._count - 1) % (self._rows - 1)

    def _put(self, table: Array, latest: Array) -> None:
        if self._count:
            np.subtract(latest, table[0], out=table[self._oldest_row])
        table[0] = latest

    def _add_data(self, data: Array) -> None:
        if not self._count:
            self._data = self._new_table(data)
        self._put(self._data, data)

    def _fit_change(self, data: Array, weights: Array | float) -> ScalarArray:
        """Return the factors on the rows for the data's change since the last solve."""
        rows = slice(self._count)
        return self._fit(self._solutions[rows], self._data[rows], data - self._data[0], weights)

    def _fit(self, vectors: Array, images: Array, b: Array, weights: Array | float) -> ScalarArray:
        """Return the factors on some vectors, given by row, whose images come nearest to ``b``."""
        return least_squares(self._comm, weights * images, weights * b)


class GalerkinHistory(SolutionHistory):
    """The history for a Hermitian and definite operator. The data must be the solutions' images.

    In place of those it keeps the operator's small matrix on the rows, which halves the memory.
    """

    _rows = 12

    def _add_data(self, data: Array) -> None:
        if not self._count:
            self._energies = np.zeros((self._rows, self._rows), dtype=SCALAR)
        changed = {0: data}
        if self._count:
            changed[self._oldest_row] = data - self._last_data
        for row, image in changed.items():
            column = self._products(self._solutions[: self._count + 1], image)
            self._energies[: column.size, row] = column
            self._energies[row, : column.size] = column.conj()
        self._last_data: Array = data

    def _fit_change(self, data: Array, weights: Array | float) -> ScalarArray:
        rows = slice(self._count)
        loads = self._products(self._solutions[rows], data - self._last_data)
        return self._solved(self._energies[rows, rows], loads)

    def _fit(self, vectors: Array, images: Array, b: Array, weights: Array | float) -> ScalarArray:
        return self._solved(self._products(vectors, images.T), self._products(vectors, b))

    def _products(self, vectors: Array, images: Array) -> ScalarArray:
        return np.asarray(allreduce(self._comm, vectors @ images.conj())).conj()

    def _solved(self, energies: Array, loads: Array) -> ScalarArray:
        if not np.isfinite(np.c_[energies, loads]).all():
            return np.zeros(len(loads))
        scale = inverse_root(energies.diagonal())
        factors = np.linalg.lstsq(scale[:, None] * energies * scale, scale * loads, _LEAST_ENERGY)[
            0
        ]
        return np.asarray(broadcast(self._comm, scale * factors))


def least_squares(
    comm: MPI.Comm,
    columns: Sequence[Array] | Array,
    b: Array,
    cutoff: float | None = _LEAST_SINGULAR_VALUE,
) -> ScalarArray:
    """Return the factors on some distributed columns whose sum is nearest to ``b``. Collective.

    This is a tall-and-skinny QR factorisation. Its triangle has the inner products
    of the columns, without the loss of digits in forming those.

    Args:
        comm: The ranks.
        columns: The owned values of each.
        b: The owned values of the right-hand side.
        cutoff: The least relative singular value that counts; by ``None``, the round-off.
    """
    own = _triangle(np.array([*columns, b]).T)
    triangle = allreduce(comm, own, lambda upper, lower: _triangle(np.vstack([upper, lower])))
    if not np.isfinite(triangle).all():
        return np.zeros(len(columns))
    sizes = np.abs(triangle[:, :-1]).max(axis=0, initial=0)
    sizes[sizes == 0] = np.inf
    factors = np.linalg.lstsq(triangle[:, :-1] / sizes, triangle[:, -1], rcond=cutoff)[0]
    return np.asarray(broadcast(comm, factors / sizes))


def _triangle(rows: Array) -> Array:
    """Return the triangular factor of a matrix's QR factorisation. The matrix is overwritten."""
    if not rows.size:
        return rows
    return np.asarray(linalg.qr(rows, overwrite_a=True, mode="raw", check_finite=False)[1])
