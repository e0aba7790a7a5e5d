"""A pair of iterations, of which the cheaper one serves only some forms."""

from collections.abc import Callable

from dolfinx import fem

from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._errors import NotApplicableError, PrecisionError
from dolfinx_divfree._solvers.iteration import Iteration
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets


class FirstThatServes:
    """One iteration where it applies and converges, and otherwise another. All is collective."""

    has_bound = is_stale = False

    def __init__(self, first: Callable[[], Iteration], second: Callable[[], Iteration]) -> None:
        """Take what builds each. They share a KSP, so only one is kept."""
        self._builders, self._chosen, self._has_failed = (first, second), 1, False
        self._iteration, self._has_solved = second(), False

    def expected_seconds(self) -> float:
        """Return the cost of the one in use."""
        return self._iteration.expected_seconds()

    def update(self, a: fem.Form, keep: bool = False) -> None:
        """Give the form's current data to the first that takes them."""
        self._a = a
        if not self._has_failed:
            try:
                return self._use(0, keep)
            except (NotApplicableError, PrecisionError) as error:
                self._has_failed = isinstance(error, PrecisionError)
                keep &= not self._has_failed  # It may have reset the KSP.
        self._use(1, keep)

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return self._iteration.apply(u)

    def approximate(self, load: Array, fall: float) -> ScalarArray:
        """Return the approximate inverse's image of a load."""
        return self._iteration.approximate(load, fall)

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution. If the first fails at its first solve, it is not tried again."""
        is_first, self._has_solved = not self._has_solved, True
        try:
            return self._iteration.solve(targets, load, rtol)
        except PrecisionError:
            if self._chosen or not is_first:
                raise
        self._has_failed = True
        self._use(1, False)
        return self._iteration.solve(targets, load, rtol)

    def _use(self, index: int, keep: bool) -> None:
        iteration = self._iteration if index == self._chosen else self._builders[index]()
        iteration.update(self._a, keep)
        self._iteration, self._chosen, self.is_stale = iteration, index, iteration.is_stale
