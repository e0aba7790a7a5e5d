"""Closing each cell's mass balance after Newton's method, where the pressure is an unknown."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dolfinx_divfree._arrays import Array, Operator, ScalarArray
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._solvers.blocks.mass_rows import Equations, MassRows
from dolfinx_divfree._spaces.constraints.interface import Constraint, Targets
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal


class MassBalance:
    """One flow's mass balance, on the local dofs of all unknowns. Every method is collective."""

    def __init__(self, flow: Solenoidal, velocity: int, pressure: int) -> None:
        """Take a subspace, and the places of its velocity and its pressure among the fields."""
        self._flow, self._velocity, self._pressure = flow, velocity, pressure
        self._rows, self._fit = MassRows(flow), False

    def closed(
        self,
        constraint: Constraint,
        u: Array,
        residual: Operator,
        jacobian: Operator,
        solve: Callable[[Array], Array],
    ) -> ScalarArray | None:
        """Return dofs near to ``u`` that meet the pressure's equations to round-off, if any do.

        The ``residual`` has the constraint's own terms, and ``solve`` about inverts the Jacobian.
        """
        stack, flow, rows = constraint.stack, self._flow, self._rows
        owned, zero, extend = stack.owned[self._pressure], flow.dofs.zeros(), stack.numbering.extend
        size, velocity = stack.numbering.layout.size, partial(stack.padded, self._velocity)
        if not self._fit:
            rows.multiples = rows.multiples_of(lambda flux: jacobian(velocity(flux))[owned])
            if anywhere(stack.comm, not rows.multiples.all()):
                return u  # These equations are no mass balance.

        def respond(lack: Array) -> Array:
            (load := 0 * u)[owned] = lack
            return solve(extend(load))[:size]

        equations = Equations(
            lambda x: -residual(extend(x))[owned],
            lambda x: jacobian(extend(x))[owned],
            stack.spread(np.arange(len(stack)) == self._velocity)[:size],
            lambda source: velocity(flow.lift(zero, Targets(zero, source)))[:size],
            respond,
        )
        found = rows.balanced(u[:size], equations)
        self._fit = found is not None  # The multiples are kept while they serve.
        return None if found is None else extend(found)
