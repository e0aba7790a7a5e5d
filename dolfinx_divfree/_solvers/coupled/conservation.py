"""Turning an iterate of a coupled solve into an answer that conserves mass in every cell.

A divergence-free subspace sweeps its own velocity along a tree. Where a pressure is an unknown, the
mass balance is one of the user's equations, and may hold any other field. ``mass_balance.py`` then
finds the sweeps that meet it. This module hands it those equations, on the coupled system's
vectors.
"""

from functools import partial

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._solvers.coupled.mass_balance import MassEquations
from dolfinx_divfree._solvers.coupled.system import CoupledSystem
from dolfinx_divfree._solvers.coupled.velocity_pressure import (
    PRESSURE,
    VELOCITY,
    VelocityPressureBlock,
)


class Conservation:
    """For one solve. Every method is collective, and ``n`` is the index of a flow's block."""

    def __init__(self, system: CoupledSystem, b: Array) -> None:
        """Take the right-hand side."""
        self._system = system
        self._b = b
        self._flows = {
            n: block
            for n, block in enumerate(system.blocks)
            if isinstance(block, VelocityPressureBlock)
        }

    def roughly(self, x: Array, terms: FloatArray) -> ScalarArray:
        """Return the vector after one sweep of each flow, given about each equation's terms."""
        with PETSc.Log.Event("DivFreeSweep"):
            x = self._system.conserve_mass(x)
            for n, block in self._flows.items():
                own = self._system.slices[n]
                mass_terms = block.dofs(terms[own])[PRESSURE]
                x[own] += block.sweep(block.balance.source(self._residual(n, x), mass_terms))
        return x

    def exactly(self, x: Array) -> ScalarArray:
        """Return the vector with every mass balance met to round-off."""
        with PETSc.Log.Event("DivFreeSweep"):
            x = self._system.conserve_mass(x)
            for n, block in self._flows.items():
                balanced = block.balance.balanced(x, self._equations(n))
                if balanced is None:
                    raise NotApplicableError(
                        "no sweep of the velocity meets the pressure's equation"
                    )
                x = balanced
        return x

    def _equations(self, n: int) -> MassEquations:
        is_velocity = np.zeros(self._b.size, dtype=bool)
        self._view(n, VELOCITY, is_velocity)[:] = True
        return MassEquations(
            residual=partial(self._residual, n),
            derivative=partial(self._system.coupling_rows, n, PRESSURE),
            is_velocity=is_velocity,
            sweep=partial(self._sweep, n),
            solve=partial(self._solve, n),
        )

    def _view(self, n: int, field: int, x: Array) -> Array:
        """Return a view of a vector's entries for a flow's velocity or pressure."""
        return self._flows[n].dofs(x[self._system.slices[n]])[field]

    def _residual(self, n: int, x: Array) -> ScalarArray:
        given = self._view(n, PRESSURE, self._b)
        return np.asarray(given - self._system.coupling_rows(n, PRESSURE, x))

    def _sweep(self, n: int, source: Array) -> ScalarArray:
        x = np.zeros_like(self._b)
        x[self._system.slices[n]] = self._flows[n].sweep(source)
        return x

    def _solve(self, n: int, rows: Array) -> ScalarArray:
        residual = np.zeros_like(self._b)
        self._view(n, PRESSURE, residual)[:] = rows
        step = self._system.step(residual)
        if len(self._system.blocks) == 1:
            return step.x
        # The blocks that come before the flow answer only in a second step.
        return step.x + self._system.step(residual - step.image).x
