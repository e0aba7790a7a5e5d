"""The level of a pressure that is an unknown, in the pieces of a mesh that no flux can leave.

Where no form sees that level, a multiplier holds the piece's mean pressure at zero. It is a uniform
source, which takes up whatever the data lack of balancing.
"""

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, Operator, ScalarArray
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import Layout, anywhere
from dolfinx_divfree._parallel.stacks import Stack
from dolfinx_divfree._spaces.constraints.border import Border
from dolfinx_divfree._spaces.constraints.interface import Constraint
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal

_SEEN = 1e-11
"""The effect of a uniform pressure, over that of a random one, from which the forms see it."""


class ClosedPieces:
    """Construction and every method are collective. Arrays hold all the problem's local dofs.

    Attributes:
        border: The multipliers, one for each piece.
    """

    def __init__(self, flow: Solenoidal, Q: Space, velocity: int, pressure: int) -> None:
        """Take a subspace, its pressure's space, and the places of both among the fields."""
        self._flow, self._velocity, self._pressure, self._Q = flow, velocity, pressure, Q
        numbers = Layout.of(Q.comm, int(flow.closed_roots.sum()))
        roots, self._dofs = np.zeros(flow.active.size), Q.V.dofmap.list[: flow.active.size]
        roots[flow.closed_roots] = 1 + numbers.owned
        names = flow.piece_sums(roots).astype(np.int64) - 1
        self._is_closed, volumes = names >= 0, flow.pressures.volume_moments()
        weights = volumes @ np.linalg.inv(flow.pressures.basis)
        entries = Entries.of(Q.numbering.ids[self._dofs], names[:, None], weights)
        layout = Q.numbering.layout
        columns = entries.where(entries.columns >= 0).owned_rows(layout, numbers.total)
        self.border = Border(pressure, layout, numbers, columns)

    def follow(self, constraint: Constraint, operator: Operator) -> bool:
        """Find which levels an operator leaves free, and return whether that has changed."""
        stack, flow, cells = constraint.stack, self._flow, self._is_closed
        users = [n for n, each in enumerate(constraint.fields) if each.space]

        def effect(values: Array) -> ScalarArray:
            change = stack.numbering.update(stack.padded(self._pressure, values, self._dofs))
            return constraint.confine_load(operator(constraint.confine(change)))

        signs = np.random.default_rng(stack.comm.rank).uniform(-1, 1, self._dofs.shape)
        generic, uniform = effect(signs * cells[:, None]), effect(cells[:, None])
        floats = cells & (self._sizes(stack, uniform) <= _SEEN * self._sizes(stack, generic))
        # The other equations do not tell which piece they see, as a solid round it does.
        if anywhere(stack.comm, (floats != cells).any()):
            uniform = effect(floats[:, None])
        floats &= (stack.largest(uniform) <= _SEEN * stack.largest(generic))[users].all()
        before, self.border.is_on = self.border.is_on, floats[flow.closed_roots]
        return anywhere(stack.comm, (before != self.border.is_on).any())

    def imbalance(
        self, constraint: Constraint, u: Array, residual: Operator, operator: Operator
    ) -> float:
        """Return the largest uniform source in a solution, over the flow and the data of its piece.

        ``residual`` gives the user's equations for some dofs, and ``operator`` their derivative.
        """
        stack, flow = constraint.stack, self._flow
        if not anywhere(stack.comm, self.border.is_on.any()):
            return 0.0
        velocity = u * stack.spread(np.arange(len(stack)) == self._velocity)
        signs = stack.numbering.update(np.random.default_rng(0).choice([-1.0, 1.0], u.size))
        # The fluxes through all facets add up to this many times the flow through a section.
        across = np.maximum(flow.piece_sums(np.ones(flow.active.size)), 1) ** (
            1 / flow.dofs.complex.dim
        )
        size = self._sizes(stack, residual(u - constraint.confine(velocity)))
        fluxes = operator(signs * velocity)
        # A piece of a few cells may have no flux at all, but round-off.
        size += self._sizes(stack, fluxes) / across + 1e-10 * stack.largest(fluxes)[self._pressure]
        lack = np.abs(
            flow.piece_sums(stack.split(residual(u))[self._pressure][self._dofs].sum(axis=1))
        )
        return largest(stack.comm, lack / np.where(size > 0, size, np.inf))

    def _sizes(self, stack: Stack, equations: Array) -> FloatArray:
        """Return the sum of the moduli of each owned cell's piece's mass equations."""
        return self._flow.piece_sums(
            np.abs(stack.split(equations)[self._pressure][self._dofs]).sum(axis=1)
        )
