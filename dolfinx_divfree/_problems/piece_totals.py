"""The sum of a flow's mass equations over each closed piece of the mesh: its *total*.

No flux leaves such a piece, so the terms in ``div u`` cancel in that sum. What is left says that
the piece stores its source less its given outflow. The equations are the user's own, and are known
only through an ``operator``, their derivative, and a ``residual``. So this module finds by random
probes which fields cancel, and evaluates the total without those, whose round-off would swamp it.

A total is given for each owned cell, as that of its piece. It is zero in an open piece.
"""

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, Operator, ScalarArray
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._solvers.coupled.mass_balance import MassBalance
from dolfinx_divfree._spaces.constraints.interface import Constraint
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal

SEEN = 1e-11
"""A sum, over that of its terms' moduli, from which it is more than their round-off."""


class PieceTotals:
    """The totals for one operator. Arrays hold the problem's local dofs. All is collective.

    Attributes:
        images: The operator's image of a random change of each field that has a space.
        weights: The factor on each owned cell's equations in the totals. It divides out any factor
            on ``div u`` that varies from cell to cell, so that the fluxes cancel.
        cancelling: The places of the fields that cancel in the totals of all pieces.
    """

    def __init__(
        self,
        constraint: Constraint,
        flow: Solenoidal,
        balance: MassBalance,
        places: tuple[int, int],
        is_closed: BoolArray,
        operator: Operator,
    ) -> None:
        """Probe an operator.

        Args:
            constraint: The constraint of the whole problem.
            flow: The constraint of the flow's subspace.
            balance: The flow's mass balance.
            places: The places of its velocity and of its pressure among the fields.
            is_closed: Which owned cells are in closed pieces.
            operator: The derivative of the equations. It is not kept.
        """
        self._constraint = constraint
        self._stack = stack = constraint.stack
        self._flow = flow
        self._dofs = balance.dofs
        self._is_closed = is_closed
        velocity, self._pressure = places
        fields = [n for n, field in enumerate(constraint.fields) if field.space]
        self.images = {n: operator(self.random_change(n)) for n in fields}

        self.weights: FloatArray = np.ones(is_closed.size)
        fluxes_cancel = self.cancel(self.images[velocity])
        if anywhere(stack.comm, not fluxes_cancel.all()):
            multiples = balance.multiples_of(
                lambda u: self.rows(operator(stack.padded(velocity, u)))
            )
            self.weights = 1 / np.where(fluxes_cancel | (multiples == 0), 1, np.abs(multiples))
        self.cancelling = [
            n
            for n, image in self.images.items()
            if n != self._pressure and not anywhere(stack.comm, not self.cancel(image).all())
        ]

    def rows(self, equations: Array) -> Array:
        """Return the mass equations among all, on the pressure's owned dofs. Not collective."""
        return equations[self._stack.owned[self._pressure]]

    def of(self, equations: Array) -> Array:
        """Return the totals of some equations."""
        return self._flow.piece_sums(self.weights * self._dofs.sums(self.rows(equations)))

    def sizes(self, equations: Array) -> FloatArray:
        """Return the totals of their moduli."""
        return self.of(np.abs(equations))

    def cancel(self, equations: Array) -> BoolArray:
        """Return for each owned cell whether the total of some equations is only round-off."""
        return np.asarray(np.abs(self.of(equations)) <= SEEN * self.sizes(equations))

    def exactly(self, u: Array, residual: Operator, operator: Operator) -> tuple[Array, FloatArray]:
        """Return the residual's totals without the fields that cancel, and their terms' size."""
        stack = self._stack
        cancelling = u * stack.mask(*self.cancelling)
        equations = residual(u - self._constraint.confine(cancelling))
        totals = self.of(equations)
        sizes = self.sizes(equations)
        # Their cancelling was seen in a derivative. A nonlinear term may have had no slope there.
        round_off = SEEN * (sizes + self.sizes(operator(stack.random_signs() * cancelling)))
        with_all_fields = self.of(residual(u))
        do_agree = np.abs(with_all_fields - totals) <= round_off
        return np.where(do_agree, totals, with_all_fields), sizes

    def random_change(self, field: int, seed: int = 0) -> ScalarArray:
        """Return a random change of one field. That of the pressure is zero in open pieces."""
        rng = np.random.default_rng([seed, self._stack.comm.rank])
        if field == self._pressure:
            values = rng.uniform(-1, 1, self._dofs.of_cells.shape) * self._is_closed[:, None]
            return self._pressure_change(values)
        size = self._constraint.fields[field].numbering.size
        change = self._stack.padded(field, rng.uniform(-1, 1, size))
        return self._constraint.confine(self._stack.numbering.update(change))

    def level_change(self, levels: Array) -> ScalarArray:
        """Return a change of the pressure that is constant in each owned cell."""
        return self._pressure_change(levels[:, None])

    def _pressure_change(self, values_by_cell: Array) -> ScalarArray:
        change = self._stack.padded(self._pressure, values_by_cell, self._dofs.of_cells)
        return self._constraint.confine(self._stack.numbering.update(change))
