"""The iterative method for a gauge that leaves conductors out.

A gauge spoils multigrid. So the Krylov method runs on all free dofs, where the system is singular
but consistent, and only its result is gauged. The form is not changed, and neither is the solution.
"""

from collections.abc import Callable, Iterator
from functools import cache, cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._linalg.driver import Evidence, StallError, TrueResidual, drive
from dolfinx_divfree._linalg.estimate import GMRES, LOOSEST, SLACK, ErrorTest, Ruler, energy_norm
from dolfinx_divfree._linalg.history import History
from dolfinx_divfree._linalg.krylov import in_place
from dolfinx_divfree._linalg.options import require_own_solver
from dolfinx_divfree._linalg.stopping import Pace
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._solvers.iteration import Means
from dolfinx_divfree._solvers.maxwell.cycle import CurlCycle
from dolfinx_divfree._solvers.maxwell.edges import EdgeBlocks
from dolfinx_divfree._solvers.maxwell.system import CurlSystem
from dolfinx_divfree._spaces.constraints.gauge import Gauge
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets

_SLACK = np.array([1.0, 30.0, 30.0])
"""The multiples of ``rtol`` for the energy, for the curl and for the dofs in the conductors. The
energy hardly sees the induction in iron, or the current in a poor conductor."""
_LEAST_MASS = 1e-11
"""The least mass of a conductor beside its curl term that leaves five digits of its current."""


class ConductorIteration:
    """Every method is collective.

    Attributes:
        diagonal: About the size of the form's diagonal on the owned dofs, once there is one.
    """

    has_bound = is_stale = False

    def __init__(self, gauge: Gauge, means: Means) -> None:
        self._gauge, self._dofs, self._comm = gauge, gauge.dofs, gauge.dofs.comm
        self._krylov, self._budget, self._history = means.krylov, means.budget, History(self._comm)

    def expected_seconds(self) -> float:
        """Return the cost of a first solve."""
        return (
            0.03 + (1.2e-5, 1.5e-5)[self._dofs.complex.dim - 2] * self._dofs.numbering.layout.total
        )

    def update(self, a: fem.Form, keep: bool = False) -> None:
        """Take the form's current data."""
        require_own_solver(
            self._krylov.options, ("gmres", "cg", "fgmres"), "a gauge with conductors"
        )
        vars(self).pop("_cycle", None)
        vars(self).pop("_system", None)
        system = self._system = CurlSystem(self._blocks, a)
        conducts = self._gauge.conducts
        vertices, numbering = self._dofs.complex.cell_entities(0), self._dofs.complex.numbering[0]
        has_mass = numbering.mark(vertices[: conducts.size][system.masses > _LEAST_MASS])
        if anywhere(self._comm, not has_mass[vertices[: conducts.size][conducts]].all()):
            raise NotApplicableError(
                "some cells that are not gauged have no mass term, or one that is lost in the "
                "round-off of the curls; gauge those cells too"
            )
        self._roots: FloatArray = np.sqrt(system.diagonal)
        self.diagonal = self._blocks.to_dofs(system.diagonal).real[
            : self._dofs.numbering.layout.size
        ]

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the free local dofs."""
        system, blocks = self._system, self._blocks
        image = system.multiply(u[blocks.order]) + self._of_boundary(u * ~self._gauge.free)
        return blocks.to_dofs(image / system.sign)

    def approximate(self, load: Array, fall: float) -> ScalarArray:
        """Return the gauged potential that a few steps give."""
        _ = self._cycle
        return self._gauged(
            self._krylov.reduce(self._consistent(load) / self._roots, fall) / self._roots
        )

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the gauged potential."""
        krylov = self._krylov
        goal, krylov.steps = min(rtol, krylov.options.number("ksp_rtol", rtol), LOOSEST), 0
        b = self._consistent(load) - self._of_boundary(targets.boundary)
        guess = self._history.guess(self._system.multiply, b, 1 / self._roots)
        is_near = guess and self._norm(guess[1] / self._roots) < 0.3 * self._norm(b / self._roots)
        for start in (guess, None) if is_near else (None,):
            try:
                with np.errstate(all="ignore"):
                    runs = self._runs(b, targets.boundary, goal, start)
                    gauged, _ = drive(runs, rtol, self._cause, goal)
                break
            except StallError:  # A gauged guess has large dofs, and so more round-off.
                if start is None:
                    raise
        krylov.accept()
        # Ungauged solutions would pass their curl-free parts on, and those would grow unseen.
        self._history.add(gauged[self._blocks.order], b)
        u = targets.boundary + gauged
        return Solution(u, cache(lambda: self.apply(u) - load))

    def _runs(
        self, b: Array, given: Array, goal: float, start: tuple[Array, Array] | None
    ) -> Iterator[tuple[Array, Evidence]]:
        """Yield gauged local dofs, each from the true residual of the iterate before.

        Args:
            b: The right-hand side.
            given: The boundary values, on the local dofs.
            goal: The relative error to aim for.
            start: Any first guess, with its residual.
        """
        system, cycle, roots, solver = self._system, self._cycle, self._roots, self._krylov.solver
        (x, rest), fall = start or (np.zeros_like(b), b), None
        coupling = self._of_boundary(given)
        own = (
            self._system.forces(given, self._cells_of(given))
            if anywhere(self._comm, given.any())
            else 0 * given
        )
        size = self._dofs.numbering.layout.size
        known = self._comm.allreduce(np.vdot(given[:size], own[:size]))
        # Where the boundary values are those of a gradient, the solution is their round-off.
        noise = min(1e-13 / goal, 1e-3) * self._norms(0 * b, given, known.real)[[0, 1, 1]]

        def sizes(x: Array) -> FloatArray:
            norms = self._norms(
                x, given, 2 * self._comm.allreduce(np.vdot(x, coupling)).real + known.real
            )
            return np.asarray(
                _SLACK * np.maximum(np.maximum(norms, [0, 0, 1e-4 * norms[1]]), noise)
            )

        # The safety is that for a form that is not Hermitian: the error of a flux round a closed
        # iron core may rest for some steps.
        ruler = Ruler(lambda step: x + step / roots, self._norms, sizes, False)
        entries = self._comm.allreduce(cycle.entries + system.matrix.entries)
        pace = Pace(5e-4 + 3.5e-9 * entries, self._budget)
        while True:
            if rest is not b:  # Its round-off would drive the curl-free fields.
                rest = self._consistent(self._blocks.to_dofs(rest)) / system.sign
            test = ErrorTest(ruler, goal, pace, fall)
            if is_inexact := self._norm(rest) > 0:
                x = x + self._krylov.run(rest / roots, _until_it_rises(test)) / roots
            if test.objection:
                raise NotApplicableError(test.objection)
            step = cycle(rest := b - system.multiply(x))
            natural = abs(self._comm.allreduce(np.vdot(step, rest))) ** 0.5
            kinds = PETSc.KSP.NormType
            by_kind = {kinds.NATURAL: natural, kinds.PRECONDITIONED: self._norm(step * roots)}
            errors = test.errors_of(x, by_kind.get(solver.getNormType(), self._norm(rest / roots)))
            errors = np.maximum(errors if is_inexact else 0, self._norms(step))
            if is_spent := is_inexact and self._krylov.is_spent:
                errors[:] = np.inf  # The last look is long past.
            # Gauging changes neither the curl nor the conductors, but for its round-off.
            gauged = self._gauged(x)
            errors = errors + self._norms(gauged[self._blocks.order] - x) * [0, 1, 1]
            whole = sizes(x)
            norms = (
                self._norm(rest / roots),
                SLACK * whole[0],
                self._norm(b / roots),
                self._norm(x * roots),
            )
            evidence = Evidence(errors, whole, TrueResidual(*np.outer(norms, np.ones(3))))
            yield gauged, evidence
            if is_spent:
                return
            fall = ruler.fall_for(goal, evidence.worst())

    def _norms(self, x: Array, given: Array | float = 0.0, energy: float = 0.0) -> FloatArray:
        """Return a field's energy norm, and the plain norms of its curl and of it in conductors.

        Any ``given`` boundary values are added to it, and so is their share of the ``energy``.
        """
        energy += self._comm.allreduce(np.vdot(x, self._system.matrix.times(x)).real)
        u, owned = self._blocks.to_dofs(x) + given, self._gauge.conducting[: self.diagonal.size]
        curl, inside = self._gauge.dropped.inverse.curl(u), u[: owned.size][owned]
        return np.array(
            [energy_norm(energy, self._norm(x * self._roots)), self._norm(curl), self._norm(inside)]
        )

    def _norm(self, values: Array) -> float:
        return float(self._comm.allreduce(np.vdot(values, values).real) ** 0.5)

    def _consistent(self, load: Array) -> ScalarArray:
        """Return the vector that is the load on gauged fields, and zero on the dropped ones."""
        with PETSc.Log.Event("DivFreeSweep"):
            return np.asarray(
                self._system.sign * self._gauge.dropped.remove_transposed(load)[self._blocks.order]
            )

    def _gauged(self, x: Array) -> ScalarArray:
        with PETSc.Log.Event("DivFreeSweep"):
            return self._gauge.dropped.remove(self._blocks.to_dofs(x))

    def _of_boundary(self, given: Array) -> ScalarArray | float:
        """Return the vector of the forces of values on the fixed dofs."""
        if not anywhere(self._comm, given.any()):
            return np.zeros(self._roots.size)
        return self._system.forces(given, self._cells_of(given))[self._blocks.order]

    def _cells_of(self, given: Array) -> Array:
        return np.flatnonzero(
            (given != 0)[self._dofs.of_cells[: self._dofs.complex.num_cells]].any(axis=1)
        )

    def _cause(self) -> str:
        return (
            "The cells are very flat, a conductor moves fast, or a mass term is so far below the "
            'curl term that round-off swamps its current. Raise rtol, or use method="direct".'
        )

    @cached_property
    def _blocks(self) -> EdgeBlocks:
        return EdgeBlocks(self._gauge.cardinal, ~self._gauge.free)

    @cached_property
    def _cycle(self) -> CurlCycle:
        """The cycle, with the KSP set up on the equations scaled to a unit diagonal."""
        system, roots = self._system, self._roots
        with PETSc.Log.Event("DivFreeSetUp"):
            self._krylov.renew()
            cycle = CurlCycle(self._blocks, system.matrix, system.masses > 0, self._gauge.loops)
            # On the left, the cycle would leave curl-free round-off in the residual for good.
            defaults = GMRES | {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_max_it": 2000}
            if self._krylov.options.get("ksp_type", "cg" if system.is_hermitian else "") == "cg":
                defaults = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_max_it": 2000}
            operator = in_place(lambda y: system.multiply(y / roots) / roots)
            self._krylov.use(
                roots.size, operator, in_place(lambda r: cycle(r * roots) * roots), defaults
            )
        return cycle


def _until_it_rises(test: ErrorTest) -> Callable[..., int]:
    """Return a test that also ends CG once the residual's round-off drives the singular system."""

    def watched(solver: PETSc.KSP, step: int, residual: float) -> int:
        earlier = test.forecast.residuals
        if earlier and 30 * min(earlier) < min(residual, 1e-8 * earlier[0]):
            return int(PETSc.KSP.ConvergedReason.DIVERGED_DTOL)
        return test(solver, step, residual)

    return watched
