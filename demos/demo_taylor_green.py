# # The Taylor-Green vortex, by explicit steps
#
# A smooth vortex at a Reynolds number of 1600 breaks down into turbulence:
#
# $$ \partial_t u + \nabla \cdot (u \otimes u) - \nu \Delta u + \nabla p = 0, \qquad
# \nabla \cdot u = 0. $$
#
# By symmetry, the box $(0, \pi)^3$ with slip walls stands for the periodic one. On BDM elements,
# with every term explicit, a step is the projection of a load onto the divergence-free fields: one
# Darcy solve with the mass matrix. Upwinding damps what the mesh cannot resolve. See Fu, *An
# explicit divergence-free DG method for incompressible flow*.

# +
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from helpers.console import Parser, at_least, fail, say, stage
from helpers.grids import boundary_facets, grid_mesh
from helpers.results import write_fields
from helpers.vortex import SPECTRAL, plot_energy

from dolfinx_divfree import DivFreeSpace, LinearProblem, flux_bc

parser = Parser("The Taylor-Green vortex at a Reynolds number of 1600.", 2, 8)
parser.flag("--end", 10, "the last time", type=at_least(1))
parser.flag("--courant", 0.25, "the time step, in cells over the square of the degree", type=float)
parser.flag("--cell", "tet", "x")
args = parser.parse()
if not 0 < args.courant < np.inf:
    fail("--courant must be a positive number.")
steps = int(
    np.ceil(args.size * (args.degree + 1) ** 2 / (np.pi * args.courant))
)  # In a unit of time.

with stage("mesh and space"):
    msh = grid_mesh([np.linspace(0, np.pi, args.size + 1)] * 3)
    if args.cell == "hex":
        msh = mesh.create_box(
            MPI.COMM_WORLD, [[0] * 3, [np.pi] * 3], [args.size] * 3, mesh.CellType.hexahedron
        )
    V = fem.functionspace(msh, ("RT" if args.cell == "hex" else "BDM", args.degree))
    V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(msh))])
    x, y, z = ufl.SpatialCoordinate(msh)
    u = V0.project(
        ufl.as_vector([ufl.sin(x) * ufl.cos(y), -ufl.cos(x) * ufl.sin(y), 0]) * ufl.cos(z)
    )
say(f"Unknowns: {V0.dim:,}")
# -

# The forces on the fluid: an upwind flux for the convection, and an interior penalty for the
# viscosity. A slip wall has no term.

# +
v, n, viscosity = ufl.TestFunction(V), ufl.FacetNormal(msh), 1 / 1600
dx, dS = ufl.dx(degree=3 * args.degree - 1), ufl.dS(degree=3 * args.degree)
jump_u, jump_v = (ufl.outer(ufl.conj(ufl.jump(each)), n("+")) for each in (u, v))
penalty = args.degree * (args.degree + 2) * ufl.avg(ufl.FacetArea(msh) / ufl.CellVolume(msh))
if args.cell == "hex":
    penalty = args.degree * (args.degree + 1) * args.size / np.pi
friction = ufl.inner(penalty * jump_u - ufl.avg(ufl.grad(u)), jump_v)
friction -= ufl.inner(jump_u, ufl.avg(ufl.grad(v)))
carried = ufl.jump(ufl.max_value(ufl.real(ufl.dot(u, n)), 0) * u)
forces = ufl.inner(ufl.outer(u, u) - viscosity * ufl.grad(u), ufl.grad(v)) * dx
forces -= (ufl.inner(carried, ufl.jump(v)) + viscosity * friction) * dS
# -

# Each solve gives the acceleration, and the steps are those of Adams and Bashforth, of third order.

# +
problem = LinearProblem(ufl.inner(ufl.TrialFunction(V), v) * ufl.dx, forces, V0, rtol=1e-4)
energy = fem.form(ufl.inner(u, u) / (2 * np.pi**3) * ufl.dx)
weights, rates, energies = ([1], [3 / 2, -1 / 2], [23 / 12, -16 / 12, 5 / 12]), [], []
with stage(f"{args.end * steps} time steps"):
    for step in range(args.end * steps + 1):
        energies.append(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(energy)).real)
        if energies[-1] > 1.001 * min(energies):
            fail("The energy grows, so the steps are too long to be stable. Lower --courant.")
        if not step % steps:
            known = (
                f" (spectral: {SPECTRAL[step // steps]:.5f})" if step // steps in SPECTRAL else ""
            )
            say(f"t = {step // steps}: kinetic energy {energies[-1]:.5f}{known}")
        if step < args.end * steps:
            rates = [problem.solve().x.array.copy(), *rates[:2]]
            u.x.array[:] += np.dot(weights[len(rates) - 1], rates) / steps
# -

gap = plot_energy(args.output / "taylor_green.png", np.arange(len(energies)) / steps, energies)
say(f"Largest gap from the spectral energy: {gap:.1%}")
write_fields(
    args.output / "taylor_green.pvd", velocity=u, pressure=problem.pressure(continuous=True)
)
