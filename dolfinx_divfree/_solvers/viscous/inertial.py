"""The iterative method for a form on RT or BDM that is nearly a mass, as in a short time step.

Let ``M`` be the Hermitian part of the integrals over cells and outer facets, and ``E = A - M`` the
rest. For a guess ``g`` of ``E u``, one Darcy solve of ``M u = L - g`` gives a ``u`` that conserves
mass, and whose true residual is ``E u - g``. The next ``g`` is Anderson's mixture of the earlier
``E u``. ``A`` is applied as a linear form, so its facets' matrices are never assembled or kept.
"""

from collections.abc import Iterator
from functools import cached_property

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError, PrecisionError
from dolfinx_divfree._fem.hooks.forms import ORIGINS, assemble_vector, compile_form
from dolfinx_divfree._fem.hooks.tensors import CellMatrices, why_no_tensors
from dolfinx_divfree._linalg.driver import Evidence, drive
from dolfinx_divfree._linalg.estimate import LOOSEST
from dolfinx_divfree._linalg.history import History
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._solvers.darcy.iteration import FLUX_SLACK, HybridIteration
from dolfinx_divfree._solvers.iteration import Means
from dolfinx_divfree._solvers.viscous.near_mass import SOFTEST, is_near_mass
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets


class _HermitianParts:
    def __init__(self, cells: CellMatrices) -> None:
        self._cells = cells

    def __getitem__(self, cells: slice | IntArray) -> ScalarArray:
        matrices = self._cells[cells]
        return np.asarray((matrices + matrices.conj().transpose(0, 2, 1)) / 2)


class InertialIteration:
    """Every method is collective."""

    has_bound = is_stale = False

    def __init__(self, flow: Divergence, a: fem.Form, means: Means) -> None:
        self._flow, self._a, self._krylov, self._budget = flow, a, means.krylov, means.budget
        self._darcy = HybridIteration(flow.dofs, flow.fixed, flow.active, flow.closed_roots, means)
        self._history = History(flow.dofs.comm)

    def expected_seconds(self) -> float:
        """Return the cost of a first solve."""
        return 4 * self._darcy.expected_seconds()

    def update(self, a: fem.Form, keep: bool = False) -> None:
        """Take the form's current data. The bound needs their own ``M``."""
        dofs = self._flow.dofs
        named = any(not key.startswith("snes_") for key in self._krylov.options.given())
        if named or a not in ORIGINS or why_no_tensors(a, dofs):
            raise NotApplicableError("it takes a UFL form, and no options")
        with PETSc.Log.Event("DivFreeAssemble"):
            cells = CellMatrices(a, dofs)
            if not is_near_mass(cells, self._flow, self.apply):
                raise NotApplicableError("the form is not nearly a mass")
        try:
            self._darcy.take(_HermitianParts(cells), keep=False)
        except NotApplicableError as error:
            raise PrecisionError("A cell with no neighbour has no mass.") from error
        self._roots: FloatArray = np.sqrt(self._darcy.system.cells.diagonal())

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs, for the data that the form has now."""
        given, action = self._action
        given.x.array[:] = u
        with PETSc.Log.Event("DivFreeAssemble"):
            return assemble_vector(action, self._flow.dofs, self._flow.ignored, "the form a")

    def approximate(self, load: Array, fall: float) -> ScalarArray:
        """Return what the Darcy iteration makes of a load."""
        return self._darcy.approximate(load, fall)

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution, with the residual of the last Darcy solve."""
        owned, scale = self._roots.size, self._scale()
        data = np.r_[
            (load * self._flow.free)[:owned] * scale, targets.boundary[:owned] * self._roots
        ]
        # The guess of E u is to the earlier ones as these data are to theirs.
        guess = self._history.predict(data)
        guess = 0 * load if guess is None else guess
        runs = self._runs(targets, load, guess, goal := min(rtol, LOOSEST))
        (solution, image), _ = drive(runs, goal / 10, lambda: "", goal)
        self._history.add(image, data)
        self._krylov.accept()
        return solution

    def _runs(
        self, targets: Targets, load: Array, guess: Array, goal: float
    ) -> Iterator[tuple[tuple[Solution, ScalarArray], Evidence]]:
        """Yield every third solution, and any that will do, with its ``E u``."""
        darcy, owned, scale = self._darcy, self._roots.size, self._scale()
        mixing, last, steps = History(self._flow.dofs.comm), None, 0
        error = goal if anywhere(self._flow.dofs.comm, guess.any()) else 0.1
        for count in range(1, 40):
            accuracy = SOFTEST * max(goal / 2, error / 30)
            solution = darcy.solve(targets, load - guess, accuracy)
            self._krylov.steps = steps = steps + self._krylov.steps
            self._budget.spend(10 * darcy.step_seconds)
            image = self.apply(solution.u) - darcy.apply(solution.u)
            rest = (image - guess) * self._flow.free
            error = (self._response(solution.u, rest) + accuracy) / SOFTEST
            if error <= goal or not count % 3:
                yield (solution, image), Evidence(error)
            rest = rest[:owned] * scale
            if last is not None:
                mixing.add(image - last[0], rest - last[1])
            change, last = mixing.predict(rest), (image, rest)
            guess = image if change is None else image - change

    def _response(self, u: Array, forces: Array) -> float:
        """Return a bound on the flow that forces drive against ``M``, relative to a field.

        It is that of the cells, each by itself.
        """
        system, broken = self._darcy.system, self._flow.dofs.to_reference(u)
        moved = system.cells.respond(system.shared_load(forces), broken)
        sizes, responses = system.cells.norms(broken, moved).T
        return float(np.max(responses / np.maximum(sizes, 1e-300) / [1, FLUX_SLACK]))

    def _scale(self) -> FloatArray:
        return np.asarray((self._roots > 0) / np.where(self._roots > 0, self._roots, 1))

    @cached_property
    def _action(self) -> tuple[fem.Function, fem.Form]:
        (form, options), dofs = ORIGINS[self._a], self._flow.dofs
        given = fem.Function(dofs.V, dtype=SCALAR)
        # ``ufl.action`` takes no argument that is a part of a mixed space.
        action = ufl.replace(form, {form.arguments()[1]: given})
        return given, compile_form(action, dofs, 1, "a", **options)
