"""The two bodies of the thesis and an open tank: a mesh, its fluid cells and its clamped facets."""

import numpy as np
from dolfinx import mesh

from helpers.grids import grid_mesh

type Body = tuple[mesh.Mesh, np.ndarray, np.ndarray]


def vessel(size: int) -> Body:
    """Return a cube of fluid, of side 1, in walls of 0.25, which ``size`` intervals cross."""
    wall, inside = np.linspace(0, 0.25, size + 1), np.linspace(0.25, 1.25, 4 * size + 1)
    return vessel_parts(grid_mesh([np.r_[wall, inside[1:-1], wall + 1.25]] * 3))


def vessel_parts(msh: mesh.Mesh) -> Body:
    """Find the fluid and the clamped bottom on any mesh of the vessel."""
    fluid = mesh.locate_entities(msh, 3, lambda x: np.abs(x - 0.75).max(axis=0) < 0.5 + 1e-9)
    return msh, fluid, mesh.locate_entities_boundary(msh, 2, lambda x: x[2] < 1e-9)


def ring(size: int, degree: int) -> Body:
    """Return a free ring of radius 0.5: a square of fluid, of side 0.08, in walls of 0.04."""

    def bend(x: np.ndarray) -> np.ndarray:
        return np.array([(0.5 + x[1]) * np.cos(x[0]), (0.5 + x[1]) * np.sin(x[0]), x[2]])

    def in_fluid(x: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(np.hypot(x[0], x[1]) - 0.5), np.abs(x[2])) < 0.04 + 1e-9

    section = np.linspace(-0.08, 0.08, 4 * size + 1)
    around = np.linspace(0, 2 * np.pi, 72 * size + 1)
    msh = grid_mesh([around, section, section], bend=bend, order=min(degree, 2))
    return msh, mesh.locate_entities(msh, 3, in_fluid), np.empty(0, dtype=np.int32)


def open_tank(size: int) -> tuple[mesh.Mesh, np.ndarray, np.ndarray, np.ndarray]:
    """Return a full tank of 1 x 0.8 x 0.5 in walls of 0.04, on the ground; and its surface."""
    sides = [np.linspace(0, length, round(10 * length) * size + 1) for length in (1, 0.8, 0.5)]
    msh = grid_mesh([np.r_[-0.04, x, x[-1] + 0.04] for x in sides[:2]] + [np.r_[-0.04, sides[2]]])

    def inside(x: np.ndarray) -> np.ndarray:
        return ((x.T > -1e-9) & (x.T < [1.001, 0.801, 1])).all(axis=1)

    ground = mesh.locate_entities_boundary(msh, 2, lambda x: x[2] < -0.039)
    surface = mesh.locate_entities_boundary(msh, 2, inside)
    return msh, mesh.locate_entities(msh, 3, inside), ground, surface
