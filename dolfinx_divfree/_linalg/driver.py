"""The end of every linear solve: run again while that gains, then accept the answer or raise.

A method only supplies better and better answers, each with evidence of its accuracy. That is either
a proven bound on the error, or an estimate together with the true residual. An estimate leans on
the method's own preconditioner, which may be wrong; the residual holds none, and must agree.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_divfree._arrays import BoolArray, FloatArray
from dolfinx_divfree._errors import PrecisionError

_ROUND_OFF = 1e-13
"""A residual, over the terms that it is the sum of, that no method can be asked to lower."""
FLOOR = 1e-5
"""The largest relative measure that round-off in the operator may excuse."""


@dataclass(frozen=True)
class TrueResidual:
    """Norms of ``b - A x`` for the equations as posed, with an entry for each block or norm.

    Attributes:
        left: Its own.
        unit: The norm that it would have if the error were as large as the solution.
        load: That of ``b``.
        terms: That of the terms of ``A x`` in the block's own unknown, before they cancel.
        others: That of its terms in the other blocks' unknowns.
        round_off: The share of all those below which it is round-off.
    """

    left: FloatArray
    unit: FloatArray
    load: FloatArray
    terms: FloatArray
    others: FloatArray | float = 0.0
    round_off: FloatArray | float = _ROUND_OFF

    def is_round_off(self) -> BoolArray:
        """Return where no method can be asked to lower this."""
        return np.asarray(self.left <= self.round_off * (self.load + self.terms + self.others))

    def is_lost_in_load(self) -> BoolArray:
        """Return where this is the round-off of a load that the constraint takes nearly whole."""
        return (self.left <= _ROUND_OFF * self.load) & (self.terms <= 1e-3 * self.load)


@dataclass(frozen=True)
class Evidence:
    """What is known of an answer's accuracy. It is the same on every rank.

    Attributes:
        errors: Norms of the error. With a residual, the last axis matches its entries.
        sizes: The same norms of the answer.
        residual: The true residual. It is left out only if the errors are proven bounds.
        is_noise: Whether such a bound is no more than round-off in the data causes.
        is_final: Whether the method is a complete factorisation, so that none would do better.
        passed_on: The errors that blocks which are lost in their load's round-off may cause.
    """

    errors: FloatArray | float
    sizes: FloatArray | float = 1.0
    residual: TrueResidual | None = None
    is_noise: bool = False
    is_final: bool = False
    passed_on: FloatArray | float = 0.0

    @cached_property
    def measures(self) -> tuple[FloatArray, FloatArray]:
        """The errors with the residual as a last row, and what each is to be compared with."""
        errors, sizes = np.broadcast_arrays(np.atleast_2d(self.errors), self.sizes)
        if self.residual is None:
            return errors, sizes
        return np.vstack([errors, self.residual.left]), np.vstack([sizes, self.residual.unit])

    def misses(self, rtol: float) -> BoolArray:
        """Return which measures are not within a relative tolerance. NaN and infinity never are."""
        errors, sizes = self.measures
        return ~((errors <= rtol * sizes) & np.isfinite(sizes))

    def worst(self) -> float:
        """Return the largest relative measure."""
        errors, sizes = self.measures
        with np.errstate(all="ignore"):
            return float(
                np.nan_to_num(errors / sizes, nan=np.inf, posinf=np.inf)[errors != 0].max(initial=0)
            )

    def shares(self) -> FloatArray:
        """Return the relative error that the load's round-off excuses, in each block or norm."""
        errors, sizes = (each[: len(np.atleast_2d(self.errors))] for each in self.measures)
        shares = (errors / np.where(sizes > 0, sizes, np.inf)).max(axis=0)
        return np.asarray(shares * (self.residual is not None and self.residual.is_lost_in_load()))

    def suffices(self, rtol: float) -> bool:
        """Return whether the answer will do, once further runs have stopped gaining.

        Only round-off excuses an error above ``rtol``: up to ten times that, or four times for an
        iteration's estimate. A residual that is round-off also excuses itself up to ``FLOOR``, and
        so a complete factorisation's error, whose forces are compared with all in the block; but an
        iteration's estimate must then meet ``rtol``. If the residual is the round-off of the load
        alone, it excuses any error: the true answer is lost in that, as is a fluid's flow at rest.
        """
        residual = self.residual
        # In round-off an iteration's estimate may be less than half of its error.
        excess = 10 if residual is None or self.is_final else 4
        misses = self.misses(max(excess * rtol, 1e-10))
        if residual is None:
            return self.is_noise or not misses.any()
        forces, (errors, sizes) = residual.terms + residual.others, self.measures
        if not (residual.is_round_off().all() and np.isfinite(errors).all()):
            return not self.misses(max(rtol, 1e-10)).any()
        excused = errors * residual.terms <= FLOOR * sizes * forces
        excused[:-1] &= self.is_final
        excused[:-1] |= errors[:-1] <= self.passed_on
        excused[-1] &= self.is_final or not self.misses(max(rtol, 1e-10))[:-1].any()
        return not (misses & ~excused & ~residual.is_lost_in_load()).any()


class StallError(PrecisionError, ValueError):
    """A method cannot reach the tolerance. Raised on every rank."""


def drive[T](
    runs: Iterator[tuple[T, Evidence]],
    rtol: float,
    cause: Callable[[], str],
    goal: float | None = None,
) -> tuple[T, Evidence]:
    """Return an answer that is right to ``rtol`` with its evidence, or raise. Collective.

    Args:
        runs: Yields answers while it can, each made from the true residual of the one before.
        rtol: The relative error that is asked for.
        cause: Says why the method would stall, and what to do. It may raise a better error.
        goal: A smaller error to aim for.
    """
    (answer, evidence), least = next(runs), np.array(np.inf)
    while (is_open := evidence.misses(goal or rtol)).any():
        errors = evidence.measures[0]
        gains = errors < least / 2
        if evidence.residual is not None:
            gains |= gains[-1]  # A step that undoes a bad first answer is as large as that was.
        if not (is_open & gains).any() or not (run := next(runs, None)):
            break
        least, (found, new) = np.minimum(least, errors), run
        # Of two bounds the better holds. A later estimate knows more, unless its error is as small.
        is_confirmed = new.residual is None or not new.misses(10 * rtol)[:-1].any()
        is_better = new.worst() < evidence.worst() or new.suffices(rtol) > evidence.suffices(rtol)
        if is_better or not is_confirmed:
            answer, evidence = found, new
        else:
            break
    if not evidence.suffices(rtol):
        error = evidence.worst()
        end = f"stalls at a relative error of {error:.1e}, above" if error < 1 else "does not reach"
        raise StallError(f"The solver {end} rtol={rtol:g}. {cause()}")
    return answer, evidence
