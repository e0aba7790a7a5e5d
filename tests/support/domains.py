"""Small meshes of known topology, with shuffled vertices and awkward partitions."""

import itertools

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import graph, mesh

COMM = MPI.COMM_WORLD


def build(points, cells, cell, *, seed=0, ghost=False, ranks=None, degree=1, comm=COMM):
    """Create a mesh from arrays, with its nodes, cells and local vertex orders shuffled.

    ``ranks`` gives each cell's rank, or is "scatter" for a random one.
    """
    rng = np.random.default_rng(seed)
    if degree == 1:
        cells = _shuffle_local_vertices(cells, cell, rng)
    used = rng.permutation(np.unique(cells))
    number = np.zeros(len(points), dtype=np.int64)
    number[used] = np.arange(used.size)
    order = rng.permutation(len(cells))
    points, cells = points[used], number[cells][order]
    mode = mesh.GhostMode.shared_facet if ghost else mesh.GhostMode.none
    partitioner = mesh.create_cell_partitioner(mode, 2)
    if ranks is not None:
        owner = rng.integers(comm.size, size=len(cells)) if isinstance(ranks, str) else ranks[order]
        partitioner = _fixed_partitioner(cells, cell, owner % comm.size, ghost, comm)
    if comm.rank:
        points, cells = points[:0], cells[:0]
    element = basix.ufl.element("Lagrange", cell, degree, shape=(points.shape[1],))
    return mesh.create_mesh(comm, cells, element, points, partitioner)


def _shuffle_local_vertices(cells, cell, rng):
    if cell in ("triangle", "tetrahedron"):
        return rng.permuted(cells, axis=1)
    dim = 2 if cell == "quadrilateral" else 3
    corners = np.arange(2**dim).reshape((2,) * dim)
    symmetries = np.array(
        [
            np.flip(corners.transpose(axes), np.flatnonzero(flips)).ravel()
            for axes in itertools.permutations(range(dim))
            for flips in itertools.product((0, 1), repeat=dim)
        ]
    )
    return np.take_along_axis(cells, rng.choice(symmetries, len(cells)), axis=1)


def _fixed_partitioner(cells, cell, owner, ghost, comm):
    ranks = [[rank] for rank in owner]
    if ghost:
        facets = np.sort(cells[:, basix.topology(basix.CellType[cell])[-2]], axis=2)
        seen = {}
        for index, facet in ((i, tuple(f)) for i, each in enumerate(facets) for f in each):
            other = seen.setdefault(facet, index)
            for here, there in ((index, other), (other, index)):
                if owner[there] not in ranks[here]:
                    ranks[here].append(owner[there])
    ranks = ranks if comm.rank == 0 else []
    data = np.array([rank for each in ranks for rank in each], dtype=np.int32)
    offsets = np.cumsum([0, *map(len, ranks)], dtype=np.int32)
    return lambda *_: graph.adjacencylist(data, offsets)._cpp_object


def voxel_arrays(filled, simplex=True, jiggle=0.15):
    """Return points in the unit box, cells and cell name for the true entries of an array."""
    dim, shape = filled.ndim, np.array(filled.shape)
    grid = np.indices(shape + 1).reshape(dim, -1).T
    movable = (grid > 0) & (grid < shape)
    points = (grid + jiggle * movable * np.random.default_rng(1).uniform(-1, 1, grid.shape)) / shape
    strides = np.cumprod([1, *(shape + 1)[:0:-1]])[::-1]
    origins = np.argwhere(filled) @ strides
    if simplex:
        paths = [np.cumsum([0, *steps]) for steps in itertools.permutations(strides)]
        cells = (origins[:, None, None] + np.array(paths)).reshape(-1, dim + 1)
        return points, cells, ("triangle", "tetrahedron")[dim - 2]
    corners = np.indices((2,) * dim).reshape(dim, -1).T @ strides
    return points, origins[:, None] + corners, ("quadrilateral", "hexahedron")[dim - 2]


def voxels(filled, simplex=True, jiggle=0.15, **options):
    return build(*voxel_arrays(filled, simplex, jiggle), **options)


def block(shape, *holes):
    filled = np.ones(shape, dtype=bool)
    for hole in holes:
        filled[hole] = False
    return filled


def box(dim, n=3, **options):
    return voxels(block((n,) * dim), **options)


def _only(shape, *parts):
    return ~block(shape, *parts)


def _ball():
    return np.linalg.norm(np.indices((4, 4, 4)) - 1.5, axis=0) < 2


def _hollow_torus():
    filled = block((7, 7, 3), np.s_[3, 3, :], np.s_[1:6, 1:6, 1])
    filled[2:5, 2:5, 1] = block((3, 3), (1, 1))
    return filled


def _trefoil_complement():
    """A box less a trefoil, drawn from its 5 x 5 grid diagram: columns pass over rows."""
    filled = np.ones((11, 11, 5), dtype=bool)
    for i in range(5):
        a, b = sorted((2 * i + 1, 2 * ((i + 2) % 5) + 1))
        filled[2 * i + 1, a : b + 1, 3] = False
        filled[2 * i + 1, [a, b], 1:4] = False
        a, b = sorted((2 * i + 1, 2 * ((i - 2) % 5) + 1))
        filled[a : b + 1, 2 * i + 1, 1] = False
    return filled


# name: (voxels, Betti numbers)
TOPOLOGIES = {
    "square": (block((3, 3)), (1, 0)),
    "two_holes": (block((5, 3), (1, 1), (3, 1)), (1, 2)),
    "island": (block((5, 5), np.s_[1:4, 1:4]) | _only((5, 5), (2, 2)), (2, 1)),
    "pinched_ring": (_only((3, 3), (0, 1), (1, 0), (1, 2), (2, 1)), (1, 1)),
    "ball": (_ball(), (1, 0, 0)),
    "cavity": (block((3, 3, 3), (1, 1, 1)), (1, 0, 1)),
    "two_cavities": (block((5, 3, 3), (1, 1, 1), (3, 1, 1)), (1, 0, 2)),
    "torus": (block((3, 3, 1), (1, 1)), (1, 1, 0)),
    "hollow_torus": (_hollow_torus(), (1, 2, 1)),
    "two_pieces": (block((3, 3, 3), np.s_[:, :, 1], np.s_[1, 1, 0]), (2, 1, 0)),
    "pinched_edge": (_only((3, 3, 1), (0, 1), (1, 0), (1, 2), (2, 1)), (1, 1, 0)),
    "pinched_vertex": (_only((2, 2, 2), (0, 0, 0), (1, 1, 1)), (1, 0, 0)),
    "pinched_cavity": (np.abs(np.indices((3, 3, 3)) - 1).sum(axis=0) == 1, (1, 0, 1)),
    "knot": (_trefoil_complement(), (1, 1, 1)),
}


def named(name, **options):
    return voxels(TOPOLOGIES[name][0], **options)


def boundary_facets(msh):
    msh.topology.create_connectivity(msh.topology.dim - 1, msh.topology.dim)
    return mesh.exterior_facet_indices(msh.topology)


def fixed_facets(msh, kind, seed=0):
    """Choose facets by their position alone, so that the choice is the same on any partition."""
    dim = msh.topology.dim
    boundary = boundary_facets(msh)
    owned = np.arange(msh.topology.index_map(dim - 1).size_local, dtype=np.int32)
    x = mesh.compute_midpoints(msh, dim - 1, owned)
    noise = np.sin(x @ np.random.default_rng(seed).uniform(100, 1000, 3))
    waves = np.sin(x @ np.random.default_rng(seed).uniform(-9, 9, (3, 3)) + seed).sum(axis=1)
    return {
        "none": owned[:0],
        "all": boundary,
        "walls": boundary[np.abs(x[boundary, 0] - 0.5) < 0.499],
        "patches": boundary[waves[boundary] > 0],
        "speckles": boundary[noise[boundary] > 0],
        "barriers": np.union1d(boundary[waves[boundary] > -0.5], owned[noise > 0.5]),
    }[kind]


CONDITIONS = ("none", "all", "walls", "patches", "speckles", "barriers")
