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
from dolfinx import default_scalar_type, fem, io
from helpers.console import COMM, fail, say, show_progress, stage
from helpers.cylinder import (
    HEIGHT,
    PressureDrop,
    boundary_dofs,
    channel_mesh,
    duct_mesh,
    inflow_profile,
    plot_history,
)
from helpers.ducts import Duct, WallShear
from helpers.flow_flags import parse_flags
from helpers.heartbeats import Heartbeats
from helpers.outlets import Windkessels
from helpers.results import write_fields
from helpers.slices import plot_slices
from helpers.waveforms import Inflow

from dolfinx_divfree import DivFreeSpace, LinearProblem, NonlinearProblem, barycentric_refine

args = parse_flags()
if args.mesh or args.dim == 3:
    show_progress()

with stage("mesh and basis"):
    if args.mesh:
        duct = Duct(args.mesh, args.inlet, args.outlets)
        msh = duct.mesh
    else:
        msh, _, _ = barycentric_refine((channel_mesh, duct_mesh)[args.dim - 2](args.size))
    dim = msh.topology.dim
    V = fem.functionspace(msh, ("Lagrange", args.degree, (dim,)))
    profile, inflow = fem.Function(V), fem.Function(V)
    if args.mesh:
        fixed, profile = duct.fixed_dofs(V), duct.unit_flow(V)
    else:
        fixed, disc = boundary_dofs(V)
        profile.interpolate(lambda x: inflow_profile(x, dim))
    V0 = DivFreeSpace(V, [fem.dirichletbc(inflow, fixed)])
say(f"Unknowns: {V0.dim:,}")
# -

# The time derivative is a backward difference, and the `wind` that carries the flow is extrapolated
# to the same order. So each step is linear.

# +
u, past, wind, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
velocities = [u, *(fem.Function(V) for _ in range(args.order - 1))]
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
    friction = viscosity * ufl.inner(ufl.grad(w), ufl.grad(test)) * ufl.dx
    return density * ufl.inner(inertia, test) * dx + friction


def begin_step() -> None:
    """Make the present velocity one of the past."""
    values = np.array([each.x.array for each in velocities])
    past.x.array[:], wind.x.array[:] = difference[1:] @ values, extrapolation @ values
    for each, newer in zip(velocities[1:], values, strict=False):
        each.x.array[:] = newer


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

# In your mesh, the inflow is that which a drop in pressure drives at a low Reynolds number. If
# Newton's method is to converge from there, the inertia must be brought in by stages.

if args.mesh and not args.unsteady:
    u.x.array[:] = inflow.x.array[:] = args.flow_rate * profile.x.array
    reynolds = (
        args.density * args.flow_rate / args.viscosity / duct.inlet_area ** (1 - 1 / (dim - 1))
    )
    problem = NonlinearProblem(momentum(u, v), u, V0, petsc_options={"snes_max_it": 10})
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
    flows, shear = duct.report_flows(u), WallShear(duct.wall, u, viscosity)()
    fields = {
        "velocity": u,
        "pressure": problem.pressure(continuous=True),
        "wall_shear_stress": shear,
    }
    duct.write(args.output / duct.stem, list(fields)[dim - 2 : dim], **fields)

# A pulse enters with Womersley's profile. Fluid that comes back in through an outlet would bring
# energy with it, so a term there takes that away. Each outlet's pressure is a real unknown.

if args.mesh and args.unsteady:
    for each in velocities:
        each.x.array[:] = args.waveform(0) * profile.x.array
    diffusivity, (inlet, *outlets) = args.viscosity / args.density, duct.openings
    pulse = Inflow(V, inlet, duct.inlet_nodes(V), args.waveform, diffusivity)
    w, entering = (
        ufl.TrialFunction(V),
        ufl.max_value(-ufl.real(ufl.dot(wind, ufl.FacetNormal(msh))), 0),
    )
    backflow = density / 2 * entering * ufl.inner(w, v)
    a, L = ufl.system(momentum(w, v) + sum(backflow * ds(degree=3 * args.degree) for ds in outlets))
    circuits = Windkessels(outlets, args.circuits, difference, args.waveform.harmonics[0].real)
    if args.circuits.any():
        problem = LinearProblem(
            *circuits.blocks(V, a, L), [V0, circuits.space], u=[u, None], rtol=1e-6
        )
    else:
        problem = LinearProblem(a, L, V0, u=u, rtol=1e-6)
    with stage("time steps"):
        record = Heartbeats(args, duct, velocities, WallShear(duct.wall, u, viscosity), circuits)
        for t in record.times():
            begin_step()
            pulse.put(t, inflow)
            problem.solve()
            record.note(problem)

# Round the cylinder, the inflow swells and dies in 8 s.

if args.unsteady and not args.mesh:
    with stage("time steps"), io.VTKFile(COMM, args.output / "unsteady.pvd", "w") as series:
        problem = LinearProblem(*ufl.system(momentum(ufl.TrialFunction(V), v)), V0, u=u)
        history, u.name = np.zeros((args.steps + 1, 4)), "velocity"
        for step, t in enumerate(np.linspace(0, args.end, args.steps + 1)[1:], 1):
            begin_step()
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

if not args.mesh:
    p = problem.pressure(continuous=True)
    write_fields(args.output / "navier_stokes.pvd", velocity=u, pressure=p)
    plot_slices(args.output / "navier_stokes.png", {"Velocity": u, "Pressure": p}, normal=2)
