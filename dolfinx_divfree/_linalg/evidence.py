"""The verdict on a linear solve: go on while that gains, and then accept the answer or raise.

No solver judges its own answer. It supplies better and better ones, as in iterative refinement,
and each comes with :class:`Evidence` of its accuracy. That is one of two things:

- a proven bound on the error;
- an estimate of the error, together with the true residual ``b - A x``. The estimate leans on the
  solver's preconditioner, which may be wrong. The residual holds none, and must agree.

:func:`accepted_answer` draws answers until one meets the tolerance. Its numbers are those of
``tolerances.py``.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_divfree._arrays import BoolArray, FloatArray
from dolfinx_divfree._errors import StallError
from dolfinx_divfree._linalg import tolerances


@dataclass(frozen=True)
class TrueResidual:
    """Norms of ``b - A x`` for the equations as posed, with an entry for each block or norm.

    Attributes:
        norm: The norm of the residual itself.
        unit: The norm that it would have if the error were as large as the solution.
        load: The norm of ``b``.
        terms: The norm of the terms of ``A x`` in the block's own unknown, before they cancel.
        others: The norm of its terms in the other blocks' unknowns.
        round_off: The share of all those terms below which the residual is round-off.
    """

    norm: FloatArray
    unit: FloatArray
    load: FloatArray
    terms: FloatArray
    others: FloatArray | float = 0.0
    round_off: FloatArray | float = tolerances.RESIDUAL_ROUND_OFF

    def is_round_off(self) -> BoolArray:
        """Return where no method can be asked to lower the residual."""
        return np.asarray(self.norm <= self.round_off * (self.load + self.terms + self.others))

    def is_lost_in_load(self) -> BoolArray:
        """Return where it is the round-off of a load that the multiplier takes nearly whole."""
        is_round_off = self.norm <= tolerances.RESIDUAL_ROUND_OFF * self.load
        return is_round_off & (self.terms <= tolerances.TERMS_AT_REST * self.load)


@dataclass(frozen=True)
class Evidence:
    """What is known of an answer's accuracy. It is the same on every rank.

    Attributes:
        errors: Norms of the error. With a residual, the last axis matches its entries.
        sizes: The same norms of the answer.
        residual: The true residual. It is left out only if the errors are proven bounds.
        is_noise: Whether such a bound is no more than round-off in the data causes.
        is_factored: Whether the method is a complete factorisation, so that none would do better.
        inherited: The errors that other blocks may cause, which are lost in their load's round-off.
    """

    errors: FloatArray | float
    sizes: FloatArray | float = 1.0
    residual: TrueResidual | None = None
    is_noise: bool = False
    is_factored: bool = False
    inherited: FloatArray | float = 0.0

    @cached_property
    def measures(self) -> tuple[FloatArray, FloatArray]:
        """The errors with any residual as a last row, and what each is to be compared with."""
        errors, sizes = np.broadcast_arrays(np.atleast_2d(self.errors), self.sizes)
        if self.residual is None:
            return errors, sizes
        return np.vstack([errors, self.residual.norm]), np.vstack([sizes, self.residual.unit])

    def misses(self, rtol: float) -> BoolArray:
        """Return which measures are not within a relative tolerance. NaN and infinity never are."""
        errors, sizes = self.measures
        return ~((errors <= rtol * sizes) & np.isfinite(sizes))

    def worst(self) -> float:
        """Return the largest relative measure, that of the residual included."""
        return _largest_ratio(*self.measures)

    def error(self) -> float:
        """Return the largest relative error, without the residual."""
        return _largest_ratio(*self._errors_and_sizes())

    def noise_shares(self) -> FloatArray:
        """Return the relative error that the load's round-off excuses, in each block or norm."""
        errors, sizes = self._errors_and_sizes()
        shares = (errors / np.where(sizes > 0, sizes, np.inf)).max(axis=0)
        is_excused = self.residual is not None and self.residual.is_lost_in_load()
        return np.asarray(shares * is_excused)

    def suffices(self, rtol: float) -> bool:
        """Return whether the answer will do, once further runs have stopped gaining.

        Only round-off excuses an error above ``rtol``. For an estimate, the sign of it is a
        residual that is round-off itself.
        """
        residual = self.residual
        is_trusted = residual is None or self.is_factored
        excess = tolerances.EXCESS if is_trusted else tolerances.EXCESS_OF_ESTIMATE
        far_misses = self.misses(max(excess * rtol, tolerances.TIGHTEST))
        if residual is None:
            return self.is_noise or not far_misses.any()
        misses = self.misses(max(rtol, tolerances.TIGHTEST))
        if not (residual.is_round_off().all() and np.isfinite(self.measures[0]).all()):
            return not misses.any()
        excused = self._excused(residual, errors_meet_rtol=not misses[:-1].any())
        return not (far_misses & ~excused).any()

    def _excused(self, residual: TrueResidual, errors_meet_rtol: bool) -> BoolArray:
        """Return which measures a residual that is round-off excuses, however small ``rtol`` is."""
        errors, sizes = self.measures
        # A measure is below the floor if its forces are, beside all the forces in its block.
        forces = residual.terms + residual.others
        excused = errors * residual.terms <= tolerances.FLOOR * sizes * forces
        # That excuses the error of a complete factorisation, and not that of an iteration.
        excused[:-1] &= self.is_factored
        excused[:-1] |= errors[:-1] <= self.inherited
        # It excuses the residual itself, unless an iteration's estimate has to lean on it.
        excused[-1] &= self.is_factored or errors_meet_rtol
        # Where the true answer is lost in the load, as is a fluid's flow at rest, all is excused.
        return np.asarray(excused | residual.is_lost_in_load())

    def _errors_and_sizes(self) -> tuple[FloatArray, FloatArray]:
        errors, sizes = self.measures
        count = len(np.atleast_2d(self.errors))
        return errors[:count], sizes[:count]


def accepted_answer[T](
    runs: Iterator[tuple[T, Evidence]],
    rtol: float,
    cause: Callable[[], str],
    goal: float | None = None,
) -> tuple[T, Evidence]:
    """Return an answer that is right to ``rtol`` with its evidence, or raise. Collective.

    Another run is asked for as long as the last one has halved a measure that misses the goal.

    Args:
        runs: Yields answers while it can, each made from the true residual of the one before.
        rtol: The relative error that is asked for.
        cause: Says why the method would stall, and what to do. It may raise a better error.
        goal: A smaller error to aim for.
    """
    answer, evidence = next(runs)
    least_errors = np.array(np.inf)
    while True:
        errors = evidence.measures[0]
        has_halved = errors < least_errors / 2
        if evidence.residual is not None:
            # A step that undoes a bad first answer is as large as that was, but the residual falls.
            has_halved |= has_halved[-1]
        if not (evidence.misses(goal or rtol) & has_halved).any():
            break
        run = next(runs, None)
        if run is None or not _supersedes(run[1], evidence, rtol):
            break
        least_errors = np.minimum(least_errors, errors)
        answer, evidence = run
    require_sufficient(evidence, rtol, cause)
    return answer, evidence


def require_sufficient(evidence: Evidence, rtol: float, cause: Callable[[], str]) -> None:
    """Raise :class:`StallError` with its ``cause``, unless the evidence suffices for ``rtol``."""
    if not evidence.suffices(rtol):
        error = evidence.worst()
        end = f"stalls at a relative error of {error:.1e}, above" if error < 1 else "does not reach"
        raise StallError(f"The solver {end} rtol={rtol:g}. {cause()}")


def _supersedes(new: Evidence, old: Evidence, rtol: float) -> bool:
    """Return whether a later answer replaces an earlier one.

    Of two bounds the better holds. But a later estimate knows more than an earlier one, so if it
    finds a large error, the earlier one cannot be trusted.
    """
    if new.worst() < old.worst() or new.suffices(rtol) > old.suffices(rtol):
        return True
    return new.residual is not None and bool(new.misses(tolerances.EXCESS * rtol)[:-1].any())


def _largest_ratio(errors: FloatArray, sizes: FloatArray) -> float:
    """Return the largest ``errors / sizes``. An error of zero counts as 0, and NaN as infinity."""
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(errors / sizes, nan=np.inf, posinf=np.inf)
    return float(ratios[errors != 0].max(initial=0))
