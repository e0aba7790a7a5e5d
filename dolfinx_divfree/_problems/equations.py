"""The linear equations of a problem, or of one of Newton's steps, with what solves them.

Their operator has the user's blocks, the terms of any ``storage``, and the borders of multipliers.
Linear problems, Newton's method and adjoints each hold one such object.
"""

from dolfinx_divfree._arrays import Array, Operator, ScalarArray
from dolfinx_divfree._fem.data.source import WeakSource
from dolfinx_divfree._problems.layout import BlockLayout
from dolfinx_divfree._problems.settings import Settings
from dolfinx_divfree._problems.storages import Storages
from dolfinx_divfree._problems.undetermined import NullSpaceHandler
from dolfinx_divfree._problems.unknowns import Unknowns
from dolfinx_divfree._solvers.policy import SolverPolicy
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets
from dolfinx_divfree._spaces.problem_checks import ProblemChecks


class LinearEquations:
    """Arrays hold the problem's local dofs. Construction and every method are collective.

    Attributes:
        layout: The fields.
        unknowns: The user's among those.
        storages: The terms that the package adds.
        blocks: All the compiled bilinear forms.
        checks: Those of the mesh and the forms.
        policy: What solves with the operator.
        null_spaces: What holds the fields that the operator leaves free.
    """

    def __init__(self, layout: BlockLayout, method: str, settings: Settings) -> None:
        """Compile the ``a`` and the ``P`` of a layout's statement."""
        statement = layout.statement
        constraint = layout.constraint
        self.layout = layout
        self.unknowns = Unknowns(constraint, statement.labels, **settings.compiler)
        self.storages = Storages(layout.flows, constraint.stack)
        name = "a" if statement.is_linear else "J"
        self.blocks = self.unknowns.bilinear(statement.a, name) | self.storages.blocks()
        mixed = [n for n, each in enumerate(statement.sources) if isinstance(each, WeakSource)]
        self.checks = ProblemChecks(constraint, self.blocks, mixed)
        if statement.is_linear:
            self.checks.check()
        guides = self.unknowns.preconditioner(statement.P, statement.a)
        self.policy = SolverPolicy(
            self.blocks, constraint, method, settings.options, guides, not statement.is_linear
        )
        self.null_spaces = NullSpaceHandler(layout, self.blocks, self.policy)

    def update(self) -> None:
        """Take the current data of the forms, of any storage and of the borders."""
        self.storages.update()
        self.layout.constraint.update_borders()
        self.policy.update()
        self.null_spaces.update()

    def residual(self, load: Array) -> Operator:
        """Return the equations with a load as a function of the dofs, but for the multipliers."""

        def residual(u: Array) -> ScalarArray:
            return self.policy.apply(u) - self.layout.constraint.border_terms(u) - load

        return residual

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution, in which each closed piece has its right level."""
        null_spaces = self.null_spaces

        def solve(levels: Array) -> Solution:
            return self.policy.solve(targets, load + null_spaces.holding_load(levels), rtol)

        with null_spaces.naming_free_motions():
            return null_spaces.settled(solve, 0 * load, self.residual(load), rtol, is_linear=True)
