"""A smooth unsteady flow in the unit cube, whose convection is no gradient, to a given error.

The velocity is ``g(t) U(x)``, and the pressure ``g(t) P(x)``. Each method starts from the exact
values, gets its force as an interpolant, and is timed from the unsplit mesh to ``t = 1``.
"""

import warnings
from collections.abc import Callable

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from common.isolation import COMM, Figures, peak_memory, timed
from dolfinx import fem, mesh
from helpers.grids import boundary_facets
from helpers.results import norm

from dolfinx_divfree import DivFreeSpace, LinearProblem, barycentric_refine
from timings.ipcs import Projection

VISCOSITY, ERROR, RTOL = 0.01, 1e-4, 1e-6


def _size(t: float) -> float:
    return float(1 + np.sin(np.pi * t) / 2)


def _fields(msh: mesh.Mesh) -> tuple[ufl.core.expr.Expr, ufl.core.expr.Expr]:
    """Return ``U`` and ``P``. No component of ``U`` depends on its own coordinate."""
    x, y, z = ufl.SpatialCoordinate(msh)
    parts = ufl.sin(3 * y) * ufl.cos(2 * z), ufl.cos(3 * z + x), ufl.sin(2 * x) * ufl.sin(3 * y + 1)
    return ufl.as_vector(parts), ufl.sin(3 * x) * ufl.cos(3 * y + z)


def _interpolated(V: fem.FunctionSpace, field: ufl.core.expr.Expr) -> np.ndarray:
    (f := fem.Function(V)).interpolate(fem.Expression(field, V.element.interpolation_points))
    return f.x.array.copy()


def _data(V: fem.FunctionSpace) -> tuple[np.ndarray, Callable[[float], np.ndarray]]:
    """Return the dofs of ``U``, and what gives those of the force at a time."""
    U, P = _fields(V.mesh)
    terms = U, ufl.grad(U) * U, ufl.grad(P) - VISCOSITY * ufl.div(ufl.grad(U))
    parts = np.array([_interpolated(V, each) for each in terms])
    return parts[0], lambda t: [np.pi / 2 * np.cos(np.pi * t), _size(t) ** 2, _size(t)] @ parts


def _measured(run: Callable[[mesh.Mesh, int], fem.Function], size: int, steps: int) -> Figures:
    """Run on a tiny mesh, which compiles all, and then time the real one."""
    warnings.filterwarnings("ignore", "In a closed piece")  # The boundary values are interpolated.
    run(mesh.create_unit_cube(COMM, 3, 3, 3), 8)
    u, seconds = timed(lambda: run(mesh.create_unit_cube(COMM, size, size, size), steps))
    exact = _size(1) * _fields(u.function_space.mesh)[0]
    figures = {"seconds": seconds, "memory": peak_memory(), "size": size, "steps": steps}
    return figures | {"error": norm(u - exact, 10) / norm(exact, 10)}


def ours(size: int, steps: int, degree: int, order: int) -> Figures:
    """Take steps of a backward difference, with the wind extrapolated to the same order."""
    difference = {2: [3 / 2, -2, 1 / 2], 3: [11 / 6, -3, 3 / 2, -1 / 3]}[order]
    extrapolation = {2: [2, -1], 3: [3, -3, 1]}[order]

    def run(coarse: mesh.Mesh, steps: int) -> fem.Function:
        msh = barycentric_refine(coarse)[0]
        V, rate = fem.functionspace(msh, ("Lagrange", degree, (3,))), difference[0] * steps
        (shape, force), (given, wind, load) = _data(V), (fem.Function(V) for _ in range(3))
        u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=2 * degree)
        a = ufl.inner(fem.Constant(msh, rate) * u + ufl.grad(u) * wind, v) * dx
        a += VISCOSITY * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
        walls = fem.locate_dofs_topological(V, 2, boundary_facets(msh))
        V0 = DivFreeSpace(V, [fem.dirichletbc(given, walls)])
        problem = LinearProblem(a, ufl.inner(load, v) * dx, V0, rtol=RTOL)
        past = np.outer([_size(-n / steps) for n in range(order)], shape)
        for t in np.arange(1, steps + 1) / steps:
            given.x.array[:], wind.x.array[:] = _size(t) * shape, extrapolation @ past
            load.x.array[:] = force(t) - steps * (difference[1:] @ past)
            past = np.vstack([problem.solve().x.array, past[:-1]])
        return problem.u

    return _measured(run, size, steps)


def projection(size: int, steps: int, degree: int, *solvers: str) -> Figures:
    """Take the projection scheme's steps."""

    def run(msh: mesh.Mesh, steps: int) -> fem.Function:
        facets = boundary_facets(msh), np.empty(0, dtype=np.int32)
        scheme = Projection(msh, degree, VISCOSITY, facets, solvers, RTOL)
        (shape, force), P = _data(scheme.u.function_space), _fields(msh)[1]
        scheme.u.x.array[:], scheme.old = _size(0) * shape, _size(-1 / steps) * shape
        scheme.p.x.array[:] = _size(-0.5 / steps) * _interpolated(scheme.p.function_space, P)
        for t in np.arange(1, steps + 1) / steps:
            scheme.given.x.array[:] = _size(t) * shape
            scheme.force.x.array[:] = force(t - 0.5 / steps)
            scheme.step(1 / steps)
        return scheme.u

    return _measured(run, size, steps)
