"""What the block iteration needs of each group of unknowns that has an iteration of its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, ScalarArray
from dolfinx_divfree._fem.hooks.couplings import Coupling
from dolfinx_divfree._solvers.iteration import Means
from dolfinx_divfree._spaces.constraints.interface import Constraint, Field, Targets

type Matrices = Mapping[tuple[int, int], PETSc.Mat]
"""Blocks of a form on the owned dofs, by row and column among the problem's fields."""


@dataclass(frozen=True)
class Plan:
    """What a part is built from.

    Attributes:
        constraint: That of the part's own unknowns.
        places: Where its fields stand among the problem's.
        a: The block of the form on its first field, if there is one.
        P: A user's form to precondition that block with, if there is one.
        means: An inner KSP under the block's prefix, and the budget.
    """

    constraint: Constraint
    places: list[int]
    a: fem.Form | None
    P: fem.Form | None
    means: Means


@dataclass(frozen=True)
class Neighbours:
    """The blocks between the fields, and the parts that the preconditioner solves first.

    Attributes:
        held: The places of the fields that some real unknown acts on.
        may_keep: Whether an approximate inverse of earlier data may stay, if it still fits.
    """

    matrices: Matrices
    earlier: Sequence["Part"]
    held: set[int]
    may_keep: bool


class Part(ABC):
    """A *vector* holds the part's owned unknowns, or its equations. Every method is collective.

    The part's fields are ``known + dofs(x)``, for a vector ``x``. Its equations are
    ``multiply(x) + restrict(the other fields' forces) = begin(...)``. Norms have a row for each
    field that is judged, with the energy norm and then the plain norm of the values.

    Attributes:
        places: Where its fields stand among the problem's. It may have a further one of its own.
        size: The length of a vector.
        scale: The factor that gives each equation the units of an energy's root.
        known: The owned dofs of each field that the boundary values and the sources alone give.
        step_seconds: The cost of :meth:`precondition` and of :meth:`multiply`, for a budget.
        flatness: The mean square of the cells' aspect ratios, where the form may bend them.
        sees_neighbours: Whether the approximate inverse depends on the other blocks.
        keeps_own_block: Whether :meth:`forces` holds the first field's block of the form.
        is_swept: Whether a tree makes its answer, and so magnifies the residual that is left.
        may_be_free: Whether its own block may be singular, or its smoother unstable.
        is_stale: Whether it has kept an approximate inverse of earlier data.
    """

    size: int
    scale: FloatArray
    known: list[Array]
    step_seconds, flatness = 0.0, 1.0
    sees_neighbours, keeps_own_block, is_swept, may_be_free = False, True, False, False
    is_stale = False

    def __init__(self, plan: Plan) -> None:
        self._plan, self.places, self.stack = plan, plan.places, plan.constraint.stack

    @abstractmethod
    def expected_seconds(self) -> float:
        """Return the part's share of the cost of a first solve."""

    @abstractmethod
    def update(self, neighbours: Neighbours) -> None:
        """Take the current data of the forms into the operator and the approximate inverse."""

    @abstractmethod
    def forces(self, u: Array) -> ScalarArray:
        """Return the image of the fields' local dofs under the blocks that the part keeps."""

    @abstractmethod
    def begin(self, targets: Targets, load: Array) -> ScalarArray:
        """Start on a solve, given the load on the fields' local dofs. Return the right side."""

    @abstractmethod
    def dofs(self, x: Array) -> list[Array]:
        """Return the owned dofs that a vector adds to each field."""

    @abstractmethod
    def restrict(self, loads: Sequence[Array]) -> ScalarArray:
        """Return the vector of some forces on each field's owned dofs."""

    @abstractmethod
    def multiply(self, x: Array) -> ScalarArray:
        """Return a vector's image under the blocks that the part keeps."""

    @abstractmethod
    def precondition(self, residual: Array) -> ScalarArray:
        """Return the approximate inverse's image. It need not be quite linear."""

    @abstractmethod
    def norms(self, x: Array) -> FloatArray:
        """Return the energy norm and the plain norm of each field of a vector."""

    @abstractmethod
    def force_norms(self, residual: Array) -> FloatArray:
        """Return the norms of ``r / sqrt(d)`` and ``r / d``, with ``d`` the diagonal."""

    @abstractmethod
    def sizes(self, x: Array) -> FloatArray:
        """Return what ``rtol`` multiplies in each norm, for the solution that a vector gives."""

    @abstractmethod
    def units(self, x: Array) -> FloatArray:
        """Return the :meth:`force_norms` that may go with an error as large as the solution."""

    def energy(self, x: Array) -> float:
        """Return one norm of the solution, against which GMRES weighs the scaled equations."""
        return float(self.sizes(x)[0, 0])

    def local(self, fields: Sequence[Array]) -> Array:
        """Return the part's local dofs, given those of all the problem's fields."""
        own = self.stack.split(np.zeros(self.stack.numbering.size, dtype=SCALAR))
        own[: len(self.places)] = [fields[n] for n in self.places]
        return self.stack.join(own)

    def softness(self, x: Array) -> tuple[float, float]:
        """Return a vector's energy by the own block and by its diagonal, if that may be free."""
        return 0.0, 0.0

    def require_digits(self, x: Array, rtol: float) -> None:
        """Raise if round-off that the part's own residual does not show is above a tolerance."""
        return

    def conserving(self, x: Array) -> Array:
        """Return a vector near to another, that meets the part's own constraint exactly."""
        return x

    def gradient(self, x: Array, residual: Array, load: Array) -> Callable[[], ScalarArray]:
        """Return what gives the forces of a hidden pressure on the local dofs, at a solution.

        ``load`` holds the other fields' forces too.
        """
        return lambda: 0 * load

    def mobility(self, field: int) -> FloatArray:
        """Return about the inverse of a field's owned diagonal, up to a constant factor."""
        return np.ones(self._plan.constraint.fields[field].numbering.layout.size)

    def strengthen(self) -> bool:
        """Take a stronger approximate inverse if the present one is weak, and return whether so."""
        return False


def inverse_root(diagonal: Array) -> FloatArray:
    """Return ``1 / sqrt(abs(diagonal))``, and zero where that is zero."""
    return np.asarray((diagonal != 0) / np.sqrt(np.where(diagonal != 0, np.abs(diagonal), 1)))


def coupling_of(form: fem.Form, test: Field, trial: Field, name: str = "a") -> Coupling:
    """Return the assembled block between two fields. Collective."""
    assert test.space and trial.space
    ignored = [test.ignored, trial.ignored]
    return Coupling(form, [test.space, trial.space], ignored, f"the bilinear form {name}")


def zeros_for(part: Part) -> list[ScalarArray]:
    """Return zeros on the owned dofs of each of a part's fields."""
    return [np.zeros(owned.stop - owned.start, dtype=SCALAR) for owned in part.stack.owned]
