"""The costs of a converted mixed script, beside the problem on ``V0`` alone, and of adjoints."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

import basix.ufl
import ufl
from common.isolation import timed
from common.tables import machine, table
from dolfinx import fem, mesh
from helpers.grids import boundary_facets
from ufl import div, dx, grad, inner

from dolfinx_divfree import DivFreeSpace, LinearProblem, NonlinearProblem

STYLES = ("V0 alone", "mixed element", "MixedFunctionSpace")
CASES = {
    "Poisson": (3, 18, "RT"),
    "Stokes": (3, 8, "BDM"),
    "Navier-Stokes": (2, 64, "BDM"),
    "Oseen": (3, 8, "BDM"),
}
"""The dimension, the intervals along each side, and the family of degree 2."""
REPEATS = 3


def momentum(name: str, u: Any, v: Any, msh: mesh.Mesh) -> tuple[ufl.Form, ufl.Form]:
    """Return the terms in the velocity, and the load."""
    x, n, h = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), ufl.CellDiameter(msh)
    L = 100 * x[0] * x[1] * v[0] * dx
    if name == "Poisson":
        return inner(u, v) * dx, L
    a = inner(grad(u), grad(v)) * dx
    traces = (lambda w: 2 * ufl.avg(w), ufl.avg, ufl.dS), (lambda w: w, lambda w: w, ufl.ds)
    for trace, mean, measure in traces:
        jump_u, jump_v = (trace(ufl.outer(w, n)) for w in (u, v))
        consistency = inner(mean(grad(u)), jump_v) + inner(jump_u, mean(grad(v)))
        a += (mean(60 / h) * inner(jump_u, jump_v) - consistency) * measure
    if name != "Stokes":
        a += 20 * inner(grad(u) * (x if name == "Oseen" else u), v) * dx
    return a, L


def script(name: str, style: str, method: str = "auto") -> Callable[[], Any]:
    """Make the spaces and the forms. Return what builds the subspace and the problem."""
    dim, size, family = CASES[name]
    msh = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2](MPI.COMM_WORLD, *[size] * dim)
    elements = [basix.ufl.element(f, msh.basix_cell(), k) for f, k in ((family, 2), ("DG", 1))]
    facets = boundary_facets(msh)
    V, Q = (fem.functionspace(msh, each) for each in elements)
    bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, dim - 1, facets))
    if style == "mixed element":
        W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
        V, own = W.sub(0), W.sub(0).collapse()[0]
        dofs = fem.locate_dofs_topological((V, own), dim - 1, facets)
        bc = fem.dirichletbc(fem.Function(own), dofs, V)
        w = fem.Function(W)
        functions = ufl.split(w)
    else:
        W = ufl.MixedFunctionSpace(V, Q)
        w = functions = [fem.Function(V), fem.Function(Q)]
    is_linear = name != "Navier-Stokes"
    (u, p), (v, q) = ufl.TrialFunctions(W) if is_linear else functions, ufl.TestFunctions(W)
    if style == "V0 alone":
        w = functions[0]
        a, L = momentum(name, ufl.TrialFunction(V) if is_linear else w, ufl.TestFunction(V), msh)
    else:
        a, L = momentum(name, u, v, msh)
        a -= (p * div(v) + div(u) * q) * dx

    def build() -> Any:
        V0 = DivFreeSpace(V, [bc])
        spaces = [V0, Q] if style == "MixedFunctionSpace" else V0
        if is_linear:
            return LinearProblem(a, L, spaces, method=method)
        for each in w if isinstance(w, list) else [w]:
            each.x.array[:] = 0
        return NonlinearProblem(a - L, w, spaces, method=method)

    return build


def solved(build: Callable[[], Any], wants_pressure: bool = False) -> Any:
    """Build a problem and solve it."""
    problem = build()
    problem.solve()
    if wants_pressure:
        problem.pressure()
    return problem


def conversion_row(name: str) -> list[str]:
    """Return the best time of each style, from the subspace to the pressure. They take turns."""
    runs = [partial(solved, script(name, style), style == STYLES[0]) for style in STYLES]
    rounds = [[timed(run)[1] for run in runs] for _ in range(REPEATS + 1)]
    alone, *others = map(min, zip(*rounds, strict=True))
    return [name, f"{alone:.2f} s", *(f"{each / alone:.2f}" for each in others)]


def adjoint_row(name: str, method: str) -> list[str]:
    """Return the best times of a first solve and of its first adjoint, as the reports give them."""
    build = script(name, STYLES[0], method)
    times = []
    for _ in range(REPEATS):
        problem = solved(build)
        seconds = problem.report.seconds
        u, p = problem.u, problem.pressure()
        J = (inner(u, u) + p**2) * dx
        problem.solve_adjoint(*fem.form([ufl.derivative(J, each) for each in (u, p)]))
        times.append((seconds, problem.report.seconds))
    forward, adjoint = map(min, zip(*times, strict=True))
    return [name, method, f"{forward:.2f} s", f"{adjoint / forward:.2f}", problem.report.set_up]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", default=["scripts", "adjoints"])
    tables = parser.parse_args().tables
    if "scripts" in tables:
        table(f"One core of: {machine()}", ["", *STYLES], map(conversion_row, list(CASES)[:3]))
    if "adjoints" in tables:
        rows = (adjoint_row(name, method) for name in CASES for method in ("direct", "iterative"))
        table("Adjoints", ["", "method", "solve", "adjoint over solve", "its set-up"], rows)
