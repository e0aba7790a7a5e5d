"""What a problem leaves free: the levels of its pressures, and rigid motions."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, Operator
from dolfinx_divfree._errors import MethodError, NotApplicableError, Once, PrecisionError, warn
from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._linalg.driver import StallError
from dolfinx_divfree._problems.motions import unresisted
from dolfinx_divfree._problems.posing import Posing
from dolfinx_divfree._solvers.choice import ChosenMethod

_MOST_IN_SILENCE, _MOST_SPREAD = 1e-3, 0.03
"""The imbalance of a closed piece from which there is a warning, and that which is refused."""
_MOST_HELD = 0.1
"""The forces that hold a null space at rest, over the load, from which there is a warning."""
_IMBALANCE = "In a closed piece of the mesh, the mass does not balance: {:.2%} of it"
_CURE = 'Pass nullspace="rigid" to take that out, or hold it by a condition or by friction.'


class Freedoms:
    """Every method is collective. The operator is the bilinear form, or the Jacobian."""

    def __init__(self, posing: Posing, a: Blocks, method: ChosenMethod) -> None:
        self._posing, self._constraint, self._method = posing, posing.constraint, method
        self._spread = Once()
        couples = any(fem.IntegralType.interior_facet in form.integral_types for form in a.values())
        # Only on a wall that slips can a motion be nearly free, and not quite.
        self._may_slip = not posing.nullspaces and any(
            each.slips(couples) for each in self._constraint.factors
        )

    def follow(self) -> bool:
        """Hold the levels that the operator leaves free, and return whether those have changed."""
        changes = [
            each.follow(self._constraint, self._method.apply, self._posing.nullspaces)
            for each in self._posing.pieces
        ]
        if any(changes):
            self._method.follow_form()
        return any(changes)

    @contextmanager
    def named(self) -> Iterator[None]:
        """Name a free rigid motion as the cause of a failure, if there is one."""
        try:
            yield
        except (MethodError, NotApplicableError) as error:
            is_singular = isinstance(error, PrecisionError) or "singular" in str(error)
            if not is_singular or self._posing.nullspaces or not (names := self._unresisted()):
                raise
            message = f"The form is singular on the subspace: nothing resists {names}. {_CURE}"
            raise StallError(message) from error

    def is_balanced(self, u: Array, residual: Operator) -> bool:
        """Return whether a solution's closed pieces balance well enough for :meth:`check`."""
        return self._imbalance(u, residual) <= _MOST_IN_SILENCE

    def require_balance(self, u: Array, residual: Operator) -> float:
        """Return the largest imbalance of a closed piece for some dofs, or refuse it."""
        if (share := self._imbalance(u, residual)) > _MOST_SPREAD:
            cure = "Correct the data, or leave the flux free on part of that piece's boundary."
            raise ValueError(f"{_IMBALANCE.format(share)} is missing. {cure}")
        return share

    def check(self, u: Array, residual: Operator) -> None:
        """Refuse a solution that is not that of the user's equations, or warn of it."""
        if (share := self.require_balance(u, residual)) > _MOST_IN_SILENCE:
            message = _IMBALANCE.format(share)
            self._spread.warn(
                f"{message} is spread evenly over the piece. Make the data balance, or refine."
            )
        if self._posing.nullspaces:
            self._check_holding(u, residual)
        if self._may_slip and (names := self._unresisted()):
            warn(
                f"Only the facets of the walls resist {names}, so the solution may hold any amount "
                f"of it. {_CURE}"
            )
        self._may_slip = False

    def _imbalance(self, u: Array, residual: Operator) -> float:
        parts = self._constraint, u, residual, self._method.apply
        return max((each.imbalance(*parts) for each in self._posing.pieces), default=0.0)

    def _check_holding(self, u: Array, residual: Operator) -> None:
        constraint, stack = self._constraint, self._constraint.stack
        borders, fields = self._posing.nullspaces, np.arange(len(stack))
        signs = stack.numbering.update(np.random.default_rng(0).choice([-1.0, 1.0], u.size))
        for border, numbers in zip(borders, stack.split(u)[-len(borders) :], strict=True):
            at_rest = u - constraint.confine(u) * stack.spread(fields == border.target)
            load = stack.norms(constraint.confine_load(residual(at_rest)))[border.target]
            held = stack.comm.allreduce(np.linalg.norm(border.forces(numbers)) ** 2) ** 0.5
            noise = 1e-8 * stack.norms(self._method.apply(signs * u))[border.target]
            if held > _MOST_HELD * load + noise:
                warn(
                    f"It takes {held / load:.0%} of the load to keep the solution clear of "
                    "nullspace: the load has a net force or torque, or the form resists it."
                )

    def _unresisted(self) -> str:
        names = unresisted(self._constraint, self._method.apply)
        return (
            " and ".join(names)
            if len(names) < 3
            else f"{len(names)} rigid motions, such as {names[-1]}"
        )
