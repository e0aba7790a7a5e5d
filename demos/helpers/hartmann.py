"""A square duct across a magnetic field: a mesh for its layers, and its exact flow rate."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

LENGTH = 0.25


def graded_duct(size: int, hartmann: float) -> mesh.Mesh:
    """Return a layer of hexahedra on the section (-1, 1)^2, for a field along y. Collective.

    The layers are ``1 / Ha`` thick on the walls that the field crosses, and the root of that on the
    others. The cells at each wall are about as thick.
    """
    corners = [[-1, -1, 0], [1, 1, LENGTH]]
    kind, ghosts = mesh.CellType.hexahedron, mesh.GhostMode.shared_facet
    msh = mesh.create_box(MPI.COMM_WORLD, corners, [size, size, 1], kind, ghost_mode=ghosts)
    for axis, layer in enumerate([(1 + hartmann) ** -0.5 / 2, 1 / (1 + hartmann)]):
        stretch = 0.5 * np.log(1 + 2 / layer)
        x = msh.geometry.x[:, axis]
        x[:] = np.tanh(stretch * x) / np.tanh(stretch)
    return msh


def duct_flow_rate(hartmann: float, walls_conduct: bool) -> float:
    """Return the flow rate under a unit force, by Fourier series across the field.

    The series are Shercliff's for insulating walls, and Hunt's if the two crossed ones conduct.
    """
    waves = (np.arange(2000) + 0.5) * np.pi
    fast = (hartmann + np.hypot(hartmann, 2 * waves)) / 2
    slow = waves**2 / fast
    weights = (fast, slow) if walls_conduct else (np.tanh(fast), np.tanh(slow))
    share = weights[1] / sum(weights)
    profile = 1 - share * np.tanh(fast) / fast - (1 - share) * np.tanh(slow) / slow
    return float((8 / waves**4 * profile).sum())


def pair_of_sides(msh: mesh.Mesh, axis: int) -> np.ndarray:
    """Return the facets at both ends of the duct along an axis."""
    ends = (0, LENGTH) if axis == 2 else (-1, 1)
    found = [
        mesh.locate_entities_boundary(msh, 2, lambda x, end=end: abs(x[axis] - end) < 1e-12)
        for end in ends
    ]
    return np.concatenate(found)
