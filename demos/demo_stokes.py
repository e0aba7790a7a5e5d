# # Stokes flow with no pressure unknown
#
# Find $u$, zero on the boundary of the unit square or cube, with
#
# $$ -\nu \Delta u + \nabla p = f, \qquad \nabla \cdot u = 0. $$
#
# On the divergence-free subspace $\nabla p$ drops out exactly, so the error in $u$ does not depend
# on the pressure, however small the viscosity. Lagrange elements need a barycentric split. RT
# fields need none, but are continuous in their normal component only.

# +
import math
from collections.abc import Callable

from mpi4py import MPI

import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers.console import Parser, fail, say, stage
from helpers.grids import boundary_facets
from helpers.results import norm, write_fields
from helpers.slices import plot_slices

from dolfinx_divfree import DivFreeSpace, EigenProblem, LinearProblem, barycentric_refine

parser = Parser("Pressure-robust Stokes flow. Degree 5 and size 12; in 3D, 3 and 4.", None, None)
parser.flag("--space", "rt", "the velocities", choices=["rt", "lagrange"], type=str.lower)
parser.flag("--dim", 2, "dimension of the box", type=int, choices=[2, 3])
args = parser.parse()
dim, degree, size = (
    args.dim,
    args.degree or (5, 3)[args.dim - 2],
    args.size or (12, 4)[args.dim - 2],
)
if degree < 2:
    fail("Stokes flow needs --degree 2 or more: at degree 1, fields are constant in cells.")

with stage("mesh and space"):
    msh = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2](MPI.COMM_WORLD, *[size] * dim)
    if args.space == "lagrange":
        msh, _, _ = barycentric_refine(msh)
    V = fem.functionspace(
        msh, ("RT", degree) if args.space == "rt" else ("Lagrange", degree, (dim,))
    )
    walls = fem.locate_dofs_topological(V, dim - 1, boundary_facets(msh))
    V0 = DivFreeSpace(V, bcs=[fem.dirichletbc(fem.Function(V), walls)])
# -

# The form of $-\Delta$. On RT fields, an interior penalty holds the tangential component.

# +
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
n, penalty = ufl.FacetNormal(msh), 6 * degree**2 * (dim - 1) / ufl.CellDiameter(msh)


def facet_terms(trace: Callable, mean: Callable) -> ufl.core.expr.Expr:
    """Return the consistency and penalty terms, for a way to take jumps and one to take means."""
    jump_u, jump_v = (trace(ufl.as_tensor([part * n for part in w])) for w in (u, v))
    consistency = ufl.inner(mean(ufl.grad(u)), jump_v) + ufl.inner(jump_u, mean(ufl.grad(v)))
    return mean(penalty) * ufl.inner(jump_u, jump_v) - consistency


laplacian = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
if args.space == "rt":
    laplacian += facet_terms(lambda w: 2 * ufl.avg(w), ufl.avg) * ufl.dS
    laplacian += facet_terms(lambda w: w, lambda w: w) * ufl.ds
# -

# A known flow under a pressure of size 1, for ever smaller viscosities.

# +
x = ufl.SpatialCoordinate(msh)
bump = 100 * math.prod([each * (1 - each) for each in x]) ** 2
exact = ufl.curl(bump if dim == 2 else ufl.as_vector([16 * bump] * 3))
pressure = sum(each**5 for each in x)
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
