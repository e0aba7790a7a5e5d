"""Darcy flow as a block of a coupled problem.

Its vector holds the owned dofs of the flux, and then the factors of each cell's pressure. Its
operator is the saddle point

    [ A  -B^T] [u]
    [-B    0 ] [p],

with ``B`` the divergence. Its approximate inverse is a few steps of CG on the facet pressures, as
in ``iteration.py``. Only the flux has its error judged.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import cast

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, ScalarArray
from dolfinx_divfree._fem.data.storage import Storage
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._solvers.darcy.storage import StoringCG
from dolfinx_divfree._solvers.field_block import FlowBlock
from dolfinx_divfree._solvers.interface import SolverContext
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.interface import Targets

_REDUCTION = 0.15
"""What CG gains in each outer step, unless ``ksp_rtol`` says. Its steps are the cheaper ones."""
_LEAST_REDUCTION = 1e-8
"""The most that strengthening asks of it."""
_PATIENCE = 6
"""Its steps for each digit beyond which the multigrid cycle is weak."""
_CG_STEPS = 7
"""The cost of an outer step, in those of CG."""


class DarcyBlock(FlowBlock):
    """The inverse is built on the user's ``P``, if there is one. Every method is collective."""

    def __init__(self, context: SolverContext) -> None:
        super().__init__(context)
        self._flow = cast(Divergence, context.constraint)
        self._dofs = self._flow.dofs
        self._iteration = StoringCG(self._flow, context)
        self._reduction = context.krylov.options.number("ksp_rtol", _REDUCTION)
        self._flux_size = self.size
        self.size += int(np.prod(self._dofs.pressures.shape))

    def update(self, keep: bool) -> None:
        """Take the form's current data."""
        cells, width = self._dofs.pressures.shape
        self._take_form(np.zeros((cells, width, width)))
        self.set_diagonal(np.r_[self.diagonal, self.compliances.repeat(width)])
        if self.context.P:
            with PETSc.Log.Event("DivFreeAssemble"):
                self.assembled.update()

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return super().apply(u) if self.context.P else self._iteration.forces(u)

    def right_side(self, targets: Targets, load: Array) -> ScalarArray:
        """Return the load and minus the source, less the terms of the boundary values."""
        self._source = targets.source
        self._known = self._vector(targets.boundary, 0 * targets.source)
        given = self._vector(self._flow.confine_load(load), -targets.source)
        if largest(self.stack.comm, self._known):
            return given - self.multiply(self._known)
        return given

    def multiply(self, x: Array) -> ScalarArray:
        """Return the saddle point's image."""
        u, p = self._fields(x)
        forces = self._flow.confine_load(self.apply(u) - self._dofs.gradient(p))
        return self._vector(forces, -self._dofs.divergence(u) * self._flow.active[:, None])

    def precondition(self, residual: Array) -> ScalarArray:
        """Return the flux and the pressure that a few steps give."""
        forces, sink = self._fields(residual)
        return self._vector(*self.precondition_mixed(forces, -sink))

    def strengthen(self) -> bool:
        """Have CG go further. On flat cells, averaging the cells' fluxes magnifies its error."""
        before = self._reduction
        self._reduction = min(before, max(before**2, _LEAST_REDUCTION))
        return self._reduction < before

    def conserve_mass(self, x: Array) -> Array:
        """Return the vector with its flux swept."""
        u, p = self._fields(self._known + x)
        self._iteration.sweeps.correct(u, self._source)
        return self._vector(u, p) - self._known

    def restrict(self, loads: Sequence[Array]) -> ScalarArray:
        """Return the vector of some forces, and of no source."""
        return np.pad(super().restrict(loads), (0, self.size - self._flux_size))

    def residual_units(self, x: Array) -> FloatArray:
        """Return the flux's own sizes, since the diagonal stands well for a mass matrix."""
        return tolerances.RESIDUAL_SLACK * self.sizes(x)

    def multiplier_forces(
        self, x: Array, residual: Array, load: Array
    ) -> Callable[[], ScalarArray]:
        """Return what gives ``(p, div v)`` for the vector's pressure."""
        _, p = self._fields(x)
        return lambda: self._dofs.gradient(p)

    def update_mixed(self, storage: FloatArray, keep: bool) -> None:
        """Take the form's current data, and a storage that is constant in each cell."""
        self._take_form(storage[:, None, None] * self._unit_storage.update())

    def precondition_mixed(self, forces: Array, source: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return the flux and the pressure that a few steps give."""
        krylov = self.context.krylov
        krylov.steps = 0
        found = self._iteration.cycle(forces, source, self._reduction)
        digits = -np.log10(min(self._reduction, _REDUCTION))
        if krylov.steps > _PATIENCE * digits:
            self._iteration.strengthen()
        return found

    def sweep(self, source: Array) -> ScalarArray:
        """Return local dofs with a divergence, along a tree of least resistance."""
        u = self._dofs.zeros()
        self._iteration.sweeps.correct(u, source)
        return u

    def _take_form(self, storage_matrices: FloatArray) -> None:
        self._iteration.levels.update(storage_matrices)
        self._iteration.take_form(self.context.preconditioning_form)
        cells = self._iteration.system.cells
        self.sign = cells.sign
        self.diagonal = cells.diagonal()
        self.compliances = cells.conductances.sum(axis=1) * self._flow.active
        self.step_seconds = _CG_STEPS * self._iteration.step_seconds

    @cached_property
    def _unit_storage(self) -> Storage:
        return Storage(self._flow.pressures, 1.0, self._flow.active)

    def _vector(self, u: Array, p: Array) -> ScalarArray:
        """Return the vector of the flux's local dofs, and of an array by cell."""
        return np.r_[u[: self._flux_size], p.ravel()].astype(SCALAR, copy=False)

    def _fields(self, x: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return the inverse of :meth:`_vector`."""
        u = self._dofs.numbering.extend(x[: self._flux_size])
        return u, x[self._flux_size :].reshape(self._dofs.pressures.shape)
