"""Turning an iterate of the block iteration into an answer that conserves mass in every cell."""

from functools import partial

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._solvers.blocks.mass_rows import Equations
from dolfinx_divfree._solvers.blocks.released import ReleasedPart
from dolfinx_divfree._solvers.blocks.system import CoupledSystem


class Sweeping:
    """Each subspace sweeps for itself, and then each user's mass balance is closed. Collective."""

    def __init__(self, system: CoupledSystem, b: Array) -> None:
        """Take the right-hand side."""
        self._system, self._b = system, b
        parts = enumerate(system.parts)
        self._flows = {n: part for n, part in parts if isinstance(part, ReleasedPart)}

    def roughly(self, x: Array, forces: FloatArray) -> ScalarArray:
        """Return the vector after one sweep of each flow, given about each equation's terms."""
        with PETSc.Log.Event("DivFreeSweep"):
            x = self._system.conserving(x)
            for n, part in self._flows.items():
                own = self._system.slices[n]
                x[own] += part.sweep(part.rows.source(self._lack(n, x), part.dofs(forces[own])[1]))
        return x

    def exactly(self, x: Array) -> ScalarArray:
        """Return the vector with every balance met to round-off."""
        system = self._system
        with PETSc.Log.Event("DivFreeSweep"):
            x = self._system.conserving(x)
            for n, part in self._flows.items():
                (is_velocity := np.zeros(x.size, dtype=bool))[system.slices[n]][
                    part.stack.owned[0]
                ] = True
                equations = Equations(
                    partial(self._lack, n),
                    partial(system.rows_of, n, 1),
                    is_velocity,
                    partial(self._swept, n),
                    partial(self._solved, n),
                )
                if (balanced := part.rows.balanced(x, equations)) is None:
                    raise NotApplicableError(
                        "no sweep of the velocity meets the pressure's equation"
                    )
                x = balanced
        return x

    def _lack(self, n: int, x: Array) -> ScalarArray:
        given = self._flows[n].dofs(self._b[self._system.slices[n]])[1]
        return np.asarray(given - self._system.rows_of(n, 1, x))

    def _swept(self, n: int, source: Array) -> ScalarArray:
        (x := 0 * self._b)[self._system.slices[n]] = self._flows[n].sweep(source)
        return x

    def _solved(self, n: int, rows: Array) -> ScalarArray:
        residual = 0 * self._b
        self._flows[n].dofs(residual[self._system.slices[n]])[1][:] = rows
        step, image = self._system.step(residual)
        if len(self._system.parts) == 1:
            return step
        return step + self._system.step(residual - image)[0]  # The earlier parts answer only now.
