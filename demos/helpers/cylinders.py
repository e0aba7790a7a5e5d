"""Haroun's tall steel tank, with one flat cell through its wall."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh
from scipy.spatial import Delaunay

RADIUS, HEIGHT, WALL = 7.32, 21.95, 0.0254
STEEL = {"young": 206.7e9, "poisson": 0.3, "solid_density": 7840.0}


def extruded(triangles: np.ndarray, points: int, layers: int) -> np.ndarray:
    """Return the tetrahedra between copies of a surface, each with so many points."""
    # Each prism is split by the order of its vertices, on which its neighbours agree.
    triangles = np.sort(triangles).astype(np.int64)
    prisms = np.hstack([triangles, triangles + points])
    return np.vstack([prisms[:, k : k + 4] + n * points for n in range(layers) for k in range(3)])


def tall_tank(
    around: int = 64, layers: int = 7, wall: float = WALL, comm: MPI.Comm = MPI.COMM_WORLD
) -> tuple[mesh.Mesh, np.ndarray, np.ndarray, np.ndarray]:
    """Return the full tank, its fluid cells, the foot of its wall, and its surface. Collective.

    Args:
        around: The cells round the wall, a multiple of 8. Their number falls towards the axis.
        layers: The cells up the wall. They are shorter at its two ends.
        wall: Its thickness. The floor is rigid.
        comm: The communicator.
    """
    step = 2 * np.pi / around
    radii = RADIUS * np.array([1 + wall / RADIUS, 1, *np.exp(-step * np.array([0.8, 2.4, 6, 13]))])
    counts = around // np.array([1, 1, 1, 2, 4, 8])
    rings = [r * np.exp(2j * np.pi * np.arange(n) / n) for r, n in zip(radii, counts, strict=True)]
    disc, k = np.r_[*rings, 0].view(float).reshape(-1, 2), np.arange(around)
    pairs = np.c_[k, np.roll(k, -1), around + k, around + np.roll(k, -1)]
    triangles = np.vstack([pairs[:, :3], pairs[:, 1:], around + Delaunay(disc[around:]).simplices])
    cells = extruded(triangles, len(disc), layers)
    s = np.linspace(0, 1, layers + 1)
    heights = HEIGHT * (s - 0.08 * np.sin(2 * np.pi * s))
    x = np.c_[np.tile(disc, (layers + 1, 1)), heights.repeat(len(disc))]
    mine = slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,))
    msh = mesh.create_mesh(comm, cells[mine], element, x[mine])

    def in_water(x: np.ndarray) -> np.ndarray:
        return np.hypot(x[0], x[1]) < RADIUS + wall / 2

    foot = mesh.locate_entities_boundary(
        msh, 2, lambda x: (x[2] < 1e-9) & (np.hypot(x[0], x[1]) > RADIUS - wall / 2)
    )
    top = mesh.locate_entities_boundary(msh, 2, lambda x: (x[2] > HEIGHT - 1e-9) & in_water(x))
    return msh, mesh.locate_entities(msh, 3, in_water), foot, top
