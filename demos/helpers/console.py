"""Command lines, progress and errors that behave under MPI."""

import argparse
import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

COMM = MPI.COMM_WORLD


def say(text: str = "") -> None:
    """Print once, at once."""
    if COMM.rank == 0:
        print(text, flush=True)


def fail(message: str) -> NoReturn:
    """End every rank, with one line from the first. Collective."""
    if COMM.rank == 0:
        print("error:", " ".join(message.split()), file=sys.stderr, flush=True)
    sys.exit(1)


@contextmanager
def refusals() -> Iterator[None]:
    """End with one line if the package refuses something. It does so on every rank."""
    try:
        yield
    except (ValueError, RuntimeError, OverflowError, MemoryError, OSError, ImportError) as error:
        fail(str(error))


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Print the time of a block as it ends."""
    start = time.perf_counter()
    with refusals():
        yield
    COMM.barrier()
    say(f"[{time.perf_counter() - start:6.2f} s] {name}")


def show_progress() -> None:
    """Print the package's progress messages."""
    if COMM.rank == 0:
        logging.basicConfig(stream=sys.stdout, format="  %(message)s")
        logging.getLogger("dolfinx_divfree").setLevel(logging.INFO)


def on_every_rank[T](work: Callable[[], T], writing: Path | None = None) -> T | None:
    """Return the result of ``work``, which must not communicate. If it fails on one rank, all end.

    The message then names the file that it was ``writing``, if one is given.
    """
    result, message = None, ""
    try:
        result = work()
    except Exception as error:  # Whatever it is, the other ranks must not wait.
        message = str(error) or type(error).__name__
    if message := COMM.allreduce(message, max):
        cure = "Free some room on its disk, or give an --output that may be written to."
        fail(f"Cannot write {writing}: {message}. {cure}" if writing else message)
    return result


def on_first_rank[T](work: Callable[[], T], writing: Path | None = None) -> T | None:
    """Do as :func:`on_every_rank` on rank 0 alone. The other ranks get ``None``."""
    return on_every_rank(work if COMM.rank == 0 else lambda: None, writing)


def at_least(minimum: int) -> Callable[[str], int]:
    """Return an argparse type for whole numbers from ``minimum`` up."""

    def whole_number(text: str) -> int:
        if int(text) < minimum:
            raise argparse.ArgumentTypeError(f"must be at least {minimum}")
        return int(text)

    return whole_number


class Parser(argparse.ArgumentParser):
    """A parser with the flags that the demos share, which speaks from one rank."""

    def __init__(
        self, description: str, degree: int | None, size: int | None, smallest: int = 2
    ) -> None:
        super().__init__(description=description)
        self.flag("--degree", degree, "degree of the elements", type=at_least(1))
        self.flag("--size", size, "resolution of the mesh, in intervals", type=at_least(smallest))
        self.flag("--output", Path("output"), "folder for the results", type=Path)

    def flag(self, name: str, default: Any, meaning: str, **options: Any) -> None:
        """Add an option whose help shows its default."""
        shown = "" if default is None else f" (default: {default})"
        self.add_argument(name, default=default, help=meaning + shown, **options)

    def parse(self) -> argparse.Namespace:
        """Read the command line and make the output folder. Collective."""
        arguments = self.parse_args()
        warnings.showwarning = lambda message, *_: say(f"warning: {message}")
        on_first_rank(lambda: arguments.output.mkdir(parents=True, exist_ok=True), arguments.output)
        return arguments

    def error(self, message: str) -> NoReturn:
        """Refuse the command line in one line."""
        fail(f"{message}. See --help.")

    def print_help(self, file: Any = None) -> None:
        """Print the help once."""
        say(self.format_help())
