"""The trivial constraint: a space under Dirichlet conditions alone, such as a temperature's."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_divfree._arrays import BoolArray
from dolfinx_divfree._fem.data.conditions import Conditions
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._spaces.bases.basis import Basis
from dolfinx_divfree._spaces.bases.selection import selection
from dolfinx_divfree._spaces.constraints.interface import Constraint, Field, Targets


class Plain(Constraint):
    """Its basis ``Z`` is the columns of the identity for the free dofs. All is collective."""

    def __init__(
        self, conditions: Conditions, ignored: BoolArray | None = None, is_pressure: bool = False
    ) -> None:
        """Take the conditions, and any further local dofs that are held at zero."""
        self._is_pressure = is_pressure
        self._space = conditions.space
        self.conditions = conditions
        self._ignored = ignored
        self.free = ~(conditions.fixed if ignored is None else conditions.fixed | ignored)
        owned = self.free[: self._space.numbering.layout.size]
        self.dim = allreduce(self._space.comm, int(owned.sum()))

    @property
    def fields(self) -> list[Field]:
        """The space alone."""
        space = self._space
        field = Field(space.numbering, space, lambda: self._basis, self._ignored)
        return [replace(field, is_pressure=self._is_pressure)]

    def bind(self, source: Any, **compiler: Any) -> Callable[[], Targets]:
        """Return a function that gives the boundary values. There is no source."""
        if source is not None:
            raise ValueError("A plain space has no divergence constraint. Put its source into L.")
        return lambda: Targets(self.conditions.values(), np.empty(0))

    @cached_property
    def _basis(self) -> Basis:
        return selection(self._space.numbering.layout, self.free)
