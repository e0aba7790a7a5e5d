"""The level of a pressure that is an unknown, in the pieces of a mesh that no flux can leave.

Where no form sees that level, a multiplier holds the piece's mean pressure at zero. It is a uniform
source, which takes up whatever the data lack of balancing.
"""

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, FloatArray, Operator, ScalarArray
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import Layout, anywhere
from dolfinx_divfree._parallel.stacks import Stack
from dolfinx_divfree._solvers.blocks.mass_rows import MassRows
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
        self._is_closed, self._rows, layout = names >= 0, MassRows(flow), Q.numbering.layout
        ids = Q.numbering.ids[self._dofs]

        def columns() -> sparse.csr_array:
            weights = flow.pressures.volume_moments() @ np.linalg.inv(flow.pressures.basis)
            weights[weights == 0] = 1e-300  # The pattern must not change.
            entries = Entries.of(ids, names[:, None], weights)
            return entries.where(entries.columns >= 0).owned_rows(layout, numbers.total)

        self.border = Border(pressure, (layout, numbers), columns, [Q.V.mesh.geometry.x])

    def follow(self, constraint: Constraint, operator: Operator, given: list[Border]) -> bool:
        """Find which levels an operator leaves free, and return whether that has changed.

        None is held if the user has ``given`` a null space for the pressure.
        """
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
        # A coefficient may hold the pressure, and the mass equations sum to zero all the same.
        is_dependent, rng = cells & ~floats, np.random.default_rng(stack.comm.rank)
        for n in sorted(users, key=lambda n: n != self._pressure):
            if anywhere(stack.comm, is_dependent.any()):
                noise = stack.padded(n, rng.uniform(-1, 1, constraint.fields[n].numbering.size))
                rows = operator(constraint.confine(stack.numbering.update(noise)))
                is_dependent &= np.abs(self._sums(stack, rows)) <= _SEEN * self._sizes(stack, rows)
        floats |= is_dependent
        floats &= not any(each.target == self._pressure for each in given)
        before, self.border.is_on = self.border.is_on, floats[flow.closed_roots]
        return anywhere(stack.comm, (before != self.border.is_on).any())

    def imbalance(
        self, constraint: Constraint, u: Array, residual: Operator, operator: Operator
    ) -> float:
        """Return the largest uniform source in a solution, over the flow and the data of its piece.

        ``residual`` gives the user's equations for some dofs, and ``operator`` their derivative.
        Each cell's equations count as if their factor on ``div u`` were 1.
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
        data, fluxes, left = (
            residual(u - constraint.confine(velocity)),
            operator(signs * velocity),
            residual(u),
        )

        def share(weights: Array | float) -> float:
            size = (
                self._sizes(stack, weights * data) + self._sizes(stack, weights * fluxes) / across
            )
            # A piece of a few cells may have no flux at all, but round-off.
            size += 1e-10 * stack.largest(weights * fluxes)[self._pressure]
            lack = np.abs(self._sums(stack, weights * left))
            return largest(stack.comm, lack / np.where(size > 0, size, np.inf))

        if share(1.0) < 1e-14:
            return 0.0
        owned, rows = stack.owned[self._pressure], self._rows
        multiples = np.abs(
            rows.multiples_of(lambda v: operator(stack.padded(self._velocity, v))[owned])
        )
        (weights := np.zeros(u.size))[owned] = rows.spread(
            1 / np.where(multiples > 0, multiples, np.inf)
        )
        return share(weights)

    def _sums(self, stack: Stack, equations: Array) -> Array:
        """Return the sum of the mass equations of each owned cell's piece."""
        return self._flow.piece_sums(self._rows.sums(equations[stack.owned[self._pressure]]))

    def _sizes(self, stack: Stack, equations: Array) -> FloatArray:
        """Return the sum of their moduli."""
        return self._sums(stack, np.abs(equations))
