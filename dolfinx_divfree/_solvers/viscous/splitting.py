"""The solver for a viscous form on RT or BDM that is nearly a mass, as in a short time step.

It is a matrix splitting ``A = M + E``, with Anderson acceleration. ``M`` is the Hermitian part of
the integrals over cells and outer facets. For a guess ``g`` of ``E u``, one Darcy solve of
``M u = load - g`` gives a ``u`` that conserves mass, and whose true residual is ``E u - g``. The
next ``g`` is Anderson's mixture of the earlier ``E u``.

``near_mass.py`` proves that ``A`` is at least a share ``MIN_MASS_RATIO`` of ``M``. So the flow that
the residual drives against ``M`` bounds the error. ``A`` is applied as a linear form, so its
facets' matrices are never assembled or kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError, PrecisionError
from dolfinx_divfree._fem.hooks.forms import ORIGINS, assemble_vector, compile_form
from dolfinx_divfree._fem.hooks.tensors import CellMatrices, why_no_tensors
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.evidence import Evidence, accepted_answer
from dolfinx_divfree._linalg.norms import reciprocal
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._solvers.darcy.iteration import DarcySolver
from dolfinx_divfree._solvers.guess import SolutionHistory
from dolfinx_divfree._solvers.interface import Solver, SolverContext
from dolfinx_divfree._solvers.viscous.near_mass import MIN_MASS_RATIO, is_near_mass
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets

_MOST_SOLVES = 39
"""The Darcy solves after which the general iteration would have been faster."""
_SOLVES_TO_HALVE = 3
"""Those in which the error must halve. Anderson's method does not gain in every one."""
_INNER_GAIN = 30
"""The last error over that of the next Darcy solve, which is more than one outer step gains."""
_OUTER_COST = 10
"""The cost of applying ``A``, in steps of CG."""


@dataclass(frozen=True)
class _Iterate:
    """The solution ``u`` of a Darcy solve, and ``E u`` on the local dofs."""

    solution: Solution
    image: ScalarArray


class _HermitianParts:
    """The cell matrices of ``M``, given those of the form."""

    def __init__(self, cells: CellMatrices) -> None:
        self._cells = cells

    def __getitem__(self, cells: slice | IntArray) -> ScalarArray:
        matrices = self._cells[cells]
        return np.asarray((matrices + matrices.conj().transpose(0, 2, 1)) / 2)


class SplittingIteration(Solver):
    """Every method is collective."""

    def __init__(self, context: SolverContext) -> None:
        self._context = context
        self._flow = cast(Divergence, context.constraint)
        self._darcy = DarcySolver(context)
        self._history = SolutionHistory(context.comm)

    def update(self, keep: bool) -> None:
        """Take the form's current data. The bound needs their own ``M``, so nothing is kept."""
        a = self._context.form
        dofs = self._flow.dofs
        options = self._context.krylov.options.given()
        has_options = any(not key.startswith("snes_") for key in options)
        if has_options or a not in ORIGINS or why_no_tensors(a, dofs):
            raise NotApplicableError("it takes a UFL form, and no options")
        with PETSc.Log.Event("DivFreeAssemble"):
            cells = CellMatrices(a, dofs)
            if not is_near_mass(cells, self._flow, self.apply):
                raise NotApplicableError("the form is not nearly a mass")
        try:
            self._darcy.take_cells(_HermitianParts(cells))
        except NotApplicableError as error:
            raise PrecisionError("A cell with no neighbour has no mass.") from error
        self._roots: FloatArray = np.sqrt(self._darcy.system.cells.diagonal())

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs, for the data that the form has now."""
        given, action = self._action
        given.x.array[:] = u
        with PETSc.Log.Event("DivFreeAssemble"):
            return assemble_vector(action, self._flow.dofs, self._flow.ignored, "the form a")

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution, with the residual of the last Darcy solve."""
        # The guess of E u is to the earlier ones as these data are to theirs.
        boundary = targets.boundary[: self._roots.size] * self._roots
        data = np.r_[self._scaled(load * self._flow.free), boundary]
        guess = self._history.predict(data)
        goal = min(rtol, tolerances.LOOSEST)
        runs = self._runs(targets, load, 0 * load if guess is None else guess, goal)
        # No excess is allowed, since the general iteration can take over.
        found, evidence = accepted_answer(runs, goal / tolerances.EXCESS, lambda: "", goal)
        self._history.add(found.image, data)
        krylov = self._context.krylov
        krylov.accept()
        return replace(found.solution, steps=krylov.steps, error=evidence.error())

    def _runs(
        self, targets: Targets, load: Array, guess: Array, goal: float
    ) -> Iterator[tuple[_Iterate, Evidence]]:
        """Yield every few iterates, and any that will do, from a ``guess`` of ``E u``."""
        darcy = self._darcy
        comm = self._context.comm
        # Anderson's method is the same least-squares fit as that of a guess, on the differences.
        differences = SolutionHistory(comm)
        last_image = last_residual = None
        steps = 0
        error = goal if anywhere(comm, guess.any()) else 0.1
        for count in range(1, _MOST_SOLVES + 1):
            accuracy = MIN_MASS_RATIO * max(goal / 2, error / _INNER_GAIN)
            solution = darcy.solve(targets, load - guess, accuracy)
            steps += solution.steps
            self._context.krylov.steps = steps
            self._context.budget.spend(_OUTER_COST * darcy.step_seconds)

            image = self.apply(solution.u) - darcy.apply(solution.u)
            residual = (image - guess) * self._flow.free
            error = (self._response(solution.u, residual) + accuracy) / MIN_MASS_RATIO
            if error <= goal or not count % _SOLVES_TO_HALVE:
                yield _Iterate(solution, image), Evidence(error)

            residual = self._scaled(residual)
            if last_image is not None and last_residual is not None:
                differences.add(image - last_image, residual - last_residual)
            correction = differences.predict(residual)
            guess = image if correction is None else image - correction
            last_image = image
            last_residual = residual

    def _response(self, u: Array, forces: Array) -> float:
        """Return a bound on the flow that forces drive against ``M``, relative to a field ``u``.

        It is the flow of the cells, each by itself.
        """
        system = self._darcy.system
        broken = self._flow.dofs.to_reference(u)
        moved = system.cells.apply_inverse(system.split_load(forces), broken)
        sizes, responses = system.cells.norms(broken, moved).T
        in_energy, in_flux = responses / np.maximum(sizes, 1e-300)
        return float(np.max([in_energy, in_flux / tolerances.FLUX_SLACK]))

    def _scaled(self, forces: Array) -> ScalarArray:
        """Return the owned forces over the root of the diagonal of ``M``."""
        return np.asarray(forces[: self._roots.size] * reciprocal(self._roots))

    @cached_property
    def _action(self) -> tuple[fem.Function, fem.Form]:
        """A Function ``u``, and the linear form ``a(u, v)``."""
        form, options = ORIGINS[self._context.form]
        dofs = self._flow.dofs
        given = fem.Function(dofs.V, dtype=SCALAR)
        # ``ufl.action`` takes no argument that is a part of a mixed space.
        action = ufl.replace(form, {form.arguments()[1]: given})
        return given, compile_form(action, dofs, 1, "a", **options)
