"""The heated cavity in one Newton solve, against the mixed form of the same elements."""

import argparse

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from common.isolation import MUMPS, Figures, isolated, peak_memory, timed
from common.tables import machine, table
from common.unstructured import mesh_arrays, unstructured
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from helpers.grids import boundary_facets
from helpers.results import integrate, num_dofs

from dolfinx_divfree import DivFreeSpace, NonlinearProblem, barycentric_refine

STAGES = (1e3, 1e4, 1e5)


def run(parents: int, method: str) -> Figures:
    """Raise the Rayleigh number in stages, with velocity and temperature of degree 2."""
    msh = barycentric_refine(unstructured("square", parents))[0]
    V, W, Q = (
        fem.functionspace(msh, e) for e in (("Lagrange", 2, (2,)), ("Lagrange", 2), ("DG", 1))
    )
    (u, T, p), (v, S, q) = map(fem.Function, (V, W, Q)), map(ufl.TestFunction, (V, W, Q))
    sides = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    linear, rayleigh = fem.Function(W), fem.Constant(msh, 0.0)
    linear.interpolate(lambda x: 1 - x[0])
    heated = fem.dirichletbc(linear, fem.locate_dofs_topological(W, 1, sides))
    walls = fem.dirichletbc(
        fem.Function(V), fem.locate_dofs_topological(V, 1, boundary_facets(msh))
    )
    flow = (
        ufl.inner(ufl.grad(u), ufl.grad(v))
        + ufl.dot(ufl.grad(u) * u, v) / 0.71
        - rayleigh * T * v[1]
    )
    heat = (ufl.dot(ufl.grad(T), ufl.grad(S)) + ufl.dot(u, ufl.grad(T)) * S) * ufl.dx

    def build() -> tuple[object, int]:
        if method != "mixed":
            V0 = DivFreeSpace(V, [walls])
            return NonlinearProblem(
                [flow * ufl.dx, heat], [u, T], [V0, W], bcs=[heated], method="direct"
            ), V0.dim
        pin = fem.dirichletbc(0.0, np.zeros(1, dtype=np.int32), Q)
        F = [
            (flow - p * ufl.div(v)) * ufl.dx,
            heat,
            (fem.Constant(msh, 0.0) * p - ufl.div(u)) * q * ufl.dx,
        ]
        options = MUMPS | {
            "snes_rtol": 1e-8,
            "snes_linesearch_type": "bt",
            "snes_error_if_not_converged": True,
        }
        problem = petsc.NonlinearProblem(
            F, [u, T, p], bcs=[walls, heated, pin], petsc_options_prefix="m_", petsc_options=options
        )
        return problem, num_dofs(V) + num_dofs(Q)

    def solve() -> Figures:
        (problem, unknowns), steps, T.x.array[:] = build(), 0, linear.x.array
        for rayleigh.value in STAGES:
            problem.solve()
            steps += problem.solver.getIterationNumber()
        return {"unknowns": unknowns + num_dofs(W), "steps": steps}

    if parents > 100:
        run(100, method)  # Compiles the forms.
    found, seconds = timed(solve)
    nusselt = integrate((u[0] * T - T.dx(0)) * ufl.dx)
    return found | {"seconds": seconds, "memory": peak_memory(), "nusselt": nusselt}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parents", type=int, default=20_000)
    parents = parser.parse_args().parents
    mesh_arrays("square", parents)
    found = {
        each: isolated("timings.convection.run", parents, each)
        for each in ("this package", "mixed")
    }
    formats = {"unknowns": ",", "seconds": ".1f", "memory": ".2f", "steps": "d", "nusselt": ".8f"}
    rows = (
        [name, *(format(each[k], form) for k, form in formats.items())]
        for name, each in found.items()
    )
    table(f"One core of: {machine()}", ["", "unknowns", "seconds", "GB", "steps", "Nusselt"], rows)
