"""A few Lagrange multipliers that take a null space out of a problem, as a border of its matrix.

Let the columns of ``M`` be the forces of some fields on one unknown ``u``, and ``W`` a diagonal
matrix. With multipliers ``l``, the bordered system is

    [A      M] [u]   [f]
    [M^H W  0] [l] = [0].

So ``u`` is orthogonal to the null space, and ``l`` takes up the part of ``f`` that has no solution.
Borders hold rigid motions, and the mean pressures of closed pieces.
"""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, ScalarArray, digest
from dolfinx_divfree._linalg.matrices import matrix_from_rows, multiply
from dolfinx_divfree._parallel.changes import ChangeDetector
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.numbering import Numbering
from dolfinx_divfree._spaces.bases.selection import selection
from dolfinx_divfree._spaces.constraints.interface import Constraint, Field, Targets


class Border(Constraint):
    """The multipliers, as a factor of a product, which adds their terms. All is collective.

    Attributes:
        target: The place of ``u`` among the product's fields.
        weights: The diagonal of ``W``, on the owned dofs of ``u``. At first it is 1.
        is_on: Which of the owned multipliers act. Each other one has the equation ``l = 0``.
    """

    def __init__(
        self,
        target: int,
        dofs: Layout,
        multipliers: Layout,
        columns: Callable[[], sparse.csr_array],
        data: list[Array],
    ) -> None:
        """Describe the border.

        Args:
            target: The place of ``u`` among the product's fields.
            dofs: The layout of its dofs.
            multipliers: The layout of the multipliers.
            columns: Gives the owned rows of ``M``, always in one pattern. Collective.
            data: The arrays that those depend on, such as the mesh's coordinates.
        """
        self.target = target
        self.weights = np.ones(dofs.size)
        self.is_on = np.ones(multipliers.size, dtype=bool)
        self.free = np.ones(multipliers.size, dtype=bool)
        self.dim = multipliers.total
        self._dofs = dofs
        self._multipliers = multipliers
        self._columns = columns
        self._data = data
        self._changes = ChangeDetector(dofs.comm)
        self.update()
        self._numbering = Numbering(multipliers, multipliers.owned[:0])
        self._basis = selection(multipliers, self.free)

    @property
    def fields(self) -> list[Field]:
        """The multipliers alone."""
        return [Field(self._numbering, None, lambda: self._basis)]

    def bind(self, source: Any, **compiler: Any) -> Callable[[], Targets]:
        """Return a function that takes the current data, and gives no targets."""

        def targets() -> Targets:
            self.update()
            return self.no_targets()

        return targets

    def update(self) -> None:
        """Build ``M`` again, if what it depends on has changed."""
        state = digest(self.weights, *self._data)
        if self._changes.has_changed(state):
            self._matrix = matrix_from_rows(self._dofs, self._multipliers, self._columns())
            self._state = state
            self._changes.confirm()

    def state(self) -> int:
        """Return a hash of which multipliers act, and of their data. Not collective."""
        return hash((digest(self.is_on), self._state))

    def forces(self, multipliers: Array) -> ScalarArray:
        """Return the owned part of ``M l``."""
        return multiply(self._matrix, multipliers * self.is_on)

    def residual(self, u: Array, multipliers: Array) -> ScalarArray:
        """Return the multipliers' own equations: ``M^H W u`` for those that act, and else ``l``."""
        weighted = self.weights * u[: self.weights.size]
        return np.where(self.is_on, multiply(self._matrix, weighted, transpose=True), multipliers)

    def matrices(self, place: int) -> dict[tuple[int, int], PETSc.Mat]:
        """Return the border's three blocks, given its own place. Their pattern is constant."""
        columns = self._matrix.copy()
        switches, weights = columns.createVecs()
        switches.array[:] = self.is_on
        columns.diagonalScale(None, switches)

        rows = columns.copy().hermitianTranspose()
        weights.array[:] = self.weights
        rows.diagonalScale(None, weights)

        layout = self._multipliers
        diagonal = 1.0 * ~self.is_on, layout.owned, np.arange(layout.size + 1)
        idle = sparse.csr_array(diagonal, (layout.size, layout.total))
        corner = matrix_from_rows(layout, layout, idle)
        return {(self.target, place): columns, (place, self.target): rows, (place, place): corner}
