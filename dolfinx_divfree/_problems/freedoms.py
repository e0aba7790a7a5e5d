"""What a problem leaves free: the levels of its pressures, and rigid motions."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, Operator, ScalarArray
from dolfinx_divfree._errors import MethodError, NotApplicableError, Once, PrecisionError, detached
from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._linalg.driver import StallError
from dolfinx_divfree._problems.motions import Motions
from dolfinx_divfree._problems.posing import Posing
from dolfinx_divfree._solvers.choice import ChosenMethod
from dolfinx_divfree._spaces.constraints.balance import MOST_IN_SILENCE, MOST_SPREAD
from dolfinx_divfree._spaces.constraints.interface import Solution

_MOST_HELD = 0.1
"""The forces that hold a null space at rest, over the load, that discretisation may explain."""
_MOST_RESISTED = 1e-6
"""The same where the form resists a rigid motion, so that the true solution has some of it."""
_MOST_ROUNDS = 30
"""The solves that may pass before the level of a weak piece has settled."""
_IMBALANCE = "In a closed piece of the mesh, the mass does not balance: {:.2%} of it"
_CURE = 'Pass nullspace="rigid" to take that out, or hold it by a condition or by friction.'


class Freedoms:
    """Finds what a problem leaves undetermined: the levels of its pressures, and rigid motions.

    It fixes the first by multipliers, and names the second in an error. Every method is collective.
    The operator is the bilinear form, or the Jacobian. A ``residual`` gives the user's equations.
    """

    def __init__(self, posing: Posing, a: Blocks, method: ChosenMethod) -> None:
        self._posing, self._constraint, self._method = posing, posing.constraint, method
        self._spread, self._motions = Once(), Motions(posing.constraint)
        couples = any(fem.IntegralType.interior_facet in form.integral_types for form in a.values())
        # Only on a wall that slips can a motion be nearly free, and not quite.
        self._may_slip = not posing.nullspaces and any(
            each.slips(couples) for each in self._constraint.factors
        )
        self._followed = self._tested = -1  # The operator's versions.

    def follow(self) -> bool:
        """Hold the levels that the operator leaves free, and return whether those have changed."""
        if self._followed == self._method.version:
            return False
        changes = [
            each.follow(self._constraint, self._method.apply, self._posing.nullspaces)
            for each in self._posing.pieces
        ]
        if any(changes):
            self._method.follow_form()
        self._followed = self._method.version
        return any(changes)

    def holding_load(self, u: Array) -> ScalarArray | float:
        """Return the load that holds the level of each weak piece where some dofs have it."""
        return sum(each.holding_load(u) for each in self._posing.pieces if each.any_weak)

    def settled(
        self,
        solve: Callable[[Array], Solution],
        start: Array,
        residual: Operator,
        rtol: float,
        is_linear: bool,
    ) -> Solution:
        """Return the solution in which each weak piece stores what it must.

        Args:
            solve: Gives a solution, with the :meth:`holding_load` of some dofs.
            start: The first such dofs.
            residual: The user's equations.
            rtol: The relative change of a pressure that may be left.
            is_linear: Whether those equations are.
        """
        stack = self._constraint.stack
        for _ in range(_MOST_ROUNDS):
            solution = solve(start)
            weak, start = [each for each in self._posing.pieces if each.any_weak], solution.u
            if not weak:
                return solution
            for each in weak:
                start = each.settled(start, residual, self._method.apply)
            places = [each.border.target for each in weak]
            is_small = stack.largest(start - solution.u) <= rtol * stack.largest(start)
            is_exact = is_linear and not any(each.is_level_seen for each in weak)
            if is_exact or is_small[places].all():
                return replace(solution, u=start)
        raise StallError(
            "A sealed piece stores next to nothing, and no level of its pressure was found that "
            "balances its mass. Start nearer to that level, or make the data balance."
        )

    @contextmanager
    def named(self) -> Iterator[None]:
        """Name a free rigid motion as the cause of a failure, if there is one."""
        try:
            yield
        except (MethodError, NotApplicableError) as error:
            is_singular = isinstance(error, PrecisionError) or "singular" in str(error)
            if not is_singular or self._posing.nullspaces or not (names := self._named(False)):
                raise
            message = f"The form is singular on the subspace: nothing resists {names}. {_CURE}"
            raise StallError(message) from detached(error)

    def is_balanced(self, u: Array, residual: Operator) -> bool:
        """Return whether a solution's closed pieces balance well enough for :meth:`check`."""
        return self._imbalance(u, residual) <= MOST_IN_SILENCE

    def require_balance(self, u: Array, residual: Operator) -> float:
        """Return the largest imbalance of a closed piece for some dofs, or refuse it."""
        if (share := self._imbalance(u, residual)) > MOST_SPREAD:
            cure = "Correct the data, or leave the flux free on part of that piece's boundary."
            raise ValueError(f"{_IMBALANCE.format(share)} is missing. {cure}")
        return share

    def check(self, u: Array, residual: Operator) -> None:
        """Refuse a solution that is not that of the user's equations."""
        if (share := self.require_balance(u, residual)) > MOST_IN_SILENCE:
            message = _IMBALANCE.format(share)
            self._spread.warn(
                f"{message} is spread evenly over the piece. Make the data balance, or refine."
            )
        if self._posing.nullspaces:
            self._check_holding(u, residual)
        if self._may_slip and self._tested != self._method.version:
            if names := self._named(False):
                raise StallError(
                    f"Only the facets of the walls resist {names}, so the solution may hold any "
                    f"amount of it. {_CURE}"
                )
            self._tested = self._method.version

    def _imbalance(self, u: Array, residual: Operator) -> float:
        parts = u, residual, self._method.apply
        return max((each.imbalance(*parts) for each in self._posing.pieces), default=0.0)

    def _check_holding(self, u: Array, residual: Operator) -> None:
        """Refuse a solution that the multipliers of a null space have changed."""
        constraint, stack = self._constraint, self._constraint.stack
        borders, fields = self._posing.nullspaces, np.arange(len(stack))
        signs = stack.numbering.update(np.random.default_rng(0).choice([-1.0, 1.0], u.size))
        for border, numbers in zip(borders, stack.split(u)[-len(borders) :], strict=True):
            at_rest = u - constraint.confine(u) * stack.spread(fields == border.target)
            load = stack.norms(constraint.confine_load(forces := residual(at_rest)))[border.target]
            held = stack.comm.allreduce(np.linalg.norm(border.forces(numbers)) ** 2) ** 0.5
            excess = held - 1e-8 * stack.norms(self._method.apply(signs * u))[border.target]
            is_suspect = self._posing.is_rigid and excess > _MOST_RESISTED * load
            if is_suspect and (names := self._named(True, border.target)):
                raise ValueError(
                    f'The form resists {names}, which nullspace="rigid" would take out of the '
                    "solution. Leave nullspace out, or list the free motions as Functions."
                )
            # The multipliers also bear what the facets of a round wall do to the flow.
            share = self._motions.net_share(forces, border.target) if is_suspect else 1.0
            if excess > _MOST_HELD * load and share > _MOST_HELD:
                raise ValueError(
                    f"It would take {held / load:.0%} of the load to keep the solution clear of "
                    "nullspace: the load has a net force or torque, or the form resists those "
                    "fields. Balance the load, or hold the body by a condition or by friction."
                )

    def _named(self, resisted: bool, field: int | None = None) -> str:
        """Return the names of the free motions that the operator resists, or of the others."""
        names = self._motions.names(self._method.apply, resisted, field)
        if len(names) < 3:
            return " and ".join(names)
        return f"{len(names)} rigid motions, such as {names[-1]}"
