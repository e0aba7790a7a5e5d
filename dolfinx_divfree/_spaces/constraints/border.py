"""A few multipliers that take free fields out of a problem, as a border of its matrix."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, ScalarArray, digest
from dolfinx_divfree._linalg.matrices import matrix_from_rows, multiply
from dolfinx_divfree._parallel.exchange import Layout, anywhere
from dolfinx_divfree._parallel.numbering import Numbering
from dolfinx_divfree._spaces.bases.selection import selection
from dolfinx_divfree._spaces.constraints.interface import Constraint, Field, Targets


class Border(Constraint):
    """Numbers ``l`` that add the forces ``M l`` to a field's equations, and ask ``M^H W u = 0``.

    It is a factor of a :class:`Product`, which adds those terms. Every method is collective.

    Attributes:
        target: The place of the other field in the product.
        weights: The diagonal of ``W``, on the other field's owned dofs. At first it is 1.
        is_on: Which of the owned numbers act. The others are zero.
    """

    def __init__(
        self,
        target: int,
        layouts: tuple[Layout, Layout],
        columns: Callable[[], sparse.csr_array],
        data: list[Array],
    ) -> None:
        """Describe the border.

        Args:
            target: The place of the other field in the product.
            layouts: Those of that field's dofs, and of the numbers.
            columns: Gives the owned rows of ``M``, always in one pattern. Collective.
            data: The arrays that those depend on, such as the mesh's coordinates.
        """
        self.target, self._layouts, self._columns, self._data = target, layouts, columns, data
        self.weights = np.ones(layouts[0].size)
        numbers = self._numbers = layouts[1]
        self.dim = numbers.total
        self._state: int | None = None
        self.free, self.is_on = np.ones((2, numbers.size), dtype=bool)
        self.follow_data()
        self._numbering, self._basis = (
            Numbering(numbers, numbers.owned[:0]),
            selection(numbers, self.free),
        )

    @property
    def fields(self) -> list[Field]:
        """The numbers alone."""
        return [Field(self._numbering, None, lambda: self._basis, is_border=True)]

    def bind(self, source: Any, **compiler: Any) -> Callable[[], Targets]:
        """Return a function that follows the data, and gives no targets."""

        def targets() -> Targets:
            self.follow_data()
            return self.no_targets()

        return targets

    def follow_data(self) -> None:
        """Build ``M`` again, if what it depends on has changed."""
        if anywhere(
            self._numbers.comm, (state := digest(self.weights, *self._data)) != self._state
        ):
            self._matrix, self._state = matrix_from_rows(*self._layouts, self._columns()), state

    def forces(self, numbers: Array) -> ScalarArray:
        """Return the owned part of ``M l``."""
        return multiply(self._matrix, numbers * self.is_on)

    def residual(self, u: Array, numbers: Array) -> ScalarArray:
        """Return the numbers' own equations, given the other field's dofs."""
        means = multiply(self._matrix, self.weights * u[: self.weights.size], transpose=True)
        return np.where(self.is_on, means, numbers)

    def matrices(self, place: int) -> dict[tuple[int, int], PETSc.Mat]:
        """Return the blocks of those terms, given this field's place. Their pattern is constant."""
        numbers, columns = self._numbers, self._matrix.copy()
        (switches := columns.createVecRight()).array[:] = self.is_on
        columns.diagonalScale(None, switches)
        arrays = 1.0 * ~self.is_on, numbers.owned, np.arange(numbers.size + 1)
        idle = matrix_from_rows(
            numbers, numbers, sparse.csr_array(arrays, (numbers.size, numbers.total))
        )
        rows, weights = columns.copy().hermitianTranspose(), columns.createVecLeft()
        weights.array[:] = self.weights
        rows.diagonalScale(None, weights)
        return {(self.target, place): columns, (place, self.target): rows, (place, place): idle}

    def own_state(self) -> int:
        """Return a hash of which numbers act, and of their data."""
        return hash((digest(self.is_on), self._state))
