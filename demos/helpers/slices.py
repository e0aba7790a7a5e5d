"""Pictures of fields on a plane through the middle of a mesh."""

from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem, geometry
from matplotlib.figure import Figure

from helpers.console import on_first_rank
from helpers.grids import bounding_box

PIXELS = 150


def plot_slices(path: Path, fields: dict[str, fem.Function], normal: int | None = None) -> None:
    """Draw scalars in colour, and vectors as their length with streamlines. Collective.

    The plane is normal to the given axis; by default, to the one along which the mesh is thinnest.
    """
    msh = next(iter(fields.values())).function_space.mesh
    low, high = bounding_box(msh)
    if normal is None:
        normal = 2 - int(np.argmin((high - low)[::-1]))
    plane = [axis for axis in range(3) if axis != normal]
    is_long = np.divide(*(high - low)[plane]) > 3
    counts = (4 * PIXELS, PIXELS) if is_long else (PIXELS, PIXELS)
    lines = [
        np.linspace(low[i], high[i], 2 * n + 1)[1::2] for i, n in zip(plane, counts, strict=True)
    ]
    points = np.tile(low + 0.5001 * (high - low), (np.prod(counts), 1))
    points[:, plane] = np.stack(np.meshgrid(*lines), axis=2).reshape(-1, 2)

    tree = geometry.bb_tree(msh, msh.topology.dim)
    hits = geometry.compute_colliding_cells(
        msh, geometry.compute_collisions_points(tree, points), points
    )
    found = np.flatnonzero(np.diff(hits.offsets))
    cells = hits.array[hits.offsets[found]]
    samples = [
        msh.comm.gather((found, np.real(u.eval(points[found], cells)) if found.size else None))
        for u in fields.values()
    ]

    def draw() -> None:
        size = (9, 1.9 * len(fields)) if is_long else (5.2 * len(fields), 4.4)
        figure = Figure(figsize=size, layout="constrained")
        panels = figure.subplots(*(len(fields), 1)[:: 1 if is_long else -1], squeeze=False).flat
        for panel, (title, u), parts in zip(panels, fields.items(), samples, strict=True):
            image = np.full((len(points), *(u.ufl_shape or (1,))), np.nan)
            for pixels, values in parts:
                if pixels.size:
                    image[pixels] = values.reshape(pixels.size, -1)
            image = np.ma.masked_invalid(image.reshape(*counts[::-1], -1))
            colour = np.ma.sqrt((image**2).sum(axis=2)) if u.ufl_shape else image[..., 0]
            figure.colorbar(
                panel.pcolormesh(*lines, colour, cmap="viridis" if u.ufl_shape else "coolwarm")
            )
            if u.ufl_shape and colour.count():
                arrows = image[..., plane[0]], image[..., plane[1]]
                panel.streamplot(*lines, *arrows, color="white", linewidth=0.6, arrowsize=0.7)
            panel.set(xlim=lines[0][[0, -1]], ylim=lines[1][[0, -1]])
            panel.set(title=title, xlabel="xyz"[plane[0]], ylabel="xyz"[plane[1]], aspect="equal")
        figure.savefig(path, dpi=100)

    on_first_rank(draw)


def plot_voxel_slices(
    path: Path, values: np.ndarray | None, widths: list[np.ndarray], result: Any
) -> None:
    """Draw the middle slice of rank 0's array, and of its permeability's pressures. Collective."""
    index = np.s_[:, widths[1].size // 2, :] if len(widths) > 2 else np.s_[:, :]
    pressures = {
        f"Pressure, flow along axis {axis}": result.pressure_at(axis, index)
        for axis in result.iterations
    }

    def draw() -> None:
        middle = values[index] if values.ndim < 4 else values[index][..., 0]
        first = "Pores" if values.dtype == bool else "log10 of the permeability"
        images = {first: np.ma.masked_invalid(np.ma.log10(middle.astype(float)))} | pressures
        figure = Figure(figsize=(4 * len(images), 3.6), layout="constrained")
        across, up = (np.r_[0, np.cumsum(each)] for each in (widths[0], widths[-1]))
        panels = figure.subplots(1, len(images), squeeze=False)[0]
        for panel, (title, image) in zip(panels, images.items(), strict=True):
            drawn = panel.pcolormesh(
                across, up, image.T, cmap="viridis" if title == first else "coolwarm"
            )
            if title != "Pores":
                figure.colorbar(drawn)
            panel.set(
                title=title, xlabel="axis 0", ylabel=f"axis {len(widths) - 1}", facecolor="dimgray"
            )
            panel.set_aspect("equal" if 0.2 < across[-1] / up[-1] < 5 else "auto")
        figure.savefig(path, dpi=100)

    on_first_rank(draw)
