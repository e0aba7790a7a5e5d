"""The cantilever plate of Fu and Price in open water, whose far boundary has zero pressure."""

from mpi4py import MPI  # noqa: F401

import numpy as np
from common.tables import table
from dolfinx import mesh
from helpers.grids import boundary_facets, grid_mesh

from dolfinx_divfree import vibration_modes

FU_AND_PRICE = (7.35, 20.2, 50.45, 70.41, 78.85)

if __name__ == "__main__":
    half, across = np.array([0.119, 0.6, 3, 12, 50]), np.array([1.7, 3.6, 4.6, 5, 5.5, 8, 17, 50])
    msh = grid_mesh([np.r_[-across[::-1], across]] * 2 + [np.r_[-half[::-1], half]])

    def in_plate(x: np.ndarray) -> np.ndarray:
        """Mark the points of the plate."""
        return (np.abs(x).T < [5.001, 5.001, 0.12]).all(axis=1)

    cells = np.arange(msh.topology.index_map(3).size_local)
    water = np.setdiff1d(cells, mesh.locate_entities(msh, 3, in_plate))
    root = mesh.locate_entities(msh, 2, lambda x: in_plate(x) & (x[0] < -4.999))
    steel = {"young": 206e9, "poisson": 0.3, "solid_density": 7850}
    modes = vibration_modes(
        msh, water, root, free_surface=boundary_facets(msh), degree=3, dry=True, **steel
    )
    rows = {
        "in water": modes.frequencies,
        "Fu and Price": FU_AND_PRICE,
        "dry": modes.dry_frequencies,
    }
    table(
        f"Degree 3 on {msh.topology.index_map(3).size_global:,} cells, in rad/s",
        ["", *(f"w{n}" for n in range(1, 6))],
        ([name, *(f"{w:.2f}" for w in values)] for name, values in rows.items()),
    )
