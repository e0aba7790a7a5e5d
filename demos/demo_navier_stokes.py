# # Flow round a cylinder
#
# Find a velocity $u$ with
#
# $$ \partial_t u + (u \cdot \nabla) u - \nu \Delta u + \nabla p = 0, \qquad \nabla \cdot u = 0, $$
#
# with a parabolic inflow, no slip on the walls and the disc, and no stress on the outlet. On a
# barycentric split, Lagrange elements hold exactly divergence-free fields. Testing with those
# alone removes the pressure. The cases are 2D-1 and 2D-3 of Schaefer and Turek, *Benchmark
# computations of laminar flow around a cylinder*.

# +
from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, io
from helpers.console import COMM, Parser, at_least, fail, say, stage
from helpers.cylinder import PressureDrop, boundary_dofs, channel_mesh, inflow_profile, plot_history
from helpers.results import write_fields
from helpers.slices import plot_slices

from dolfinx_divfree import DivFreeSpace, LinearProblem, NonlinearProblem, barycentric_refine

parser = Parser("Navier-Stokes flow round a cylinder.", degree=3, size=None, smallest=4)
parser.add_argument("--unsteady", action="store_true", help="the inflow swells and dies in 8 s")
parser.flag("--steps", 1600, "number of time steps", type=at_least(1))
parser.flag("--end", 8.0, "the last time", type=float)
args = parser.parse()
if not 0 < args.end < np.inf:
    fail("--end must be a positive time.")

with stage("mesh and basis"):
    msh, _, _ = barycentric_refine(channel_mesh(args.size or (8 if args.unsteady else 16)))
    V = fem.functionspace(msh, ("Lagrange", args.degree, (2,)))
    profile, inflow, (fixed, disc) = fem.Function(V), fem.Function(V), boundary_dofs(V)
    profile.interpolate(inflow_profile)
    V0 = DivFreeSpace(V, [fem.dirichletbc(inflow, fixed)])
say(f"Unknowns: {V0.dim:,}")
# -

# The time derivative is the second-order backward difference, and `wind` carries the flow.

# +
u, old, older, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
dt = fem.Constant(msh, default_scalar_type(args.end / args.steps))


def momentum(w: ufl.core.expr.Expr, test: ufl.core.expr.Expr) -> ufl.Form:
    """Return the momentum equation without its pressure."""
    wind, change = (2 * old - older, (3 * w - 4 * old + older) / (2 * dt))
    inertia = change + ufl.grad(w) * wind if args.unsteady else ufl.grad(w) * w
    return (ufl.inner(inertia, test) + 1e-3 * ufl.inner(ufl.grad(w), ufl.grad(test))) * ufl.dx


# -

# The force on the disc is what that equation leaves over for a test function that moves the disc.

# +
p, shift = fem.Function(fem.functionspace(msh, ("DG", args.degree - 1))), fem.Function(V)
reaction = fem.form(ufl.inner(p, ufl.div(shift)) * ufl.dx - momentum(u, shift))
pressure_drop = PressureDrop(msh)


def measure(problem: LinearProblem | NonlinearProblem, mean_speed: float) -> list[float]:
    """Return the coefficients of drag and lift, and the pressure drop."""
    p.x.array[:], forces = problem.pressure().x.array, []
    for direction in np.eye(2):
        shift.x.array.reshape(-1, 2)[disc] = direction
        forces.append(COMM.allreduce(fem.assemble_scalar(reaction)).real)
    return [*(2 * force / (0.1 * mean_speed**2) for force in forces), pressure_drop(p)]


# -

# The steady flow takes a few of Newton's steps from rest.

if not args.unsteady:
    inflow.x.array[:] = 0.3 * profile.x.array
    with stage("Newton's method"):
        problem = NonlinearProblem(momentum(u, v), u, V0)
        problem.solve()
    drag, lift, drop = measure(problem, 0.2)
    say(f"Drag {drag:.5f}, lift {lift:.6f}, pressure drop {drop:.6f}")
    say("Nabh 5.57954,      0.010619,               0.117520")

# Each time step is linear, as the wind is extrapolated. The factors keep their ordering.

if args.unsteady:
    with stage("time steps"), io.VTKFile(COMM, args.output / "unsteady.pvd", "w") as series:
        problem = LinearProblem(*ufl.system(momentum(ufl.TrialFunction(V), v)), V0, u=u)
        history, u.name = np.zeros((args.steps + 1, 4)), "velocity"
        for step, t in enumerate(np.linspace(0, args.end, args.steps + 1)[1:], 1):
            older.x.array[:], old.x.array[:] = old.x.array, u.x.array
            inflow.x.array[:] = 1.5 * np.sin(np.pi * t / 8) * profile.x.array
            problem.solve()
            history[step] = t, *measure(problem, 1.0)
            if step % max(1, args.steps // 80) == 0:
                series.write_function(u, t)
                say("t = {:.2f}: drag {:.4f}, lift {:.4f}, drop {:.4f}".format(*history[step]))
    for name, column, reference in (("drag", 1, "2.9509 at 3.936"), ("lift", 2, "0.4780 at 5.693")):
        t, most = history[history[:, column].argmax(), [0, column]]
        say(f"Largest {name}: {most:.4f} at {t:.3f} (John: {reference})")
    plot_history(args.output / "forces.png", history)

write_fields(args.output / "navier_stokes.pvd", velocity=u, pressure=p)
plot_slices(args.output / "navier_stokes.png", {"Velocity": u, "Pressure": p})
