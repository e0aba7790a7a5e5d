"""Viscous flow in the block iteration, on the condensed unknowns of its own."""

from collections.abc import Callable, Sequence
from functools import cache

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, ScalarArray
from dolfinx_divfree._linalg.estimate import PLAIN_SLACK
from dolfinx_divfree._linalg.options import Options, require_own_solver
from dolfinx_divfree._solvers.blocks.mass_rows import random_fluxes
from dolfinx_divfree._solvers.blocks.part import Neighbours, Part, Plan, inverse_root
from dolfinx_divfree._solvers.viscous.condensation import Condensation
from dolfinx_divfree._solvers.viscous.form import CondensedForm
from dolfinx_divfree._spaces.constraints.interface import Targets
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal


def _prepare(form: CondensedForm, options: Options, may_keep: bool) -> bool:
    """Build a form's preconditioner under a block's options, or return that the old one stays."""
    require_own_solver(options, ("preonly",), "a block of viscous flow")
    with PETSc.Log.Event("DivFreeSetUp"):
        if not (keeps := may_keep and form.system.fits()):
            form.system.prepare(options, is_alone=False)
    return keeps


class ViscousCycle:
    """A :class:`FlowCycle` by one step of the viscous preconditioner, which ignores any storage."""

    is_viscous = True

    def __init__(
        self, flow: Solenoidal, form: CondensedForm, seconds: float, options: Options
    ) -> None:
        """Take the cost of a solve under the constraint itself, and the block's options."""
        self._flow, self._form, self._seconds, self._options = flow, form, seconds, options

    def expected_seconds(self) -> float:
        """Return the cost of a first solve."""
        return 0.04 + 3 * self._seconds

    def update(self, a: fem.Form, storage: FloatArray | None, may_keep: bool) -> bool:
        """Take the form's current data, and return whether the preconditioner has stayed."""
        flow, form = self._flow, self._form
        form.update(a, may_keep)
        keeps = _prepare(form, self._options, may_keep)
        self.sign, self.diagonal = form.sign, form.condensation.keep_form()
        self.step_seconds = 3 * form.system.step_seconds
        scale = flow.dofs.numbering.extend(inverse_root(self.diagonal))
        sources = [np.abs(flow.source_of(scale * each)) ** 2 for each in random_fluxes(flow)]
        self.compliances: FloatArray = np.mean(sources, axis=(0, 2)) * flow.active
        return keeps

    def forces(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return self._form.condensation.forces(u)()

    def solve(self, forces: Array, source: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return the velocity of one step, and the pressure that holds it inside the cells."""
        condensation, system = self._form.condensation, self._form.system
        data = condensation.condense(Targets(0 * forces, source), forces).times(self.sign)
        x = system.precondition(b := system.right_side(data.forces, data.sources))
        u, left = data.expand(system.unscaled(x)[0]), system.equations(b - system.multiply(x))[0]
        gradient = self.forces(u) + condensation.embed(left / self.sign) - forces
        return u, self._flow.pressure_of(gradient)

    def strengthen(self) -> bool:
        """Return false: there is one cycle."""
        return False

    def sweep(self, source: Array) -> ScalarArray:
        """Return local dofs with a divergence."""
        return self._flow.lift(zero := self._flow.dofs.zeros(), Targets(zero, source))


class ViscousPart(Part):
    """A vector is that of the saddle point, and then the amplitudes of the eliminated fields.

    The other fields' forces drive those too, so they are unknowns here, with the identity.
    """

    is_swept = may_be_free = True

    def __init__(self, plan: Plan, condense: Callable[[], Condensation], seconds: float) -> None:
        """Take what builds the condensed space, and the cost of a solve for the flow alone."""
        super().__init__(plan)
        self._form, self._seconds = CondensedForm(condense), seconds
        self._guide = CondensedForm(condense) if plan.P else self._form
        self._owned = self.stack.owned[0]

    def expected_seconds(self) -> float:
        """Return the cost of a first solve."""
        return 0.04 + 1.4 * self._seconds

    def update(self, neighbours: Neighbours) -> None:
        """Condense the form, and any other that is to precondition it."""
        plan, options = self._plan, self._plan.means.krylov.options
        assert plan.a is not None
        self._form.update(plan.a, neighbours.may_keep)
        if plan.P:
            self._guide.update(plan.P, neighbours.may_keep)
        self.is_stale = _prepare(self._guide, options, neighbours.may_keep)
        self._condensation, self._system = self._form.condensation, self._form.system
        zeros = np.zeros(self.stack.numbering.size, dtype=SCALAR)
        self._size, self.flatness = self._system.size, self._system.flatness
        self.size = self._size + self._condensation.restrict(zeros)[1].size
        self.scale, self.step_seconds = np.ones(self.size), 1.3 * self._guide.system.step_seconds

    def forces(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs, which may cost an assembly."""
        return self._condensation.forces(u)()

    def begin(self, targets: Targets, load: Array) -> ScalarArray:
        """Condense the data."""
        with PETSc.Log.Event("DivFreeReduce"):
            data = self._data = self._condensation.condense(targets, load).times(self._form.sign)
        self.known = [data.expand(0 * data.forces)[self._owned]]
        return np.pad(
            self._system.right_side(data.forces, data.sources), (0, self.size - self._size)
        )

    def dofs(self, x: Array) -> list[Array]:
        """Return the velocity."""
        return [self._condensation.extend(self._change(x), x[self._size :])[self._owned]]

    def restrict(self, loads: Sequence[Array]) -> ScalarArray:
        """Return the condensed forces, no outflow, and the amplitudes that the forces drive."""
        forces, amplitudes = self._condensation.restrict(self.stack.numbering.extend(loads[0]))
        return np.r_[self._system.right_side(self._form.sign * forces, None), amplitudes]

    def multiply(self, x: Array) -> ScalarArray:
        """Return the saddle point's image, and the amplitudes."""
        return np.r_[self._system.multiply(x[: self._size]), x[self._size :]]

    def precondition(self, residual: Array) -> ScalarArray:
        """Return the saddle point's block triangle's image, and the amplitudes."""
        system, guide, own = self._system, self._guide.system, residual[: self._size]
        if guide is system:
            return np.r_[system.precondition(own), residual[self._size :]]
        (forces, sources), turn = system.equations(own), self._guide.sign / self._form.sign
        u, p = guide.unscaled(guide.precondition(guide.right_side(turn * forces, sources)))
        return np.r_[system.scaled(u, p / turn), residual[self._size :]]

    def norms(self, x: Array) -> FloatArray:
        """Return the velocity's two norms."""
        return self._with_amplitudes(self._system.sizes(self._change(x)), x)

    def force_norms(self, residual: Array) -> FloatArray:
        """Return the momentum equation's two norms."""
        forces = self._system.equations(residual[: self._size], augmented=True)[0]
        return self._with_amplitudes(self._system.force_sizes(forces), residual)

    def sizes(self, x: Array) -> FloatArray:
        """Return the norms of the whole velocity."""
        return PLAIN_SLACK * self._with_amplitudes(
            self._system.sizes(self._change(x), self._data), x
        )

    def units(self, x: Array) -> FloatArray:
        """Return the units that the viscous iteration has for a flow alone."""
        return self._system.units(self._change(x), self._data)[None]

    def softness(self, x: Array) -> tuple[float, float]:
        """Return the velocity's two energies."""
        return abs(self._system.energy(u := self._change(x))), self._system.terms(u)[0] ** 2

    def require_digits(self, x: Array, rtol: float) -> None:
        """Raise if the condensation has lost too many."""
        self._system.require_digits(self._change(x), self._data, rtol, is_alone=False)

    def conserving(self, x: Array) -> Array:
        """Return the vector with its velocity swept."""
        system, own = self._system, x[: self._size]
        swept = system.scaled(system.conserving(own, self._data), system.unscaled(own)[1])
        return np.r_[swept, x[self._size :]]

    def gradient(self, x: Array, residual: Array, load: Array) -> Callable[[], ScalarArray]:
        """Return what gives the forces of the iteration's own pressures, as for a flow alone."""
        condensation, left = self._condensation, self._system.equations(residual[: self._size])[0]
        forces = condensation.forces(self.stack.numbering.extend(self.known[0] + self.dofs(x)[0]))
        rest = condensation.embed(left / self._form.sign) - load
        return cache(lambda: forces() + rest)

    def _change(self, x: Array) -> ScalarArray:
        return self._system.unscaled(x[: self._size])[0]

    def _with_amplitudes(self, norms: FloatArray, x: Array) -> FloatArray:
        return np.array([[np.hypot(norms[0], self._system.norm(x[self._size :])), norms[1]]])
