"""From an array of Berea sandstone to its permeability along x, against SciPy with PyAMG."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
from common.isolation import Figures, isolated, peak_memory, timed
from common.tables import machine, table

from dolfinx_divfree import darcy_permeability, io, stokes_permeability
from timings.scan_peers import CYCLES, staggered, two_point

OURS = "this package"
CASES = {
    ("Darcy", 200): (OURS, *CYCLES),
    ("Stokes", 128): (OURS, *CYCLES),
    ("Stokes", 200): (OURS,),
}


def run(flow: str, size: int, method: str) -> Figures:
    """Time one method, on the whole of the smaller file or a corner of the larger."""
    rock = Path(os.environ["DIVFREE_DATA"], "rock")
    pores = io.read_voxels(rock / "berea_200.npz").values
    if size != len(pores):
        pores = io.read_voxels(rock / "berea_400.tif").values[:size, :size, :size] == 0

    def solve(pores: np.ndarray) -> float:
        if method != OURS:
            return (two_point if flow == "Darcy" else staggered)(pores, method)
        solver = darcy_permeability if flow == "Darcy" else stokes_permeability
        return float(solver(pores, axes=0).tensor[0, 0])

    solve(np.ones((12,) * 3, dtype=bool))  # Compiles the kernels.
    value, seconds = timed(lambda: solve(pores))
    return {"seconds": seconds, "memory": peak_memory(), "value": value}


def rows() -> Iterator[list[str]]:
    """Yield a row for each method."""
    for (flow, size), methods in CASES.items():
        for method in methods:
            found = isolated("timings.scans.run", flow, size, method)
            figures = f"{found['seconds']:.1f}", f"{found['memory']:.2f}", f"{found['value']:.6f}"
            yield [f"{flow}, {size}^3", method, *figures]


if __name__ == "__main__":
    if "DIVFREE_DATA" not in os.environ:
        sys.exit("error: set DIVFREE_DATA as docs/contributing.md says.")
    table(f"One core of: {machine()}", ["", "method", "seconds", "GB", "result"], rows())
