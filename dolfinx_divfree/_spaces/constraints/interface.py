"""What solvers and problems know of a constraint.

A *constraint* cuts an affine subspace out of a function space. It consists of boundary conditions,
and perhaps of equations ``B u = source``, such as those of a divergence. A problem is then

    A u + B^H p = load,    B u = source,    u = its boundary values on the fixed dofs,

with a Lagrange multiplier ``p``. The constraint offers a basis ``Z`` of the functions that meet it
with no data, and a *lift* that meets it with the data. So ``u = lift + Z c``, and ``p`` drops out
of ``Z^H A Z c = Z^H (load - A lift)``. This is the null-space method.

With several unknowns, each is a *field* with a constraint of its own, and the whole is their
product. Arrays hold local dofs: those of all the fields, as a ``Stack`` numbers them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, ScalarArray
from dolfinx_divfree._fem.data.conditions import Conditions
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.forms import AnyForm
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._parallel.numbering import Numbering
from dolfinx_divfree._parallel.stacks import Stack
from dolfinx_divfree._spaces.bases.basis import Basis, SubspaceBasis


@dataclass(frozen=True)
class Targets:
    """The right-hand side of a constraint.

    Attributes:
        boundary: The values of the fixed dofs, on the local dofs; zero on the others.
        source: The right side of the equations ``B u = source``, in a form that the constraint
            chooses.
    """

    boundary: ScalarArray
    source: ScalarArray


@dataclass(frozen=True)
class Solution:
    """What a solver returns: dofs that meet a constraint, and what is known of it.

    Attributes:
        u: Its local dofs.
        residual: Gives ``a(u, v) - L(v)`` on the local dofs, which is what the multiplier balances.
            That may take work. Collective.
        terms: For each field, the size of the terms of ``A u`` before they cancel. The residual's
            round-off is relative to it.
        is_noisy: Whether round-off in the load may drive more of ``u`` than the tolerance allows.
            The problem then measures that.
        steps: The iterations or the substitutions that it took.
        error: Its relative error, if that has been judged.
        is_bound: Whether that is a proven bound, and not an estimate.
        noise: A guess at the relative error that round-off in the data adds to such a bound.
    """

    u: ScalarArray
    residual: Callable[[], ScalarArray]
    terms: FloatArray | float = 0.0
    is_noisy: bool = False
    steps: int = 0
    error: float = np.nan
    is_bound: bool = False
    noise: float = 0.0


class DroppedFields:
    """Functions that a constraint leaves out only because no form may see them, as a gauge does.

    This base class stands for none. Every method is collective.
    """

    def basis(self) -> PETSc.Mat | None:
        """Return a matrix whose columns span them, if there are any."""
        return None

    def bind_form(
        self, a: AnyForm, u: fem.Function | None = None, **compiler: Any
    ) -> Callable[[], None]:
        """Return a function that refuses a form which does not vanish on them.

        Args:
            a: A bilinear form, or a residual.
            u: The Function that a residual depends on.
            **compiler: The keywords of ``fem.form``.
        """
        return lambda: None

    def check_load(self, load: Callable[[], Array], terms: float) -> None:
        """Refuse a load that does not vanish on them, up to the round-off in ``terms``."""

    def missed(self, load: Array) -> float:
        """Return the largest value of a linear form on the members of a basis of them."""
        return 0.0

    def sample(self) -> ScalarArray | None:
        """Return the local dofs of a random one, if there are any."""
        return None

    def remove(self, u: Array) -> ScalarArray:
        """Return the local dofs ``u`` less their part among these, so that it is gauged."""
        return u

    def narrower(self, a: AnyForm, **compiler: Any) -> "SpaceConstraint | None":
        """Return a constraint that drops more fields, if the form vanishes on those too."""
        return None


@dataclass(frozen=True)
class Field:
    """One unknown of a problem.

    Attributes:
        numbering: The numbering of its dofs.
        space: The space that forms have for it. The few multipliers that take a null space out,
            called a *border* of the matrix, have none.
        basis: Gives ``Z``, in which the direct method takes it. Collective.
        ignored: Local dofs that are always zero, on which the forms may be undefined.
        dropped: What the basis leaves out although it meets the constraint.
        conducting: Local dofs in conductors, whose curl-free part the mass term alone determines.
        is_pressure: Whether it is a flow's pressure. Its own form, a storage, is then no norm.
    """

    numbering: Numbering
    space: Space | None
    basis: Callable[[], Basis]
    ignored: BoolArray | None = None
    dropped: DroppedFields = field(default_factory=DroppedFields)
    conducting: BoolArray | None = None
    is_pressure: bool = False

    @property
    def is_real(self) -> bool:
        """Whether it is in a real space: a few numbers that are constant over the mesh."""
        return self.space is not None and bool(self.space.V.ufl_element().is_real)


class Constraint(ABC):
    """The constraint on one field, or the product of several. Every method is collective.

    The defaults are those of boundary conditions alone.

    Attributes:
        dim: The number of columns of ``Z``, over all ranks.
        free: Which local dofs are neither fixed nor ignored.
        is_solenoidal: Whether its subspace is that of the divergence-free fields.
    """

    dim: int
    free: BoolArray
    is_solenoidal = False

    @property
    @abstractmethod
    def fields(self) -> list[Field]:
        """The unknowns. Not collective."""

    @property
    def factors(self) -> Sequence["Constraint"]:
        """The constraint of each of those. Not collective."""
        return [self]

    @cached_property
    def stack(self) -> Stack:
        """The numbering of all their dofs."""
        return Stack([each.numbering for each in self.fields])

    # The data

    @abstractmethod
    def bind(self, source: Any, **compiler: Any) -> Callable[[], Targets]:
        """Check a source, and return a function that evaluates it and the conditions anew."""

    def no_targets(self) -> Targets:
        """Return the targets of the subspace itself: no boundary values and no source."""
        zero = np.zeros(self.free.size, dtype=SCALAR)
        return Targets(zero, self.source_of(zero))

    def split(self, targets: Targets) -> list[Targets]:
        """Return the targets of each of :attr:`factors`. Not collective."""
        return [targets]

    def shortfall(self, u: Array, targets: Targets) -> Targets:
        """Return the targets that are left for a field that is added to ``u``."""
        boundary_values = u - self.confine(u)
        return Targets(targets.boundary - boundary_values, targets.source - self.source_of(u))

    # The boundary conditions

    def confine(self, u: Array) -> ScalarArray:
        """Project dofs onto those that meet the boundary conditions with no data."""
        return u * self.free

    def confine_load(self, load: Array) -> ScalarArray:
        """Apply the transpose of :meth:`confine`, which takes the walls' forces out of a load."""
        return load * self.free

    def slips(self, is_viscous: bool) -> bool:
        """Return whether a fluid slides on walls.

        On H(div), a form ``is_viscous`` if it has interior facet integrals, which couple the cells.
        """
        return False

    @property
    def slipping(self) -> BoolArray:
        """Which local dofs of the first field are on walls that hold the normal velocity alone."""
        return np.zeros(self.fields[0].numbering.size, dtype=bool)

    # The equations ``B u = source``, and their multiplier

    def source_of(self, u: Array) -> ScalarArray:
        """Return ``B u``."""
        return np.empty(0)

    def lift(self, start: Array, targets: Targets) -> ScalarArray:
        """Return dofs that meet the constraint, given some that have the boundary values."""
        return start

    def conforming(self, u: Array, targets: Targets) -> ScalarArray:
        """Return dofs that meet the constraint, given any. Those that do already hardly change."""
        with_boundary_values = targets.boundary + self.confine(u - targets.boundary)
        return self.lift(with_boundary_values, targets)

    def imbalance(self, residual: Array) -> ScalarArray:
        """Return a residual less the forces of the walls and of the multiplier that suits it.

        As a functional on the subspace it equals the residual. It is zero if that functional is.
        """
        return self.confine_load(residual)

    # The terms that borders of multipliers add to a form's matrix: see ``border.py``

    def update_borders(self) -> None:
        """Take the current data of any borders, such as the mesh."""
        return

    def border_matrices(self) -> dict[tuple[int, int], PETSc.Mat]:
        """Return their blocks on the owned dofs, by row and column among the fields."""
        return {}

    def border_terms(self, u: Array) -> ScalarArray | float:
        """Return the product of those blocks with ``u``."""
        return 0.0

    def border_state(self) -> int:
        """Return a hash of their data on this rank. Not collective."""
        return 0


class SpaceConstraint(Constraint):
    """A constraint on one space, with a basis of the fields that meet it: a user's subspace.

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
    def basis(self) -> SubspaceBasis:
        """A basis of the fields that meet the constraint with no data."""

    def require_current_basis(self) -> None:
        """Refuse to go on if a change of the mesh has spoilt the basis."""
