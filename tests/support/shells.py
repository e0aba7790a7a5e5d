"""Thin walls with fluid on one side: plates, cylinders and spheres."""

import basix.ufl
import numpy as np
from dolfinx import mesh
from helpers.cylinders import extruded
from helpers.grids import grid_mesh
from scipy.spatial import ConvexHull

from support.domains import COMM
from support.magnets import region


def plate(dim, slenderness, along, through=1, comm=COMM, unit=1.0):
    """Return a cantilever of unit span under a layer of fluid, which is open above."""
    span, layers = np.linspace(0, 1, along + 1), np.linspace(-1 / slenderness, 0, through + 1)
    msh = grid_mesh([span] * (dim - 1) + [np.r_[layers, 0.3]], comm=comm)
    root = mesh.locate_entities_boundary(msh, dim - 1, lambda x: (x[0] == 0) & (x[dim - 1] < 1e-12))
    top = mesh.locate_entities_boundary(msh, dim - 1, lambda x: x[dim - 1] > 0.299)
    fluid = region(msh, lambda x: x[dim - 1] > 0)[1]
    msh.geometry.x[:] *= unit
    return (msh, fluid, root), {"free_surface": top}


def tube(dim, slenderness, around, through=1, order=1, layers=4, comm=COMM):
    """Return a wall of unit radius in a layer of fluid. In 3D it is 2 high, and clamped below."""
    outer = 1 + 1 / slenderness
    axes = [np.linspace(0, 2 * np.pi, around + 1), np.r_[np.linspace(1, outer, through + 1), 1.5]]
    axes += [np.linspace(0, 2, layers + 1)] * (dim - 2)

    def bend(x):
        return np.array([x[1] * np.cos(x[0]), x[1] * np.sin(x[0]), *x[2:]])

    msh = grid_mesh(axes, bend=bend, order=order, comm=comm)
    fluid = _beyond(msh, 2, 1.25)
    far = mesh.locate_entities_boundary(msh, dim - 1, lambda x: np.hypot(x[0], x[1]) > 1.4)
    foot = mesh.locate_entities_boundary(
        msh, dim - 1, lambda x: (dim == 3) & (x[2] == 0) & (np.hypot(x[0], x[1]) < 1.25)
    )
    return (msh, fluid, foot), {"free_surface": far}


def sphere(slenderness, points, through=1, order=1, comm=COMM):
    """Return a free shell of unit radius in a layer of fluid, with so many vertices round it."""
    k = np.arange(points) + 0.5
    z, angle = 1 - 2 * k / points, np.pi * (1 + 5**0.5) * k
    x = np.c_[np.sqrt(1 - z**2)[:, None] * np.c_[np.cos(angle), np.sin(angle)], z]
    radii = np.r_[np.linspace(1, 1 + 1 / slenderness, through + 1), 1.5]
    cells = extruded(ConvexHull(x).simplices, points, through + 1)
    x = np.multiply.outer(radii, x).reshape(-1, 3)
    if order == 2:
        ends = np.sort(cells[:, basix.topology(basix.CellType.tetrahedron)[1]])
        edges, index = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
        lengths = np.linalg.norm(x[edges], axis=2, keepdims=True)
        middles = (x[edges] / lengths).sum(axis=1)
        middles *= lengths.mean(axis=1) / np.linalg.norm(middles, axis=1, keepdims=True)
        cells, x = np.c_[cells, len(x) + index.reshape(-1, 6)], np.vstack([x, middles])
    mine, element = (
        slice(None if comm.rank == 0 else 0),
        basix.ufl.element("P", "tetrahedron", order, shape=(3,)),
    )
    msh = mesh.create_mesh(comm, cells[mine], element, x[mine])
    far = mesh.locate_entities_boundary(msh, 2, lambda x: np.linalg.norm(x, axis=0) > 1.4)
    return (msh, _beyond(msh, 3, 1.25), []), {"free_surface": far}


def _beyond(msh, dim, radius):
    x = msh.geometry.x[
        msh.geometry.dofmaps[0][: msh.topology.index_map(msh.topology.dim).size_local]
    ]
    return np.flatnonzero(np.linalg.norm(x[..., :dim], axis=2).max(axis=1) > radius).astype(
        np.int32
    )
