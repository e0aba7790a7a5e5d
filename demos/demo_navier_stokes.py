# # Flow round a cylinder
#
# Find a velocity $u$ with
#
# $$ \partial_t u + (u \cdot \nabla) u - \nu \Delta u + \nabla p = 0, \qquad \nabla \cdot u = 0, $$
#
# with a parabolic inflow, no slip on the walls and the disc, and no stress on the outlet. On a
# barycentric split, Lagrange elements hold exactly divergence-free fields. Testing with those
# alone removes the pressure. The cases are 2D-1, 2D-3 and 3D-1Z of Schaefer and Turek, *Benchmark
# computations of laminar flow around a cylinder*, or a steady or pulsatile flow through a
# `--mesh` of your own.

# +
from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from helpers.console import COMM, fail, refusals, say, stage
from helpers.cylinder import (
    HEIGHT,
    PressureDrop,
    boundary_dofs,
    channel_mesh,
    duct_mesh,
    inflow_profile,
    plot_history,
)
from helpers.ducts import Duct
from helpers.flow_flags import parse_flags
from helpers.heartbeats import Heartbeats
from helpers.results import RelativeSize, Series, write_fields
from helpers.slices import plot_slices

from dolfinx_divfree import DivFreeSpace, LinearProblem, NonlinearProblem, barycentric_refine
from dolfinx_divfree.flow import Inflow, WallShear, Windkessels

args = parse_flags()

with stage("mesh and basis"):
    if args.mesh:
        duct = Duct(args.mesh, args.inlet, args.outlets)
        msh = duct.mesh
    else:
        msh, _, _ = barycentric_refine((channel_mesh, duct_mesh)[args.dim - 2](args.size))
    dim = msh.topology.dim
    V = fem.functionspace(msh, ("Lagrange", args.degree, (dim,)))
    if args.mesh:
        inlets = duct.inlets if len(args.rates) > 1 else [duct.all_inlets]
        inflows = [
            Inflow(V, inlet, duct.outlets, rate, args.viscosity / args.density)
            for inlet, rate in zip(inlets, args.rates, strict=True)
        ]
        bcs = [duct.no_slip(V), *(each.bc for each in inflows)]
    else:
        profile, inflow = fem.Function(V), fem.Function(V)
        profile.interpolate(lambda x: inflow_profile(x, dim))
        fixed, disc = boundary_dofs(V)
        bcs = [fem.dirichletbc(inflow, fixed)]
    V0 = DivFreeSpace(V, bcs)
say(f"Unknowns: {V0.dim:,}")
# -

# The time derivative is a backward difference, and the `wind` that carries the flow is extrapolated
# from two steps. So each step is linear. For third order the convection is linearised about the
# wind, as in Newton's method. A wind from three steps would be unstable where the steps are long.

# +
(u, past, wind, guess), v = (fem.Function(V) for _ in range(4)), ufl.TestFunction(V)
velocities = [fem.Function(V) for _ in range(args.order)]
difference = np.array([[3 / 2, -2, 1 / 2], [11 / 6, -3, 3 / 2, -1 / 3]][args.order - 2]) / args.dt
extrapolation = [[2, -1], [3, -3, 1]][args.order - 2]
rate = fem.Constant(msh, default_scalar_type(difference[0]))
density, viscosity = (
    fem.Constant(msh, default_scalar_type(x)) for x in (args.density, args.viscosity)
)
# In 3D, an exact rule for the inertia would take most of the time.
dx = ufl.dx if dim == 2 else ufl.dx(degree=2 * args.degree)


def momentum(w: ufl.core.expr.Expr, test: ufl.core.expr.Expr) -> ufl.Form:
    """Return the momentum equation without its pressure."""
    inertia = rate * w + past + ufl.grad(w) * wind if args.unsteady else ufl.grad(w) * w
    if args.unsteady and args.order == 3:
        inertia += ufl.grad(wind) * (w - wind)
    friction = viscosity * ufl.inner(ufl.grad(w), ufl.grad(test)) * ufl.dx
    return density * ufl.inner(inertia, test) * dx + friction


def begin_step() -> None:
    """Find the terms that the last steps give."""
    values = np.array([each.x.array for each in velocities])
    past.x.array[:], guess.x.array[:] = difference[1:] @ values, extrapolation @ values
    wind.x.array[:] = 2 * values[0] - values[1]


def end_step() -> None:
    """Make the solution the newest of the last steps."""
    for older, newer in zip(velocities[::-1], [u, *velocities][-2::-1], strict=True):
        older.x.array[:] = newer.x.array


# -

# The force on the disc is what that equation leaves over for a test function that moves the disc.

# +
p, shift = fem.Function(fem.functionspace(msh, ("DG", args.degree - 1))), fem.Function(V)
reaction = fem.form(ufl.inner(p, ufl.div(shift)) * ufl.dx - momentum(u, shift))
pressure_drop = None if args.mesh else PressureDrop(msh)


def measure(problem: LinearProblem | NonlinearProblem, mean_speed: float) -> list[float]:
    """Return the coefficients of drag and lift, and the pressure drop."""
    p.x.array[:], forces = problem.pressure().x.array, []
    for direction in np.eye(dim)[:2]:
        shift.x.array.reshape(-1, dim)[disc] = direction
        forces.append(COMM.allreduce(fem.assemble_scalar(reaction)).real)
    area = 0.1 * HEIGHT ** (dim - 2)
    return [*(2 * force / (area * mean_speed**2) for force in forces), pressure_drop(p)]


# -

# The steady flow takes a few of Newton's steps from rest.

if not (args.unsteady or args.mesh):
    inflow.x.array[:] = (0.3, 0.45)[dim - 2] * profile.x.array
    with stage("Newton's method"):
        problem = NonlinearProblem(momentum(u, v), u, V0)
        problem.solve()
    drag, lift, drop = measure(problem, 0.2)
    say(f"Drag {drag:.5f}, lift {lift:.6f}, pressure drop {drop:.6f}")
    say(
        ("Nabh 5.57954,      0.010619,               0.117520", "FeatFlow 6.18533,  0.009401")[
            dim - 2
        ]
    )

# In your mesh, the flow starts as that which a drop in pressure drives at a low Reynolds number.
# Each outlet's pressure is a real unknown, if a resistance or a share of the flow decides it.

if args.mesh:
    for each in (u, *velocities):
        each.x.array[:] = sum(inflow.rate(0) * inflow.stokes_flow.x.array for inflow in inflows)
    with refusals():
        mean = sum(rate.mean for rate in args.rates) if args.unsteady else 0
        stepping = {
            "dt": args.dt if args.unsteady else None,
            "order": args.order,
            "mean_flow": mean,
        }
        outlets = Windkessels(V, duct.outlets, args.circuits, args.shares, **stepping)
    spaces, unknowns = (
        ([V0, outlets.space], [u, outlets.pressures]) if args.has_circuits else (V0, u)
    )
    shear = WallShear(u, duct.wall, viscosity)

# If Newton's method is to converge from there, the inertia must be brought in by stages.

if args.mesh and not args.unsteady:
    area = duct.areas[: len(duct.inlets)].sum()
    reynolds = args.density * sum(args.rates) / args.viscosity / area ** (1 - 1 / (dim - 1))
    F = outlets.residuals(momentum(u, v), u) if args.has_circuits else momentum(u, v)
    problem = NonlinearProblem(F, unknowns, spaces, petsc_options={"snes_max_it": 10})
    reached, stride = 0.0, 50.0
    while reached < reynolds:
        goal = min(reached + stride, reynolds)
        density.value = args.density * goal / reynolds
        with stage(f"Newton's method at a Reynolds number of {goal:.3g}"):
            try:
                problem.solve()
                reached, stride = goal, 1.3 * stride
            except RuntimeError as error:
                if (stride := (goal - reached) / 2) < 0.02 * max(reached, 50):
                    fail(f"There is no steady flow in reach: lower --flow-rate or refine. {error}")
                say("That stage failed, and is halved")
    flows, p = duct.report_flows(u), problem.pressure(continuous=True)
    fields = {"velocity": u, "pressure": p, "wall_shear_stress": shear.stress()}
    duct.write(args.output / duct.stem, list(fields)[dim - 2 : dim], **fields)

# A pulse enters with Womersley's profile. Fluid that comes back in through an outlet would bring
# energy with it, so a term there takes that away. The `guess` is extrapolated to the order of the
# steps, and its gap to a step's solution estimates the error in time.

if args.mesh and args.unsteady:
    w, n = ufl.TrialFunction(V), ufl.FacetNormal(msh)
    backflow = density / 2 * ufl.max_value(-ufl.real(ufl.dot(guess, n)), 0) * ufl.inner(w, v)
    F = momentum(w, v) + sum(backflow * ds(degree=3 * args.degree) for ds in duct.outlets)
    forms = outlets.blocks(*ufl.system(F)) if args.has_circuits else ufl.system(F)
    problem = LinearProblem(*forms, spaces, u=unknowns, rtol=1e-6)
    peaks = [max(np.abs(rate.extremes)) for rate in args.rates]
    gap = RelativeSize(
        V, sum(q * each.stokes_flow.x.array for q, each in zip(peaks, inflows, strict=True))
    )
    with stage("time steps"):
        record = Heartbeats(args, duct, velocities, shear, outlets)
        for t in record.times():
            begin_step()
            for inflow in inflows:
                inflow.update(t)
            problem.solve()
            record.judge(gap(u.x.array - guess.x.array))
            end_step()
            outlets.advance(u)
            shear.accumulate()
            record.note(problem)

# Round the cylinder, the inflow swells and dies in 8 s.

if args.unsteady and not args.mesh:
    with stage("time steps"):
        problem = LinearProblem(*ufl.system(momentum(ufl.TrialFunction(V), v)), V0, u=u)
        history, series = np.zeros((args.steps + 1, 4)), Series(args.output / "unsteady.pvd")
        for step, t in enumerate(np.linspace(0, args.end, args.steps + 1)[1:], 1):
            begin_step()
            inflow.x.array[:] = 1.5 * np.sin(np.pi * t / 8) * profile.x.array
            problem.solve()
            end_step()
            history[step] = t, *measure(problem, 1.0)
            if step % max(1, args.steps // 80) == 0:
                series.write(step, t, velocity=u)
                say("t = {:.2f}: drag {:.4f}, lift {:.4f}, drop {:.4f}".format(*history[step]))
    for name, column, reference in (("drag", 1, "2.9509 at 3.936"), ("lift", 2, "0.4780 at 5.693")):
        t, most = history[history[:, column].argmax(), [0, column]]
        say(f"Largest {name}: {most:.4f} at {t:.3f} (John: {reference})")
    plot_history(args.output / "forces.png", history)

if not args.mesh:
    p = problem.pressure(continuous=True)
    write_fields(args.output / "navier_stokes.pvd", velocity=u, pressure=p)
    plot_slices(args.output / "navier_stokes.png", {"Velocity": u, "Pressure": p}, normal=2)
