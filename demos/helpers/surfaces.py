"""Pictures of the surface of a body: deformed, or coloured by a field."""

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
    corners, moves = _outer_cells(list(shapes.values()))
    dim = next(iter(shapes.values())).function_space.mesh.topology.dim

    def draw() -> None:
        x, columns = corners, min(len(shapes), 5)
        rows = -(-len(shapes) // columns)
        low, high = x.min(axis=(0, 1)), x.max(axis=(0, 1))
        margin = 0.08 * (high - low).max()
        limits = np.column_stack([low - margin, high + margin])
        figure = Figure(figsize=(2.6 * columns, 2.7 * rows), layout="constrained")
        for index, (title, move) in enumerate(zip(shapes, moves, strict=True), 1):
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


def plot_on_surface(path: Path, fields: dict[str, fem.Function]) -> None:
    """Colour the surface of a 3D mesh by scalars, and by the length of vectors. Collective."""
    x, samples = _outer_cells(list(fields.values()))

    def draw() -> None:
        figure = Figure(figsize=(5.5 * len(fields), 5), layout="constrained")
        # Looking along the axis of least extent shows most of the body.
        view = np.linalg.svd((x - x.mean(axis=(0, 1))).reshape(-1, 3), full_matrices=False)[2]
        seen = x @ view.T
        order = np.argsort(seen[..., 2].mean(axis=1))
        for index, (title, values) in enumerate(zip(fields, samples, strict=True), 1):
            sizes = values[..., 0] if values.shape[2] == 1 else np.linalg.norm(values, axis=2)
            facets = PolyCollection(seen[order, :, :2], array=sizes.mean(axis=1)[order])
            facets.set_edgecolor("face")
            panel = figure.add_subplot(1, len(fields), index, title=title, aspect="equal")
            panel.add_collection(facets)
            panel.autoscale()
            panel.set_axis_off()
            figure.colorbar(facets, shrink=0.7)
        figure.savefig(path, dpi=90)

    on_first_rank(draw)


def _outer_cells(fields: list[fem.Function]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Gather the corners of a 2D mesh's cells or a 3D one's outer facets, and each field there."""
    msh = fields[0].function_space.mesh
    dim, space = msh.topology.dim, fem.functionspace(msh, ("DG", 1))
    nodes = space.dofmap.list[: msh.topology.index_map(dim).size_local]
    if dim == 3:
        outer, sides = boundary_facets(msh), np.array(basix.topology(msh.basix_cell())[2])
        facets = msh.topology.connectivity(3, 2).array.reshape(-1, len(sides))[: len(nodes)]
        cell, side = np.nonzero(np.isin(facets, outer))
        nodes = nodes[cell[:, None], sides[side]]
    nodes = nodes[:, [0, 1, 3, 2]] if nodes.shape[1] == 4 else nodes
    arrays = [space.tabulate_dof_coordinates()[nodes, :dim]]
    for field in fields:
        linear = fem.Function(fem.functionspace(msh, ("DG", 1, field.ufl_shape)))
        linear.interpolate(field)
        arrays.append(linear.x.array.real.reshape(-1, linear.function_space.dofmap.bs)[nodes])
    corners, *values = (np.vstack(COMM.gather(each) or [each]) for each in arrays)
    return corners, values
