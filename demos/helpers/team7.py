"""The plate, the coil and the measurements of TEAM problem 7. Lengths are in metres.

The figures are from Fujiwara and Nakata, "Results for benchmark problem 7" (1990).
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from matplotlib.figure import Figure

from helpers.console import COMM, on_first_rank
from helpers.grids import grid_mesh

CENTRE = np.array([0.194, 0.1])
STATIONS = 0.018 * np.arange(17)
# Bz in tesla at 50 Hz, on y = 0.072 and z = 0.034.
_REAL = [-4.90, -17.88, -22.13, -20.19, -15.67, 0.36, 43.64, 78.11, 71.55]
_REAL += [60.44, 53.91, 52.62, 53.81, 56.91, 59.24, 52.78, 27.61]
_LAGGING = [-1.16, 2.84, 4.15, 4.00, 3.07, 2.31, 1.89, 4.97, 12.61]
_LAGGING += [14.15, 13.04, 12.40, 12.05, 12.27, 12.66, 9.96, 2.36]
MEASURED = 1e-4 * (np.array(_REAL) - 1j * np.array(_LAGGING))

_LINES = [
    [-1353, -300, -50, 0, 18, 45, 70, 94, 119, 126, 144, 194, 244, 269, 294, 345, 600, 1647],
    [-1353, -300, -50, 0, 18, 25, 50, 85, 126, 150, 175, 200, 294, 400, 1647],
    [-300, -50, 0, 11, 19, 34, 49, 90, 149, 220, 449],
]


def box_mesh(size: int) -> mesh.Mesh:
    """Return tetrahedra that follow the plate and the coil's sides; ``size`` divides each box."""
    steps = [np.arange(size * (len(lines) - 1) + 1) / size for lines in _LINES]
    return grid_mesh(
        [np.interp(s, range(len(x)), x) / 1e3 for s, x in zip(steps, _LINES, strict=True)]
    )


def regions(msh: mesh.Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the local cells of the plate, of the coil, and of all but the plate."""
    cells = np.arange(len(msh.geometry.dofmaps[0]), dtype=np.int32)
    x = mesh.compute_midpoints(msh, 3, cells)

    def within(low: list[float], high: list[float]) -> np.ndarray:
        return ((x > low) & (x < high)).all(axis=1)

    plate = within([0, 0, 0], [0.294, 0.294, 0.019]) & ~within([0.018, 0.018, 0], [0.126, 0.126, 1])
    distance = np.linalg.norm(np.maximum(np.abs(x[:, :2] - CENTRE) - 0.05, 0), axis=1)
    coil = (np.abs(distance - 0.0375) < 0.0125) & (np.abs(x[:, 2] - 0.099) < 0.05)
    return cells[plate], cells[coil], cells[~plate]


def winding(msh: mesh.Mesh) -> tuple[ufl.core.expr.Expr, ufl.core.expr.Expr]:
    """Return the coil's direction, and a field whose product with a current integrates to it."""
    x = [
        ufl.real(each) - centre
        for each, centre in zip(ufl.SpatialCoordinate(msh), CENTRE, strict=False)
    ]
    out = [each - ufl.max_value(-0.05, ufl.min_value(0.05, each)) for each in x]
    direction = ufl.as_vector([-out[1], out[0], 0]) / ufl.sqrt(out[0] ** 2 + out[1] ** 2 + 1e-12)
    return direction, ufl.as_vector([-x[1], x[0], 0]) / (2 * np.pi * (x[0] ** 2 + x[1] ** 2))


def along_the_line(B: fem.Function, x: np.ndarray) -> np.ndarray:
    """Return Bz on the line of the measurements, as a mean over the cells at each point."""
    msh, points = B.function_space.mesh, np.column_stack([x, 0 * x + 0.072, 0 * x + 0.034])
    near = geometry.compute_collisions_points(geometry.bb_tree(msh, 3, padding=1e-9), points)
    hits = geometry.compute_colliding_cells(msh, near, points)
    owned = hits.array < msh.topology.index_map(3).size_local
    point, sums = (
        np.repeat(np.arange(x.size), np.diff(hits.offsets))[owned],
        np.zeros(x.size, complex),
    )
    np.add.at(sums, point, B.eval(points[point], hits.array[owned]).reshape(-1, 3)[:, 2])
    return COMM.allreduce(sums, MPI.SUM) / COMM.allreduce(np.bincount(point, minlength=x.size))


def plot_comparison(path: Path, B: fem.Function) -> None:
    """Draw the computed and the measured field. Collective."""
    x = np.linspace(0, STATIONS[-1], 97)
    computed = along_the_line(B, x)

    def draw() -> None:
        figure = Figure(figsize=(7, 4), layout="constrained")
        panel = figure.add_subplot(xlabel="x, mm", ylabel="Bz, mT", title="TEAM problem 7 at 50 Hz")
        for name, factor, colour in (("real part", 1, "C0"), ("minus imaginary part", 1j, "C1")):
            panel.plot(1e3 * x, 1e3 * (factor * computed).real, colour, label=f"{name}, computed")
            panel.plot(
                1e3 * STATIONS, 1e3 * (factor * MEASURED).real, f"{colour}o", label="measured"
            )
        panel.legend(loc="center right")
        panel.grid(alpha=0.3)
        figure.savefig(path, dpi=100)

    on_first_rank(draw)
