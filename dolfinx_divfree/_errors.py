"""The package's exceptions, warnings and log, which all ranks must see alike.

A rank that raises alone leaves the others waiting in their next collective call. So a check on data
that differ between ranks goes through :func:`require` or :class:`shared_failure`, and all raise.
"""

import logging
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np

REPORT_SECONDS = 10.0
"""The time between two lines of progress in the log."""


class NotFiniteError(ValueError):
    """Data hold NaN or infinity."""


class MethodError(RuntimeError):
    """A method has failed on this problem, where another may succeed. Raised on every rank."""


class LackOfMemoryError(MemoryError):
    """A step is not going to fit, and has not been begun. Raised on every rank."""


class PrecisionError(MethodError):
    """A matrix is singular, or its solution is lost in round-off."""


class StallError(PrecisionError, ValueError):
    """A method cannot reach the tolerance. Raised on every rank."""


class NotApplicableError(ValueError):
    """The iterative method cannot solve this problem. Raised on every rank.

    Attributes:
        reason: Why not.
    """

    def __init__(self, reason: str) -> None:
        super().__init__(
            f'method="iterative" does not apply: {reason}. Use method="direct" or "auto".'
        )
        self.reason = reason


METHOD_FAILURES = (NotApplicableError, MethodError, LackOfMemoryError)
"""The errors after which another method may be tried. Any other may be a bug, or one rank's."""


def detached[E: Exception](error: E) -> E:
    """Return an error without its tracebacks, so that it can be kept while something else is tried.

    A traceback holds the frames of all callers. Kept in one of those, it would close a cycle, and
    the callers' collective destructors would run when each rank's garbage collector pleases. For
    the same reason, no variable may still hold the error once it is raised again. And a context
    manager made from a generator must detach an error that it replaces by another.
    """
    error.__traceback__ = error.__context__ = error.__cause__ = None
    return error


def require(
    comm: MPI.Comm, holds: object, message: str, error: type[Exception] = ValueError
) -> None:
    """Raise ``error`` on every rank unless ``holds`` is true on all of them.

    Collective. The message is that of the first rank where it is false.
    """
    first = comm.allreduce(comm.size if holds else comm.rank, MPI.MIN)
    if first < comm.size:
        raise error(comm.bcast(message, root=first))


def require_finite(comm: MPI.Comm, values: np.ndarray, name: str) -> None:
    """Refuse NaN and infinity on any rank. Collective."""
    require(
        comm,
        np.isfinite(values).all(),
        f"Found NaN or infinite values in {name}. Check its data, and look for a division by zero.",
        NotFiniteError,
    )


@dataclass(frozen=True)
class shared_failure:
    """A context that turns an exception on some ranks into a ``ValueError`` on all.

    Collective. The body must not communicate.
    """

    comm: MPI.Comm
    activity: str

    def __enter__(self) -> None:
        """Do nothing. A generator in place of this class would close a cycle when it raises."""

    def __exit__(self, kind: object, failure: BaseException | None, traceback: object) -> None:
        """Tell the other ranks how the body has ended."""
        if failure is None or isinstance(failure, Exception):
            message = f"{self.activity} failed with {type(failure).__name__}: {failure}"
            require(self.comm, failure is None, message)


def log(comm: MPI.Comm, level: int, message: str, *values: object) -> None:
    """Write to the logger ``dolfinx_divfree``, from the first rank alone."""
    if comm.rank == 0:
        logging.getLogger("dolfinx_divfree").log(level, message, *values)


class Progress:
    """The log of an iteration: a line every so often, and every line at the level ``DEBUG``."""

    def __init__(self) -> None:
        self._last = time.monotonic()

    def log(self, comm: MPI.Comm, message: str, *values: object) -> None:
        """Report on a step. Not collective."""
        is_due = time.monotonic() >= self._last + REPORT_SECONDS
        if is_due:
            self._last = time.monotonic()
        log(comm, logging.INFO if is_due else logging.DEBUG, message, *values)


def warn(message: str) -> None:
    """Issue a warning that points at the user's call."""
    warnings.warn(message, stacklevel=2, skip_file_prefixes=(f"{Path(__file__).parent}/",))


class SingleWarning:
    """A warning that a loop round ``solve()`` should not repeat."""

    def __init__(self) -> None:
        self._level = -1

    def warn(self, message: str, level: int = 0) -> None:
        """Issue the warning, unless one of this level or a graver one has been issued."""
        if level > self._level:
            self._level = level
            warn(message)


def require_choice(name: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a keyword that is not one of its choices."""
    if value not in choices:
        raise ValueError(
            f"Unknown {name}={value!r}. Choose one of {', '.join(map(repr, choices))}."
        )


def shown(value: complex, digits: int = 6) -> str:
    """Return a number for a message, without an imaginary part that is zero."""
    return f"{value if value.imag else value.real:.{digits}g}"
