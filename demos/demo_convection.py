# # The heated cavity
#
# Air fills a square whose left side is hot and whose right side is cold. In Boussinesq's model,
#
# $$ -\Delta u + \frac{u \cdot \nabla u}{Pr} + \nabla p = Ra\, T e_y, \qquad \nabla \cdot u = 0,
# \qquad -\Delta T + u \cdot \nabla T = 0. $$
#
# Velocity and temperature are found together, by Newton's method. Most of the buoyancy is a
# gradient, which divergence-free test functions do not see.

# +
from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers.console import Parser, say, stage
from helpers.grids import boundary_facets, grid_mesh
from helpers.results import integrate, write_fields
from helpers.slices import plot_slices

from dolfinx_divfree import DivFreeSpace, NonlinearProblem, barycentric_refine

args = Parser("Natural convection in a square, up to a Rayleigh number of 1e6.", 3, 16, 6).parse()

with stage("mesh and spaces"):
    lines = (1 + np.tanh(np.linspace(-1.5, 1.5, args.size + 1)) / np.tanh(1.5)) / 2
    msh, _, _ = barycentric_refine(grid_mesh([lines, lines]))
    V = fem.functionspace(msh, ("Lagrange", args.degree, (2,)))
    W = fem.functionspace(msh, ("Lagrange", args.degree))
    walls = fem.locate_dofs_topological(V, 1, boundary_facets(msh))
    V0 = DivFreeSpace(V, bcs=[fem.dirichletbc(fem.Function(V), walls)])

    u, T = fem.Function(V), fem.Function(W)
    T.interpolate(lambda x: 1 - x[0])
    sides = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    heated = fem.dirichletbc(T.copy(), fem.locate_dofs_topological(W, 1, sides))
# -

# There is a residual, a Function and a space for each unknown. `bcs` acts on the plain space.

# +
v, S = ufl.TestFunction(V), ufl.TestFunction(W)
rayleigh, prandtl = fem.Constant(msh, default_scalar_type(0)), 0.71
flow = ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.grad(u) * u, v) / prandtl
flow -= rayleigh * ufl.inner(T, v[1])
heat = ufl.inner(ufl.grad(T), ufl.grad(S)) + ufl.inner(ufl.dot(u, ufl.grad(T)), S)

with stage("forms"):
    problem = NonlinearProblem([flow * ufl.dx, heat * ufl.dx], [u, T], [V0, W], bcs=[heated])
# -

# Each Rayleigh number starts from the flow of the last. The Nusselt number is the mean heat flux
# across the cavity. The reference is de Vahl Davis, *Natural convection of air in a square cavity:
# a bench mark numerical solution*, whose last value is known to be 0.3% low.

# +
nusselts = []
with stage("flows"):
    say("Rayleigh  steps  Nusselt  de Vahl Davis")
    for value, reference in {1e3: 1.118, 1e4: 2.243, 1e5: 4.519, 1e6: 8.800}.items():
        rayleigh.value = value
        problem.solve()
        nusselts.append(integrate((u[0] * T - T.dx(0)) * ufl.dx))
        steps = problem.solver.getIterationNumber()
        say(f"{value:8.0e}  {steps:5d}  {nusselts[-1]:7.4f}  {reference:13.3f}")

pressure = problem.pressure(continuous=True)
write_fields(args.output / "convection.pvd", velocity=u, temperature=T, pressure=pressure)
plot_slices(args.output / "convection.png", {"Temperature": T, "Velocity": u})
