"""Time steps in the public aneurysm, near the inflow's peak and through a whole pulse."""

import os
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from common.isolation import COMM, Figures, peak_memory, timed
from dolfinx import fem, mesh
from helpers.grids import boundary_facets
from helpers.results import norm

from dolfinx_divfree import DivFreeSpace, LinearProblem, barycentric_refine, io, transfer_meshtag
from timings.ipcs import Projection

VISCOSITY, RTOL = 3.5e-3 / 1060, 1e-6
_WALL, _INLET, _OUTLET = range(3)
_APPROACH, _SETTLING, _TIMED = 20, 10, 30
"""The steps of 3 ms from rest to near the peak, and those of the given length after them."""
_PERIOD, _PEAK, _SAMPLES = 0.18, 1e-6, 15
"""The length of the pulse and its largest rate; and how many of its velocities are compared."""

type Step = Callable[[float, float], int]
"""Takes a step of some length to some flow rate, and returns its iterations."""


def _vessel() -> tuple[mesh.Mesh, mesh.MeshTags]:
    data = io.read_mesh(Path(os.environ["DIVFREE_DATA"], "meshes/vasp_aneurysm.msh"), COMM)
    boundary, find = boundary_facets(data.mesh), data.facet_tags.find
    kinds = np.isin(boundary, find(2)) + _OUTLET * np.isin(boundary, np.r_[find(3), find(4)])
    return data.mesh, mesh.meshtags(data.mesh, 2, boundary, kinds.astype(np.int32))


def _profile(V: fem.FunctionSpace, tags: mesh.MeshTags) -> np.ndarray:
    """Return the dofs of a paraboloid on the inlet, with a flow rate of about 1."""
    ds, x = ufl.ds(V.mesh, subdomain_data=tags)(_INLET), ufl.SpatialCoordinate(V.mesh)
    fields = 1, *x, *ufl.FacetNormal(V.mesh)
    area, *sums = (COMM.allreduce(fem.assemble_scalar(fem.form(each * ds))) for each in fields)
    centre, normal = np.reshape(sums, (2, 3)) / area
    squares = ((V.tabulate_dof_coordinates() - centre) ** 2).sum(axis=1) * np.pi / area
    speeds = 2 / area * np.maximum(1 - squares, 0)
    speeds[fem.locate_dofs_topological(V, 2, tags.find(_WALL))] = 0
    return np.outer(speeds, -normal).ravel()


def _rate(time: np.ndarray) -> np.ndarray:
    return _PEAK * np.sin(np.pi * time / _PERIOD) ** 2


def _run(step: Step, u: np.ndarray, old: Callable, dt: float) -> Figures:
    """Take the steps, given what takes one of some length to some flow rate."""
    times = np.cumsum([0, *[3e-3] * _APPROACH, *[dt] * (_SETTLING + _TIMED)])
    steps = list(zip(np.diff(times).round(12), _rate(times[1:]), strict=True))
    for each in steps[:_APPROACH]:
        step(*each)
    old()[:] = u + (old() - u) * dt / 3e-3
    for each in steps[_APPROACH:-_TIMED]:
        step(*each)
    counts, seconds = timed(lambda: [step(*each) for each in steps[-_TIMED:]])
    return {"seconds": seconds / _TIMED, "memory": peak_memory()} | (
        {"iterations": np.mean(counts)} if any(counts) else {}
    )


def _our_scheme(order: int) -> tuple[Step, list[fem.Function], LinearProblem]:
    """Return a step at degree 3, the velocities from the newest back, and the problem."""
    coarse, tags = _vessel()
    msh, *parents = barycentric_refine(coarse)
    tags, V = transfer_meshtag(tags, msh, *parents), fem.functionspace(msh, ("Lagrange", 3, (3,)))
    velocities = [fem.Function(V) for _ in range(order + 1)]
    past, wind, inflow = (fem.Function(V) for _ in range(3))
    first, *earlier = {2: [3 / 2, -2, 1 / 2], 3: [11 / 6, -3, 3 / 2, -1 / 3]}[order]
    fixed = fem.locate_dofs_topological(V, 2, tags.indices[tags.values != _OUTLET])
    w, v, length = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(msh, 1.0)
    inertia = (first * w + past) / length + ufl.grad(w) * wind
    if order == 3:
        inertia += ufl.grad(wind) * (w - wind)
    F = ufl.inner(inertia, v) * ufl.dx(degree=6)
    F += VISCOSITY * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
    V0, profile = DivFreeSpace(V, [fem.dirichletbc(inflow, fixed)]), _profile(V, tags)
    problem = LinearProblem(*ufl.system(F), V0, u=velocities[0], rtol=RTOL)

    def step(dt: float, rate: float) -> int:
        values = np.array([each.x.array for each in velocities[:-1]])
        for each, newer in zip(velocities[1:], values, strict=True):
            each.x.array[:] = newer
        past.x.array[:], wind.x.array[:] = earlier @ values, 2 * values[0] - values[1]
        length.value, inflow.x.array[:] = dt, rate * profile
        problem.solve()
        return problem.solver.getIterationNumber()

    return step, velocities, problem


def _projection_scheme(degree: int, *solvers: str) -> tuple[Step, Projection]:
    """Return a step of the projection scheme on the unsplit mesh, and its state."""
    msh, tags = _vessel()
    facets = tags.indices[tags.values != _OUTLET], tags.find(_OUTLET)
    scheme = Projection(msh, degree, VISCOSITY, facets, solvers, RTOL)
    profile = _profile(scheme.u.function_space, tags)

    def step(dt: float, rate: float) -> int:
        scheme.given.x.array[:] = rate * profile
        scheme.step(dt)
        return 0

    return step, scheme


def ours(dt: float) -> Figures:
    """Time BDF2's steps near the peak."""
    step, (u, old, _), problem = _our_scheme(2)
    figures = _run(step, u.x.array, lambda: old.x.array, dt)
    problem.pressure()
    step(dt, 1.0001 * _rate(3e-3 * _APPROACH + dt * (_SETTLING + _TIMED)))
    return figures | {"pressure": timed(problem.pressure)[1], "size": norm(u)}


def projection(dt: float, degree: int, *solvers: str) -> Figures:
    """Time the projection scheme's steps there."""
    step, scheme = _projection_scheme(degree, *solvers)
    return _run(step, scheme.u.x.array, lambda: scheme.old, dt) | {"size": norm(scheme.u)}


def pulse(path: str, steps: int, method: str, *arguments: int | str) -> Figures:
    """Time a whole pulse from rest, and save its velocity at even times. One rank."""
    if method == "ours":
        step, (u, *_), _ = _our_scheme(*arguments)
    else:
        step, scheme = _projection_scheme(*arguments)
        u = scheme.u
    dt, samples = _PERIOD / steps, []
    step(dt, 0.0)  # This compiles the kernels, and leaves the fluid at rest.

    def take_steps() -> None:
        for n in range(1, steps + 1):
            step(dt, _rate(n * dt))
            if not n * _SAMPLES % steps:
                samples.append(u.x.array.copy())

    seconds = timed(take_steps)[1]
    np.save(path, samples)
    return {"seconds": seconds}
