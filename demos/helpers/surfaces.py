"""Pictures of deformed solids."""

from pathlib import Path

import numpy as np
from dolfinx import fem
from matplotlib import colormaps
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from helpers.console import on_first_rank
from helpers.grids import boundary_facets


def plot_deformed(path: Path, shapes: dict[str, fem.Function]) -> None:
    """Draw the surface of a 3D mesh under each displacement, coloured by its size. Collective."""
    msh = next(iter(shapes.values())).function_space.mesh
    linear = fem.Function(fem.functionspace(msh, ("Lagrange", 1, (3,))))
    msh.topology.create_connectivity(2, 0)
    vertices = msh.topology.connectivity(2, 0).array.reshape(-1, 3)[boundary_facets(msh)]
    dof = np.empty(linear.x.array.size // 3, dtype=np.int32)
    dof[msh.topology.connectivity(3, 0).array] = linear.function_space.dofmap.list.ravel()
    corners = msh.comm.gather(linear.function_space.tabulate_dof_coordinates()[dof[vertices]])
    moves = []
    for shape in shapes.values():
        linear.interpolate(shape)
        moves.append(msh.comm.gather(linear.x.array.real.reshape(-1, 3)[dof[vertices]]))

    def draw() -> None:
        x, columns = np.vstack(corners), min(len(shapes), 5)
        rows = -(-len(shapes) // columns)
        low, high = x.min(axis=(0, 1)), x.max(axis=(0, 1))
        margin = 0.08 * (high - low).max()
        figure = Figure(figsize=(2.6 * columns, 2.7 * rows), layout="constrained")
        for index, (title, parts) in enumerate(zip(shapes, moves, strict=True)):
            move = np.vstack(parts)
            move /= np.linalg.norm(move, axis=2).max()
            colours = colormaps["viridis"](np.linalg.norm(move, axis=2).mean(axis=1))
            panel = figure.add_subplot(rows, columns, index + 1, projection="3d", title=title)
            panel.add_collection3d(
                Poly3DCollection(
                    x + margin * move, facecolors=colours, edgecolors="#00000040", linewidths=0.2
                )
            )
            limits = np.column_stack([low - margin, high + margin])
            panel.set(xlim=limits[0], ylim=limits[1], zlim=limits[2])
            panel.set_box_aspect(np.ptp(limits, axis=1), zoom=1.15)
            panel.set_axis_off()
        figure.savefig(path, dpi=90)

    on_first_rank(draw)
