# # Making a velocity field exactly divergence-free
#
# A wind from measurements, or from another solver, does not conserve mass, and blows through the
# obstacles of your mesh. The nearest field that does neither is
#
# $$ u = \arg\min \{ \| v - w \| : \nabla \cdot v = 0, \; v \cdot n = 0 \text{ on walls} \}. $$

# +
from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, mesh
from helpers.console import Parser, say, stage
from helpers.grids import boundary_facets, holed_block
from helpers.results import norm, write_fields
from helpers.slices import plot_slices

from dolfinx_divfree import DivFreeSpace, flux_bc

parser = Parser("Project a wind onto the divergence-free fields.", degree=2, size=20, smallest=5)
parser.flag("--dim", 2, "dimension of the domain", type=int, choices=[2, 3])
args = parser.parse()

msh = holed_block(args.size, args.dim)
wind = fem.Function(fem.functionspace(msh, ("Lagrange", 1, (args.dim,))))
wind.interpolate(
    lambda x: np.array([1 + 0.3 * np.sin(6 * x[0]), 0.4 * np.cos(5 * x[0] + x[1]), x[2]])[
        : args.dim
    ]
)
# -

# The wind may enter and leave at the two ends in $x$. The rest of the boundary is a wall.

with stage("projection"):
    V = fem.functionspace(msh, ("RT", args.degree))
    ends = mesh.locate_entities_boundary(msh, args.dim - 1, lambda x: np.abs(x[0] - 0.5) > 0.4999)
    walls = np.setdiff1d(boundary_facets(msh), ends)
    u = DivFreeSpace(V, bcs=[flux_bc(V, walls, 0.0)]).project(wind)

before, after = norm(ufl.div(wind)), norm(ufl.div(u))
say(f"Norm of the divergence: {before:.2e} before, {after:.2e} after")
say(f"Relative change: {norm(u - wind) / norm(wind):.1%}")
write_fields(args.output / "projection.pvd", wind=wind, projected=u)
plot_slices(args.output / "projection.png", {"Given": wind, "Divergence-free": u})
