# # Darcy flow without a saddle point
#
# Find the flux $u$ and the pressure $p$ with
#
# $$ K^{-1} u + \nabla p = 0, \qquad \nabla \cdot u = 0, $$
#
# $p = 1$ on the inlet, $p = 0$ on the outlet and $u \cdot n = 0$ on the walls. Testing with
# divergence-free $v$ alone removes the pressure, and leaves a definite problem:
#
# $$ \int K^{-1} u \cdot v = -\int_\text{inlet} v \cdot n. $$
#
# The default domain is a block with a tunnel through it and a cavity inside.

# +
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from helpers.console import Parser, fail, say, show_progress, stage
from helpers.grids import boundary_facets, bounding_box, holed_block, is_joined
from helpers.mesh_files import Domain, read_mesh
from helpers.results import integrate, num_dofs, write_fields
from helpers.slices import plot_slices

from dolfinx_divfree import DivFreeSpace, LinearProblem, betti_numbers, flux_bc

parser = Parser("Darcy flow through a heterogeneous block.", degree=2, size=10, smallest=5)
parser.flag("--dim", 3, "dimension of the block", type=int, choices=[2, 3])
parser.flag(
    "--mesh", None, "a Gmsh, XDMF, VTK, Abaqus, MED or Exodus file in place of the block", type=Path
)
parser.flag("--inlet", None, "name or number of a group of facets (default: the low end in x)")
parser.flag("--outlet", None, "likewise (default: the high end in x)")
parser.flag("--basis", "local", "which basis", choices=["local", "tree", "curl"])
parser.add_argument("--dofs", help="of the tree and curl bases", choices=["moments", "weights"])
args = parser.parse()
show_progress()
# -

# Every boundary facet that is not an opening is a wall.

with stage("mesh"):
    domain = read_mesh(args.mesh) if args.mesh else Domain(holed_block(args.size, args.dim), {})
    msh, tdim = domain.mesh, domain.mesh.topology.dim
    inlet, outlet = domain.openings(args.inlet, args.outlet)
    if not is_joined(msh, inlet, outlet):
        fail(
            "No path joins the inlet and the outlet. If parts of the mesh touch, merge their nodes."
        )
    walls = np.setdiff1d(boundary_facets(msh), np.r_[inlet, outlet])
    betti = betti_numbers(msh)
say(f"Cells: {msh.topology.index_map(tdim).size_global:,} on {MPI.COMM_WORLD.size} rank(s)")
say(f"Betti numbers: {betti}")

# The subspace finds the topology by itself.

with stage("divergence-free basis"):
    V = fem.functionspace(msh, ("RT", args.degree))
    V0 = DivFreeSpace(V, bcs=[flux_bc(V, walls, 0.0)], basis=args.basis, dofs=args.dofs)

# The forms are on $V$ alone. The permeability varies by a factor of 100.

with stage("forms"):
    low, high = bounding_box(msh)
    extent = np.where(high > low, high - low, 1)[:, None]
    permeability = fem.Function(fem.functionspace(msh, ("DG", 0)))
    permeability.interpolate(lambda x: 10 ** np.cos(8 * (x - low[:, None]) / extent).prod(axis=0))

    openings = np.union1d(inlet, outlet)
    tags = mesh.meshtags(msh, tdim - 1, openings, 1 + np.isin(openings, outlet).astype(np.int32))
    ds, n = ufl.Measure("ds", domain=msh, subdomain_data=tags), ufl.FacetNormal(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = LinearProblem(ufl.inner(u / permeability, v) * ufl.dx, -ufl.inner(n, v) * ds(1), V0)

with stage("solve"):
    flux = problem.solve()
with stage("pressure"):
    pressure = problem.pressure()

# Mass is conserved to round-off, in each cell and so between the openings.

inflow, outflow = -integrate(ufl.dot(flux, n) * ds(1)), integrate(ufl.dot(flux, n) * ds(2))
divergence = integrate(abs(ufl.div(flux)) * ufl.dx(degree=2 * args.degree)) / inflow
say(f"Mixed system: {num_dofs(V) + num_dofs(pressure.function_space):,} unknowns")
say(f"Reduced system: {V0.dim:,} unknowns")
say(f"Integral of |div u| over the inflow: {divergence:.1e}")
say(f"Inflow:  {inflow:.14e}\nOutflow: {outflow:.14e}")

with stage("output"):
    write_fields(args.output / "darcy.pvd", flux=flux, pressure=pressure)
    plot_slices(args.output / "darcy.png", {"Pressure": pressure, "Flux": flux})
say(f"Wrote {args.output / 'darcy.pvd'} and {args.output / 'darcy.png'}")
