"""Viscous flow in 3D with further unknowns: a heated box, and a vessel with resistances."""

import os
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from common.isolation import Figures, fastest, peak_memory, timed
from common.unstructured import unstructured
from dolfinx import fem, mesh
from helpers.grids import boundary_facets
from helpers.results import integrate

from dolfinx_divfree import (
    DivFreeSpace,
    LinearProblem,
    NonlinearProblem,
    barycentric_refine,
    transfer_meshtag,
)
from dolfinx_divfree.io import read_mesh

ERROR = 1e-6


def _walls(V: fem.FunctionSpace, facets: np.ndarray) -> fem.DirichletBC:
    return fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 2, facets))


def heated_box(parents: int, method: str) -> Figures:
    """Solve for air at a Rayleigh number of 1e4, from rest. The temperature is quadratic."""
    msh = barycentric_refine(unstructured("cube", parents))[0]
    V, W = (fem.functionspace(msh, each) for each in (("Lagrange", 3, (3,)), ("Lagrange", 2)))
    (u, T), (v, S) = map(fem.Function, (V, W)), map(ufl.TestFunction, (V, W))
    T.interpolate(lambda x: 0.5 - x[0])
    sides = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    heated = fem.dirichletbc(T.copy(), fem.locate_dofs_topological(W, 2, sides))
    F = [
        (ufl.inner(ufl.grad(u), ufl.grad(v)) - 1e4 * T * v[2]) * ufl.dx
        + ufl.dot(ufl.grad(u) * u, v) / 0.71 * ufl.dx(degree=6),
        (ufl.dot(ufl.grad(T), ufl.grad(S)) + ufl.dot(u, ufl.grad(T)) * S) * ufl.dx,
    ]
    F, J = fem.form(F), fem.form([[ufl.derivative(f, w) for w in (u, T)] for f in F])

    def solve() -> int:
        spaces, options = (
            [DivFreeSpace(V, [_walls(V, boundary_facets(msh))]), W],
            {"snes_stol": ERROR},
        )
        problem = NonlinearProblem(
            F, [u, T], spaces, bcs=[heated], J=J, method=method, petsc_options=options
        )
        problem.solve()
        return problem.solver.getIterationNumber()

    steps, seconds = timed(solve)
    figures = {"seconds": seconds, "memory": peak_memory(), "steps": steps}
    return figures | {"result": integrate((u[0] * T - T.dx(0)) * ufl.dx)}


def aneurysm(resistance: float) -> Figures:
    """Solve Stokes flow under 100 Pa, with a resistance in Pa s / m^3 at each outlet, or none."""
    vessel = read_mesh(Path(os.environ["DIVFREE_DATA"], "meshes/vasp_aneurysm.msh"))
    msh, *parents = barycentric_refine(vessel.mesh)
    tags = transfer_meshtag(vessel.facet_tags, msh, *parents)
    V = fem.functionspace(msh, ("Lagrange", 3, (3,)))
    walls = _walls(
        V, np.setdiff1d(boundary_facets(msh), np.concatenate([tags.find(n) for n in (2, 3, 4)]))
    )
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(msh)
    ds, R = (
        ufl.Measure("ds", msh, subdomain_data=tags),
        fem.functionspace(msh, basix.ufl.real_element("tetrahedron", (2,))),
    )
    a, L = 3.5e-3 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, -100 * ufl.dot(v, n) * ds(2)
    if resistance:
        P, S, outlets = ufl.TrialFunction(R), ufl.TestFunction(R), [ds(3), ds(4)]
        drops = [fem.Constant(msh, 1 / resistance / integrate(1 * each)) for each in outlets]
        a = [
            [a, sum(P[k] * ufl.dot(v, n) * outlets[k] for k in (0, 1))],
            [
                sum(S[k] * ufl.dot(u, n) * outlets[k] for k in (0, 1)),
                sum(-drops[k] * P[k] * S[k] * outlets[k] for k in (0, 1)),
            ],
        ]

    def solve() -> LinearProblem:
        V0 = DivFreeSpace(V, [walls])
        problem = LinearProblem(
            *((a, [L, None], [V0, R]) if resistance else (a, L, V0)), rtol=ERROR
        )
        problem.solve()
        return problem

    def run() -> Figures:
        problem, seconds = timed(solve)
        inflow = -integrate(ufl.dot(problem.u[0] if resistance else problem.u, n) * ds(2))
        return {"seconds": seconds, "steps": problem.solver.getIterationNumber(), "result": inflow}

    solve()  # This compiles the forms.
    return fastest(run)
