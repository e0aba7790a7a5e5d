"""The basis and the Betti numbers with thousands of cavities or handles, against a plain block."""

from mpi4py import MPI  # noqa: F401

import numpy as np
from common.isolation import timed
from common.tables import machine, table
from dolfinx import fem
from helpers.grids import boundary_facets
from scipy import ndimage

from dolfinx_divfree import DivFreeSpace, betti_numbers, flux_bc, voxel_mesh


def seconds(filled: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return the times of the Betti numbers and of the basis without and with walls; and those."""
    msh = voxel_mesh(filled, np.ones(3))[0]
    V, betti = fem.functionspace(msh, ("RT", 1)), betti_numbers(msh)
    walls = [flux_bc(V, boundary_facets(msh))]
    tasks = [lambda: betti_numbers(msh)]
    tasks += [lambda bcs=bcs: DivFreeSpace(V, bcs).matrix for bcs in ([], walls)]
    return np.array([min(timed(task)[1] for _ in range(2)) for task in tasks]), betti


def row(name: str, filled: np.ndarray) -> list[str]:
    """Return those times over the same for a block of as many cells."""
    side = round(filled.sum() ** (1 / 3))
    (times, betti), plain = seconds(filled), seconds(np.ones((side,) * 3, dtype=bool))[0]
    ratios = times / plain * side**3 / filled.sum()
    return [name, f"{filled.sum():,}", str(betti), *(f"{ratio:.1f}" for ratio in ratios)]


if __name__ == "__main__":
    noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((90,) * 3), 0.8)
    shapes = {
        "cavities": (np.indices((55,) * 3) % 3 == 1).sum(axis=0) < 3,
        "more cavities": (np.indices((61,) * 3) % 2).sum(axis=0) < 3,
        "lattice": (np.indices((61,) * 3) % 2).sum(axis=0) < 2,
        "pores": noise > np.quantile(noise, 0.65),
    }
    header = ["", "cells", "Betti numbers", "betti_numbers", "basis", "basis with walls"]
    table(f"Time over a plain block's, on {machine()}", header, (row(*s) for s in shapes.items()))
