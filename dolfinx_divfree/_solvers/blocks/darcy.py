"""Darcy flow in the block iteration, under its own constraint on the divergence."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._fem.data.storage import StorageMatrices
from dolfinx_divfree._fem.hooks.fluxes import FluxAndPressure
from dolfinx_divfree._solvers.blocks.flow import FlowPart
from dolfinx_divfree._solvers.blocks.part import Neighbours, Plan, inverse_root
from dolfinx_divfree._solvers.darcy.storage import StorageIteration
from dolfinx_divfree._solvers.iteration import Means
from dolfinx_divfree._spaces.bases.levels import Levels
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.interface import Targets
from dolfinx_divfree._spaces.constraints.storage import Storage

_FALL = 0.15
"""What CG on the facet pressures gains in each outer step. Its steps are the cheaper ones."""
_LEAST_FALL = 1e-8
_MANY = 6
"""Its steps for each digit beyond which the multigrid cycle is weak."""


class DarcyCycle:
    """A :class:`FlowCycle` by hybridisation. Every method is collective."""

    is_viscous = False

    def __init__(self, flow: Divergence, means: Means, levels: Levels | None = None) -> None:
        """Take the constraint, and its storage if :meth:`update` is not going to give one."""
        self._flow, self._krylov = flow, means.krylov
        self._levels = levels or Levels(flow.sweeps)
        pair = FluxAndPressure(flow.dofs)
        self.iteration = StorageIteration(pair, flow.fixed, flow.active, self._levels, means)
        self._fall = means.krylov.options.number("ksp_rtol", _FALL)

    def expected_seconds(self) -> float:
        """Return the cost of a first solve."""
        return 2.5 * self.iteration.expected_seconds()

    def update(self, a: fem.Form, storage: FloatArray | None, may_keep: bool) -> bool:
        """Take the form's current data, and any storage that is constant in each cell."""
        if storage is not None:
            self._levels.update(storage[:, None, None] * self._mass.current())
        self.iteration.update(a)
        cells = self.iteration.system.cells
        self.sign: complex = cells.sign
        self.diagonal = cells.diagonal()
        self.compliances: FloatArray = cells.conductances.sum(axis=1) * self._flow.active
        self.step_seconds = 7 * self.iteration.step_seconds
        return False

    def forces(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return self.iteration.system.forces(self._flow.dofs.to_reference(u)) / self.sign

    def solve(self, forces: Array, source: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return the flux and the pressure that a few steps give."""
        self._krylov.steps = 0
        found = self.iteration.cycle(forces, source, self._fall)
        if self._krylov.steps > -_MANY * np.log10(min(self._fall, _FALL)):
            self.iteration.strengthen()
        return found

    def strengthen(self) -> bool:
        """Have CG go further. On flat cells, averaging the cells' fluxes magnifies its error."""
        before, self._fall = self._fall, min(self._fall, max(self._fall**2, _LEAST_FALL))
        return self._fall < before

    def sweep(self, source: Array) -> ScalarArray:
        """Return local dofs with a divergence, along a tree of least resistance."""
        self.iteration.sweeps.correct(u := self._flow.dofs.zeros(), source)
        return u

    @cached_property
    def _mass(self) -> StorageMatrices:
        return StorageMatrices(self._flow.pressures, 1.0, self._flow.active)


class DarcyPart(FlowPart):
    """Its unknowns are the flux, and the factors of each cell's pressure."""

    cycle: DarcyCycle
    is_swept = True

    def __init__(self, plan: Plan, storage: Storage) -> None:
        """Take the plan's constraint as one with a storage, if only of zero."""
        cycle = DarcyCycle(storage.flow, plan.means, storage.levels)
        super().__init__(replace(plan, constraint=storage), cycle)
        self._stores, self._storage, self._dofs = (
            plan.constraint is storage,
            storage,
            storage.flow.dofs,
        )
        self._split, self._joined = storage.pair.split, storage.pair.join

    def update(self, neighbours: Neighbours) -> None:
        """Take the form's current data, and the storage's."""
        storage, cycle = self._storage, self.cycle
        self._update_flow(None, neighbours)
        if self._stores:
            cycle.iteration.require_positive()
        cells = (cycle.compliances + storage.levels.matrices[:, 0, 0]) * storage.flow.active
        diagonal = np.r_[cycle.diagonal, cells.repeat(self._dofs.pressures.shape[1])]
        self._weights, self.scale = np.sqrt(diagonal), inverse_root(diagonal)

    def begin(self, targets: Targets, load: Array) -> ScalarArray:
        """Return the forces, and minus the source."""
        self._targets, self._source = targets, targets.source[:, : self._dofs.pressures.shape[1]]
        return super().begin(targets, load - self._joined(self._dofs.zeros(), self._source))

    def forces(self, u: Array) -> ScalarArray:
        """Return ``a(u, v) - (p, div v)``, and the moments of ``-div u - c p``."""
        dofs, (flux, pressure) = self._dofs, self._split(u)
        source = dofs.divergence(flux) + self._storage.levels.stored(pressure)
        return self._joined(self._flow_forces(flux) - dofs.gradient(pressure), -source)

    def precondition(self, residual: Array) -> ScalarArray:
        """Return the cycle's flux and pressure."""
        forces, sink = self._split(self._numbering.extend(residual))
        return self._joined(*self.cycle.solve(forces, -sink))[: self.size]

    def conserving(self, x: Array) -> Array:
        """Return the vector with its flux swept."""
        whole, sweeps = self._numbering.extend(self._start + x), self.cycle.iteration.sweeps
        if self._stores:
            whole = self._storage.lift(whole, self._targets, sweeps)
        else:
            flux, pressure = self._split(whole)
            sweeps.correct(flux, self._source)
            whole = self._joined(flux, pressure)
        return whole[: self.size] - self._start

    def gradient(self, x: Array, residual: Array, load: Array) -> Callable[[], ScalarArray]:
        """Return what gives the gradient of the iteration's own pressure."""
        pressure = self._split(self._numbering.extend(x))[1]
        return lambda: self._joined(self._dofs.gradient(pressure), 0 * pressure)
