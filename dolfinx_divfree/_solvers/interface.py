"""What every solver offers, and what it is built from.

The equations are ``a(u, v) = load(v)`` for all ``v`` in a constraint's subspace, where ``u`` meets
that constraint with some targets. There are two roles:

- A :class:`Solver` solves them to a tolerance, or raises. ``policy.py`` chooses one.
- A :class:`Block` is an operator with an approximate inverse, on which a Krylov method can run. It
  judges nothing. ``solve.py`` makes a solver of a block, and ``coupled/`` one block of several.

Both take a form's current data in ``update``, and apply the form in ``apply``.
"""

import logging
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Self

from mpi4py import MPI

from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError, log
from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._linalg.krylov import Krylov
from dolfinx_divfree._linalg.stopping import Budget
from dolfinx_divfree._solvers.budget import FactorisationBudget
from dolfinx_divfree._spaces.constraints.interface import Constraint, Solution, Targets


@dataclass(frozen=True)
class SolverContext:
    """The problem that a solver or a block is for, and its means.

    Attributes:
        constraint: The constraint of its own fields.
        a: The compiled blocks of the bilinear form, by row and column among those fields.
        P: The diagonal blocks of a user's form to precondition with, where that differs from ``a``.
        krylov: The KSP that it may use. A block among others has an inner one of its own.
        budget: What pays for the steps of an iteration.
        places: Where its fields stand among those of a coupled problem. Empty if it is the whole.
        for_newton: Whether the solves are Newton's steps, which Newton's own residual judges.
        fallbacks: What has been given up in the present solve, for the report.
    """

    constraint: Constraint
    a: Blocks
    P: Blocks
    krylov: Krylov
    budget: Budget
    places: tuple[int, ...] = ()
    for_newton: bool = False
    fallbacks: list[str] = field(default_factory=list)

    @classmethod
    def alone(cls, constraint: Constraint, a: fem.Form, krylov: Krylov) -> Self:
        """Return the context of an inner solver for one form, whose steps are not limited."""
        blocks = {(0, 0): a}
        return cls(constraint, blocks, {}, krylov, FactorisationBudget(constraint, blocks))

    @property
    def comm(self) -> MPI.Comm:
        """The ranks."""
        return self.constraint.stack.comm

    @property
    def form(self) -> fem.Form:
        """The block of ``a`` on the first field. A subspace has no iteration without one."""
        if (0, 0) not in self.a:
            raise NotApplicableError("a subspace has no block of its own on the diagonal")
        return self.a[0, 0]

    @property
    def preconditioning_form(self) -> fem.Form:
        """The block of ``P`` on the first field if there is one, and otherwise :attr:`form`."""
        return self.P.get((0, 0), self.form)

    def note_fallback(self, message: str) -> None:
        """Put a change of plan into the report and into the log."""
        self.fallbacks.append(message)
        log(self.comm, logging.INFO, "%s", message)


class Solver(ABC):
    """A method for a whole linear problem. Every method is collective.

    Construction is cheap: the work begins in :meth:`update`. Arrays hold the constraint's local
    dofs.

    Attributes:
        is_stale: Whether it has kept a preconditioner or factors of earlier data.
        extra_steps: What that has cost in the last solve, in steps: see ``reuse.py``.
    """

    is_stale = False
    extra_steps = 0.0

    @abstractmethod
    def update(self, keep: bool) -> None:
        """Take the form's current data, or raise :class:`NotApplicableError`.

        With ``keep``, a costly set-up for earlier data may stay, if the form is still like those.
        """

    @abstractmethod
    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` for all ``v``, with the terms of any border."""

    @abstractmethod
    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution to a relative error of ``rtol``, as ``evidence.py`` judges it."""


class Block(ABC):
    """A linear operator with an approximate inverse. Every method is collective.

    A Krylov method sees it through *vectors*, which hold its owned unknowns or equations. Those
    are the block's choice: plain dofs, say, or a condensed velocity and its pressure. A vector
    stands for a change from the field that the boundary values and the source alone give.

    Attributes:
        size: The length of a vector on this rank, after :meth:`update`.
        step_seconds: The cost of :meth:`multiply` and :meth:`precondition`: see ``costs.py``.
        is_stale: Whether it has kept the approximate inverse of earlier data.
    """

    size: int
    step_seconds = 0.0
    is_stale = False

    @abstractmethod
    def update(self, keep: bool) -> None:
        """Take the form's current data, or raise :class:`NotApplicableError`.

        With ``keep``, the approximate inverse may stay, if the form is still like the earlier one.
        """

    @abstractmethod
    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` for all ``v``. Both arrays hold the constraint's local dofs."""

    @abstractmethod
    def right_side(self, targets: Targets, load: Array) -> ScalarArray:
        """Start on a solve, given its load on the local dofs. Return the vector to solve for."""

    @abstractmethod
    def multiply(self, x: Array) -> ScalarArray:
        """Return the operator's image of a vector."""

    @abstractmethod
    def precondition(self, residual: Array) -> ScalarArray:
        """Return the approximate inverse's image of a vector. It need not be quite linear."""

    def strengthen(self) -> bool:
        """Take a stronger approximate inverse if the present one is weak, and return whether so."""
        return False

    def conserve_mass(self, x: Array) -> Array:
        """Return a vector near to another, that meets the constraint exactly."""
        return x

    @abstractmethod
    def norms(self, x: Array) -> FloatArray:
        """Return the norms in which errors are judged, for the difference of two vectors."""

    @abstractmethod
    def sizes(self, x: Array) -> FloatArray:
        """Return what ``rtol`` multiplies in each of those norms, for the solution ``x``."""
