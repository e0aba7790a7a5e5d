"""What a factorisation would cost, which is all that an iteration is worth."""

from functools import cached_property

import numpy as np

from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._parallel.memory import fits_in_memory, require_memory
from dolfinx_divfree._parallel.spanning import spanning_forest
from dolfinx_divfree._shortcuts import SIZES
from dolfinx_divfree._solvers.fill import fill_of
from dolfinx_divfree._solvers.iteration import Solver
from dolfinx_divfree._spaces.constraints.interface import Constraint


class FactorisationBudget:
    """A cost model, fitted to MUMPS. It counts work, so all ranks and all runs agree. Collective.

    Attributes:
        is_large: Whether an iteration is worth a thought.
        limited: Whether to refuse anything at all.
        has_refused: Whether it did so in the present solve.
    """

    def __init__(self, constraint: Constraint, a: Blocks) -> None:
        self._fill = fill_of(constraint, a)
        self._comm, self.limited, self.has_refused = constraint.stack.comm, False, False
        self._spent = self._earlier = 0.0
        self._solves, self.is_large = 0, constraint.dim > SIZES.iteration
        # All but the elimination itself: the basis, the reduced matrix and its ordering.
        self._least = 0.012 + (self._fill.seconds if self._fill else 0) * constraint.dim

    def prefers(self, iteration: Solver) -> bool:
        """Return whether an iteration is likely to beat the factorisation."""
        return self.is_dearer_than(iteration.expected_seconds())

    def begin(self) -> None:
        """Start on another solve with the same form."""
        self._earlier, self._spent, self.has_refused = self._earlier + self._spent, 0.0, False
        self._solves += 1

    def forget(self) -> None:
        """Start on another form."""
        self._spent, self._earlier, self._solves = 0.0, 0.0, 0

    def spend(self, seconds: float) -> None:
        """Note work that has been done."""
        self._spent += seconds

    def allows(self, seconds: float) -> bool:
        """Return whether more work beats the factorisation. What is spent counts against hope."""
        allowed = not self.limited or self.is_dearer_than(
            seconds + min(self._spent, 3 * seconds) / 2
        )
        self.has_refused |= not allowed
        return allowed

    def is_repaid(self) -> bool:
        """Return whether factoring at the first of these solves would by now have been faster."""
        spent = self._earlier + self._spent
        if self._solves < 2 or spent < self._least:
            return False
        seconds, entries = self._elimination
        substitutions = self._solves * (1e-3 + 0.05 * self._least + 8e-9 * entries)
        return spent > self._least + seconds + substitutions and self.fits(3)

    def require_room(self) -> None:
        """Raise ``MemoryError`` if the factors are not going to fit."""
        comm = self._comm
        if self.is_large:
            cure = 'Use more machines or fewer cells; method="direct" tries it all the same.'
            require_memory(comm, 16 * self._elimination[1] / comm.size, "A factorisation", cure)

    def is_dearer_than(self, seconds: float) -> bool:
        """Return whether the factorisation takes longer than so much work, or does not fit."""
        if seconds <= self._least:
            return True
        return seconds <= self._least + self._elimination[0] or not self.fits(1)

    def fits(self, times: float) -> bool:
        """Return whether there is memory for so many times the factors."""
        comm = self._comm
        return fits_in_memory(comm, times * 16 * self._elimination[1] / comm.size)

    @cached_property
    def _elimination(self) -> tuple[float, float]:
        """The seconds and the entries of nested dissection, from the width of the mesh."""
        if self._fill is None:
            return 0.0, 0.0
        complex = self._fill.complex
        forest = spanning_forest(complex.dual_graph(self._fill.cut))
        _, cut = forest.sizes_and_widths()
        if complex.dim == 2:
            flops, entries = 22 * cut, 6 * np.log(1 + cut)
        else:
            factor = 1 if complex.mesh.ufl_cell().is_simplex else 3
            flops, entries = 15 * factor * cut**1.5, 9 * factor * cut**0.5
        flops, entries = complex.comm.allreduce(np.array([flops.sum(), entries.sum()]))
        width = self._fill.width
        return float(flops * width**3 / 1.2e10), float(entries * width**2)
