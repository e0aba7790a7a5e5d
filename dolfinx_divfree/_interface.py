"""What constraints, methods and problems know of each other.

A *constraint* cuts an affine subspace out of a function space. A *method* solves a linear system
in it. A *problem* combines the two, and never asks what kind of either it has.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from petsc4py import PETSc

from dolfinx import fem

from dolfinx_divfree._algebra.options import Options
from dolfinx_divfree._arrays import Array, BoolArray, ScalarArray
from dolfinx_divfree._bases.basis import Basis
from dolfinx_divfree._data.conditions import Conditions
from dolfinx_divfree._data.values import Data
from dolfinx_divfree._hooks.elements import Dofs
from dolfinx_divfree._hooks.forms import AnyForm


class NotApplicableError(ValueError):
    """The iterative method cannot solve this problem. Raised on every rank.

    Attributes:
        reason: Why not.
    """

    def __init__(self, reason: str) -> None:
        super().__init__(
            f'method="iterative" does not apply: {reason}. Use method="direct" or "auto".'
        )
        self.reason = reason


@dataclass(frozen=True)
class Targets:
    """The right-hand side of a constraint.

    Attributes:
        boundary: The values of the fixed dofs, on the local dofs; zero on the others.
        source: That of the constraint's own equations, in a form that it chooses.
    """

    boundary: ScalarArray
    source: ScalarArray


@dataclass(frozen=True)
class Solution:
    """A field that meets a constraint.

    Attributes:
        u: Its local dofs.
        residual: Gives ``a(u, v) - L(v)`` on the local dofs, which may take work. Collective.
        terms: The size of the terms whose round-off is in the residual, beyond the load's.
    """

    u: ScalarArray
    residual: Callable[[], ScalarArray]
    terms: float = 0.0


class Method(Protocol):
    """A solver that is set up for one bilinear form, with the data that it had at that time."""

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution to a relative error of ``rtol``, or raise. Collective."""

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs. Collective."""


class Budget(Protocol):
    """What an iteration may spend before a factorisation is the better choice. Collective.

    Seconds are those of a cost model, for one core of a nominal machine.
    """

    def spend(self, seconds: float) -> None:
        """Note work that has been done."""

    def allows(self, seconds: float) -> bool:
        """Return whether so much more work is worthwhile."""


class Iteration(Method, Protocol):
    """The iterative method that suits a constraint. Every method is collective."""

    def expected_seconds(self) -> float:
        """Return what a first solve costs if all goes well, in the seconds of a :class:`Budget`."""

    def set_up(self, a: fem.Form, solver: PETSc.KSP, options: Options, budget: Budget) -> None:
        """Take a form's current data, or raise :class:`NotApplicableError`."""


@dataclass(frozen=True)
class Fill:
    """What a factorisation in a subspace costs, for the cost model.

    Attributes:
        width: The unknowns that a cut through the mesh holds for each of its facets.
        seconds: The cost for each unknown of the basis, the reduced matrix and its ordering.
    """

    width: float
    seconds: float


class DroppedFields:
    """Fields that a constraint leaves out only because no form may see them, as a gauge does.

    This base class stands for none. Every method is collective.
    """

    def basis(self) -> PETSc.Mat | None:
        """Return a matrix whose columns span them, if there are any."""
        return None

    def bind_form(
        self, a: AnyForm, u: fem.Function | None = None, **compiler: Any
    ) -> Callable[[], None]:
        """Return a function that refuses a form which does not vanish on them.

        The form is bilinear, or a residual that depends on ``u``.
        """
        return lambda: None

    def check_load(self, load: Callable[[], Array], terms: float) -> None:
        """Refuse a load that does not vanish on them, up to the round-off in ``terms``."""

    def remove(self, u: Array) -> ScalarArray:
        """Return the local dofs ``u`` less their part among these fields, so that it is gauged."""
        return u

    def narrower(self, a: AnyForm, **compiler: Any) -> "Constraint | None":
        """Return a constraint that drops more fields, if the form vanishes on those too."""
        return None


class Constraint(ABC):
    """Boundary conditions and further linear equations on a space. Every method is collective.

    Attributes:
        dofs: The space.
        conditions: The boundary conditions.
        dim: The dimension of the subspace, over all ranks.
        membership: Tells a user what its members must do.
        ignored: Local dofs that are always zero, on which the forms may be undefined.
        dropped: The fields that it leaves out although they meet its equations.
    """

    dofs: Dofs
    conditions: Conditions
    dim: int
    membership: str
    ignored: BoolArray | None = None
    dropped = DroppedFields()

    @cached_property
    def free(self) -> BoolArray:
        """Which local dofs are neither fixed nor ignored."""
        fixed = self.conditions.fixed
        return ~(fixed if self.ignored is None else fixed | self.ignored)

    def boundary_values(self) -> ScalarArray:
        """Return the current values of the fixed dofs, and zero on the other local ones."""
        values = self.conditions.values()
        if self.ignored is not None:
            values[self.ignored] = 0
        return values

    @property
    @abstractmethod
    def basis(self) -> Basis:
        """A basis of the fields that meet the constraint with no data."""

    @abstractmethod
    def bind(self, source: Data | None, **compiler: Any) -> Callable[[], Targets]:
        """Check a source, and return a function that evaluates it and the conditions anew."""

    @abstractmethod
    def lift(self, start: Array, targets: Targets) -> ScalarArray:
        """Return local dofs that meet the constraint, given some that have the boundary values."""

    def shortfall(self, u: Array, targets: Targets) -> Targets:
        """Return the targets that are left for a field that is added to the local dofs ``u``."""
        return Targets(targets.boundary - u * ~self.free, targets.source - self.source_of(u))

    @abstractmethod
    def source_of(self, u: Array) -> ScalarArray:
        """Return the source that local dofs have."""

    @abstractmethod
    def multiplier(self, residual: Array) -> fem.Function:
        """Return the Lagrange multiplier that balances a solution's residual."""

    @abstractmethod
    def imbalance(self, residual: Array) -> ScalarArray:
        """Return a linear form that equals another on the subspace, and is zero if that is."""

    @abstractmethod
    def iteration(self, a: fem.Form) -> Iteration:
        """Return the iterative method that suits a form, or raise :class:`NotApplicableError`."""

    def fill(self, a: fem.Form) -> Fill:
        """Return the cost of factoring a form. Not collective."""
        complex, degree = self.dofs.complex, self.dofs.degree
        width = math.comb(degree + complex.dim - 2, complex.dim - 1)
        return Fill(width, (1.1e-5, 1.7e-5)[complex.dim - 2])

    def require_current_basis(self) -> None:  # noqa: B027
        """Refuse to go on if a change of the mesh has spoilt the basis."""
