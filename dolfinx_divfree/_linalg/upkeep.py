"""When a preconditioner that was built for earlier data is to be built again."""

import math

SET_UP = 20.0
"""The cost of building one, in steps of the iteration."""


class Upkeep:
    """Renews it once the steps that it has cost would have paid for a new one.

    The measure is the steps for each digit that the residual gains, beside those of the first solve
    after it was built. These are counts, so all ranks and all runs agree.

    Attributes:
        is_stale: Whether the preconditioner in use is one of earlier data.
        has_given_up: Whether it has ended the present solve for that.
    """

    def __init__(self) -> None:
        self.is_stale, self._pace, self._spent, self._last = False, 0.0, 0.0, 0.0
        self._pause = self._wait = self._solves = 0
        self.begin()

    def serves(self) -> bool:
        """Return whether the next solve should keep the preconditioner."""
        return bool(self._pace) and not self._wait and self._spent + self._last < SET_UP

    def begin(self) -> None:
        """Start on a solve."""
        self._steps, self._digits, self.has_given_up = 0, 0.0, False
        self._residual: float = 1.0

    def gives_up(self, step: int, residual: float) -> bool:
        """Note a step of a run, and return whether this solve alone has lost a whole set-up."""
        if step and residual > 0 and math.isfinite(residual * self._residual):
            self._steps += 1
            self._digits += math.log10(self._residual) - math.log10(residual)
        self._residual = residual or 1.0
        self.has_given_up = self.is_stale and self._excess() > SET_UP
        return self.has_given_up

    def end(self) -> None:
        """Close the account of a solve."""
        if not self.is_stale:
            self._spent, self._last, self._solves = 0.0, 0.0, 0
            self._pace = self._steps / self._digits if self._digits > 0 else self._pace
            self._wait = max(self._wait - 1, 0)
            return
        self._last, self._solves = max(self._excess(), 0.0), self._solves + 1
        self._spent = max(self._spent + self._excess(), 0.0)
        if self._solves == 1:  # Where the data change too fast for even one solve, try less often.
            self._wait = self._pause = min(2 * self._pause + 2, 16) if self._last > SET_UP else 0

    def _excess(self) -> float:
        return self._steps - self._digits * self._pace
