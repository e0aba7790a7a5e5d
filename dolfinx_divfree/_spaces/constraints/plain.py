"""The trivial constraints: a space under boundary conditions alone."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, ScalarArray
from dolfinx_divfree._fem.data.conditions import Conditions
from dolfinx_divfree._fem.data.walls import Walls
from dolfinx_divfree._linalg.matrices import matrix_from_rows
from dolfinx_divfree._spaces.bases.basis import Basis
from dolfinx_divfree._spaces.bases.selection import selection
from dolfinx_divfree._spaces.constraints.interface import (
    Constraint,
    Field,
    SpaceConstraint,
    Targets,
)


class Plain(Constraint):
    """Its basis is the dofs that Dirichlet conditions leave free, less any that are held at 0."""

    def __init__(self, conditions: Conditions, ignored: BoolArray | None = None) -> None:
        self._space, self._conditions, self._ignored = conditions.space, conditions, ignored
        self.free = ~(conditions.fixed if ignored is None else conditions.fixed | ignored)
        owned = self.free[: self._space.numbering.layout.size]
        self.dim = self._space.comm.allreduce(int(owned.sum()))

    @property
    def fields(self) -> list[Field]:
        """The space alone."""
        return [Field(self._space.numbering, self._space, lambda: self._basis, self._ignored)]

    def bind(self, source: Any, **compiler: Any) -> Callable[[], Targets]:
        """Return a function that gives the boundary values. There is no source."""
        if source is not None:
            raise ValueError("A plain space has no divergence constraint. Put its source into L.")
        return lambda: Targets(self._conditions.values(), np.empty(0))

    @cached_property
    def _basis(self) -> Basis:
        return selection(self._space.numbering.layout, self.free)


class Released(Plain):
    """A velocity under a subspace's conditions, slip walls too, with any divergence.

    Attributes:
        flow: The subspace's constraint.
        companions: The places among a product's factors of its pressure, and of any multipliers
            that hold the levels of that.
    """

    def __init__(self, flow: SpaceConstraint, walls: Walls | None) -> None:
        super().__init__(flow.conditions, flow.ignored)
        self.flow, self._walls, self.companions = flow, walls, list[int]()
        if walls:
            slots = walls.slots(self.free)[: flow.dofs.numbering.layout.size]
            self.dim = flow.dofs.comm.allreduce(int(slots.sum()))

    def bind(self, source: Any, **compiler: Any) -> Callable[[], Targets]:
        """Return a function that gives the boundary values."""

        def targets() -> Targets:
            self.flow.require_current_basis()
            return Targets(self.flow.boundary_values(), np.empty(0))

        return targets

    def slips(self, is_viscous: bool) -> bool:
        """Return whether the subspace has slip walls."""
        return self.flow.slips(is_viscous)

    @property
    def slipping(self) -> BoolArray:
        """Those of the subspace."""
        return self.flow.slipping

    def confine(self, u: Array) -> ScalarArray:
        """Project as the subspace does."""
        return self.flow.confine(u)

    def confine_load(self, load: Array) -> ScalarArray:
        """Project as the subspace does."""
        return self.flow.confine_load(load)

    @cached_property
    def _basis(self) -> Basis:
        walls, layout = self._walls, self._space.numbering.layout
        if not walls:
            return selection(layout, self.free)
        slots = selection(layout, walls.slots(self.free))
        turned = matrix_from_rows(layout, layout, walls.on_space(walls.forward)) @ slots.matrix
        return Basis(
            turned, lambda u: slots.coefficients(walls.apply(walls.backward, u)), slots.generators
        )
