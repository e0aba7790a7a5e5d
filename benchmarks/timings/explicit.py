"""Steps of the Taylor-Green vortex on BDM elements of degree 2, with an explicit convection."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from common.isolation import COMM, Figures, peak_memory, timed
from dolfinx import fem, mesh
from helpers.grids import boundary_facets
from helpers.results import norm

from dolfinx_divfree import DivFreeSpace, LinearProblem, flux_bc

VISCOSITY, STEP, SIZE = 1 / 1600, 0.01, 8
_SETTLING, _TIMED = 15, 30


def steps(is_implicit: bool, rtol: float = 1e-6) -> Figures:
    """Take BDF2 steps, with the viscosity in the matrix or extrapolated like the convection."""
    msh = mesh.create_box(COMM, [[0] * 3, [np.pi] * 3], [SIZE] * 3)
    V, n = fem.functionspace(msh, ("BDM", 2)), ufl.FacetNormal(msh)
    V0, (x, y, z) = DivFreeSpace(V, [flux_bc(V, boundary_facets(msh))]), ufl.SpatialCoordinate(msh)
    swirl = ufl.as_vector([ufl.sin(x) * ufl.cos(y), -ufl.cos(x) * ufl.sin(y), 0]) * ufl.cos(z)
    u, v, trial = V0.project(swirl), ufl.TestFunction(V), ufl.TrialFunction(V)
    old, wind, past = u.copy(), fem.Function(V), fem.Function(V)

    def viscous(w: ufl.core.expr.Expr) -> ufl.Form:
        jump_w, jump_v = (ufl.outer(ufl.jump(each), n("+")) for each in (w, v))
        penalty = ufl.avg(12 * ufl.FacetArea(msh) / ufl.CellVolume(msh))
        across = ufl.inner(penalty * jump_w - ufl.avg(ufl.grad(w)), jump_v)
        across -= ufl.inner(jump_w, ufl.avg(ufl.grad(v)))
        return VISCOSITY * (ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx + across * ufl.dS)

    a = 1.5 / STEP * ufl.inner(trial, v) * ufl.dx
    L = (ufl.inner(past, v) + ufl.inner(ufl.outer(wind, wind), ufl.grad(v))) * ufl.dx
    L -= ufl.inner(ufl.jump(ufl.max_value(ufl.dot(wind, n), 0) * wind), ufl.jump(v)) * ufl.dS(
        degree=6
    )
    forms = (a + viscous(trial), L) if is_implicit else (a, L - viscous(wind))
    problem = LinearProblem(*forms, V0, u=u, rtol=rtol)

    def step() -> int:
        wind.x.array[:] = 2 * u.x.array - old.x.array
        past.x.array[:] = (2 * u.x.array - old.x.array / 2) / STEP
        old.x.array[:] = u.x.array
        problem.solve()
        return problem.solver.getIterationNumber()

    first = timed(step)[1]
    for _ in range(_SETTLING):
        step()
    counts, seconds = timed(lambda: [step() for _ in range(_TIMED)])
    figures = {"seconds": seconds / _TIMED, "iterations": np.mean(counts), "first": first}
    return figures | {"memory": peak_memory(), "size": norm(u)}
