"""The block of a flow whose pressure is an unknown: any mixed system on a subspace's two spaces.

The equations are ``A u + G P = f`` and ``D u + C P = s``, with other fields' terms. In each cell
``G`` is about a multiple ``g`` of ``-div^T``, and ``D`` a multiple ``m`` of ``div``. Divided by
those, they are the standard system for ``u`` and ``p = g P``:

    A u - div^T p = f,    div u + c p = s / m.

So the flow's own block preconditions them. Its storage ``c`` is constant in each cell, and stands
for ``C / (m g)`` and for the Schur complement of the earlier fields. That block needs a source that
balances in each closed piece. So each such piece's total source, and the level of its pressure, are
dealt with here.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.hooks.couplings import Coupling
from dolfinx_divfree._fem.hooks.geometry import flatness
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.matrices import multiply
from dolfinx_divfree._linalg.norms import inverse_root, reciprocal
from dolfinx_divfree._parallel.changes import ChangeDetector
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._solvers.coupled.mass_balance import MassBalance
from dolfinx_divfree._solvers.field_block import FieldBlock, FlowBlock, coupling_of
from dolfinx_divfree._solvers.interface import SolverContext
from dolfinx_divfree._solvers.schur import schur_diagonal
from dolfinx_divfree._spaces.constraints.border import Border
from dolfinx_divfree._spaces.constraints.mixed import MixedVelocity
from dolfinx_divfree._spaces.constraints.plain import Plain

VELOCITY, PRESSURE = 0, 1
"""The places of those among the block's own fields. Any border comes third."""
_UNIFORM_SCATTER = 0.3
"""The standard deviation of ``log |g|`` that is put down to terms of lower order."""


class VelocityPressureBlock(FieldBlock):
    """It keeps ``A`` alone: ``G``, ``D`` and ``C`` are couplings. Every method is collective.

    Attributes:
        balance: The mass balance, whose multiples are ``m``.
    """

    depends_on_neighbours = True

    def __init__(self, context: SolverContext, kind: Callable[[SolverContext], FlowBlock]) -> None:
        """Take what builds the flow's own block."""
        super().__init__(context)
        first, pressure, *borders = context.constraint.factors
        if anywhere(context.comm, cast(Plain, pressure).conditions.fixed.any()):
            raise NotApplicableError("a condition holds dofs of a pressure that is an unknown")
        velocity = cast(MixedVelocity, first)
        flow = self._flow = velocity.flow
        forms = {(0, 0): context.preconditioning_form}
        self._inner = kind(replace(context, constraint=flow, a=forms, P={}))
        self._border = cast(Border, borders[0]) if borders else None
        self.balance = MassBalance(flow)
        self._dofs = self.balance.dofs
        self._has_own_inverse = (0, 0) not in context.P  # Whether the inner block has the form.
        self._divergence_changes = ChangeDetector(context.comm)
        self._gradient_changes = ChangeDetector(context.comm)
        self.may_be_singular = self._inner.may_be_singular
        # A pressure that the user has not listed is no part of the answer that rtol is for.
        self._judged_fields = 1 if velocity.storage else 2

    def update(self, keep: bool) -> None:
        """Find the multiples and the storage, and set the flow's own block up for them."""
        flow = self._flow
        inner = self._inner
        self._find_multiples()
        m = self.balance.multiples
        volumes = flow.pressures.volume_moments() * flow.active[:, None]
        # What each cell stores for a unit of p.
        self._capacities = self._cell_storages() * flow.active / np.abs(m * self._g)
        inner.update_mixed(self._capacities / np.where(flow.active, volumes[:, 0], 1), keep)
        self.is_stale = inner.is_stale
        self.step_seconds = inner.step_seconds
        if self.may_be_singular:
            self.flatness = flatness(flow.dofs.V.mesh)
        if not self._has_own_inverse:
            with PETSc.Log.Event("DivFreeAssemble"):
                self.assembled.update()

        # The diagonal of the pressure's Schur complement, in the standard system.
        schur = inner.compliances + self._capacities
        border_scale = self._prepare_levels(volumes, schur) if self._border else np.empty(0)
        pressure_roots = self._dofs.spread(abs(self._g) * np.sqrt(schur))
        mass_scale = self._dofs.spread(inverse_root(schur) / abs(m))
        self._roots = np.r_[np.sqrt(inner.diagonal), pressure_roots, 0 * border_scale]
        self.scale = np.r_[inverse_root(inner.diagonal), mass_scale, border_scale]

    def apply(self, u: Array) -> ScalarArray:
        """Return ``A u`` on the local dofs, and zeros for the other fields."""
        if not self._has_own_inverse:
            return super().apply(u)
        return self.stack.padded(VELOCITY, self._inner.apply(self.stack.split(u)[VELOCITY]))

    def precondition(self, residual: Array) -> ScalarArray:
        """Return the step of the flow's own block, in the user's units."""
        flow = self._flow
        forces, mass, *border = self.dofs(residual)
        source = self._dofs.moments(mass) / self.balance.multiples[:, None]
        if self._border:
            totals = flow.piece_sums(source[:, 0])
            source -= totals[:, None] * self._unit_sinks
        u, p = self._inner.precondition_mixed(flow.dofs.numbering.extend(forces), source)
        if self._border:
            border = [self._set_levels(p, totals, border[0])]
        pressure = self._dofs.values(p * (flow.active / self._g)[:, None])
        return np.concatenate([flow.confine(u)[: forces.size], pressure, *border])

    def strengthen(self) -> bool:
        """Strengthen the flow's own block."""
        return self._inner.strengthen()

    def sweep(self, source: Array) -> ScalarArray:
        """Return the vector of a velocity with a source that balances in closed pieces."""
        return self.stack.padded(VELOCITY, self._inner.sweep(source))[: self.size]

    def energy_size(self, x: Array) -> float:
        """Return the norm of the flow's energy, and of what is stored."""
        pressure = self.dofs(self._known + x)[PRESSURE]
        means = self._dofs.moments(pressure)[:, 0] / self._flow.pressures.shape[1]
        stored = allreduce(self.stack.comm, self._capacities @ np.abs(self._g * means) ** 2)
        return float(np.hypot(super().energy_size(x), stored**0.5))

    def residual_units(self, x: Array) -> FloatArray:
        """Return the fields' own sizes, but for a viscous velocity's, which are smaller."""
        units = tolerances.RESIDUAL_SLACK * self.sizes(x)
        if self.may_be_singular:
            units[:2] = super().residual_units(x)[:2]
        return units

    # The standard system

    def _find_multiples(self) -> None:
        """Find ``m`` and ``g`` in each owned cell, if their matrices have changed."""
        balance = self.balance
        velocity, pressure, *_ = self.context.places
        D = self.neighbours.matrices.get((pressure, velocity))
        G = self.neighbours.matrices.get((velocity, pressure))
        if D is None or G is None:
            raise NotApplicableError("no pair of blocks couples the pressure to its velocity")
        if self._divergence_changes.has_changed(D.stateGet()):
            balance.multiples = balance.multiples_of(partial(multiply, D))
            self._divergence_changes.confirm()
        if self._gradient_changes.has_changed(G.stateGet()):
            self._g = -balance.multiples_of(partial(multiply, G, transpose=True)).conj()
            self._gradient_changes.confirm()
        comm = self.stack.comm
        if anywhere(comm, not (balance.multiples * self._g).all()):
            raise NotApplicableError("in some cells no block couples the pressure to its velocity")

        logarithms = np.log(abs(self._g[self._flow.active]))
        sums = np.array([logarithms.size, logarithms.sum(), (logarithms**2).sum()])
        count, total, squares = allreduce(comm, sums)
        mean = total / count
        if squares / count - mean**2 < _UNIFORM_SCATTER**2:
            # Dividing by such scatter would only roughen the pressure.
            self._g = self._g / abs(self._g) * np.exp(mean)

    def _cell_storages(self) -> FloatArray:
        """Return what each owned cell's equations sum to for ``P = 1``, with the Schur complement.

        A block of the user's preconditioner stands for both.
        """
        dofs = self._dofs
        place = self.context.places[PRESSURE]
        ones = np.ones(dofs.of_cells.size)
        if (PRESSURE, PRESSURE) in self.context.P:
            return np.abs(dofs.sums(multiply(self._given_storage.current(), ones)))
        storages = np.zeros(len(dofs.of_cells))
        if (place, place) in self.neighbours.matrices:
            storages += np.abs(dofs.sums(multiply(self.neighbours.matrices[place, place], ones)))
        # The diagonal's trace is to be that of a mass matrix, whose entries sum to the storage.
        trace = np.abs(dofs.sums(schur_diagonal(self.neighbours, place, ones.size, always=True)))
        unit_trace = (np.linalg.inv(self._flow.pressures.basis) ** 2).sum()
        return np.asarray(storages + trace / unit_trace)

    @cached_property
    def _given_storage(self) -> Coupling:
        field = self.context.constraint.fields[PRESSURE]
        return coupling_of(self.context.P[PRESSURE, PRESSURE], field, field, "P")

    # Closed pieces. Arrays have the value of each owned cell's piece.

    def _prepare_levels(self, volumes: FloatArray, schur: FloatArray) -> FloatArray:
        """Prepare for the closed pieces, and return the scale of their multipliers' equations.

        Where the border holds a level, its source takes up the total, and it gives a mean pressure.
        Elsewhere the storage does both, or for want of any a leak as large as one cell's
        compliance.
        """
        assert self._border is not None
        flow = self._flow
        sums = flow.piece_sums
        m = self.balance.multiples
        on_roots = np.zeros(len(schur))
        on_roots[flow.closed_roots] = self._border.is_on
        self._is_held = sums(on_roots) > 0

        cells = np.maximum(sums(1.0 * flow.active), 1)
        capacities = np.where(sums(self._capacities) > 0, self._capacities, schur / cells)
        stored = volumes * (capacities / np.where(flow.active, volumes[:, 0], 1))[:, None]
        column = self._border.forces(np.ones(self._border.is_on.size))
        border_sinks = self._dofs.moments(column) / m[:, None]
        border_means = self._dofs.moments(column * self._border.weights) / self._g[:, None]
        sinks = np.where(self._is_held[:, None], border_sinks, stored).astype(SCALAR)
        # The moments of the linear form that gives a piece's mean pressure, up to a factor.
        self._means = np.where(self._is_held[:, None], border_means, stored).astype(SCALAR)
        self._per_unit_sink = reciprocal(sums(sinks[:, 0]))
        self._per_unit_mean = reciprocal(sums(self._means[:, 0]))
        self._unit_sinks = sinks * self._per_unit_sink[:, None]

        root = np.sqrt(sums(schur))
        held_scale = np.abs(self._per_unit_mean) * root
        idle_scale = reciprocal(root) * sums(volumes[:, 0] / abs(m))
        return np.asarray(np.where(self._is_held, held_scale, idle_scale)[flow.closed_roots])

    def _set_levels(self, p: Array, totals: Array, border_residual: Array) -> ScalarArray:
        """Shift a pressure's factors in each closed piece, in place, and return the multipliers.

        Args:
            p: The factors in each owned cell.
            totals: The source that was taken out of each owned cell's piece.
            border_residual: The residual of the multipliers' own equations.
        """
        assert self._border is not None
        flow = self._flow
        is_on = self._border.is_on
        given_means = np.zeros_like(totals)
        given_means[flow.closed_roots] = border_residual * is_on
        lacking = flow.piece_sums(given_means - np.einsum("cm,cm->c", self._means, p))
        to_store = totals * ~self._is_held / self._inner.sign
        p[:, 0] += self._per_unit_mean * (lacking + to_store)
        return np.where(is_on, (totals * self._per_unit_sink)[flow.closed_roots], border_residual)
