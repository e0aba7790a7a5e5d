"""A whole pulse through the public aneurysm to a given error, against the projection scheme."""

from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
from common.isolation import isolated
from common.tables import machine, table

SOLVERS = "jacobi", "Cholesky"
METHODS = {
    "this package, BDF3": (("ours", 3), 240, (30, 45, 60)),
    "this package, BDF2": (("ours", 2), None, (60, 90)),
    "IPCS P3-P2": (("projection", 3, *SOLVERS), 1440, (180, 240, 360)),
}
"""For each method: its arguments; the steps of the run that judges it, unless that is the one of
the method before; and the steps to try."""


def rows() -> Iterator[list[str]]:
    """Yield the error and the time of each run."""
    for name, (arguments, finest, tried) in METHODS.items():

        def run(steps: int, arguments: tuple = arguments) -> tuple[dict, np.ndarray | None]:
            found = isolated("timings.heartbeat.pulse", steps, *arguments, limit=3600)
            return found, np.load(Path(found["samples"])) if found else None

        if finest:
            _, exact = run(finest)
        for steps in tried:
            found, samples = run(steps)
            if not found:
                yield [name, str(steps), "fails", ""]
                continue
            error = (
                np.linalg.norm(samples - exact, axis=1).max() / np.linalg.norm(exact, axis=1).max()
            )
            yield [name, str(steps), f"{error:.2%}", f"{found['seconds']:.0f}"]


if __name__ == "__main__":
    table(f"One core of: {machine()}", ["", "steps", "error", "seconds"], rows())
