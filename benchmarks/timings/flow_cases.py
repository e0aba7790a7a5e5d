"""Stokes, Navier-Stokes and Forchheimer flow, each in a subspace and in the mixed form."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import numpy as np
import ufl
from common.isolation import COMM, MUMPS, Figures, fastest, timed
from common.unstructured import unstructured
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from helpers.grids import boundary_facets
from helpers.results import norm, num_dofs

from dolfinx_divfree import DivFreeSpace, LinearProblem, NonlinearProblem, barycentric_refine
from timings.mixed import FIELDSPLIT, TUNINGS

type Field = ufl.core.expr.Expr
VISCOSITY = 1 / 40
_NEWTON = MUMPS | {"snes_rtol": 1e-9, "snes_linesearch_type": "none"}
_NEWTON |= {"snes_error_if_not_converged": True}
_INEXACT = {key: value for key, value in _NEWTON.items() if key.startswith("snes")}
_INEXACT |= {"ksp_rtol": 3e-2, "snes_rtol": 1e-10}
"""Loose steps, down to about our error. Eisenstat and Walker's tolerances diverge here."""
_REFERENCE = Path("output/forchheimer.npy")


@dataclass(frozen=True)
class Flow:
    """A momentum equation without its pressure, and what a comparison needs.

    Attributes:
        u: The solution.
        residual: The form, given the unknown as a Function or a trial function.
        bcs: The conditions.
        error: Returns that of ``u``.
        is_linear: Whether the residual is affine.
        old: The field of the last step, if there are 25 of them in a closed box.
    """

    u: fem.Function
    residual: Callable[[Field], ufl.Form]
    bcs: list[fem.DirichletBC]
    error: Callable[[], float]
    is_linear: bool
    old: fem.Function | None = None


def kovasznay(msh: mesh.Mesh, viscosity: float) -> tuple[Field, Field]:
    """Return the velocity and the pressure of Kovasznay's flow."""
    x, y = ufl.SpatialCoordinate(msh)
    rate = 0.5 / viscosity - np.sqrt(0.25 / viscosity**2 + 4 * np.pi**2)
    wave = ufl.exp(rate * x) * ufl.sin(2 * np.pi * y) / (2 * np.pi)
    return ufl.curl(y - wave), -ufl.exp(2 * rate * x) / 2


def given(V: fem.FunctionSpace, exact: Field, facets: np.ndarray) -> list[fem.DirichletBC]:
    """Return the condition that a field has its exact values on some facets."""
    g = fem.Function(V)
    g.interpolate(fem.Expression(exact, V.element.interpolation_points))
    return [fem.dirichletbc(g, fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets))]


def steady(msh: mesh.Mesh, degree: int, is_linear: bool) -> Flow:
    """Return Kovasznay's flow in 2D, or a Beltrami flow in 3D. The stress is given at x = 1."""
    dim, x, nu = msh.topology.dim, ufl.SpatialCoordinate(msh), VISCOSITY
    V = fem.functionspace(msh, ("Lagrange", degree, (dim,)))
    u, v, n = fem.Function(V), ufl.TestFunction(V), ufl.FacetNormal(msh)
    if dim == 2:
        exact, pressure = kovasznay(msh, nu)
    else:
        exact = ufl.as_vector(
            [ufl.sin(3 * x[(i + 2) % 3]) + ufl.cos(3 * x[(i + 1) % 3]) for i in range(3)]
        )
        # With inertia, a drift keeps the fluid from entering where the stress is given.
        exact = exact if is_linear else (exact + ufl.as_vector([2, 0, 0])) / 4
        pressure = ufl.sin(3 * x[0]) * ufl.cos(3 * x[1] + x[2])
    load = ufl.inner(nu * ufl.grad(exact) * n - pressure * n, v) * ufl.ds(degree=2 * dim + 2)
    dx = ufl.dx(degree=2 * degree) if dim == 3 else ufl.dx
    if dim == 3:
        force = ufl.grad(pressure) - nu * ufl.div(ufl.grad(exact))
        load += ufl.inner(force if is_linear else force + ufl.grad(exact) * exact, v) * dx

    def residual(w: Field) -> ufl.Form:
        viscous = nu * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx - load
        return viscous if is_linear else viscous + ufl.inner(ufl.grad(w) * w, v) * dx

    outlet = mesh.locate_entities_boundary(msh, dim - 1, lambda x: np.isclose(x[0], 1))
    bcs = given(V, exact, np.setdiff1d(boundary_facets(msh), outlet))
    return Flow(u, residual, bcs, lambda: norm(u - exact, 8) / norm(exact, 8), is_linear)


def upwind() -> Flow:
    """Return backward Euler steps from rest to Kovasznay's flow, with the last step's wind."""
    msh, nu, dt = mesh.create_unit_square(COMM, 96, 96), 1 / 25, 0.4
    V, n, exact = fem.functionspace(msh, ("RT", 2)), ufl.FacetNormal(msh), kovasznay(msh, nu)[0]
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    penalty, leaving = 24 / ufl.CellDiameter(msh), ufl.max_value(ufl.dot(old, n), 0)

    def residual(w: Field) -> ufl.Form:
        jump_w, jump_v = (2 * ufl.avg(ufl.outer(each, n)) for each in (w, v))
        inside = ufl.inner(w - old, v) / dt - ufl.inner(ufl.outer(w, old), ufl.grad(v))
        inside += nu * ufl.inner(ufl.grad(w), ufl.grad(v))
        across = ufl.inner(ufl.avg(penalty) * jump_w - ufl.avg(ufl.grad(w)), jump_v)
        across = nu * (across - ufl.inner(jump_w, ufl.avg(ufl.grad(v))))
        across += ufl.inner(ufl.jump(leaving * w), ufl.jump(v))
        outside = ufl.inner(w - exact, penalty * v - ufl.grad(v) * n) - ufl.inner(
            ufl.grad(w) * n, v
        )
        outside = nu * outside + ufl.inner(leaving * (w - exact) + ufl.dot(old, n) * exact, v)
        return inside * ufl.dx + across * ufl.dS + outside * ufl.ds(degree=6)

    bcs = given(V, exact, boundary_facets(msh))
    return Flow(u, residual, bcs, lambda: norm(u - exact, 8) / norm(exact, 8), True, old)


def forchheimer(is_reference: bool) -> Flow:
    """Return a flow with the resistance ``1 + 10 |u|``, whose error is from the mixed solution."""
    V = fem.functionspace(unstructured("cube", 50_000), ("RT", 2))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    load = ufl.inner((1 - x[0] + x[1] ** 2) * ufl.FacetNormal(V.mesh), v) * ufl.ds

    def residual(w: Field) -> ufl.Form:
        resistance = 1 + 10 * ufl.sqrt(ufl.inner(w, w) + 1e-20)
        return resistance * ufl.inner(w, v) * ufl.dx(degree=4) + load

    def error() -> float:
        if is_reference:
            np.save(_REFERENCE, u.x.array)
        reference = fem.Function(V)
        reference.x.array[:] = np.load(_REFERENCE)
        return norm(u - reference) / norm(reference)

    return Flow(u, residual, [], error, False)


def reduced(flow: Flow) -> tuple[Callable, int]:
    """Return what sets the flow up in the subspace, and its number of unknowns."""
    u, V = flow.u, flow.u.function_space
    if flow.is_linear:
        a, L = fem.form(list(ufl.system(flow.residual(ufl.TrialFunction(V)))))
    else:
        F, J = fem.form([F := flow.residual(u), ufl.derivative(F, u)])

    def problem() -> LinearProblem | NonlinearProblem:
        V0 = DivFreeSpace(V, flow.bcs)
        return LinearProblem(a, L, V0, u=u) if flow.is_linear else NonlinearProblem(F, u, V0, J=J)

    return problem, DivFreeSpace(V, flow.bcs).dim


def mixed(flow: Flow, family: str, variant: str = "") -> tuple[Callable, int]:
    """Return what sets up the saddle-point system in DOLFINx, for MUMPS or for a fieldsplit."""
    u, V = flow.u, flow.u.function_space
    Q = fem.functionspace(V.mesh, (family, V.ufl_element().degree - 1))
    p, q, v = fem.Function(Q), ufl.TestFunction(Q), ufl.TestFunction(V)
    keywords = {"bcs": flow.bcs, "kind": "mpi", "petsc_options_prefix": "mixed_"}
    if flow.is_linear:
        w, r = ufl.TrialFunction(V), ufl.TrialFunction(Q)
        a, L = ufl.system(flow.residual(w))
        blocks = [[a, -r * ufl.div(v) * ufl.dx], [-ufl.div(w) * q * ufl.dx, None]]
        options = MUMPS | ({"mat_mumps_icntl_24": 1} if flow.old else {})
        arguments, keywords = (blocks, [L, ufl.ZeroBaseForm((q,))]), keywords | {"u": [u, p]}
    else:
        F = [flow.residual(u) - p * ufl.div(v) * ufl.dx, -ufl.div(u) * q * ufl.dx]
        arguments, options = (F, [u, p]), _NEWTON

    def problem() -> petsc.LinearProblem | petsc.NonlinearProblem:
        p.x.array[:] = 0
        kind = petsc.LinearProblem if flow.is_linear else petsc.NonlinearProblem
        if not variant:
            return kind(*arguments, **keywords, petsc_options=options)
        made = kind(*arguments, **keywords | {"kind": "nest"})
        (pc := made.solver.getKSP().getPC()).setType("fieldsplit")
        pc.setFieldSplitIS(*zip("up", made.A.getNestISs()[0], strict=True))
        for key, value in (_INEXACT | FIELDSPLIT | TUNINGS[variant]).items():
            PETSc.Options("mixed_")[key] = value
        made.solver.setFromOptions()
        return made

    problem()  # This compiles the forms.
    return problem, num_dofs(V) + num_dofs(Q)


def run(case: str, method: str) -> Figures:
    """Time a case by ``"reduced"``, ``"mixed"``, ``"Taylor-Hood"`` or a fieldsplit's variant."""
    if case == "upwind":
        flow = upwind()
    elif case == "Forchheimer":
        flow = forchheimer(method == "mixed")
    else:
        msh = unstructured("square", 20_000)
        flow = steady(msh if method == "Taylor-Hood" else barycentric_refine(msh)[0], 2, False)
    family, variant = "Lagrange" if method == "Taylor-Hood" else "DG", method * (method in TUNINGS)
    create, unknowns = reduced(flow) if method == "reduced" else mixed(flow, family, variant)

    def solve() -> None:
        flow.u.x.array[:], problem = 0, create()
        for _ in range(25 if flow.old else 1):
            if flow.old:
                flow.old.x.array[:] = flow.u.x.array
            problem.solve()

    figures = fastest(lambda: {"seconds": timed(solve)[1]})
    divergence = norm(ufl.div(flow.u)) / norm(flow.u)
    return figures | {"unknowns": unknowns, "error": flow.error(), "divergence": divergence}
