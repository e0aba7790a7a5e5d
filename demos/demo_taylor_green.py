# # The Taylor-Green vortex, by explicit steps
#
# A smooth vortex at a Reynolds number of 1600 breaks down into turbulence:
#
# $$ \partial_t u + \nabla \cdot (u \otimes u) - \nu \Delta u + \nabla p = 0, \qquad
# \nabla \cdot u = 0. $$
#
# By symmetry, the box $(0, \pi)^3$ with slip walls stands for the periodic one. On RT elements,
# with every term explicit, a step is the projection of a load onto the divergence-free fields: one
# Darcy solve with the mass matrix. See Fu, *An explicit divergence-free DG method for
# incompressible flow*.

# +
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers.console import COMM, Parser, at_least, fail, say, stage
from helpers.grids import boundary_facets
from helpers.results import write_fields
from helpers.vortex import plot_energy

from dolfinx_divfree import DivFreeSpace, LinearProblem, flux_bc

parser = Parser("The Taylor-Green vortex at a Reynolds number of 1600.", 3, 8)
parser.flag("--end", 10, "the last time", type=at_least(1))
parser.flag("--courant", 0.5, "the time step, times (degree + 1)^2 over a cell's side", type=float)
args = parser.parse()
if not (0 < args.courant < np.inf and args.degree > 1):
    fail("--courant must be positive, and --degree 2 or more.")
side, degree = np.pi / args.size, args.degree
steps = int(np.ceil((degree + 1) ** 2 / (side * args.courant)))  # In a unit of time.

with stage("mesh and space"):
    box = [[0] * 3, [np.pi] * 3]
    msh = mesh.create_box(COMM, box, [args.size] * 3, mesh.CellType.hexahedron)
    V, (x, y, z) = fem.functionspace(msh, ("RT", degree)), ufl.SpatialCoordinate(msh)
    V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(msh))])
    swirl = ufl.as_vector([ufl.sin(x) * ufl.cos(y), -ufl.cos(x) * ufl.sin(y), 0])
    u = V0.project(swirl * ufl.cos(z))
say(f"Unknowns: {V0.dim:,}")
# -

# The forces on the fluid. The convection has an upwind flux, which damps what the mesh cannot
# resolve, and the viscosity an interior penalty. A slip wall has no term.

# +
v, n, viscosity = ufl.TestFunction(V), ufl.FacetNormal(msh)("+"), 1 / 1600
penalty = fem.Constant(msh, default_scalar_type(degree * (degree + 1) / side))
speed, jump = ufl.dot(ufl.avg(u), n), ufl.jump(u)
flux = speed * ufl.avg(u) + abs(speed) / 2 * jump
flux += viscosity * (penalty * jump - ufl.avg(ufl.grad(u)) * n)
across = viscosity * ufl.inner(jump, ufl.avg(ufl.grad(v)) * n) - ufl.inner(flux, ufl.jump(v))
inside = ufl.inner(ufl.outer(u, u) - viscosity * ufl.grad(u), ufl.grad(v))
forces = inside * ufl.dx(degree=3 * degree - 2) + across * ufl.dS(degree=3 * degree - 2)
# -

# Each solve gives the acceleration, and the steps are those of Adams and Bashforth, of third order.

# +
mass = ufl.inner(ufl.TrialFunction(V), v) * ufl.dx
vectorised = {"cffi_extra_compile_args": ["-O3", "-march=native"]}  # The load is half of a step.
problem = LinearProblem(mass, forces, V0, rtol=1e-4, jit_options=vectorised)
energy = fem.form(ufl.inner(u, u) / (2 * np.pi**3) * ufl.dx(degree=2 * degree))
weights, rates, energies = ([1], [3 / 2, -1 / 2], [23 / 12, -16 / 12, 5 / 12]), [], []
with stage(f"{args.end * steps} time steps"):
    for step in range(args.end * steps + 1):
        if step:
            rates = [problem.solve().x.array.copy(), *rates[:2]]
            u.x.array[:] += np.dot(weights[len(rates) - 1], rates) / steps
        energies.append(COMM.allreduce(fem.assemble_scalar(energy), MPI.SUM).real)
        if energies[-1] > 1.01 * min(energies):
            fail("The energy grows, so the steps are too long to be stable. Lower --courant.")
        if not step % steps:
            say(f"t = {step // steps}: mean kinetic energy {energies[-1]:.5f}")
# -

gap = plot_energy(args.output / "taylor_green.png", np.arange(len(energies)) / steps, energies)
say(f"Largest gap from the spectral energy: {gap:.1%}")
pressure = problem.pressure(continuous=True)
write_fields(args.output / "taylor_green.pvd", velocity=u, pressure=pressure)
