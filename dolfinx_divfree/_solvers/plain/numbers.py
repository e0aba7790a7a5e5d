"""The block of a few numbers: a real space, or the multipliers of a border.

Each number is coupled to a whole field, and may have a zero on the diagonal. So such a block has no
operator and no inverse of its own. All its terms are couplings, and ``coupled/bordering.py``
eliminates it exactly from the preconditioner.
"""

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._solvers.field_block import FieldBlock
from dolfinx_divfree._solvers.interface import SolverContext
from dolfinx_divfree._spaces.constraints.interface import Field


def holds_numbers(field: Field) -> bool:
    """Return whether a field is of this kind."""
    return field.space is None or field.is_real


class NumbersBlock(FieldBlock):
    """A user's real unknowns have their errors judged, and multipliers do not.

    Attributes:
        free: Which owned numbers no condition fixes.
    """

    def __init__(self, context: SolverContext) -> None:
        super().__init__(context)
        self.free = context.constraint.free[: self.size]
        self.set_diagonal(np.ones(self.size))
        self._judged_fields = 1 if context.constraint.fields[0].is_real else 0

    def update(self, keep: bool) -> None:
        """Do nothing."""

    def apply(self, u: Array) -> ScalarArray:
        """Return zeros."""
        return 0 * u

    def precondition(self, residual: Array) -> ScalarArray:
        """Return zeros."""
        return 0 * residual

    def norms(self, x: Array) -> FloatArray:
        """Return the Euclidean norm twice."""
        return self._diagonal_norms(x)
