"""Four problems on a cube whose cells grow with the ranks, and counts of their communication."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from common.isolation import COMM, Figures, fastest, peak_memory, timed
from common.traffic import Traffic
from dolfinx import fem, mesh
from helpers.grids import boundary_facets

from dolfinx_divfree import CotreeGauge, DivFreeSpace, LinearProblem, barycentric_refine
from timings.cases import Case

ERROR = 1e-6

type Work = Callable[[], int]
"""Does a task from the function space on, and returns the steps of its iteration."""


def cube(share: float) -> mesh.Mesh:
    """Return the unit cube, with about so many tetrahedra for each rank."""
    side = round(_side(share) * COMM.size ** (1 / 3))
    return mesh.create_unit_cube(COMM, side, side, side)


def cells_on_a_rank(share: float) -> int:
    """Return how many there are, on a number of ranks that is a cube."""
    return 6 * _side(share) ** 3


def _side(share: float) -> int:
    return round((share / 6) ** (1 / 3))


def _solving(a: ufl.Form, L: ufl.Form, space: Callable[[], DivFreeSpace | CotreeGauge]) -> Work:
    fem.form([a, L])

    def work() -> int:
        problem = LinearProblem(a, L, space(), method="iterative", rtol=ERROR)
        problem.solve()
        return problem.report.iterations

    return work


def _walls(V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    dofs = fem.locate_dofs_topological(V, 2, boundary_facets(V.mesh))
    return [fem.dirichletbc(fem.Function(V), dofs)]


def basis(share: float) -> Work:
    """The matrix of the default basis, at degree 1."""
    V = fem.functionspace(cube(share), ("RT", 1))

    def work() -> int:
        DivFreeSpace(V).matrix.getSize()
        return 0

    return work


def darcy(share: float) -> Work:
    """Degree 1, with jumps of 1e4 between blocks."""
    V = fem.functionspace(cube(share), ("RT", 1))
    return _solving(*Case("cube", 0, 1, 1e4).forms(V), lambda: DivFreeSpace(V))


def stokes(share: float) -> Work:
    """Degree 3 on the barycentric split, which has four cells for each parent."""
    msh = barycentric_refine(cube(share / 4))[0]
    V = fem.functionspace(msh, ("Lagrange", 3, (3,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    force = ufl.as_vector([x[1] * x[2], -x[0], x[0] * x[1] ** 2])
    a, bcs = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, _walls(V)
    return _solving(a, ufl.inner(force, v) * ufl.dx, lambda: DivFreeSpace(V, bcs))


def eddy_currents(share: float) -> Work:
    """An implicit step at degree 1, with a conducting ring in air."""
    msh = cube(share)
    N = fem.functionspace(msh, ("N1curl", 1))
    sigma = fem.Function(fem.functionspace(msh, ("DG", 0)))
    radius = lambda x: np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5))  # noqa: E731
    sigma.interpolate(lambda x: 1e3 * (abs(radius(x) - 0.2) < 0.1) * (abs(x[2] - 0.5) < 0.1))
    air = np.flatnonzero(sigma.x.array[sigma.function_space.dofmap.list[:, 0]] == 0)
    u, v, x = ufl.TrialFunction(N), ufl.TestFunction(N), ufl.SpatialCoordinate(msh)
    a = (ufl.inner(ufl.curl(u), ufl.curl(v)) + sigma * ufl.inner(u, v)) * ufl.dx
    L = ufl.inner(ufl.as_vector([0.5 - x[1], x[0] - 0.5, 0]), v) * ufl.dx
    bcs = _walls(N)
    return _solving(a, L, lambda: CotreeGauge(N, bcs, cells=air))


CASES = {each.__name__: each for each in (basis, darcy, stokes, eddy_currents)}


def run(case: str, share: float, is_timed: bool = False) -> Figures:
    """Return the most of each count on any rank; or else the time, with no counting."""
    work = CASES[case](share)
    cells = 4 * cells_on_a_rank(share / 4) if case == "stokes" else cells_on_a_rank(share)
    if is_timed:
        return fastest(lambda: dict(zip(("steps", "seconds"), timed(work), strict=True))) | {
            "cells": cells
        }
    with Traffic() as traffic:
        figures = {"steps": work(), "cells": cells}
    keys = "collectives", "exchanges", "messages", "bytes", "layouts"
    figures |= {key: traffic.counts[key] for key in keys}
    figures |= {"largest": max(traffic.largest.values()), "memory": peak_memory()}
    return {key: COMM.allreduce(value, MPI.MAX) for key, value in figures.items()}
