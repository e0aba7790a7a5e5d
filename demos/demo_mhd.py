# # Liquid metal in a duct, across a magnetic field
#
# A unit force drives a conducting fluid along a square duct, through a unit field $B$:
#
# $$ -\Delta u + \nabla p - Ha^2 J \times B = f, \qquad J + \nabla \phi = u \times B, \qquad
# \nabla \cdot u = \nabla \cdot J = 0. $$
#
# Mass and charge are both conserved exactly, by a `DivFreeSpace` each for the velocity and the
# current. In Shercliff's duct all walls insulate. In Hunt's, the two that the field crosses
# conduct, and most of the flow is in two jets along the others.

# +
from collections.abc import Callable

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers.console import Parser, fail, say, stage
from helpers.hartmann import LENGTH, duct_flow_rate, graded_duct, pair_of_sides
from helpers.results import integrate, norm, write_fields
from helpers.slices import plot_slices

from dolfinx_divfree import DivFreeSpace, LinearProblem, flux_bc

parser = Parser("Shercliff's and Hunt's ducts, against their series.", 2, 24, 4)
parser.flag("--hartmann", 100.0, "the Hartmann number", type=float)
parser.flag("--method", "auto", "of the solver", choices=["auto", "direct", "iterative"])
args = parser.parse()
if args.degree < 2 or not 0 <= args.hartmann < np.inf:
    fail("The duct needs --degree 2 or more, and a Hartmann number that is not negative.")

with stage("mesh and spaces"):
    msh = graded_duct(args.size, args.hartmann)
    V = fem.functionspace(msh, ("RT", args.degree))
    W = V.clone()
    sides, crossed, ends = (pair_of_sides(msh, axis) for axis in range(3))
    walls = np.union1d(sides, crossed)
    V0 = DivFreeSpace(V, [flux_bc(V, walls)])
# -

# The viscous term has an interior penalty, which also holds the tangential velocity at the walls.

# +
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
J, K = ufl.TrialFunction(W), ufl.TestFunction(W)
n, B = ufl.FacetNormal(msh), ufl.as_vector([0, 1, 0])
dx, dS = (measure(degree=2 * args.degree) for measure in (ufl.dx, ufl.dS))
thickness = fem.Function(fem.functionspace(msh, ("DG", 0, (3,))))
thickness.x.array[:] = np.ptp(msh.geometry.x[msh.geometry.dofmaps[0]], axis=1).ravel()
penalty = 2 * (args.degree + 1) ** 2 / abs(ufl.dot(thickness, n))

ds = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 2, walls, 1))(
    1, degree=2 * args.degree
)


def facet_terms(trace: Callable, mean: Callable) -> ufl.core.expr.Expr:
    """Return the consistency and penalty terms, for a way to take jumps and one to take means."""
    jump_u, jump_v = (trace(ufl.as_tensor([part * n for part in w])) for w in (u, v))
    consistency = ufl.inner(mean(ufl.grad(u)), jump_v) + ufl.inner(jump_u, mean(ufl.grad(v)))
    return mean(penalty) * ufl.inner(jump_u, jump_v) - consistency


viscous = ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
viscous += facet_terms(lambda w: 2 * ufl.avg(w), ufl.avg) * dS
viscous += facet_terms(lambda w: w, lambda w: w) * ds
# -

# These are the forms. The current follows $u \times B$, so the field brakes the flow. With that in
# `P`, `--method iterative` needs less than half of the steps.

# +
square = fem.Constant(msh, default_scalar_type(args.hartmann**2))
a = [
    [viscous, -square * ufl.inner(ufl.cross(J, B), v) * dx],
    [-ufl.inner(ufl.cross(u, B), K) * dx, ufl.inner(J, K) * dx],
]
L = [ufl.conj(v[2]) * dx, None]
braking = square * ufl.inner(ufl.cross(u, B), ufl.cross(v, B)) * dx
P = [[viscous + braking, None], [None, None]]
# -

# On a conducting wall the potential is zero, which needs no condition. The flow does not change
# along the duct, so one layer of cells with open ends holds it.

# +
rates, pictures = {}, {}
for name, insulating in (("Shercliff", walls), ("Hunt", sides)):
    with stage(f"{name}'s duct"):
        W0 = DivFreeSpace(W, [flux_bc(W, np.r_[insulating, ends])])
        problem = LinearProblem(a, L, [V0, W0], P=P, method=args.method, rtol=1e-6)
        velocity, current = problem.solve()
    rates[name] = integrate(velocity[2] * dx) / LENGTH
    exact = duct_flow_rate(args.hartmann, walls_conduct=name == "Hunt")
    say(f"Flow rate {rates[name]:.4e}; the series gives {exact:.4e}. {problem.report.summary()}")
    divergences = [norm(ufl.div(each), 2) / norm(each, 2) for each in (velocity, current)]
    say("Divergence of the velocity {:.0e}, and of the current {:.0e}".format(*divergences))
    write_fields(args.output / f"mhd_{name.lower()}.pvd", velocity=velocity, current=current)
    speed = fem.Function(fem.functionspace(msh, ("DG", args.degree - 1)))
    speed.interpolate(
        fem.Expression(velocity[2], speed.function_space.element.interpolation_points)
    )
    pictures[f"{name}: speed"] = speed

plot_slices(args.output / "mhd.png", pictures | {"Hunt: current": current}, normal=2)
