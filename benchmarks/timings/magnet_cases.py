"""A coil round an iron core in the unit cube, by this package, by MUMPS and by NGSolve."""

import ctypes
import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import numpy as np
import ufl
from common.isolation import MUMPS, Figures, fastest, timed
from common.unstructured import mesh_arrays, unstructured
from dolfinx import fem
from dolfinx.fem import petsc
from helpers.grids import boundary_facets
from helpers.results import norm

from dolfinx_divfree import CotreeGauge, LinearProblem
from timings.ngsolve_peer import first_within, ngsolve_mesh
from timings.peers import AMS, FirstWithin, solve_with

ERROR = 1e-6
_REGULARISATION = 1e-9
"""The mass term that a solver without a gauge needs. A larger one misses the error in B."""
_REFERENCE = Path("output/potential.npy")


def materials(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each tetrahedron's reluctivity and current, which is the curl of a linear field."""
    radius, height = np.hypot(*(corners[..., :2] - 0.5).T).T, np.abs(corners[..., 2] - 0.5)
    stream = np.clip((0.3 - radius) / 0.1, 0, 1) * np.clip((0.2 - height) / 0.05, 0, 1)
    slopes = np.linalg.solve(
        corners[:, 1:] - corners[:, :1], (stream[:, 1:] - stream[:, :1])[..., None]
    )
    in_core = (radius.mean(axis=1) < 0.15) & (height.mean(axis=1) < 0.35)
    return np.where(in_core, 1 / 5000, 1), np.cross(slopes[..., 0], [0, 0, 1])


def posed(cells: int, degree: int) -> tuple[fem.FunctionSpace, list, fem.Function, fem.Function]:
    """Return the space, its conditions, the reluctivity and the current."""
    msh = unstructured("cube", cells)
    nu, J = (fem.Function(fem.functionspace(msh, ("DG", 0, shape))) for shape in ((), (3,)))
    order, corners = nu.function_space.dofmap.list[:, 0], msh.geometry.x[msh.geometry.dofmaps[0]]
    nu.x.array[order], J.x.array.reshape(-1, 3)[order] = materials(corners)
    N = fem.functionspace(msh, ("N1curl", degree))
    walls = fem.locate_dofs_topological(N, 2, boundary_facets(msh))
    return N, [fem.dirichletbc(fem.Function(N), walls)], nu, J


def dolfinx(cells: int, degree: int, method: str, reference: str = "") -> Figures:
    """Solve by a method of the gauge, ``"regularised"`` or by AMS; save or compare the result."""
    N, bcs, nu, J = posed(cells, degree)
    A, u, v = fem.Function(N), ufl.TrialFunction(N), ufl.TestFunction(N)
    a, L = nu * ufl.inner(ufl.curl(u), ufl.curl(v)) * ufl.dx, ufl.inner(J, v) * ufl.dx
    if method == "regularised":
        a += _REGULARISATION * ufl.inner(u, v) * ufl.dx
    fem.form([a, L])  # The timed calls find the forms compiled.

    weight, exact = ufl.sqrt(nu), fem.Function(N)

    def solve() -> int:
        if method == "regularised":
            options = MUMPS | {"pc_type": "cholesky"}
            problem = petsc.LinearProblem(
                a, L, bcs=bcs, u=A, petsc_options_prefix="magnet_", petsc_options=options
            )
        else:
            problem = LinearProblem(a, L, CotreeGauge(N, bcs), u=A, method=method, rtol=ERROR)
        problem.solve()
        return problem.solver.getIterationNumber()

    def excess(values: np.ndarray) -> float:
        A.x.array[:], exact.x.array[:] = values, np.load(_REFERENCE)
        return norm(weight * ufl.curl(A - exact)) / norm(weight * ufl.curl(exact)) / ERROR

    if method in AMS:
        figures = fastest(lambda: _by_ams(a, L, A, bcs, AMS[method], FirstWithin(excess)))
    else:
        figures = fastest(lambda: dict(zip(("iterations", "seconds"), timed(solve), strict=True)))
    figures |= {"cells": nu.x.array.size, "norm": norm(weight * ufl.curl(A))}
    if reference == "save":
        np.save(_REFERENCE, A.x.array)
    elif reference:
        exact.x.array[:] = np.load(_REFERENCE)
        figures["error"] = norm(weight * ufl.curl(A - exact)) / figures["norm"]
    return figures


def _by_ams(
    a: ufl.Form, L: ufl.Form, A: fem.Function, bcs: list, options: dict, test: FirstWithin
) -> Figures:
    """Solve the singular system by CG with hypre's auxiliary-space preconditioner."""
    start, N = time.perf_counter(), A.function_space
    matrix, b = petsc.assemble_matrix(fem.form(a), bcs), petsc.assemble_vector(fem.form(L))
    matrix.assemble()
    petsc.set_bc(b, bcs)
    solver = with_ams(matrix, N, has_mass=False)
    solver.setConvergenceTest(test)
    solve_with(solver, {"ksp_type": "cg", "ksp_max_it": 500} | options, b, x := b.duplicate())
    A.x.array[:], seconds = x.array, time.perf_counter() - start - test.seconds
    return {"iterations": solver.getIterationNumber(), "seconds": seconds}


def with_ams(matrix: PETSc.Mat, N: fem.FunctionSpace, has_mass: bool = True) -> PETSc.KSP:
    """Return a KSP on a curl-curl matrix, whose preconditioner is AMS."""
    solver, degree = PETSc.KSP().create(matrix.comm), N.ufl_element().degree
    solver.setOptionsPrefix("ams_")
    solver.setOperators(matrix)
    pc, scalars = solver.getPC(), fem.functionspace(N.mesh, ("Lagrange", degree))
    pc.setType("hypre")
    pc.setHYPREType("ams")
    (gradient := petsc.discrete_gradient(scalars, N)).assemble()
    pc.setHYPREDiscreteGradient(gradient)
    if not has_mass:
        pc.setHYPRESetBetaPoissonMatrix(None)
    if degree == 1:
        constants = [fem.Function(N) for _ in range(3)]
        for constant, axis in zip(constants, np.eye(3), strict=True):
            constant.interpolate(lambda x, axis=axis: np.outer(axis, np.ones(x.shape[1])))
        pc.setHYPRESetEdgeConstantVectors(*(each.x.petsc_vec for each in constants))
    else:
        vectors = fem.functionspace(N.mesh, ("Lagrange", degree, (3,)))
        (interpolation := petsc.interpolation_matrix(vectors, N)).assemble()
        rows, size = interpolation.getOwnershipIS()[0], interpolation.getSize()[1] // 3
        axes = [PETSc.IS().createStride(size, axis, 3) for axis in range(3)]
        parts = [interpolation.createSubMatrix(rows, axis) for axis in axes]
        # petsc4py's setHYPRESetInterpolations passes on an array that it has not set, and crashes.
        pc_handle, whole, *handles = (
            ctypes.c_void_p(x.handle) for x in (pc, interpolation, *parts)
        )
        index, call = np.ctypeslib.as_ctypes_type(PETSc.IntType), ctypes.CDLL(PETSc.__file__)
        arguments = pc_handle, index(3), None, None, whole, (ctypes.c_void_p * 3)(*handles)
        if call.PCHYPRESetInterpolations(*arguments):
            raise RuntimeError("PETSc refused the interpolations.")
    return solver


def ngsolve(cells: int, degree: int) -> Figures:
    """Solve by CG with BDDC and no higher-order gradients, up to the first iterate that will do."""
    import ngsolve as ng

    points, simplices = mesh_arrays("cube", cells)
    mesh, (reluctivity, current) = ngsolve_mesh(points, simplices), materials(points[simplices])
    nu, *J = (ng.GridFunction(ng.L2(mesh, order=0)) for _ in range(4))
    for function, values in zip((nu, *J), (reluctivity, *current.T), strict=True):
        function.vec.FV().NumPy()[:] = values
    # Its order is that of the full polynomials, so order 0 is N1curl of degree 1.
    space = ng.HCurl(mesh, order=degree * (degree > 1), nograds=True, dirichlet="all")
    A = ng.GridFunction(space)

    def energy(vector: object) -> float:
        A.vec.data = vector
        return ng.Integrate(nu * ng.curl(A) * ng.curl(A), mesh, order=2 * degree - 2) ** 0.5

    def run() -> Figures:
        start, (u, v) = time.perf_counter(), space.TnT()
        a = ng.BilinearForm(space, symmetric=True)
        a += (nu * ng.curl(u) * ng.curl(v) + _REGULARISATION * u * v) * ng.dx
        # Its hcurlamg is slower at the lowest order, and crashes as BDDC's coarse solver.
        bddc = ng.Preconditioner(a, "bddc", inverse="sparsecholesky")
        a.Assemble()
        load = ng.LinearForm(ng.CF(tuple(J)) * v * ng.dx).Assemble()
        seconds, iterations, limit = first_within(a.mat, bddc, load.vec, energy, ERROR, start)
        return {"seconds": seconds, "iterations": iterations, "norm": energy(limit)}

    return fastest(run)
