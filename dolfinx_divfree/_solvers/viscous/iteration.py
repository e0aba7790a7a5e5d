"""The iterative method for viscous flow: GMRES on the condensed system, then a tree's sweep."""

from collections.abc import Callable, Iterator
from functools import cache

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._linalg.driver import Evidence, drive
from dolfinx_divfree._linalg.estimate import GMRES, LOOSEST, PLAIN_SLACK, WARM, ErrorTest, Ruler
from dolfinx_divfree._linalg.history import History
from dolfinx_divfree._linalg.krylov import in_place
from dolfinx_divfree._linalg.options import require_own_solver
from dolfinx_divfree._linalg.stopping import Pace
from dolfinx_divfree._solvers.iteration import Means
from dolfinx_divfree._solvers.round_off import contrast_of, is_noisy, require_moderate_contrast
from dolfinx_divfree._solvers.viscous.condensation import Condensation, Condensed
from dolfinx_divfree._solvers.viscous.form import CondensedForm
from dolfinx_divfree._solvers.viscous.saddle import SaddlePoint
from dolfinx_divfree._spaces.constraints.interface import Constraint, Solution, Targets

type _Answer = tuple[ScalarArray, ScalarArray, ScalarArray]
"""Conserving velocities, the cells' pressures, and the forces that those leave."""


class ViscousIteration:
    """Every method is collective."""

    has_bound = False

    def __init__(
        self, flow: Constraint, condense: Callable[[], Condensation], seconds: float, means: Means
    ) -> None:
        """Take what builds a constraint's condensed space, and the cost of a first solve."""
        self._flow, self._form, self._seconds = flow, CondensedForm(condense), seconds
        self._krylov, self._budget, self._is_prepared = means.krylov, means.budget, False
        self._history, self.is_stale = History(flow.stack.comm), False
        self._ratios: FloatArray | None = None

    def expected_seconds(self) -> float:
        """Return the cost of a first solve."""
        return 0.04 + self._seconds

    def update(self, a: fem.Form, keep: bool = False) -> None:
        """Take the form's current data."""
        require_own_solver(self._krylov.options, ("gmres", "fgmres", "lgmres"), "viscous flow")
        keep, self._is_prepared = keep and self._is_prepared, False
        self._form.update(a, keep)
        self._is_prepared = self.is_stale = keep and self._form.system.fits()
        self._ratios = self._ratios if self.is_stale else None

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return self._form.condensation.forces(u)()

    def approximate(self, load: Array, fall: float) -> ScalarArray:
        """Return the divergence-free velocity that a few steps and one sweep give."""
        system, data = self._prepared(), self._condensed(self._flow.no_targets(), load)
        found = self._krylov.reduce(system.right_side(data.forces, data.sources), fall)
        return data.expand(system.conserving(found, data))

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution. Its residual is that of the iteration's own pressures."""
        condensation, krylov = self._form.condensation, self._krylov
        goal, krylov.steps = min(rtol, krylov.options.number("ksp_rtol", rtol), LOOSEST), 0
        with np.errstate(all="ignore"):  # An unstable smoother overflows, which the driver sees.
            system, data = self._prepared(), self._condensed(targets, load)
            b = system.right_side(data.forces, data.sources)
            (change, pressures, left), found = drive(
                self._runs(data, b, goal), rtol, self._cause, goal
            )
        system.require_digits(change, data, rtol)
        share = float(found.shares().max())
        noisy = is_noisy(self._flow.stack.comm, share, rtol, self._form.system.diagonal)
        krylov.accept()
        with PETSc.Log.Event("DivFreeSweep"):
            u = data.expand(change)
        self._history.add(system.scaled(change, pressures), b)
        forces = condensation.forces(u)
        rest = condensation.embed(left / self._form.sign) - load
        return Solution(u, cache(lambda: forces() + rest), is_noisy=noisy)

    def _prepared(self) -> SaddlePoint:
        system, krylov = self._form.system, self._krylov
        if not self._is_prepared:
            with PETSc.Log.Event("DivFreeSetUp"):
                krylov.renew()
                system.prepare(krylov.options)
                operators = in_place(system.multiply), in_place(system.precondition)
                krylov.use(system.size, *operators, GMRES | {"ksp_type": "gmres"})
            self._is_prepared = True
        return system

    def _condensed(self, targets: Targets, load: Array) -> Condensed:
        with PETSc.Log.Event("DivFreeReduce"):
            return self._form.condensation.condense(targets, load).times(self._form.sign)

    def _runs(self, data: Condensed, b: Array, goal: float) -> Iterator[tuple[_Answer, Evidence]]:
        """Yield what GMRES makes of the data, and then of each true residual."""
        system, solver = self._form.system, self._krylov.solver
        x, rest, size, fall = np.zeros_like(b), b, system.norm(b), None
        if (guess := self._history.guess(system.multiply, b)) and system.norm(
            guess[1]
        ) < 0.3 * size:
            x, rest = guess
        ratios = self._ratios if system.norm(rest) < WARM * size else None
        ruler = Ruler(
            lambda step: system.conserving(x + step, data),
            system.sizes,
            lambda u: PLAIN_SLACK * system.sizes(u, data),
            system.is_hermitian,
        )
        while True:
            test = ErrorTest(ruler, goal, Pace(system.step_seconds, self._budget), fall, ratios)
            if is_inexact := system.norm(rest):
                x = x + self._krylov.run(rest, test)
            if test.objection:
                raise NotApplicableError(test.objection)
            self._ratios, ratios = test.ratios if fall is None else None, None
            u, p = system.conserving(x, data), system.unscaled(x)[1]
            step = system.precondition(rest := b - system.multiply(x))
            is_left = solver.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
            errors = test.errors_of(u, system.norm(step if is_left else rest))
            # GMRES's norm may not see a soft fluid yet, but the next step does.
            errors = np.maximum(errors if is_inexact else 0, system.sizes(system.unscaled(step)[0]))
            if is_spent := bool(is_inexact) and self._krylov.is_spent:
                errors[:] = np.inf  # The last look is long past.
            left, residual = system.residual(u, p, data)
            evidence = Evidence(errors, ruler.sizes(u), residual)
            yield (u, p, left), evidence
            if is_spent:
                return
            fall = ruler.fall_for(goal, evidence.worst())

    def _cause(self) -> str:
        system, comm = self._form.system, self._flow.stack.comm
        if system.skew > 1e-3:
            return (
                "The form's convection or rotation is too strong for the multigrid cycle on this "
                'mesh. Use method="direct", a finer mesh or a shorter time step.'
            )
        require_moderate_contrast(comm, system.diagonal)
        if (contrast := contrast_of(comm, system.diagonal)) > 1e5:
            cause = f"The form has a contrast of about {contrast:.0e} between its cells"
            return f'{cause}, which costs the iteration digits. Raise rtol, or use method="direct".'
        return 'The form is indefinite, or its cells are very flat. Use method="direct".'
