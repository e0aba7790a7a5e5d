# # Stokes flow with no pressure unknown
#
# Find $u$, zero on the boundary of the unit square, with
#
# $$ -\nu \Delta u + \nabla p = f, \qquad \nabla \cdot u = 0. $$
#
# RT fields are continuous in their normal component only; an interior penalty holds the tangential
# one. On the divergence-free subspace $\nabla p$ drops out exactly, so the error in $u$ does not
# depend on the pressure, however small the viscosity.

# +
from collections.abc import Callable

from mpi4py import MPI

import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers.console import Parser, fail, say, stage
from helpers.grids import boundary_facets
from helpers.results import norm, write_fields
from helpers.slices import plot_slices

from dolfinx_divfree import DivFreeSpace, EigenProblem, LinearProblem, flux_bc

args = Parser("Pressure-robust Stokes flow.", degree=5, size=12).parse()
if args.degree < 2:
    fail("Stokes flow needs --degree 2 or more: at degree 1, fields are constant in cells.")

msh = mesh.create_unit_square(MPI.COMM_WORLD, args.size, args.size)
V = fem.functionspace(msh, ("RT", args.degree))
V0 = DivFreeSpace(V, bcs=[flux_bc(V, boundary_facets(msh), 0.0)])
# -

# The symmetric interior penalty form of $-\Delta$.

# +
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
n, penalty = ufl.FacetNormal(msh), 6 * args.degree**2 / ufl.CellDiameter(msh)


def facet_terms(trace: Callable, mean: Callable) -> ufl.core.expr.Expr:
    """Return the consistency and penalty terms, for a way to take jumps and one to take means."""
    jump_u, jump_v = (trace(ufl.as_tensor([w[0] * n, w[1] * n])) for w in (u, v))
    consistency = ufl.inner(mean(ufl.grad(u)), jump_v) + ufl.inner(jump_u, mean(ufl.grad(v)))
    return mean(penalty) * ufl.inner(jump_u, jump_v) - consistency


laplacian = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
laplacian += facet_terms(lambda w: 2 * ufl.avg(w), ufl.avg) * ufl.dS
laplacian += facet_terms(lambda w: w, lambda w: w) * ufl.ds
# -

# A known flow under a pressure of size 1, for ever smaller viscosities.

# +
x, y = ufl.SpatialCoordinate(msh)
exact, pressure = ufl.curl(100 * (x * (1 - x) * y * (1 - y)) ** 2), x**5 + y**5
viscosity = fem.Constant(msh, default_scalar_type(1))
f = -viscosity * ufl.div(ufl.grad(exact)) + ufl.grad(pressure)

with stage("flow"):
    problem = LinearProblem(viscosity * laplacian, ufl.inner(f, v) * ufl.dx, V0)
    errors = []
    for value in (1, 1e-3, 1e-6):
        viscosity.value = value
        errors.append(norm(problem.solve() - exact))
        say(f"Viscosity {value:.0e}: velocity error {errors[-1]:.6e}")
# -

# The same form gives the Stokes eigenvalues, with no spurious pressure modes to filter out.

with stage("eigenvalues"):
    pairs = EigenProblem(laplacian, ufl.inner(u, v) * ufl.dx, V0).solve(count=3)
say("Lowest eigenvalues: " + ", ".join(f"{value:.4f}" for value in pairs.values))
write_fields(args.output / "stokes.pvd", velocity=problem.u, lowest_mode=pairs.functions[0])
plot_slices(args.output / "stokes.png", {"Flow": problem.u, "Second mode": pairs.functions[1]})
