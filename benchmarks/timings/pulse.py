"""A whole pulse through the public aneurysm to a given error, against the projection scheme."""

from collections.abc import Iterator
from tempfile import NamedTemporaryFile

from mpi4py import MPI  # noqa: F401

import numpy as np
from common.isolation import isolated
from common.tables import machine, table

from timings.unsteady import tuned


def _run(steps: int, *method: object) -> tuple[float, np.ndarray]:
    """Return a pulse's seconds, and its velocities at even times."""
    with NamedTemporaryFile(suffix=".npy") as file:
        found = isolated("timings.heartbeat.pulse", file.name, steps, *method, limit=3600)
        return found["seconds"], np.load(file.name)


def _rows(name: str, method: tuple, tried: tuple, exact: np.ndarray) -> Iterator[list[str]]:
    """Yield the error and the time of a method, with each number of steps."""
    for steps in tried:
        seconds, samples = _run(steps, *method)
        gap, size = (np.linalg.norm(each, axis=1).max() for each in (samples - exact, exact))
        yield [name, str(steps), f"{gap / size:.2%}", f"{seconds:.0f}"]


def rows() -> Iterator[list[str]]:
    """Yield all rows. Each method is judged by a run with short steps, in its own space."""
    exact = _run(360, "ours", 3)[1]
    yield from _rows("this package, BDF3", ("ours", 3), (60, 90, 120), exact)
    yield from _rows("this package, BDF2", ("ours", 2), (60, 120, 180), exact)
    solvers = tuned("timings.heartbeat.projection", 1e-3, 3)[0]
    peer, name = ("projection", 3, *solvers), ", ".join(["IPCS P3-P2", *solvers])
    yield from _rows(name, peer, (180, 240, 360, 480), _run(1440, *peer)[1])


if __name__ == "__main__":
    table(f"One core of: {machine()}", ["", "steps", "error", "seconds"], rows())
