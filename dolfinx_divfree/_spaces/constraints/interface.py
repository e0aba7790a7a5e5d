"""What solvers and problems know of a constraint.

A *constraint* cuts an affine subspace out of one function space or several. A *method* solves a
linear system in it. A *problem* combines the two, and never asks what kind of either it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, Operator, ScalarArray
from dolfinx_divfree._fem.data.conditions import Conditions
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.forms import AnyForm
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._parallel.numbering import Numbering
from dolfinx_divfree._parallel.stacks import Stack
from dolfinx_divfree._spaces.bases.basis import Basis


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
        terms: The size of the terms whose round-off is in the residual, beyond the load's, in
            each block.
        is_noisy: Whether the load's round-off may have a share in it that matters.
    """

    u: ScalarArray
    residual: Callable[[], ScalarArray]
    terms: FloatArray | float = 0.0
    is_noisy: bool = False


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

    def sample(self) -> ScalarArray | None:
        """Return the local dofs of a random one, if there are any."""
        return None

    def remove(self, u: Array) -> ScalarArray:
        """Return the local dofs ``u`` less their part among these fields, so that it is gauged."""
        return u

    def narrower(self, a: AnyForm, **compiler: Any) -> "SpaceConstraint | None":
        """Return a constraint that drops more fields, if the form vanishes on those too."""
        return None


@dataclass(frozen=True)
class Field:
    """One block of the unknowns.

    Attributes:
        numbering: That of its dofs.
        space: The space that a user's forms have for it; none if it is the constraint's own.
        basis: Gives the basis in which the direct method takes it. Collective.
        ignored: Local dofs that are always zero, on which the forms may be undefined.
        dropped: What the basis leaves out although it meets the constraint.
        is_border: Whether it holds multipliers, whose own block only keeps the idle ones at zero.
        conducting: Local dofs in conductors, whose curl-free part the mass term alone determines.
    """

    numbering: Numbering
    space: Space | None
    basis: Callable[[], Basis]
    ignored: BoolArray | None = None
    dropped: DroppedFields = field(default_factory=DroppedFields)
    is_border: bool = False
    conducting: BoolArray | None = None


@dataclass(frozen=True)
class OwnTerms:
    """The equations that a constraint adds to a form's, where its bases do not meet them.

    Attributes:
        matrices: What is factored, by row and column among the fields.
        apply: The operator on the local dofs. It differs from those by little. Collective.
    """

    matrices: dict[tuple[int, int], PETSc.Mat]
    apply: Operator


class Constraint(ABC):
    """Linear equations on some fields, whose dofs are stacked. Every method is collective.

    Attributes:
        dim: The number of columns in the fields' bases, over all ranks.
        free: Which local dofs are neither fixed nor ignored.
        is_solenoidal: Whether its subspace is that of the divergence-free fields.
    """

    dim: int
    free: BoolArray
    is_solenoidal = False

    @property
    @abstractmethod
    def fields(self) -> list[Field]:
        """The blocks of the unknowns. Not collective."""

    @cached_property
    def stack(self) -> Stack:
        """The numbering of all their dofs."""
        return Stack([each.numbering for each in self.fields])

    @abstractmethod
    def bind(self, source: Any, **compiler: Any) -> Callable[[], Targets]:
        """Check a source, and return a function that evaluates it and the conditions anew."""

    def confine(self, u: Array) -> ScalarArray:
        """Project local dofs onto those that meet the boundary conditions with no data."""
        return u * self.free

    def confine_load(self, load: Array) -> ScalarArray:
        """Apply the transpose of :meth:`confine`, which takes the walls' forces out of a load."""
        return load * self.free

    def lift(self, start: Array, targets: Targets) -> ScalarArray:
        """Return local dofs that meet the constraint, given some that have the boundary values."""
        return start

    def shortfall(self, u: Array, targets: Targets) -> Targets:
        """Return the targets that are left for a field that is added to the local dofs ``u``."""
        held = u - self.confine(u)
        return Targets(targets.boundary - held, targets.source - self.source_of(u))

    def source_of(self, u: Array) -> ScalarArray:
        """Return the source that local dofs have."""
        return np.empty(0)

    @property
    def factors(self) -> Sequence["Constraint"]:
        """The constraint of each unknown. Not collective."""
        return [self]

    @property
    def firsts(self) -> list[int]:
        """The place among :attr:`fields` of each factor's first. Not collective."""
        return first_fields(self.factors)

    def split(self, targets: Targets) -> list[Targets]:
        """Return the targets of each of :attr:`factors`. Not collective."""
        return [targets]

    def mixed(self) -> "Mixed | None":
        """Return a constraint on a divergence as the mixed form has it."""
        return None

    def slips(self, is_viscous: bool) -> bool:
        """Return whether a fluid slides on walls, given whether its form couples the cells."""
        return False

    @property
    def slipping(self) -> BoolArray:
        """Which local dofs of the first field are on walls that hold the normal velocity alone."""
        return np.zeros(self.fields[0].numbering.size, dtype=bool)

    def no_targets(self) -> Targets:
        """Return the targets of the subspace itself: no boundary values and no source."""
        zero = np.zeros(self.free.size, dtype=SCALAR)
        return Targets(zero, self.source_of(zero))

    def multiplier(
        self, solution: Solution, targets: Targets, block: int | None = None
    ) -> fem.Function:
        """Return a solution's Lagrange multiplier; of a product, that of one of its factors."""
        raise TypeError("A plain space has no pressure. Only a DivFreeSpace gives one.")

    def imbalance(self, residual: Array) -> ScalarArray:
        """Return a linear form that equals another on the subspace, and is zero if that is."""
        return self.confine_load(residual)

    def follow_data(self) -> None:
        """Evaluate anew any coefficient of the constraint's own equations, such as a storage."""
        return

    def own_terms(self, diagonal: FloatArray) -> OwnTerms | None:
        """Return the blocks that the constraint adds: for storage, gradient, divergence and mass.

        ``diagonal`` is ``abs(diag(A))`` on the owned dofs.
        """
        return None

    def own_load(self, targets: Targets) -> ScalarArray | float:
        """Return the right-hand side of the constraint's own equations, on the local dofs."""
        return 0.0

    def own_forces(self, u: Array) -> ScalarArray | float:
        """Return the forces of the constraint's own fields on the user's: ``-(p, div v)``."""
        return 0.0

    def own_state(self) -> int:
        """Return a hash of the constraint's own coefficients on this rank. Not collective."""
        return 0


def first_fields(factors: Sequence[Constraint]) -> list[int]:
    """Return the place of each constraint's first field, among the fields of all."""
    return np.cumsum([0, *(len(each.fields) for each in factors[:-1])]).tolist()


@dataclass(frozen=True)
class Mixed:
    """The two unknowns of the mixed form, under no equation yet.

    Attributes:
        velocity: The space under its boundary conditions alone.
        pressure: The DG space, less the inactive cells and one dof in each closed piece.
        load: Turns the source of some targets into a linear form on the pressure's local dofs.
    """

    velocity: Constraint
    pressure: Constraint
    load: Operator


class SpaceConstraint(Constraint):
    """A constraint on one space, with a basis of the fields that meet it.

    Attributes:
        dofs: The space.
        conditions: The boundary conditions.
        membership: Tells a user what its members must do.
        ignored: Local dofs that are always zero, on which the forms may be undefined.
        dropped: The fields that it leaves out although they meet its equations.
    """

    dofs: Dofs
    conditions: Conditions
    membership: str
    ignored: BoolArray | None = None
    dropped = DroppedFields()

    @cached_property
    def free(self) -> BoolArray:  # type: ignore[override]
        """Which local dofs are neither fixed nor ignored."""
        fixed = self.conditions.fixed
        return ~(fixed if self.ignored is None else fixed | self.ignored)

    @property
    def fields(self) -> list[Field]:
        """The space alone."""
        dofs = self.dofs
        return [Field(dofs.numbering, dofs, lambda: self.basis, self.ignored, self.dropped)]

    def boundary_values(self) -> ScalarArray:
        """Return local dofs that have the conditions' current values, and are otherwise zero."""
        values = self.conditions.values()
        if self.ignored is not None:
            values[self.ignored] = 0
        return values

    @property
    @abstractmethod
    def basis(self) -> Basis:
        """A basis of the fields that meet the constraint with no data."""

    def require_current_basis(self) -> None:
        """Refuse to go on if a change of the mesh has spoilt the basis."""
