"""Pictures of deformed bodies."""

from pathlib import Path

import basix
import numpy as np
from dolfinx import fem
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from helpers.console import COMM, on_first_rank
from helpers.grids import boundary_facets


def plot_deformed(path: Path, shapes: dict[str, fem.Function]) -> None:
    """Draw a 2D mesh, or the surface of a 3D one, under each displacement. Collective."""
    msh = next(iter(shapes.values())).function_space.mesh
    dim = msh.topology.dim
    linear = fem.Function(fem.functionspace(msh, ("DG", 1, (dim,))))
    nodes = linear.function_space.dofmap.list[: msh.topology.index_map(dim).size_local]
    if dim == 3:
        outer, sides = boundary_facets(msh), np.array(basix.topology(msh.basix_cell())[2])
        facets = msh.topology.connectivity(3, 2).array.reshape(-1, len(sides))[: len(nodes)]
        cell, side = np.nonzero(np.isin(facets, outer))
        nodes = nodes[cell[:, None], sides[side]]
    nodes = nodes[:, [0, 1, 3, 2]] if nodes.shape[1] == 4 else nodes
    corners = COMM.gather(linear.function_space.tabulate_dof_coordinates()[nodes, :dim])
    moves = []
    for shape in shapes.values():
        linear.interpolate(shape)
        moves.append(COMM.gather(linear.x.array.real.reshape(-1, dim)[nodes]))

    def draw() -> None:
        x, columns = np.vstack(corners), min(len(shapes), 5)
        rows = -(-len(shapes) // columns)
        low, high = x.min(axis=(0, 1)), x.max(axis=(0, 1))
        margin = 0.08 * (high - low).max()
        limits = np.column_stack([low - margin, high + margin])
        figure = Figure(figsize=(2.6 * columns, 2.7 * rows), layout="constrained")
        for index, (title, parts) in enumerate(zip(shapes, moves, strict=True), 1):
            move = np.vstack(parts)
            move /= np.linalg.norm(move, axis=2).max() or 1
            colours = colormaps["viridis"](np.linalg.norm(move, axis=2).mean(axis=1))
            style = {"facecolors": colours, "edgecolors": "#00000040", "linewidths": 0.2}
            panel = figure.add_subplot(rows, columns, index, projection="3d" if dim == 3 else None)
            panel.set(title=title, **dict(zip(("xlim", "ylim", "zlim"), limits, strict=False)))
            if dim == 3:
                panel.add_collection3d(Poly3DCollection(x + margin * move, **style), autolim=False)
                panel.set_box_aspect(np.ptp(limits, axis=1), zoom=1.15)
            else:
                panel.add_collection(PolyCollection(x + margin * move, **style))
                panel.set_aspect("equal")
            panel.set_axis_off()
        figure.savefig(path, dpi=90)

    on_first_rank(draw)
