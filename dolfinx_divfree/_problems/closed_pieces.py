"""The level of a pressure that is an unknown, in the pieces of a mesh that no flux can leave.

Let ``M`` be the terms in the pressure ``p`` of a flow's mass equations, such as a storage:

    div u + M p = source.

Summed over a closed piece, the free fluxes cancel. That leaves one equation, the piece's *total*
(see ``piece_totals.py``), which alone sets the *level* of ``p``, its mean. Each piece gets a
multiplier ``l``, by the bordered system of ``constraints/border.py``:

    div u + M p + l s = source,        (p, w s) = a given number.

Here ``s`` is a shape and ``w`` a weight. There are three kinds of piece:

- It *floats* if no equation changes with its level. Then ``s`` and ``w`` are 1, the mean pressure
  is zero, and ``l`` is the uniform source that the data lack of balancing.
- It is *weak* if it stores so little that the fluxes' round-off would swamp the total. Then ``s``
  is a multiple of ``M 1``, so that ``l`` acts like a change of the level. A solve keeps the level
  as it is, and :meth:`ClosedPieces.settled` then finds it from the total, without the fluxes.
- Any other is solved like an open piece, with ``l = 0``. So is one in which a condition holds a dof
  of the pressure, since that drops an equation of its total.

The equations are the user's own. So a piece's kind is found by applying their operator to a
constant pressure and to a random one. The result of such a product is called an *image*.
"""

from functools import partial

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, IntArray, Operator, ScalarArray
from dolfinx_divfree._errors import NotFiniteError
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._parallel.numbering import Numbering
from dolfinx_divfree._problems.piece_totals import SEEN, PieceTotals
from dolfinx_divfree._solvers.coupled.mass_balance import MassBalance
from dolfinx_divfree._spaces.constraints.border import Border
from dolfinx_divfree._spaces.constraints.interface import Constraint
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal

_WEAK = 1e-7
"""A piece's storage, over the sum of its cells' conductances, below which it is weak. A solver
finds the level to about 1e-16 over this ratio."""
_MOST_HALVINGS = 60
"""The most halvings of a step in the level that overshoots, as it may with a nonlinear storage."""


class ClosedPieces:
    """The closed pieces of one flow. Construction and every method are collective.

    Arrays hold all the problem's local dofs, or a value for each owned cell's piece. A ``residual``
    gives the user's equations for some dofs, and an ``operator`` their derivative.

    Attributes:
        border: The multipliers, one for each piece.
        any_weak: Whether some piece is weak.
        is_level_seen: Whether the level of a weak piece is in other equations than its own.
    """

    def __init__(self, flow: Solenoidal, velocity: int, pressure: int, held: BoolArray) -> None:
        """Take a subspace, the places of its two fields, and the pressure's fixed local dofs."""
        self.any_weak = self.is_level_seen = False
        self._flow = flow
        self._velocity = velocity
        self._pressure = pressure
        self._comm = flow.dofs.comm
        self._balance = MassBalance(flow)
        self._dofs = self._balance.dofs

        multipliers = Layout.of(self._comm, int(flow.closed_roots.sum()))
        on_roots = np.zeros(flow.active.size)
        on_roots[flow.closed_roots] = 1 + multipliers.owned
        piece_ids = flow.piece_sums(on_roots).astype(np.int64) - 1
        self._is_closed = (piece_ids >= 0) & (flow.piece_sums(self._dofs.sums(1.0 * held)) == 0)
        self._floats = np.zeros_like(self._is_closed)
        self._is_weak = np.zeros_like(self._is_closed)
        # The shape s in the weak pieces, by cell, scaled to a sum of 1 over each.
        self._shapes = np.zeros(self._dofs.of_cells.shape, dtype=SCALAR)

        Q = Space(flow.pressures.space)
        columns = partial(
            _border_columns,
            flow,
            Q.numbering,
            self._dofs.of_cells,
            multipliers,
            piece_ids,
            self._shapes,
        )
        data = [Q.V.mesh.geometry.x, self._shapes]
        self.border = Border(pressure, Q.numbering.layout, multipliers, columns, data)

    # Which pieces float, and which are weak

    def update(self, constraint: Constraint, operator: Operator, given: list[Border]) -> bool:
        """Classify the pieces for an operator, and return whether the border has changed.

        No level is held if the user has ``given`` a null space for the pressure.
        """
        self._constraint = constraint
        self._stack = constraint.stack
        places = self._velocity, self._pressure
        totals = self._totals = PieceTotals(
            constraint, self._flow, self._balance, places, self._is_closed, operator
        )
        # The images of a random pressure, and of one that is 1 in all closed pieces.
        self._random_image = constraint.confine_load(totals.images[self._pressure])
        self._level_image = constraint.confine_load(
            operator(totals.level_change(1.0 * self._is_closed))
        )
        self._storages = totals.of(self._level_image)

        floats = self._floating_pieces(operator)
        weak = self._weak_pieces(operator, floats)
        may_hold = not any(border.target == self._pressure for border in given)
        self._floats = floats & may_hold
        self._is_weak = weak & may_hold
        self.any_weak = anywhere(self._comm, self._is_weak.any())

        before = self.border.state()
        self._update_border()
        del self._random_image, self._level_image, totals.images
        return anywhere(self._comm, self.border.state() != before)

    def _floating_pieces(self, operator: Operator) -> BoolArray:
        """Return the cells of the pieces whose level is in no equation, or whose total is 0 = 0."""
        totals = self._totals
        floats = totals.sizes(self._level_image) <= SEEN * totals.sizes(self._random_image)
        floats &= self._is_closed
        # Another unknown, such as a solid's displacement, may feel the level. Its equations belong
        # to no one piece, so then none is taken to float.
        if self._is_seen(floats, list(totals.images), operator):
            floats[:] = False
        # A piece also floats if every unknown cancels in its total. That is so where the pressure
        # is only in a coefficient, such as a permeability.
        all_cancel = np.all([totals.cancel(image) for image in totals.images.values()], axis=0)
        return np.asarray(floats | (self._is_closed & all_cancel))

    def _weak_pieces(self, operator: Operator, floats: BoolArray) -> BoolArray:
        """Return the cells of the weak pieces, and set :attr:`is_level_seen`."""
        totals = self._totals
        weak = self._is_closed & ~floats & (self._storages != 0)
        weak &= totals.cancel(totals.images[self._velocity])
        if anywhere(self._comm, weak.any()):
            weak &= np.abs(self._storages) <= _WEAK * self._conductances(operator)
        others = [n for n in totals.images if n != self._pressure]
        any_weak = anywhere(self._comm, weak.any())
        self.is_level_seen = any_weak and self._is_seen(weak, others, operator)
        # If another unknown moves with the level and is in the total, as a swelling solid is, then
        # the piece stores more than M shows.
        if self.is_level_seen and not set(others) <= set(totals.cancelling):
            weak[:] = False
        return weak

    def _is_seen(self, cells: BoolArray, fields: list[int], operator: Operator) -> bool:
        """Return whether the equations of some fields see the level in the pieces of some cells."""
        if not anywhere(self._comm, cells.any()):
            return False
        image = self._level_image
        if anywhere(self._comm, (cells != self._is_closed).any()):
            image = self._constraint.confine_load(operator(self._totals.level_change(1.0 * cells)))
        is_seen = self._stack.largest(image) > SEEN * self._stack.largest(self._random_image)
        return bool(is_seen[fields].any())

    def _conductances(self, operator: Operator) -> Array:
        """Return about the sum of the outflows that a unit pressure in each cell alone drives.

        That is the size of ``B D^-1 B^T`` on a random pressure. The images of two random velocities
        stand for the diagonal ``D``, since one alone is nearly zero here and there.
        """
        totals = self._totals
        second_image = operator(totals.random_change(self._velocity, seed=1))
        diagonal = np.hypot(np.abs(totals.images[self._velocity]), np.abs(second_image))
        forces = self._stack.mask(self._velocity) * self._random_image
        flux = forces / np.where(diagonal > 0, diagonal, np.inf)
        return totals.sizes(operator(self._constraint.confine(flux)))

    def _update_border(self) -> None:
        """Set the shape ``s`` and the weight ``w``, and switch the multipliers on or off."""
        is_weak = self._is_weak
        stored = self._totals.rows(self._level_image)[self._dofs.of_cells] * is_weak[:, None]
        sums = self._flow.piece_sums(stored.sum(axis=1))
        self._shapes[:] = stored / np.where(sums != 0, sums, 1)[:, None]
        # With w as each cell's weight in the total, (p, w s) is a multiple of what the piece
        # stores. So a change of p that keeps this number stores nothing.
        factors = self._totals.weights * sums / np.where(is_weak, self._storages, 1)
        self.border.weights[:] = self._dofs.spread(np.where(is_weak, np.abs(factors), 1))
        self.border.is_on = (self._floats | is_weak)[self._flow.closed_roots]
        self.border.update()

    # Weak pieces

    def holding_load(self, u: Array) -> ScalarArray:
        """Return the load on the border that holds each weak piece at the level that ``u`` has."""
        blocks = self._stack.split(u)
        means = self.border.residual(blocks[self._pressure], blocks[self._border_place])
        return self._on_weak_multipliers(means)

    def without_weak_pressures(self, u: Array) -> ScalarArray:
        """Return local dofs whose pressure is zero in the weak pieces, and otherwise is ``u``'s."""
        return np.asarray(u * (1 - self._totals.level_change(1.0 * self._is_weak)))

    def settled(self, u: Array, residual: Operator, operator: Operator) -> ScalarArray:
        """Return a solution after one damped step of Newton's method on the weak pieces' totals.

        What their multipliers stood for is then stored, so those are zero.
        """
        u = u - self._on_weak_multipliers(self._stack.split(u)[self._border_place])
        totals, sizes = self._totals.exactly(u, residual, operator)
        moves = self._is_weak & (np.abs(totals) > tolerances.BALANCED * sizes)
        steps = -totals * moves / np.where(moves, self._storages, 1)
        for _ in range(_MOST_HALVINGS):
            shifted = u + self._totals.level_change(steps)
            try:
                left, _ = self._totals.exactly(shifted, residual, operator)
                overshoots = np.abs(left) > np.abs(totals)
            except NotFiniteError:
                overshoots = moves
            if not anywhere(self._comm, (overshoots & moves).any()):
                break
            steps = np.where(overshoots, steps / 2, steps)
        return np.asarray(shifted)

    def _on_weak_multipliers(self, values: Array) -> ScalarArray:
        """Return local dofs with values on the weak pieces' multipliers, and else zeros."""
        is_weak = self._is_weak[self._flow.closed_roots]
        return self._stack.padded(self._border_place, values * is_weak)

    @property
    def _border_place(self) -> int:
        return self._constraint.factors.index(self.border)

    # Floating pieces

    def imbalance(self, u: Array, residual: Operator, operator: Operator) -> float:
        """Return the largest total of a floating piece, over the size of its terms.

        The fluxes are no such terms where they cancel: a strong eddy excuses no lack of a sink.
        """
        if not anywhere(self._comm, self._floats.any()):
            return 0.0
        totals, sizes = self._totals.exactly(u, residual, operator)
        velocity = u * self._stack.mask(self._velocity)
        fluxes = operator(self._stack.random_signs() * velocity)
        if self._velocity not in self._totals.cancelling:
            # The fluxes through all facets add up to this many times the flow through a section.
            cells = np.maximum(self._flow.piece_sums(np.ones(self._flow.active.size)), 1)
            sections = cells ** (1 / self._flow.dofs.complex.dim)
            at_rest = residual(u - self._constraint.confine(velocity))
            sizes = self._totals.sizes(at_rest) + self._totals.sizes(fluxes) / sections
        # A piece of a few cells may have no flux at all, but round-off.
        weighted = self._totals.rows(fluxes) * self._dofs.spread(self._totals.weights)
        sizes = sizes + tolerances.TIGHTEST * largest(self._comm, weighted)
        return largest(self._comm, self._floats * totals / np.where(sizes > 0, sizes, np.inf))


def _border_columns(
    flow: Solenoidal,
    numbering: Numbering,
    cell_dofs: IntArray,
    multipliers: Layout,
    piece_ids: IntArray,
    shapes: Array,
) -> sparse.csr_array:
    """Return the owned rows of the multipliers' sources. Each sums to its piece's volume.

    Collective. A source is uniform, but in a weak piece it is what a uniform pressure stores.

    Args:
        flow: The subspace's constraint.
        numbering: The numbering of the pressure's dofs.
        cell_dofs: The local ones of each owned cell.
        multipliers: The layout of the columns.
        piece_ids: The global column of each owned cell's piece, or -1 if that is open.
        shapes: The source in the weak pieces, by cell, which sums to 1; zero in the others.
    """
    volumes = flow.pressures.volume_moments()
    uniform = volumes @ np.linalg.inv(flow.pressures.basis)
    is_weak = flow.piece_sums(np.abs(shapes).sum(axis=1)) > 0
    stored = shapes * flow.piece_sums(volumes[:, 0])[:, None]
    values = np.where(is_weak[:, None], stored, uniform)
    values[values == 0] = 1e-300  # The pattern must not change.
    entries = Entries.of(numbering.ids[cell_dofs], piece_ids[:, None], values)
    return entries.where(entries.columns >= 0).owned_rows(numbering.layout, multipliers.total)
