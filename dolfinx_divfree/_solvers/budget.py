"""What a factorisation would cost, which is all that an iteration is worth.

Nested dissection of a mesh whose widest separator has ``w`` unknowns takes some multiple of
``w^3`` operations. Its factors have some multiple of ``w^2`` entries in 3D, and of ``w^2 log w`` in
2D. The widths come from a breadth-first search of the mesh, and the multiples are fitted to MUMPS.
Seconds are those of ``costs.py``.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._parallel.memory import fits_in_memory, require_memory
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._parallel.spanning import spanning_forest
from dolfinx_divfree._shortcuts import SIZES
from dolfinx_divfree._solvers.costs import FLOPS, fill_of
from dolfinx_divfree._spaces.constraints.interface import Constraint

_BYTES = 16
"""Those for each entry of the factors, with MUMPS's workspace."""
_SPARE_ROOM = 3
"""The multiple of the factors that must fit in memory, for one that nobody has asked for."""


class _Elimination(NamedTuple):
    seconds: float
    entries: float


class FactorisationBudget:
    """Counts an iteration's work against that cost. Every method is collective.

    Attributes:
        is_large: Whether an iteration is worth a thought.
        is_limiting: Whether to refuse any work at all.
        has_refused: Whether it did so in the present solve.
    """

    def __init__(self, constraint: Constraint, a: Blocks) -> None:
        self.is_large = constraint.dim > SIZES.iteration
        self.is_limiting = False
        self.has_refused = False
        self._comm = constraint.stack.comm
        self._fill = fill_of(constraint, a)
        # All but the elimination itself: the basis, the reduced matrix and its ordering.
        self._overhead = 0.012 + (self._fill.seconds if self._fill else 0) * constraint.dim
        self.forget()

    def forget(self) -> None:
        """Start on another form."""
        self._spent_now = self._spent_earlier = 0.0
        self._solves = 0

    def begin(self) -> None:
        """Start on another solve with the same form."""
        self._spent_earlier += self._spent_now
        self._spent_now = 0.0
        self._solves += 1
        self.has_refused = False

    def spend(self, seconds: float) -> None:
        """Note work that has been done."""
        self._spent_now += seconds

    def allows(self, seconds: float) -> bool:
        """Return whether so much more work beats the factorisation."""
        # A solve that has already taken long is likely to overrun its forecast too.
        distrust = min(self._spent_now, 3 * seconds) / 2
        is_allowed = not self.is_limiting or self.is_dearer_than(seconds + distrust)
        self.has_refused |= not is_allowed
        return is_allowed

    def is_dearer_than(self, seconds: float) -> bool:
        """Return whether the factorisation takes longer than so much work, or does not fit."""
        if seconds <= self._overhead:  # That saves the search of the mesh.
            return True
        return seconds <= self._overhead + self._elimination.seconds or not self._fits(1)

    def is_repaid(self) -> bool:
        """Return whether factoring at the first of these solves would by now have been faster."""
        spent = self._spent_earlier + self._spent_now
        if self._solves < 2 or spent < self._overhead:
            return False
        return spent > self.seconds_for(self._solves) and self.has_spare_room()

    def seconds_for(self, solves: int) -> float:
        """Return the cost of factoring, and of so many solves with the factors."""
        one_solve = 1e-3 + 0.05 * self._overhead + 8e-9 * self._elimination.entries
        return self._overhead + self._elimination.seconds + solves * one_solve

    def has_spare_room(self) -> bool:
        """Return whether the factors would fit in memory with ease."""
        return self._fits(_SPARE_ROOM)

    def require_room(self) -> None:
        """Raise ``MemoryError`` if the factors are not going to fit."""
        if self.is_large:
            cure = 'Use more machines or fewer cells; method="direct" tries it all the same.'
            require_memory(self._comm, self._bytes_on_each_rank(), "A factorisation", cure)

    def _fits(self, times: float) -> bool:
        return fits_in_memory(self._comm, times * self._bytes_on_each_rank())

    def _bytes_on_each_rank(self) -> float:
        return float(_BYTES * self._elimination.entries / self._comm.size)

    @cached_property
    def _elimination(self) -> _Elimination:
        """The cost of nested dissection, summed over the pieces of the mesh."""
        if self._fill is None:
            return _Elimination(0.0, 0.0)
        complex = self._fill.complex
        forest = spanning_forest(complex.dual_graph(self._fill.cut))
        # For each cell, the facets of a separator across its piece.
        _, separator = forest.sizes_and_widths()
        if complex.dim == 2:
            flops = 22 * separator
            entries = 6 * np.log(1 + separator)
        else:
            factor = 1 if complex.mesh.ufl_cell().is_simplex else 3
            flops = 15 * factor * separator**1.5
            entries = 9 * factor * separator**0.5
        flops, entries = allreduce(complex.comm, np.array([flops.sum(), entries.sum()]))
        width = self._fill.width
        return _Elimination(float(flops * width**3 / FLOPS), float(entries * width**2))
