"""A viscous form as a condensed saddle point."""

from collections.abc import Callable
from functools import cached_property

from petsc4py import PETSc

from dolfinx import fem

from dolfinx_divfree._solvers.viscous.condensation import Condensation
from dolfinx_divfree._solvers.viscous.saddle import SaddlePoint


class CondensedForm:
    """Its structures are built when they are first needed. Every method is collective.

    Attributes:
        sign: The factor of modulus 1 that the saddle point has on the form.
    """

    def __init__(self, condense: Callable[[], Condensation]) -> None:
        self._condense = condense

    def update(self, a: fem.Form, keep: bool = False) -> None:
        """Take the form's current data into the operator; to ``keep`` a preconditioner, or not."""
        self.condensation.update(a)
        self.sign: complex = self.condensation.matrix.sign
        with PETSc.Log.Event("DivFreeSetUp"):
            self.system.update(keep)

    @cached_property
    def condensation(self) -> Condensation:
        """The condensed unknowns."""
        with PETSc.Log.Event("DivFreeSetUp"):
            return self._condense()

    @cached_property
    def system(self) -> SaddlePoint:
        """The saddle point on them."""
        return SaddlePoint(self.condensation)
