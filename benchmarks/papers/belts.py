"""A picture of a spanning tree, its cotree and its belts, on a square with two holes."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from helpers.grids import grid_mesh
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from dolfinx_divfree import CotreeGauge

if __name__ == "__main__":
    msh = grid_mesh(
        [np.arange(11), np.arange(7)],
        keep=lambda x: (abs(abs(x[0] - 5) - 2) > 1) | (abs(x[1] - 3) > 1),
        comm=MPI.COMM_SELF,
    )
    gauge = CotreeGauge(fem.functionspace(msh, ("N1curl", 1)))
    msh.topology.create_connectivity(1, 2)
    nodes = mesh.entities_to_geometry(msh, 1, np.arange(gauge.tree.size, dtype=np.int32))
    figure = Figure(figsize=(7, 4.6), layout="constrained")
    panel = figure.subplots()
    for label, edges, colour, width in (
        ("cotree: the dofs to keep", ~gauge.tree & ~gauge.belts, "silver", 1),
        ("tree", gauge.tree, "tab:blue", 2.5),
        ("belts", gauge.belts, "tab:red", 4),
    ):
        lines = msh.geometry.x[nodes[edges], :2]
        panel.add_collection(LineCollection(lines, colors=colour, linewidths=width, label=label))
    panel.autoscale()
    panel.set(aspect="equal")
    panel.set_axis_off()
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/belts.png", dpi=90)
