"""What a problem leaves undetermined: the mean pressure of each closed piece, and rigid motions.

Both are null spaces of the operator, which is the bilinear form or the Jacobian. A mean pressure is
fixed by a multiplier, as ``closed_pieces.py`` decides. A rigid motion is taken out only if the user
has asked, by ``nullspace``, and is otherwise named in an error. Wherever a multiplier acts, the
solution is that of the user's equations only if it bears next to no load, which is checked here.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from dolfinx_divfree._arrays import Array, Operator, ScalarArray
from dolfinx_divfree._errors import (
    MethodError,
    NotApplicableError,
    PrecisionError,
    SingleWarning,
    StallError,
    detached,
)
from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.norms import euclidean_norm
from dolfinx_divfree._problems.layout import BlockLayout
from dolfinx_divfree._problems.motions import Motions
from dolfinx_divfree._solvers.costs import couples_cells
from dolfinx_divfree._solvers.policy import SolverPolicy
from dolfinx_divfree._spaces.constraints.balance import MAX_SILENT_SHARE, MAX_SPREAD_SHARE
from dolfinx_divfree._spaces.constraints.border import Border
from dolfinx_divfree._spaces.constraints.interface import Solution

_MOST_ROUNDS = 30
"""The solves that may pass before the level of a weak piece has settled."""
_SOLVER_ERROR = 1e-8
"""The share of a solution's terms that the error of a solve may leave to the multipliers."""
_IMBALANCE = "In a closed piece of the mesh, the mass does not balance: {:.2%} of it"
_SINGULAR_A_V = (
    "The A-V form is singular. Hold the scalar potential somewhere in each conductor, or pass its "
    "constant as nullspace. If the term in A itself is zero for now, gauge all cells."
)
_CURE = 'Pass nullspace="rigid" to take that out, or hold it by a condition or by friction.'


class NullSpaceHandler:
    """Every method is collective.

    Arrays hold the problem's local dofs. A ``residual`` gives the user's equations for some dofs,
    without the terms of the multipliers.
    """

    def __init__(self, layout: BlockLayout, a: Blocks, policy: SolverPolicy) -> None:
        """Take the blocks of the operator, and what solves with it."""
        self._layout = layout
        self._constraint = layout.constraint
        self._policy = policy
        self._warning = SingleWarning()
        self._motions = Motions(layout.constraint, layout.count)
        # Only on a wall that slips can a motion be nearly free, and not quite.
        is_viscous = any(map(couples_cells, a.values()))
        has_slip = any(factor.slips(is_viscous) for factor in self._constraint.factors)
        self._may_be_nearly_free = has_slip and not layout.nullspaces
        # The operator's versions for which the levels were held, and the motions tested.
        self._held_version = self._tested_version = -1

    # Before and during a solve

    def update(self) -> bool:
        """Hold the levels that the operator leaves free, and return whether those have changed."""
        policy = self._policy
        if self._held_version == policy.version:
            return False
        changes = [
            pieces.update(self._constraint, policy.apply, self._layout.nullspaces)
            for pieces in self._layout.closed_pieces
        ]
        if any(changes):
            policy.update()
        self._held_version = policy.version
        return any(changes)

    def holding_load(self, u: Array) -> ScalarArray | float:
        """Return the load that holds the level of each weak piece where some dofs have it."""
        return sum(each.holding_load(u) for each in self._layout.closed_pieces if each.any_weak)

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
            is_linear: Whether the mass equations of all closed pieces are.
        """
        stack = self._constraint.stack
        u = start
        for _ in range(_MOST_ROUNDS):
            solution = solve(u)
            weak = [each for each in self._layout.closed_pieces if each.any_weak]
            if not weak:
                return solution
            u = solution.u
            for pieces in weak:
                u = pieces.settled(u, residual, self._policy.apply)
            pressures = [pieces.border.target for pieces in weak]
            has_settled = stack.largest(u - solution.u) <= rtol * stack.largest(u)
            is_exact = is_linear and not any(pieces.is_level_seen for pieces in weak)
            if is_exact or has_settled[pressures].all():
                return replace(solution, u=u)
        raise StallError(
            "A sealed piece stores next to nothing, and no level of its pressure was found that "
            "balances its mass. Start nearer to that level, or make the data balance."
        )

    @contextmanager
    def naming_free_motions(self) -> Iterator[None]:
        """Name a free rigid motion as the cause of a singular solve in a block, if there is one."""
        try:
            yield
        except (MethodError, NotApplicableError) as error:
            is_singular = isinstance(error, PrecisionError) or "singular" in str(error)
            if "singular" in str(error) and self._layout.statement.potentials:
                raise StallError(_SINGULAR_A_V) from detached(error)
            if not is_singular or self._layout.nullspaces:
                raise
            names = self._motion_names(resisted=False)
            if not names:
                raise
            message = f"The form is singular on the subspace: nothing resists {names}. {_CURE}"
            raise StallError(message) from detached(error)

    # After a solve

    def is_balanced(self, u: Array, residual: Operator) -> bool:
        """Return whether a solution's closed pieces balance well enough for :meth:`check`."""
        return self._imbalance(u, residual) <= MAX_SILENT_SHARE

    def require_balance(self, u: Array, residual: Operator) -> float:
        """Return the largest relative imbalance of a closed piece for some dofs, or refuse it."""
        share = self._imbalance(u, residual)
        if share > MAX_SPREAD_SHARE:
            cure = "Correct the data, or leave the flux free on part of that piece's boundary."
            raise ValueError(f"{_IMBALANCE.format(share)} is missing. {cure}")
        return share

    def check(self, u: Array, residual: Operator) -> None:
        """Refuse a solution that is not that of the user's equations."""
        share = self.require_balance(u, residual)
        if share > MAX_SILENT_SHARE:
            message = _IMBALANCE.format(share)
            self._warning.warn(
                f"{message} is spread evenly over the piece. Make the data balance, or refine."
            )
        borders = self._layout.nullspaces
        blocks = self._constraint.stack.split(u)
        for border, multipliers in zip(borders, blocks[len(blocks) - len(borders) :], strict=True):
            self._check_multipliers(border, multipliers, u, residual)
        if self._may_be_nearly_free and self._tested_version != self._policy.version:
            names = self._motion_names(resisted=False)
            if names:
                raise StallError(
                    f"Only the facets of the walls resist {names}, so the solution may hold any "
                    f"amount of it. {_CURE}"
                )
            self._tested_version = self._policy.version

    def _imbalance(self, u: Array, residual: Operator) -> float:
        pieces = self._layout.closed_pieces
        return max(
            (each.imbalance(u, residual, self._policy.apply) for each in pieces), default=0.0
        )

    def _check_multipliers(
        self, border: Border, multipliers: Array, u: Array, residual: Operator
    ) -> None:
        """Refuse a solution that the multipliers of a user's null space have changed."""
        constraint = self._constraint
        stack = constraint.stack
        n = border.target
        # The field's load is what its equations leave when it is at rest.
        forces = residual(u - constraint.confine(u) * stack.mask(n))
        load = stack.norms(constraint.confine_load(forces))[n]
        held = euclidean_norm(stack.comm, border.forces(multipliers))
        terms = stack.norms(self._policy.apply(stack.random_signs() * u))[n]
        excess = held - _SOLVER_ERROR * terms

        net_share = 1.0
        if self._layout.is_rigid and excess > tolerances.MOST_RESISTED * load:
            names = self._motion_names(resisted=True, field=n)
            if names:
                raise ValueError(
                    f'The form resists {names}, which nullspace="rigid" would take out of the '
                    "solution. Leave nullspace out, or list the free motions as Functions."
                )
            # The multipliers also bear what the facets of a round wall do to the flow.
            net_share = self._motions.net_share(forces, n)
        if excess > tolerances.MOST_HELD * load and net_share > tolerances.MOST_HELD:
            raise ValueError(
                f"It would take {held / load:.0%} of the load to keep the solution clear of "
                "nullspace: the load has a net force or torque, or the form resists those "
                "fields. Balance the load, or hold the body by a condition or by friction."
            )

    def _motion_names(self, resisted: bool, field: int | None = None) -> str:
        """Return in words the free motions that the operator resists, or the others."""
        names = self._motions.names(self._policy.apply, resisted, field)
        if len(names) < 3:
            return " and ".join(names)
        return f"{len(names)} rigid motions, such as {names[-1]}"
