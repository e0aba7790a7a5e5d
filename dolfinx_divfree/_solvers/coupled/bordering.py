"""Eliminating a few real unknowns exactly from a preconditioner, by the bordering method.

Let ``l`` be those numbers, and ``x`` all other unknowns, in the system

    [A  C] [x]   [r]
    [R  D] [l] = [s].

With ``P`` the approximate inverse of ``A``, the Schur complement ``S = D - R P C`` is small and
dense. Its set-up applies ``P`` once for each number. A step is then

    l = S^-1 (s - R P r),    x = P r - (P C) l,

which meets the numbers' own equations exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import linalg

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, IntArray, Operator, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.messages import gather


class Step(NamedTuple):
    """A vector of all the unknowns, and its image under the whole operator."""

    x: ScalarArray
    image: ScalarArray


class Bordering:
    """Construction and use are collective.

    Attributes:
        scale: For each owned number, about the change that a unit residual of its equation asks.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        numbers: IntArray,
        size: int,
        multiply: Operator,
        step: Callable[[Array], Step],
    ) -> None:
        """Form the Schur complement, or raise if it is singular.

        Args:
            comm: The ranks.
            numbers: The places of the owned numbers in a vector.
            size: The length of a vector.
            multiply: The whole operator.
            step: Applies ``P`` to a residual, and leaves the numbers at zero.
        """
        self._numbers = numbers
        self._layout = Layout.of(comm, numbers.size)
        # For each number, the vector (-P C, 1) and its image.
        self._columns, self._images = np.zeros((2, self._layout.total, size), dtype=SCALAR)
        for n, (column, image) in enumerate(zip(self._columns, self._images, strict=True)):
            column[numbers] = self._layout.owned == n
            forces = multiply(column)
            response = step(forces)
            column -= response.x
            image[:] = forces - response.image
        schur = np.transpose([self._gathered(image) for image in self._images])

        # The numbers have units of their own, and a null space makes some entries huge.
        sizes = np.where(schur.diagonal() != 0, abs(schur.diagonal()), abs(schur).max(axis=1))
        self._row_sizes = np.where(sizes > 0, sizes, 1)
        scaled = np.nan_to_num(schur / self._row_sizes[:, None])
        balanced, (units, _) = linalg.matrix_balance(scaled, permute=False, separate=True)
        if np.linalg.matrix_rank(balanced, rtol=tolerances.SINGULAR) < len(balanced):
            raise NotApplicableError("the equations of the real unknowns are singular")
        self._inverse = units[:, None] * np.linalg.inv(balanced) / units
        self.scale: FloatArray = 1 / self._row_sizes[self._layout.owned]

    def complete(self, residual: Array, step: Step) -> Step:
        """Return the whole step for a residual, given that of ``P`` alone."""
        numbers = self._inverse @ (self._gathered(residual - step.image) / self._row_sizes)
        return Step(step.x + numbers @ self._columns, step.image + numbers @ self._images)

    def _gathered(self, vector: Array) -> ScalarArray:
        """Return the entries of all ranks' numbers in a vector."""
        return gather(self._layout.comm, vector[self._numbers])
