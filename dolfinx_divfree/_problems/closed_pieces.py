"""The level of a pressure that is an unknown, in the pieces of a mesh that no flux can leave.

The mass equations of such a piece add up to one without the velocity: what is stored equals the
source less the given outflow. That *total* alone sets the level of the pressure. So a piece

- *floats* if no form sees its level. A multiplier holds its mean pressure at zero. It is a uniform
  source, which takes up whatever the data lack of balancing;
- is *weak* if it stores so little that the round-off in its fluxes would swamp the total. A
  multiplier holds its level during a solve, and stands for what a change of that would store. The
  level then comes from the total, summed with no fluxes in it;
- and is otherwise solved like any other.
"""

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, Operator, ScalarArray
from dolfinx_divfree._errors import NotFiniteError
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import Layout, anywhere
from dolfinx_divfree._solvers.blocks.mass_rows import MassRows
from dolfinx_divfree._spaces.constraints.border import Border
from dolfinx_divfree._spaces.constraints.interface import Constraint
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal

_SEEN = 1e-11
"""A sum, over that of its terms' moduli, from which it is more than their round-off."""
_WEAK = 1e-7
"""A piece's storage, over the sum of its cells' conductances, below which it is weak. A solver
finds the level to about 1e-16 over this ratio."""
_ROUND_OFF = 2e-15
"""A total, over the sum of its terms' moduli, that counts as none. It would set a random level."""
_MOST_HALVINGS = 60


class ClosedPieces:
    """Construction and every method are collective. Arrays hold all the problem's local dofs.

    A ``residual`` gives the user's equations for some dofs, and an ``operator`` their derivative.

    Attributes:
        border: The multipliers, one for each piece.
        any_weak: Whether some piece is weak.
        is_level_seen: Whether the level of a weak piece is in other equations than its own.
    """

    def __init__(self, flow: Solenoidal, Q: Space, velocity: int, pressure: int) -> None:
        """Take a subspace, its pressure's space, and the places of both among the fields."""
        self._flow, self._velocity, self._pressure = flow, velocity, pressure
        self._comm, self._rows = Q.comm, MassRows(flow)
        self._dofs = Q.V.dofmap.list[: flow.active.size]
        numbers, layout = Layout.of(Q.comm, int(flow.closed_roots.sum())), Q.numbering.layout
        roots = np.zeros(flow.active.size)
        roots[flow.closed_roots] = 1 + numbers.owned
        names = flow.piece_sums(roots).astype(np.int64) - 1
        self._is_closed, ids = names >= 0, Q.numbering.ids[self._dofs]
        self._floats, self._is_weak = np.zeros((2, names.size), dtype=bool)
        self.any_weak = self.is_level_seen = False
        # In a weak piece, the mass equations' image of a uniform pressure that stores 1 in all.
        shapes = self._shapes = np.zeros(self._dofs.shape, dtype=SCALAR)

        def columns() -> sparse.csr_array:
            volumes = flow.pressures.volume_moments()
            uniform = volumes @ np.linalg.inv(flow.pressures.basis)
            is_weak = flow.piece_sums(np.abs(shapes).sum(axis=1)) > 0
            stored = shapes * flow.piece_sums(volumes[:, 0])[:, None]
            weights = np.where(is_weak[:, None], stored, uniform)
            weights[weights == 0] = 1e-300  # The pattern must not change.
            entries = Entries.of(ids, names[:, None], weights)
            return entries.where(entries.columns >= 0).owned_rows(layout, numbers.total)

        data = [Q.V.mesh.geometry.x, shapes]
        self.border = Border(pressure, (layout, numbers), columns, data)

    def follow(self, constraint: Constraint, operator: Operator, given: list[Border]) -> bool:
        """Find which pieces float and which are weak, and return whether the border has changed.

        No level is held if the user has ``given`` a null space for the pressure.
        """
        self._constraint, self._stack = constraint, constraint.stack
        self._users = [n for n, each in enumerate(constraint.fields) if each.space]
        before, closed = self.border.own_state(), self._is_closed
        images = {n: operator(self._random(n)) for n in self._users}
        self._follow_totals(images, operator)
        generic = constraint.confine_load(images[self._pressure])
        uniform = constraint.confine_load(operator(self._uniform(1.0 * closed)))

        def is_seen(cells: BoolArray, fields: list[int]) -> bool:
            """Return whether some fields' equations see the level in some pieces."""
            effect = uniform
            if anywhere(self._comm, (cells != closed).any()):
                effect = constraint.confine_load(operator(self._uniform(1.0 * cells)))
            sizes = self._stack.largest(effect), self._stack.largest(generic)
            return bool((sizes[0] > _SEEN * sizes[1])[fields].any())

        floats = closed & (self._sizes(uniform) <= _SEEN * self._sizes(generic))
        # The other equations do not tell which piece they see, as a solid round it does.
        floats &= not is_seen(floats, self._users)
        # A coefficient may hold the pressure, and the total vanish all the same.
        floats |= closed & np.all([self._is_blind(each) for each in images.values()], axis=0)

        self._stored = self._totals(uniform)
        weak = closed & ~floats & self._is_blind(images[self._velocity]) & (self._stored != 0)
        if anywhere(self._comm, weak.any()):
            conductances = self._conductances(images[self._velocity], generic, operator)
            weak &= np.abs(self._stored) <= _WEAK * conductances
        others = [n for n in self._users if n != self._pressure]
        self.is_level_seen = anywhere(self._comm, weak.any()) and is_seen(weak, others)
        # An unknown that follows the level, and is in the total, stores mass as well.
        weak &= not self.is_level_seen or set(others) <= set(self._unseen)

        is_free = not any(each.target == self._pressure for each in given)
        self._floats, self._is_weak = floats & is_free, weak & is_free
        self.any_weak = anywhere(self._comm, self._is_weak.any())
        rows = uniform[self._stack.owned[self._pressure]][self._dofs] * self._is_weak[:, None]
        sums = self._flow.piece_sums(rows.sum(axis=1))
        self._shapes[:] = rows / np.where(sums != 0, sums, 1)[:, None]
        # The mean that is held is the total's own, so that the rest of the pressure stores nothing.
        factors = self._weights * sums / np.where(self._is_weak, self._stored, 1)
        self.border.weights[:] = self._rows.spread(np.where(self._is_weak, np.abs(factors), 1))
        self.border.is_on = (self._floats | self._is_weak)[self._flow.closed_roots]
        self.border.follow_data()
        return anywhere(self._comm, self.border.own_state() != before)

    def holding_load(self, u: Array) -> ScalarArray:
        """Return the load on the border that holds each weak piece at the level that ``u`` has."""
        means = self.border.residual(self._stack.split(u)[self._pressure], self._numbers(u))
        return self._stack.padded(self._place, means * self._is_weak[self._flow.closed_roots])

    def settled(self, u: Array, residual: Operator, operator: Operator) -> ScalarArray:
        """Return a solution after one of Newton's steps on the weak pieces' totals.

        What their multipliers stood for is then stored, so those are zero.
        """
        u = u - self._stack.padded(
            self._place, self._numbers(u) * self._is_weak[self._flow.closed_roots]
        )
        totals, sizes = self._exact_totals(u, residual, operator)
        moves = self._is_weak & (np.abs(totals) > _ROUND_OFF * sizes)
        steps = -totals * moves / np.where(moves, self._stored, 1)
        for _ in range(_MOST_HALVINGS):
            shifted = u + self._uniform(steps)
            try:
                left = self._exact_totals(shifted, residual, operator)[0]
                overshoots = np.abs(left) > np.abs(totals)
            except NotFiniteError:
                overshoots = moves
            if not anywhere(self._comm, (overshoots & moves).any()):
                break
            steps = np.where(overshoots, steps / 2, steps)
        return np.asarray(shifted)

    def imbalance(self, u: Array, residual: Operator, operator: Operator) -> float:
        """Return the largest total of a floating piece, over the size of its terms.

        The fluxes are no such terms where they cancel: a strong eddy excuses no lack of a sink.
        """
        if not anywhere(self._comm, self._floats.any()):
            return 0.0
        totals, sizes = self._exact_totals(u, residual, operator)
        velocity = u * self._stack.spread(np.arange(len(self._stack)) == self._velocity)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], u.size)
        fluxes = operator(self._stack.numbering.update(signs) * velocity)
        if self._velocity not in self._unseen:
            # The fluxes through all facets add up to this many times the flow through a section.
            cells = np.maximum(self._flow.piece_sums(np.ones(self._flow.active.size)), 1)
            sizes = self._sizes(residual(u - self._constraint.confine(velocity)))
            sizes += self._sizes(fluxes) / cells ** (1 / self._flow.dofs.complex.dim)
        # A piece of a few cells may have no flux at all, but round-off.
        rows = fluxes[self._stack.owned[self._pressure]] * self._rows.spread(self._weights)
        sizes = sizes + 1e-10 * largest(self._comm, rows)
        return largest(self._comm, self._floats * totals / np.where(sizes > 0, sizes, np.inf))

    def _follow_totals(self, images: dict[int, Array], operator: Operator) -> None:
        """Find the cells' weights in the totals, and the fields that cancel in all of those.

        ``images`` holds the operator's image of a random change of each field. If a factor on
        ``div u`` varies from cell to cell, the fluxes cancel once that is divided out.
        """
        self._weights: FloatArray = np.ones(self._flow.active.size)
        is_plain = self._is_blind(images[self._velocity])
        if anywhere(self._comm, not is_plain.all()):
            stack, owned = self._stack, self._stack.owned[self._pressure]
            factors = self._rows.multiples_of(
                lambda v: operator(stack.padded(self._velocity, v))[owned]
            )
            self._weights = 1 / np.where(is_plain | (factors == 0), 1, np.abs(factors))
        self._unseen = [
            n
            for n, image in images.items()
            if n != self._pressure and not anywhere(self._comm, not self._is_blind(image).all())
        ]

    def _exact_totals(
        self, u: Array, residual: Operator, operator: Operator
    ) -> tuple[Array, FloatArray]:
        """Return the totals without the fields that cancel in them, and the size of their terms."""
        stack = self._stack
        cancelling = u * stack.spread(np.isin(range(len(stack)), self._unseen))
        equations = residual(u - self._constraint.confine(cancelling))
        totals, sizes = self._totals(equations), self._sizes(equations)
        # Their cancelling was seen in a derivative. A nonlinear term may have had no slope there.
        signs = stack.numbering.update(np.random.default_rng(0).choice([-1.0, 1.0], u.size))
        noise = _SEEN * (sizes + self._sizes(operator(signs * cancelling)))
        whole = self._totals(residual(u))
        return np.where(np.abs(whole - totals) <= noise, totals, whole), sizes

    def _conductances(self, of_velocity: Array, of_pressure: Array, operator: Operator) -> Array:
        """Return for each piece about the sum of its cells' outflows under a unit pressure.

        The arguments are the images of a random velocity and of a random pressure. Two of the
        first stand for the diagonal, since one alone is nearly zero here and there.
        """
        other = operator(self._random(self._velocity, seed=1))
        stiffness = np.hypot(np.abs(of_velocity), np.abs(other))
        is_velocity = self._stack.spread(np.arange(len(self._stack)) == self._velocity)
        flux = is_velocity * of_pressure / np.where(stiffness > 0, stiffness, np.inf)
        return self._sizes(operator(self._constraint.confine(flux)))

    def _random(self, field: int, seed: int = 0) -> ScalarArray:
        """Return a random change of one field. That of the pressure is zero in open pieces."""
        rng, stack = np.random.default_rng([seed, self._comm.rank]), self._stack
        if field == self._pressure:
            values = rng.uniform(-1, 1, self._dofs.shape) * self._is_closed[:, None]
            change = stack.padded(field, values, self._dofs)
        else:
            size = self._constraint.fields[field].numbering.size
            change = stack.padded(field, rng.uniform(-1, 1, size))
        return self._constraint.confine(stack.numbering.update(change))

    def _uniform(self, levels: Array) -> ScalarArray:
        """Return a pressure that is constant in each owned cell."""
        change = self._stack.padded(self._pressure, levels[:, None], self._dofs)
        return self._constraint.confine(self._stack.numbering.update(change))

    @property
    def _place(self) -> int:
        """That of the multipliers among the fields."""
        return self._constraint.firsts[self._constraint.factors.index(self.border)]

    def _numbers(self, u: Array) -> Array:
        return self._stack.split(u)[self._place]

    def _is_blind(self, equations: Array) -> BoolArray:
        """Return for each owned cell whether some mass equations cancel in its piece's total."""
        return np.asarray(np.abs(self._totals(equations)) <= _SEEN * self._sizes(equations))

    def _totals(self, equations: Array) -> Array:
        """Return the weighted sum of the mass equations of each owned cell's piece."""
        rows = equations[self._stack.owned[self._pressure]]
        return self._flow.piece_sums(self._weights * self._rows.sums(rows))

    def _sizes(self, equations: Array) -> FloatArray:
        """Return the sum of their moduli."""
        return self._totals(np.abs(equations))
