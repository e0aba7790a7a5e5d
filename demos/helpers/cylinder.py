"""The channel of Schaefer and Turek's benchmark, and the quantities that it asks for."""

from pathlib import Path

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
from dolfinx import fem, geometry, mesh
from matplotlib.figure import Figure
from scipy.spatial import Delaunay

from helpers.console import COMM, on_first_rank
from helpers.grids import boundary_facets

LENGTH, HEIGHT, RADIUS = 2.2, 0.41, 0.05
CENTRE = np.array([0.2, 0.2])


def channel_mesh(size: int) -> mesh.Mesh:
    """Return triangles, ``size`` across the channel and ``12 size`` round the disc. Collective."""
    width, rings, radius = HEIGHT / size, [], RADIUS
    spacing = 2 * np.pi * RADIUS / (12 * size)
    while not rings or (spacing < 0.9 * width and radius < 0.2 - 0.7 * width):
        count = 2 * round(np.pi * radius / spacing)
        angles = 2 * np.pi * (np.arange(count) + len(rings) % 2 / 2) / count
        rings.append(CENTRE + radius * np.column_stack([np.cos(angles), np.sin(angles)]))
        radius, spacing = radius + 0.95 * spacing, 1.3 * spacing
    # The cells lengthen downstream, to twice their width.
    x = np.interp(np.linspace(0, 1, 4 * size + 1), [0, 0.5, 1], [0, 0.8, LENGTH])
    grid = np.stack(np.meshgrid(x, np.linspace(0, HEIGHT, size + 1)), axis=2).reshape(-1, 2)
    clear = np.linalg.norm(grid - CENTRE, axis=1) > min(radius, 0.195)
    points = np.vstack([*rings, grid[clear]])
    cells = Delaunay(points).simplices
    return _distributed(points, cells[(cells >= len(rings[0])).any(axis=1)])


def duct_mesh(size: int) -> mesh.Mesh:
    """Return tetrahedra, ``size`` across the duct and ``4 size`` round the cylinder. Collective.

    The lift is a 600th of the drag, so the mesh is symmetric near the cylinder.
    """
    half, rings, radius, count = (size + 1) // 2, [], RADIUS, 2 * size
    # The polygon has the circle's area.
    radius *= (np.pi / count / np.sin(np.pi / count)) ** 0.5
    while not rings or radius < 0.2 - 0.12 / half:
        angles = np.linspace(0, np.pi, count + 1)
        rings.append(radius * np.column_stack([np.cos(angles), np.sin(angles)]))
        radius, count = radius * (1 + 0.9 * np.pi / count), max(round(0.8 * count), 2 * half + 1)
    x = np.interp(np.linspace(0, 1, 5 * half + 1), [0, 0.12, 0.75, 1], [-0.5, -0.2, 0.6, 2])
    grid = np.stack(np.meshgrid(x, np.linspace(0, 0.2, half + 1)), axis=2).reshape(-1, 2)
    upper = np.vstack([*rings, grid[np.linalg.norm(grid, axis=1) > min(radius, 0.199)]]).round(12)
    triangles = Delaunay(upper).simplices
    # Sorted corners split the prisms so that they match, and alike on both sides.
    triangles = np.sort(triangles[(triangles >= len(rings[0])).any(axis=1)], axis=1)
    mirror = np.where(upper[:, 1] == 0, 0, len(upper)) + np.arange(len(upper))
    plane, triangles = (
        np.vstack([upper, upper * [1, -1]]),
        np.vstack([triangles, mirror[triangles]]),
    )
    plane[:, 1] = np.interp(plane[:, 1], [-0.2, 0.1, 0.2], [0, 0.3, HEIGHT])

    steps = np.linspace(-1, 1, size + 1)
    z = HEIGHT / 2 * (1 + 0.3 * steps + 0.7 * np.sin(np.pi / 2 * steps))
    points = np.column_stack(
        [np.tile(plane + np.array([0.5, 0]), (z.size, 1)), z.repeat(len(plane))]
    )
    splits = np.hstack([triangles, triangles + len(plane)])[
        :, [[0, 1, 2, 5], [0, 1, 4, 5], [0, 3, 4, 5]]
    ]
    cells = (splits.reshape(-1, 4) + len(plane) * np.arange(size)[:, None, None]).reshape(-1, 4)
    used, cells = np.unique(cells, return_inverse=True)
    return _distributed(points[used], cells.reshape(-1, 4))


def _distributed(points: np.ndarray, cells: np.ndarray) -> mesh.Mesh:
    mine, dim = slice(None if COMM.rank == 0 else 0), points.shape[1]
    element = basix.ufl.element("Lagrange", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
    return mesh.create_mesh(COMM, cells[mine].astype(np.int64), element, points[mine])


def boundary_dofs(V: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
    """Return the dofs on all of the boundary but the outlet, and those on the cylinder."""
    dim = V.mesh.topology.dim
    centre, length = (CENTRE, LENGTH) if dim == 2 else ([0.5, 0.2], 2.5)

    def on(marker: object) -> np.ndarray:
        return mesh.locate_entities_boundary(V.mesh, dim - 1, marker)

    round_side = on(lambda x: np.hypot(*(x[:2].T - centre).T) < 1.05 * RADIUS)
    walls = np.setdiff1d(boundary_facets(V.mesh), on(lambda x: np.isclose(x[0], length)))
    return tuple(fem.locate_dofs_topological(V, dim - 1, each) for each in (walls, round_side))


def inflow_profile(x: np.ndarray, dim: int = 2) -> np.ndarray:
    """Return a product of parabolas of height 1 on the inlet, and zero elsewhere."""
    speed = np.isclose(x[0], 0) * (4 * x[1:dim] * (HEIGHT - x[1:dim]) / HEIGHT**2).prod(axis=0)
    return np.outer(np.eye(dim)[0], speed)


class PressureDrop:
    """The pressure in front of the disc less that behind it, each a mean over its cells."""

    def __init__(self, msh: mesh.Mesh) -> None:
        dim = msh.topology.dim
        # In 3D the polygon's corners lie a little outside the circle.
        centre, reach = (
            ([0.2, 0.2, 0], RADIUS) if dim == 2 else ([0.5, 0.2, HEIGHT / 2], _reach(msh))
        )
        points = centre + np.outer([-reach, reach], [1, 0, 0])
        near = geometry.compute_collisions_points(geometry.bb_tree(msh, dim, padding=1e-9), points)
        hits = geometry.compute_colliding_cells(msh, near, points)
        self._side = np.repeat([0, 1], np.diff(hits.offsets))
        self._points, self._cells = points[self._side], hits.array
        self._weights = [1, -1] / COMM.allreduce(np.diff(hits.offsets))

    def __call__(self, p: fem.Function) -> float:
        """Return the drop of a pressure. Collective."""
        values = p.eval(self._points, self._cells).real.ravel() if self._cells.size else np.empty(0)
        return float(COMM.allreduce(self._weights[self._side] @ values))


def _reach(msh: mesh.Mesh) -> float:
    return min(COMM.allgather(np.hypot(*(msh.geometry.x[:, :2] - [0.5, 0.2]).T).min(initial=1)))


def plot_history(path: Path, history: np.ndarray) -> None:
    """Draw drag, lift and pressure drop, given in columns after the time. Collective."""

    def draw() -> None:
        figure = Figure(figsize=(7, 6), layout="constrained")
        panels = figure.subplots(3, sharex=True)
        names = "drag coefficient", "lift coefficient", "pressure drop"
        for panel, name, values in zip(panels, names, history.T[1:], strict=True):
            panel.plot(history[:, 0], values)
            panel.set_ylabel(name)
        panels[-1].set_xlabel("time")
        figure.savefig(path, dpi=100)
        np.savetxt(path.with_suffix(".csv"), history, delimiter=",", header="time,drag,lift,drop")

    on_first_rank(draw)
