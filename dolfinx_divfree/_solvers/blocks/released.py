"""A flow whose pressure is one of the user's unknowns, in the block iteration.

The user's equations are ``A u + G P = f`` and ``D u + C P = s``, with other fields' terms. In each
cell ``G`` is about a multiple ``g`` of ``-div^T``, and ``D`` a multiple ``m`` of ``div``. So the
flow's own cycle serves for ``u`` and ``g P``, with a storage that stands for ``C / (m g)`` and for
the Schur complement of the other fields.
"""

from functools import cached_property, partial

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.hooks.couplings import Coupling
from dolfinx_divfree._linalg.matrices import multiply
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._solvers.blocks.flow import FlowCycle, FlowPart
from dolfinx_divfree._solvers.blocks.mass_rows import MassRows
from dolfinx_divfree._solvers.blocks.part import Neighbours, Plan, coupling_of, inverse_root
from dolfinx_divfree._solvers.blocks.schur import schur_diagonal
from dolfinx_divfree._spaces.constraints.border import Border
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal

_UNIFORM = 0.3
"""The scatter of ``log g`` that is put down to terms of lower order. It would roughen ``P``."""


class ReleasedPart(FlowPart):
    """Its fields are the velocity, the pressure, and any multipliers for the pressure's levels.

    Attributes:
        rows: The mass balance, whose multiples are ``m``.
    """

    sees_neighbours, _judged = True, 2

    def __init__(
        self, plan: Plan, flow: Solenoidal, cycle: FlowCycle, stored: fem.Form | None
    ) -> None:
        """Take the flow's own constraint and its cycle, and a user's form for ``C`` in that."""
        super().__init__(plan, cycle)
        self._flow, self._stored, self.rows = flow, stored, MassRows(flow)
        self._states = [-1, -1]  # PETSc's counts of the changes to D and to G.
        self._border = next((f for f in plan.constraint.factors if isinstance(f, Border)), None)

    def update(self, neighbours: Neighbours) -> None:
        """Find the multiples and the storage, and set the cycle up for them."""
        flow, rows, (velocity, pressure, *_) = self._flow, self.rows, self.places
        matrices, comm = neighbours.matrices, self.stack.comm
        keys = (pressure, velocity), (velocity, pressure)
        if not all(key in matrices for key in keys):
            raise NotApplicableError("no pair of blocks couples the pressure to its velocity")
        states = [matrices[key].stateGet() for key in keys]
        if anywhere(comm, states[0] != self._states[0]):
            rows.multiples = rows.multiples_of(partial(multiply, matrices[keys[0]]))
        if anywhere(comm, states[1] != self._states[1]):
            self._g = -rows.multiples_of(
                partial(multiply, matrices[keys[1]], transpose=True)
            ).conj()
        m, g, self._states = rows.multiples, self._g, states
        if anywhere(comm, not (m * g).all()):
            raise NotApplicableError("in some cells no block couples the pressure to its velocity")
        count, *sums = comm.allreduce(np.sum(np.log(abs(g[flow.active])) ** np.c_[:3], axis=1))
        mean, square = np.divide(sums, count)
        self._g = g = g / abs(g) * np.exp(mean) if square - mean**2 < _UNIFORM**2 else g

        volumes = flow.pressures.volume_moments() * flow.active[:, None]
        ones = np.ones(rows.spread(m).size)
        own = self._given.current() if self._given else matrices.get((pressure, pressure))
        stores = 0 * volumes[:, 0] if own is None else np.abs(rows.sums(multiply(own, ones)))
        if not self._given:  # The trace of the Schur complement is to be that of a mass matrix.
            schur = schur_diagonal(neighbours, pressure, ones.size, always=True)
            stores += np.abs(rows.sums(schur)) / (np.linalg.inv(flow.pressures.basis) ** 2).sum()
        self._stores = stores = stores * flow.active / np.abs(m * g)
        self._update_flow(stores / np.where(flow.active, volumes[:, 0], 1), neighbours)

        cells = self.cycle.compliances + stores
        roots = np.sqrt(self.cycle.diagonal), inverse_root(self.cycle.diagonal)
        levels = self._follow_levels(volumes, cells) if self._border else np.empty(0)
        self._weights = np.r_[roots[0], rows.spread(abs(g) * np.sqrt(cells)), 0 * levels]
        self.scale = np.r_[roots[1], rows.spread(inverse_root(cells) / abs(m)), levels]

    def forces(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` alone. The blocks with the pressure are couplings like any other."""
        return self.stack.padded(0, self._flow_forces(self.stack.split(u)[0]))

    def precondition(self, residual: Array) -> ScalarArray:
        """Return the cycle's solution. A closed piece's total source and level go round that."""
        flow, (forces, mass, *levels) = self._flow, self.dofs(residual)
        source = self.rows.moments(mass) / self.rows.multiples[:, None]
        if self._border:
            total, is_on = flow.piece_sums(source[:, 0]), self._border.is_on
            source -= total[:, None] * self._sinks
        u, p = self.cycle.solve(flow.dofs.numbering.extend(forces), source)
        if self._border:
            (means := 0 * total)[flow.closed_roots] = levels[0] * is_on
            wanted = flow.piece_sums(means - np.einsum("cm,cm->c", self._gauges, p))
            p[:, 0] += self._gains * (wanted + total * ~self._floats / self.cycle.sign)
            levels = [np.where(is_on, (total * self._densities)[flow.closed_roots], levels[0])]
        pressure = self.rows.values(p * (flow.active / self._g)[:, None])
        return np.concatenate([flow.confine(u)[: forces.size], pressure, *levels])

    def energy(self, x: Array) -> float:
        """Return the norm of the flow's energy, and of what is stored."""
        means = (
            self.rows.moments(self.dofs(self._start + x)[1])[:, 0] / self._flow.pressures.shape[1]
        )
        stored = self.stack.comm.allreduce(self._stores @ np.abs(self._g * means) ** 2)
        return float(np.hypot(super().energy(x), stored**0.5))

    def sweep(self, source: Array) -> ScalarArray:
        """Return the vector of a velocity with a balanced source."""
        return self.stack.padded(0, self.cycle.sweep(source))[: self.size]

    @cached_property
    def _given(self) -> Coupling | None:
        pressure = self._plan.constraint.fields[1]
        return self._stored and coupling_of(self._stored, pressure, pressure, "P")

    def _follow_levels(self, volumes: FloatArray, cells: FloatArray) -> FloatArray:
        """Prepare for the closed pieces, and return the scale of their multipliers' equations.

        Where a level is held, the border's source takes up the total, and a mean pressure is given.
        Elsewhere the storage does, or for want of any a leak as large as one cell's compliance.
        """
        assert self._border is not None
        flow, sums, is_on = self._flow, self._flow.piece_sums, self._border.is_on
        (marks := np.zeros(len(cells)))[flow.closed_roots] = is_on
        floats = self._floats = sums(marks) > 0
        leaks = np.where(
            sums(self._stores) > 0, self._stores, cells / np.maximum(sums(1.0 * flow.active), 1)
        )
        stores = volumes * (leaks / np.where(flow.active, volumes[:, 0], 1))[:, None]
        column = self._border.forces(np.ones(is_on.size))
        shapes = (column, self.rows.multiples), (column * self._border.weights, self._g)
        sinks, self._gauges = (
            np.where(floats[:, None], self.rows.moments(shape) / each[:, None], stores).astype(
                SCALAR
            )
            for shape, each in shapes
        )
        self._densities, self._gains = (
            _inverse(sums(each[:, 0])) for each in (sinks, self._gauges)
        )
        self._sinks, whole = sinks * self._densities[:, None], np.sqrt(sums(cells))
        scale = np.where(
            floats,
            np.abs(self._gains) * whole,
            _inverse(whole) * sums(volumes[:, 0] / abs(self.rows.multiples)),
        )
        return np.asarray(scale[flow.closed_roots])


def _inverse(values: Array) -> Array:
    return np.asarray((values != 0) / np.where(values != 0, values, 1))
