"""What every iteration offers: an operator, an approximate inverse, and a solve that joins them."""

from dataclasses import dataclass
from typing import Protocol

from dolfinx import fem

from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._linalg.krylov import Krylov
from dolfinx_divfree._linalg.stopping import Budget
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets


@dataclass(frozen=True)
class Means:
    """What an iteration works with: the problem's KSP, and the budget for its steps."""

    krylov: Krylov
    budget: Budget


class Solver(Protocol):
    """An iterative method under one constraint. Every method is collective.

    Arrays hold the constraint's local dofs. The approximate inverse is built when first needed.

    Attributes:
        has_bound: Whether its error is proven, and not estimated.
        is_stale: Whether its estimate leans on an approximate inverse of earlier data.
    """

    has_bound: bool
    is_stale: bool

    def expected_seconds(self) -> float:
        """Return what a first solve costs if all goes well, in the seconds of a :class:`Budget`."""

    def update(self, a: fem.Form, keep: bool = False) -> None:
        """Make a form's current data the operator, or raise :class:`NotApplicableError`.

        With ``keep``, the approximate inverse of the earlier data stays, if it still fits.
        """

    def apply(self, u: Array) -> ScalarArray:
        """Return the operator's image ``a(u, v)``."""

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution to a relative error of ``rtol``, as the driver judges, or raise."""


class Iteration(Solver, Protocol):
    """The iterative method of one subspace, which can also precondition another."""

    def approximate(self, load: Array, fall: float) -> ScalarArray:
        """Return the approximate inverse's image of a load: a member of the subspace.

        The iteration runs until its own residual has fallen by a factor, and nothing judges the
        result. So this serves as the preconditioner of a flexible method, whose driver does.
        """
