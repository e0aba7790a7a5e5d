"""Structured simplex meshes, built in parallel without Gmsh."""

import itertools
from collections.abc import Callable, Sequence

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, mesh

from dolfinx_divfree import DivFreeSpace, flux_bc

type Marker = Callable[[np.ndarray], np.ndarray]


def grid_mesh(
    axes: Sequence[np.ndarray],
    keep: Marker | None = None,
    bend: Marker | None = None,
    order: int = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> mesh.Mesh:
    """Split the boxes of a grid into simplices, mirrored from one box to the next. Collective.

    Args:
        axes: The grid lines in each direction.
        keep: Which boxes to keep, from their centres ``x[axis, box]``.
        bend: Maps the nodes ``x[axis, node]`` onto a ring that joins the ends of the first axis,
            which needs an even number of intervals.
        order: 1 for straight cells, 2 for curved ones.
        comm: The communicator.
    """
    dim = len(axes)
    counts = np.array([len(axis) - 1 for axis in axes])
    boxes = np.array(np.unravel_index(share(counts.prod(), comm), counts))
    if keep:
        centres = [(axis[i] + axis[i + 1]) / 2 for axis, i in zip(axes, boxes, strict=True)]
        boxes = boxes[:, keep(np.array(centres))]

    steps = np.array([np.eye(dim, dtype=int)[list(p)] for p in itertools.permutations(range(dim))])
    corners = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    nodes = order * (boxes.T[:, None, None] + (corners ^ (boxes.T % 2)[:, None, None]))
    cell = ("triangle", "tetrahedron")[dim - 2]
    shape = order * counts + 1
    if order == 2:
        edges = np.array(basix.topology(basix.CellType[cell])[1])
        nodes = np.concatenate([nodes, nodes[:, :, edges].sum(axis=3) // 2], axis=2)
    if bend:
        shape[0] -= 1
    cells = np.ravel_multi_index(tuple(np.moveaxis(nodes, 3, 0)), shape, mode="wrap")

    mine = np.unravel_index(share(shape.prod(), comm), shape)
    x = np.array(
        [np.interp(i / order, range(len(axis)), axis) for axis, i in zip(axes, mine, strict=True)]
    )
    element = basix.ufl.element("Lagrange", cell, order, shape=(dim,))
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    cells, x = cells.reshape(-1, nodes.shape[2]), bend(x) if bend else x
    return mesh.create_mesh(comm, cells, element, x.T, partitioner)


def holed_block(size: int, dim: int = 3) -> mesh.Mesh:
    """Return the unit cube with a tunnel along z and a cavity; in 2D, a square with two holes."""

    def between(x: np.ndarray, low: int, high: int) -> np.ndarray:
        return (x > np.ceil(low * size / 5 - 0.5) / size) & (
            x < np.ceil(high * size / 5 - 0.5) / size
        )

    def solid(x: np.ndarray) -> np.ndarray:
        tunnel = between(x[0], 1, 2) & between(x[1], 1, 3)
        cavity = between(x[0], 3, 4) & between(x[1], 2, 4) & between(x[-1], 2, 3 + (dim == 2))
        return ~(tunnel | cavity)

    return grid_mesh([np.linspace(0, 1, size + 1)] * dim, solid)


def boundary_facets(msh: mesh.Mesh) -> np.ndarray:
    """Return the owned facets on the boundary. Collective."""
    msh.topology.create_connectivity(msh.topology.dim - 1, msh.topology.dim)
    return mesh.exterior_facet_indices(msh.topology)


def is_joined(msh: mesh.Mesh, inlet: np.ndarray, outlet: np.ndarray) -> bool:
    """Return whether a path through the cells joins two sets of boundary facets. Collective.

    It does if opening both allows a flow that is no sum of flows with one of them open.
    """
    V, boundary = fem.functionspace(msh, ("RT", 1)), boundary_facets(msh)
    both, first, second, neither = (
        DivFreeSpace(V, [flux_bc(V, np.setdiff1d(boundary, opening))]).dim
        for opening in (np.r_[inlet, outlet], inlet, outlet, inlet[:0])
    )
    return both > first + second - neither


def bounding_box(msh: mesh.Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest corner of the whole mesh. Collective."""
    x = msh.geometry.x
    lows = msh.comm.allgather(x.min(axis=0, initial=np.inf))
    highs = msh.comm.allgather(x.max(axis=0, initial=-np.inf))
    return np.min(lows, axis=0), np.max(highs, axis=0)


def share(count: int, comm: MPI.Comm) -> np.ndarray:
    """Return this rank's even share of so many indices."""
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)
