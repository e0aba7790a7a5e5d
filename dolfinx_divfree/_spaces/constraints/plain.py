"""The trivial constraint: a space with Dirichlet conditions alone."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_divfree._fem.data.conditions import Conditions
from dolfinx_divfree._spaces.bases.basis import Basis
from dolfinx_divfree._spaces.bases.selection import selection
from dolfinx_divfree._spaces.constraints.interface import Constraint, Field, Solution, Targets


class Plain(Constraint):
    """Its basis is the dofs that the conditions leave free."""

    def __init__(self, conditions: Conditions) -> None:
        if conditions.slips:
            raise ValueError("flux_bc on Lagrange elements needs a DivFreeSpace. Give it to one.")
        self._space, self._conditions, self.free = conditions.space, conditions, ~conditions.fixed
        owned = self.free[: self._space.numbering.layout.size]
        self.dim = self._space.comm.allreduce(int(owned.sum()))

    @property
    def fields(self) -> list[Field]:
        """The space alone."""
        return [Field(self._space.numbering, self._space, lambda: self._basis)]

    def bind(self, source: Any, **compiler: Any) -> Callable[[], Targets]:
        """Return a function that gives the boundary values. There is no source."""
        if source is not None:
            raise ValueError("A plain space has no divergence constraint. Put its source into L.")
        return lambda: Targets(self._conditions.values(), np.empty(0))

    def multiplier(
        self, solution: Solution, targets: Targets, block: int | None = None
    ) -> fem.Function:
        """Refuse."""
        raise TypeError("A plain space has no pressure. Only a DivFreeSpace gives one.")

    @cached_property
    def _basis(self) -> Basis:
        return selection(self._space.numbering.layout, self.free)
