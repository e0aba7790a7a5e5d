"""The mixed system of a flow, in which the pressure is an unknown and not a multiplier.

    a(u, v) - (p, div v) = L(v)
    -(div u, q) - (c p, q) = -(source, q)

Here ``u`` has the boundary conditions of a divergence-free subspace, but any divergence, and ``p``
and ``q`` are in that subspace's DG space. Three things lead to this system:

- A user lists ``pressure_space``, and writes these forms, or any others.
- A user passes ``storage=c``. Then :class:`StorageTerms` writes them, and the problem is solved as
  if the user had.
- The reduced matrix is singular on very flat cells. The direct method then takes the system with
  ``c = 0``.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, ScalarArray
from dolfinx_divfree._fem.data.conditions import Conditions
from dolfinx_divfree._fem.data.source import Source
from dolfinx_divfree._fem.data.storage import Storage
from dolfinx_divfree._fem.data.values import Data
from dolfinx_divfree._fem.hooks.forms import Blocks, compile_form
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._linalg.matrices import matrix_from_rows
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._spaces.bases.basis import Basis
from dolfinx_divfree._spaces.bases.selection import selection
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.interface import Targets
from dolfinx_divfree._spaces.constraints.plain import Plain
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal


class MixedVelocity(Plain):
    """The constraint on ``u``: a subspace's boundary conditions, slip walls too. Collective.

    Attributes:
        flow: The subspace's own constraint.
        companions: The places among a product's fields of ``p``, and then of any border that holds
            its mean in closed pieces. Whoever builds the product fills this in.
        storage: The terms in ``p``, if the package has written them.
    """

    def __init__(self, flow: Solenoidal, storage: "StorageTerms | None" = None) -> None:
        super().__init__(flow.conditions, flow.ignored)
        self.flow = flow
        self.storage = storage
        self.companions: list[int] = []
        if flow.walls:
            is_unknown = flow.walls.free_components(self.free)[: flow.dofs.numbering.layout.size]
            self.dim = allreduce(flow.dofs.comm, int(is_unknown.sum()))

    def bind(self, source: Any, **compiler: Any) -> Callable[[], Targets]:
        """Return a function that gives the boundary values."""

        def targets() -> Targets:
            self.flow.require_current_basis()
            return Targets(self.flow.boundary_values(), np.empty(0))

        return targets

    def confine(self, u: Array) -> ScalarArray:
        """Project as the subspace does."""
        return self.flow.confine(u)

    def confine_load(self, load: Array) -> ScalarArray:
        """Project as the subspace does."""
        return self.flow.confine_load(load)

    def slips(self, is_viscous: bool) -> bool:
        """Return whether the subspace has slip walls."""
        return self.flow.slips(is_viscous)

    @property
    def slipping(self) -> BoolArray:
        """The dofs on the subspace's slip walls."""
        return self.flow.slipping

    @cached_property
    def _basis(self) -> Basis:
        """The free dofs; on slip walls, the free components in each node's own frame."""
        walls = self.flow.walls
        layout = self._space.numbering.layout
        if not walls:
            return selection(layout, self.free)
        in_frames = selection(layout, walls.free_components(self.free))
        from_frames = matrix_from_rows(layout, layout, walls.on_space(walls.forward))

        def coefficients(u: Array) -> ScalarArray:
            return in_frames.coefficients(walls.apply(walls.backward, u))

        return Basis(from_frames @ in_frames.matrix, coefficients, in_frames.generators)


class PressureDofs:
    """Converts between the DG dofs of ``p`` and the arrays by cell that the sweeps work on.

    A pressure is given by its *values* on the owned dofs, or by the *factors* of the orthogonal
    polynomials in each owned cell. A linear form in ``q`` is given by its *rows* on the owned dofs,
    or by its *moments* against those polynomials. Only construction is collective.

    Attributes:
        of_cells: The dofs of each owned cell.
    """

    def __init__(self, flow: Solenoidal) -> None:
        self._active = flow.active
        self._basis = flow.pressures.basis
        self._inverse = np.linalg.inv(self._basis)
        self.of_cells = flow.pressures.space.dofmap.list[: flow.active.size]

    def values(self, factors: Array) -> ScalarArray:
        """Return the values of a pressure."""
        return self._by_dof(factors @ self._basis.T)

    def factors(self, values: Array) -> ScalarArray:
        """Return the factors of a pressure."""
        return np.asarray(values[self.of_cells] @ self._inverse.T)

    def rows(self, moments: Array) -> ScalarArray:
        """Return the rows of a linear form."""
        return self._by_dof(moments @ self._inverse)

    def moments(self, rows: Array) -> ScalarArray:
        """Return the moments of a linear form, and zeros in the inactive cells."""
        return np.asarray(rows[self.of_cells] @ self._basis * self._active[:, None])

    def spread(self, numbers: Array) -> Array:
        """Return for each owned dof the number that its cell has."""
        return self._by_dof(np.broadcast_to(numbers[:, None], self.of_cells.shape))

    def sums(self, rows: Array) -> Array:
        """Return the sum over the dofs of each owned cell."""
        return np.asarray(rows[self.of_cells].sum(axis=1))

    def _by_dof(self, by_cell: Array) -> Array:
        values = np.empty(self.of_cells.size, dtype=by_cell.dtype)
        values[self.of_cells] = by_cell
        return values


def mixed_pressure(
    flow: Solenoidal,
    Q: fem.FunctionSpace | None = None,
    bcs: list[Any] | None = None,
    pins: bool = False,
) -> Plain:
    """Return the constraint on ``p``, which is zero in the inactive cells. Collective.

    Args:
        flow: The subspace's constraint.
        Q: A user's DG space, with the same element and numbering as the flow's own.
        bcs: A user's conditions on that.
        pins: Whether one dof in each closed piece is zero too.
    """
    conditions = Conditions(Space(flow.pressures.space if Q is None else Q), bcs)
    if flow.ignored is None and not pins:
        return Plain(conditions, is_pressure=True)
    dofs = PressureDofs(flow).of_cells
    zeros = np.r_[dofs[~flow.active].ravel(), dofs[flow.closed_roots & pins, 0]]
    return Plain(conditions, conditions.space.numbering.mark(zeros), is_pressure=True)


def divergence_blocks(flow: Solenoidal, velocity: int, pressure: int, **compiler: Any) -> Blocks:
    """Return ``-(p, div v)`` and ``-(div u, q)``, given the places of both fields. Collective."""
    V = flow.dofs
    Q = Space(flow.pressures.space)
    u, v = ufl.TrialFunction(V.V), ufl.TestFunction(V.V)
    p, q = ufl.TrialFunction(Q.V), ufl.TestFunction(Q.V)
    gradient = compile_form(-ufl.inner(p, ufl.div(v)) * ufl.dx, V, 2, "a", Q, **compiler)
    divergence = compile_form(-ufl.inner(ufl.div(u), q) * ufl.dx, Q, 2, "a", V, **compiler)
    return {(velocity, pressure): gradient, (pressure, velocity): divergence}


class StorageTerms:
    """The terms in ``p`` and ``q`` that a user's ``storage`` and ``source`` stand for.

    Construction and every method are collective.

    Attributes:
        flow: The subspace's constraint, on RT or BDM elements.
        storage: The coefficient ``c``.
        dofs: The dofs of the pressure.
    """

    def __init__(
        self, flow: Divergence, storage: Data, source: Data | None, **compiler: Any
    ) -> None:
        self.flow = flow
        self.storage = Storage(flow.pressures, storage, flow.active, **compiler)
        self.dofs = PressureDofs(flow)
        self._source = Source(flow.pressures, source, flow.active, **compiler)
        self._numbering = Space(flow.pressures.space).numbering
        self._jit_options = compiler.get("jit_options")
        self._without_storage: tuple[FloatArray, BoolArray] | None = None

    def blocks(self, velocity: int, pressure: int) -> Blocks:
        """Return the three bilinear forms, given the places of both fields."""
        blocks = divergence_blocks(self.flow, velocity, pressure, jit_options=self._jit_options)
        return blocks | {(pressure, pressure): self.storage.form}

    def update(self) -> None:
        """Take the current storage into the forms."""
        self.flow.require_unmirrored()
        self.storage.update()

    def apply(self, u: Array, p: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return the images of local dofs under the three forms: for ``v``, and for ``q``."""
        factors = self.dofs.factors(p)
        stored = np.einsum("cij,cj->ci", self.storage.matrices, factors)
        sources = (self.flow.dofs.divergence(u) + stored) * self.flow.active[:, None]
        return -self.flow.dofs.gradient(factors), self._linear_form(-sources)

    def load(self, boundary: Array) -> ScalarArray:
        """Return ``-(source, q)`` on the pressure's local dofs, given the flux's boundary values.

        In a closed piece that stores nothing, the source must balance as it must with no storage.
        """
        moments = self._source.moments()
        must_balance = self._stores_nothing()
        if anywhere(self.flow.dofs.comm, must_balance.any()):
            moments = self.flow.balanced(boundary, moments, self._source, must_balance)
        return self._linear_form(-moments)

    def _stores_nothing(self) -> BoolArray:
        """Return which owned cells are in closed pieces with no storage."""
        flow = self.flow
        matrices = self.storage.matrices
        if self._without_storage is None or self._without_storage[0] is not matrices:
            marks = np.zeros(flow.active.size, dtype=bool)
            if flow.num_closed:
                is_closed = flow.piece_sums(1.0 * flow.active) > 0
                marks = is_closed & (flow.piece_sums(matrices[:, 0, 0]) == 0)
            self._without_storage = matrices, marks
        return self._without_storage[1]

    def _linear_form(self, moments: Array) -> ScalarArray:
        return self._numbering.extend(self.dofs.rows(moments).astype(SCALAR, copy=False))
