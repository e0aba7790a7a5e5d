"""The channel of Schaefer and Turek's benchmark, and the quantities that it asks for."""

from pathlib import Path

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
from dolfinx import fem, geometry, mesh
from matplotlib.figure import Figure
from scipy.spatial import Delaunay

from helpers.console import COMM, on_first_rank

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
    cells = cells[(cells >= len(rings[0])).any(axis=1)].astype(np.int64)
    mine = slice(None if COMM.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return mesh.create_mesh(COMM, cells[mine], element, points[mine])


def boundary_dofs(V: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
    """Return the dofs on all of the boundary but the outlet, and those on the disc."""

    def on(marker: object) -> np.ndarray:
        facets = mesh.locate_entities_boundary(V.mesh, 1, marker)
        return fem.locate_dofs_topological(V, 1, facets)

    disc = on(lambda x: np.hypot(*(x[:2].T - CENTRE).T) < 1.01 * RADIUS)
    sides = on(lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 0) | np.isclose(x[1], HEIGHT))
    return np.union1d(disc, sides), disc


def inflow_profile(x: np.ndarray) -> np.ndarray:
    """Return a parabola of height 1 on the inlet, and zero elsewhere."""
    return np.array([np.isclose(x[0], 0) * 4 * x[1] * (HEIGHT - x[1]) / HEIGHT**2, 0 * x[0]])


class PressureDrop:
    """The pressure in front of the disc less that behind it, each a mean over its cells."""

    def __init__(self, msh: mesh.Mesh) -> None:
        points = np.array([[0.2 - RADIUS, 0.2, 0], [0.2 + RADIUS, 0.2, 0]])
        near = geometry.compute_collisions_points(geometry.bb_tree(msh, 2, padding=1e-9), points)
        hits = geometry.compute_colliding_cells(msh, near, points)
        self._side = np.repeat([0, 1], np.diff(hits.offsets))
        self._points, self._cells = points[self._side], hits.array
        self._weights = [1, -1] / COMM.allreduce(np.diff(hits.offsets))

    def __call__(self, p: fem.Function) -> float:
        """Return the drop of a pressure. Collective."""
        values = p.eval(self._points, self._cells).real.ravel() if self._cells.size else np.empty(0)
        return float(COMM.allreduce(self._weights[self._side] @ values))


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
