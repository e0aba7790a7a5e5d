"""A picture of the dual graph's spanning tree, and of one column of each basis."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from helpers.grids import grid_mesh
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from dolfinx_divfree import DivFreeSpace

SHOWN = {"tree": "cycle", "curl": "curl", "local": "facet"}
"""The kind of column that is drawn for each basis."""
NEAR = (3, 2.5)


def nearest_column(V0: DivFreeSpace, kind: str) -> int:
    """Return the column of a kind whose entity is nearest to the middle."""
    columns = {n: V0.describe(n) for n in range(V0.dim)}
    own = [n for n, column in columns.items() if column.kind == kind]
    return min(own, key=lambda n: np.linalg.norm(np.subtract(columns[n].midpoint, NEAR)))


if __name__ == "__main__":
    msh = grid_mesh([np.arange(7), np.arange(6)], comm=MPI.COMM_SELF)
    for dims in ((1, 2), (2, 2)):
        msh.topology.create_connectivity(*dims)
    edges, cells = (np.arange(msh.topology.index_map(d).size_local, dtype=np.int32) for d in (1, 2))
    lines = msh.geometry.x[mesh.entities_to_geometry(msh, 1, edges), :2]
    corners = msh.geometry.x[msh.geometry.dofmaps[0]]
    points = np.einsum("pk,ckx->cpx", (1 + 3 * np.eye(3)) / 6, corners).reshape(-1, 3)

    figure = Figure(figsize=(12, 3.7), layout="constrained")
    for panel, (basis, kind) in zip(figure.subplots(1, 3), SHOWN.items(), strict=True):
        degree = 2 if basis == "local" else 1
        V0 = DivFreeSpace(fem.functionspace(msh, ("RT", degree)), basis=basis)
        panel.add_collection(LineCollection(lines, colors="silver", linewidths=0.8))
        if basis == "tree":
            cell_facets = msh.topology.connectivity(2, 1).array.reshape(-1, 3)
            owners, sides = np.nonzero(np.isin(cell_facets, V0.tree))
            halves = corners[owners, :, :2].mean(axis=1), lines[cell_facets[owners, sides]].mean(1)
            panel.add_collection(LineCollection(np.stack(halves, axis=1), colors="tab:blue"))
        column = nearest_column(V0, kind)
        c = V0.matrix.createVecRight()
        c[column] = 1
        values = V0.expand(c).eval(points, cells.repeat(3)).real
        speeds = np.linalg.norm(values, axis=1)
        moves = speeds > 1e-9
        arrows = 0.4 * values[moves].T / speeds.max()
        style = {"pivot": "mid", "scale": 1, "scale_units": "xy", "width": 0.007, "zorder": 3}
        panel.quiver(*points[moves, :2].T, *arrows, color="tab:red", **style)
        panel.plot(*V0.describe(column).midpoint, "ko", zorder=4)
        panel.set(aspect="equal", title=f'basis="{basis}", degree {degree}: a {kind} column')
        panel.set_axis_off()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/columns.png", dpi=90)
