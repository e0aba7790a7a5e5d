"""One solve of a nonlinear problem: all that stands round Newton's iteration of ``snes.py``.

1. The user's Functions give a guess. Unless that meets the constraint, one full step does. That
   step also meets the linear mass balance of any ``storage``.
2. The iteration runs, with the levels of any closed pieces held as ``undetermined.py`` says.
3. Where a pressure is an unknown, sweeps close its mass balance to round-off.
4. The answer passes the checks that a linear problem's does. If anything fails, the Functions get
   their old values back.
"""

import time
from collections.abc import Callable
from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._errors import MethodError
from dolfinx_divfree._problems.equations import LinearEquations
from dolfinx_divfree._problems.gauges import GaugeChecks
from dolfinx_divfree._problems.load_noise import LoadNoise
from dolfinx_divfree._problems.mass_correction import MassCorrection
from dolfinx_divfree._problems.residual import Residual
from dolfinx_divfree._problems.settings import Settings
from dolfinx_divfree._problems.snes import NewtonIteration
from dolfinx_divfree._problems.wall_work import WallChecks
from dolfinx_divfree._solvers.report import Report
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets

_SMALL_CHANGE = 1e-8
"""A relative change by a sweep that spoils no iterate, however rough it is."""
_FIRST_STEP_RTOL, _CORRECTION_RTOL = 1e-3, 1e-6
"""The accuracies of the step to the first iterate, and of those that close a mass balance."""
_ADJOINT_RTOL = 1e-8
"""That of an adjoint, unless ``snes_stol`` is looser. It is a linear problem's default."""
_MOST_CORRECTIONS = 3
"""The further steps of Newton's method after which no sweep is expected to do."""


class NewtonSolver:
    """The compiled forms of a problem, and its solvers. Construction and solving are collective.

    Arrays hold the local dofs of all fields.

    Attributes:
        iteration: It holds the SNES.
    """

    def __init__(self, equations: LinearEquations, settings: Settings) -> None:
        """Take the equations of the steps. Their layout has the problem's statement."""
        layout = self._layout = equations.layout
        statement = layout.statement
        constraint = self._constraint = layout.constraint
        compiler = settings.compiler
        u = self._u = statement.u
        self._stack = constraint.stack
        unknowns = self._unknowns = equations.unknowns
        blocks = equations.blocks
        policy = self._policy = equations.policy
        self._storages = equations.storages
        self._checks = equations.checks
        self._null_spaces = equations.null_spaces
        self._evaluate_targets = constraint.bind(layout.source, **compiler)
        self._residual = Residual(statement.L, u, unknowns, layout)
        self.iteration = NewtonIteration(layout, self._residual, policy, settings.options)

        potentials = statement.potentials
        if statement.derivative is None:
            own = [blocks.get((n, n)) for n in range(layout.count)]
            self._gauges = GaugeChecks(constraint, own, [None] * len(u), potentials, **compiler)
        else:
            self._gauges = GaugeChecks(constraint, statement.L, u, potentials, **compiler)
        self._noise = LoadNoise(layout, blocks, policy, lambda n: unknowns.flows_in_load(n, u[n]))
        self._walls = WallChecks(layout, blocks, policy, **compiler)
        self._corrections = [
            MassCorrection(self._stack, flow.constraint, flow.velocity, flow.pressure)
            for flow in layout.flows
            # A condition on the pressure drops some cell's balance, which a sweep would restore.
            if flow.pressure is not None and (flow.storage or not statement.bcs[flow.pressure])
        ]
        # The pressures of storages have no Function of the user's. Their last solution is kept.
        self._own_places = [
            each.pressure for each in layout.flows if each.storage and each.pressure
        ]
        self._own_pressures: ScalarArray | float = 0.0

    def solve(self) -> tuple[Solution, Targets, Report]:
        """Put the solution into the Functions and return it, or raise and leave those alone."""
        started = time.perf_counter()
        before = [function.x.array.copy() for function in self._u]
        self._policy.begin_report()
        self._steps = 0
        try:
            solution = self._checked_solution()
        except BaseException:
            for function, values in zip(self._u, before, strict=True):
                function.x.array[:] = values
            raise
        if self._own_places:
            self._own_pressures = solution.u * self._stack.mask(*self._own_places)

        linear = self._policy.report(time.perf_counter() - started)
        error = np.maximum(self.iteration.progress.reported_error(), self._noise.share)
        report = replace(
            linear,
            iterations=self._steps,
            linear_iterations=linear.iterations,
            error=float(error),
            is_bound=False,
        )
        return solution, self._targets, report

    def linearised(self, solve: Callable[[float], Solution]) -> Solution:
        """Return what a linear solve gives for its ``rtol``, with the Jacobian at the Functions."""
        u = self._unknowns.get(self._u)
        self._residual.put(u)
        self._checks.check()
        rtol = max(self.iteration.tolerance, _ADJOINT_RTOL)
        try:
            return self.iteration.with_finite_jacobian(lambda: solve(rtol))
        finally:
            self._residual.put(u)

    def _checked_solution(self) -> Solution:
        residual = self._residual
        gauges = self._gauges
        storages = self._storages
        with PETSc.Log.Event("DivFreeData"):
            storages.update()
            self._targets = self._evaluate_targets()
            sources = storages.load(self._targets)
        residual.begin(lambda u: storages.apply(u) - sources)
        guess = self._guess()
        residual.put(guess)
        self._checks.check()
        gauges.check_forms()
        gauges.check_load(lambda: residual(0 * guess), 0.0)

        guess = self._without_weak_levels(guess)
        self._must_step = bool(self._own_places)
        # The mass balance of a storage is linear, whatever the user's forms are.
        pieces = self._layout.closed_pieces
        is_linear = all(each.border.target in self._own_places for each in pieces)
        with self._null_spaces.naming_free_motions():
            solution = self._null_spaces.settled(
                self._solved_from, guess, residual, self.iteration.tolerance, is_linear
            )

        self._null_spaces.check(solution.u, residual)
        gauges.check_couplings(residual, solution.u, residual.terms)
        gauges.check_potentials(residual, solution.u, self.iteration.tolerance)
        if self._layout.flows:
            self._check_flows(solution)
        residual.put(solution.u)
        gauges.check_forms()  # A term may have been zero at the guess alone.
        return solution

    def _guess(self) -> ScalarArray:
        """Return the user's dofs, but for what is not finite, ignored or dropped."""
        u = self._unknowns.get(self._u) + self._own_pressures
        u[~np.isfinite(u)] = 0
        blocks = []
        are_free = self._stack.split(self._constraint.free)
        fields = zip(self._constraint.fields, self._stack.split(u), are_free, strict=True)
        for field, block, is_free in fields:
            if field.ignored is not None:
                block[field.ignored] = 0
            blocks.append(np.where(is_free, field.dropped.remove(block * is_free), block))
        return self._stack.join(blocks)

    def _without_weak_levels(self, guess: Array) -> Array:
        """Return a guess whose storages' pressures are zero in their weak pieces.

        The last level there may be so large that its round-off would swamp the new flux.
        """
        own = [
            each for each in self._layout.closed_pieces if each.border.target in self._own_places
        ]
        if own and np.ndim(self._own_pressures):
            self._hold_levels(guess)
            for pieces in own:
                guess = pieces.without_weak_pressures(guess)
        return guess

    def _solved_from(self, guess: Array) -> Solution:
        """Return the solution from some dofs, with any weak piece held at the level of those."""
        self._hold_levels(guess)
        solution = self._run(self._first_iterate(guess), guess)
        # A storage may have been zero at the guess alone.
        is_balanced = self._null_spaces.is_balanced(solution.u, self._residual)
        if not is_balanced and self._hold_levels(solution.u):
            solution = self._run(solution.u, solution.u)
        u = solution.u
        for correction in self._corrections:
            u = self._balanced(u, correction)
        return replace(solution, u=u)

    def _run(self, start: Array, guess: Array) -> Solution:
        solution = self.iteration.run(start, guess, self._targets)
        self._steps += self.iteration.snes.getIterationNumber()
        return solution

    def _hold_levels(self, u: Array) -> bool:
        """Hold the levels that the Jacobian at ``u`` leaves free. Return whether they change."""
        if not self._layout.closed_pieces:
            return False
        self.iteration.linearise(u)
        has_changed = self.iteration.with_finite_jacobian(self._null_spaces.update)
        self._residual.load = self._null_spaces.holding_load(u)
        return has_changed

    def _first_iterate(self, u: Array) -> ScalarArray:
        """Return a field that meets the constraint: ``u`` if it does, or else one step from it.

        A sweep along the tree would be too rough a start. That step is the mixed form's first.
        """
        constraint = self._constraint
        targets = self._targets
        swept = constraint.conforming(u, targets)
        is_small = self._stack.largest(swept - u) <= _SMALL_CHANGE * self._stack.largest(swept)
        if is_small.all() and not self._must_step:
            return swept
        self._must_step = False
        load = -self._residual(u)
        shortfall = constraint.shortfall(u, targets)
        self.iteration.linearise(u)

        def step() -> ScalarArray:
            change = self._policy.solve(shortfall, load, _FIRST_STEP_RTOL).u
            return constraint.conforming(u + change, targets)

        try:
            first = self.iteration.with_finite_jacobian(step)
        except MethodError as error:
            raise MethodError(
                f"The first Newton step failed, from the values in u. {error} If J is singular "
                "there alone, start from another u, such as a linear problem's solution."
            ) from None
        self._steps += 1
        return first

    def _balanced(self, u: Array, correction: MassCorrection) -> ScalarArray:
        """Return the solution with one flow's mass balance met to round-off.

        Where far more is stored than flows, a sweep would spoil the flux. Then steps come first.
        """

        def residual(u: Array) -> ScalarArray:
            return self._residual(u) + self._constraint.border_terms(u)

        def solve(load: Array) -> ScalarArray:
            return self._policy.step(self._constraint.confine_load(load), _CORRECTION_RTOL, True)

        for count in range(_MOST_CORRECTIONS + 1):
            if count:
                self.iteration.linearise(u)
                u = u - solve(residual(u))
            balanced = correction.balanced(u, residual, self._policy.apply, solve)
            if balanced is not None and self._is_within_error(balanced - u, u):
                return balanced
        raise MethodError(
            "Newton's method has converged, but no nearby velocity meets the pressure's equation "
            "in each cell to round-off. Start closer to the solution, or shorten the time step."
        )

    def _is_within_error(self, change: Array, u: Array) -> bool:
        """Return whether a change of each field of a solution is within its error."""
        iteration = self.iteration
        allowed = max(_SMALL_CHANGE, iteration.tolerance, 10 * iteration.progress.error())
        has_space = [field.space is not None for field in self._constraint.fields]
        sizes = self._stack.largest(u)
        changes = self._stack.largest(change)
        if (changes > allowed * sizes)[has_space].any():  # A block may be at rest.
            sizes = np.maximum(sizes, self._residual.least_sizes(self._policy.apply))
        return bool((changes <= allowed * sizes)[has_space].all())

    def _check_flows(self, solution: Solution) -> None:
        """Refuse a flow that round-off drives, or the pressure on a faceted wall."""
        u = solution.u
        forces = self._residual(u)
        if len(self.iteration.progress.residuals) == 1:  # No step has taken this Jacobian.
            self.iteration.linearise(u)

        def check() -> None:
            self._noise.check_residual(u, forces, self._targets, self.iteration.tolerance)
            self._walls.check(solution)

        self.iteration.with_finite_jacobian(check)
