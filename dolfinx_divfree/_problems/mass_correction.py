"""Closing each cell's mass balance after Newton's method, where the pressure is an unknown.

Newton's method meets the pressure's equations only to its tolerance. A few sweeps of the velocity,
by ``_solvers/coupled/mass_balance.py``, meet them to round-off. This module hands that the
nonlinear equations, on the owned dofs of all the unknowns.
"""

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, Operator, ScalarArray
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._parallel.stacks import Stack
from dolfinx_divfree._solvers.coupled.mass_balance import MassBalance, MassEquations
from dolfinx_divfree._spaces.constraints.interface import Targets
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal


class MassCorrection:
    """The correction of one flow. Construction and every method are collective."""

    def __init__(self, stack: Stack, flow: Solenoidal, velocity: int, pressure: int) -> None:
        """Take a subspace, and the places of its velocity and its pressure in a problem's stack."""
        self._stack = stack
        self._flow = flow
        self._velocity = velocity
        self._rows = stack.owned[pressure]
        self._balance = MassBalance(flow)
        self._has_multiples = False  # They are kept while they serve.

    def balanced(
        self, u: Array, residual: Operator, jacobian: Operator, solve: Operator
    ) -> ScalarArray | None:
        """Return dofs near to ``u`` that meet the pressure's equations to round-off, if any do.

        Args:
            u: The local dofs of Newton's solution.
            residual: The equations, with the terms of any border. Like the next two, it maps local
                arrays.
            jacobian: Their derivative.
            solve: About the inverse of that.
        """
        stack = self._stack
        rows = self._rows
        extend = stack.numbering.extend
        owned = slice(stack.numbering.layout.size)
        if not self._has_multiples:
            multiples = self._balance.multiples_of(
                lambda velocity: jacobian(stack.padded(self._velocity, velocity))[rows]
            )
            if anywhere(stack.comm, not multiples.all()):
                return u  # These equations are no mass balance.
            self._balance.multiples = multiples

        def sweep(source: Array) -> Array:
            zero = self._flow.dofs.zeros()
            return stack.padded(self._velocity, self._flow.lift(zero, Targets(zero, source)))[owned]

        def solve_rows(right_side: Array) -> Array:
            load = np.zeros(u.size, dtype=SCALAR)
            load[rows] = right_side
            return solve(extend(load))[owned]

        equations = MassEquations(
            residual=lambda x: -residual(extend(x))[rows],
            derivative=lambda x: jacobian(extend(x))[rows],
            is_velocity=stack.mask(self._velocity)[owned],
            sweep=sweep,
            solve=solve_rows,
        )
        found = self._balance.balanced(u[owned], equations)
        self._has_multiples = found is not None
        return None if found is None else extend(found)
