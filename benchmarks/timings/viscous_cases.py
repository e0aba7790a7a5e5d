"""Stokes and Navier-Stokes flow in the unstructured cube, each timed from the unsplit mesh on."""

import tempfile
import time
from bisect import bisect_left
from collections.abc import Callable

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import numpy as np
import ufl
from common.isolation import COMM, MUMPS, Figures, peak_memory, timed
from common.unstructured import mesh_arrays, unstructured
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from helpers.results import norm, num_dofs

from dolfinx_divfree import DivFreeSpace, LinearProblem, NonlinearProblem, barycentric_refine
from timings.convective import BlockTriangle
from timings.flow_cases import VISCOSITY, Flow, steady
from timings.ngsolve_peer import first_within, ngsolve_mesh
from timings.peers import BOOMERAMG, HAS_HYPRE, solve_with

ERROR = 1e-6
_GAMG = {"pc_type": "gamg", "pc_gamg_threshold": 0.02, "pc_gamg_coarse_eq_limit": 500}
_GAMG |= {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1, "mg_levels_pc_type": "sor"}
CYCLES = {"GAMG": _GAMG} | (BOOMERAMG if HAS_HYPRE else {})
_SCHUR = {"pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_precondition": "a11"}
KRYLOV = {
    "GMRES": {
        "ksp_type": "gmres",
        "ksp_gmres_restart": 200,
        "pc_fieldsplit_schur_fact_type": "upper",
    },
    "MINRES": {"ksp_type": "minres", "pc_fieldsplit_schur_fact_type": "diag"},
}


def _measured(solve: Callable[[mesh.Mesh], tuple[Flow, Figures]], cells: int) -> Figures:
    """Run on a tiny mesh, which compiles all, and then time the real one."""
    solve(mesh.create_unit_cube(COMM, 2, 2, 2))
    msh = unstructured("cube", cells)
    (flow, figures), seconds = timed(lambda: solve(msh))
    figures = {"seconds": seconds, "memory": COMM.allreduce(peak_memory())} | figures
    return figures | {"error": flow.error(), "divergence": norm(ufl.div(flow.u)) / norm(flow.u)}


def ours(cells: int, is_linear: bool, method: str = "auto") -> Figures:
    """Solve with this package at degree 3, which stops by its own test."""

    def solve(msh: mesh.Mesh) -> tuple[Flow, Figures]:
        flow = steady(barycentric_refine(msh)[0], 3, is_linear)
        u, V0 = flow.u, DivFreeSpace(flow.u.function_space, flow.bcs)
        chosen = "iterative" if V0.dim < 3000 and method == "auto" else method
        if is_linear:
            forms = ufl.system(flow.residual(ufl.TrialFunction(u.function_space)))
            problem = LinearProblem(*forms, V0, u=u, method=chosen, rtol=ERROR)
        else:
            options = {"snes_stol": ERROR}
            problem = NonlinearProblem(
                flow.residual(u), u, V0, method=chosen, petsc_options=options
            )
        problem.solve()
        return flow, {"iterations": problem.solver.getIterationNumber(), "unknowns": V0.dim}

    return _measured(solve, cells)


def _fieldsplit(krylov: str, cycle: str) -> dict[str, object]:
    """Return the options of a block preconditioner whose Schur complement is a mass matrix."""
    options = {"pc_type": "fieldsplit", "ksp_max_it": 2000} | _SCHUR | KRYLOV[krylov]
    options |= {f"fieldsplit_{n}_ksp_type": "preonly" for n in "01"} | {
        "fieldsplit_1_pc_type": "sor"
    }
    return options | {f"fieldsplit_0_{key}": value for key, value in CYCLES[cycle].items()}


def taylor_hood(cells: int, degree: int, krylov: str, cycle: str) -> Figures:
    """Solve Stokes flow far past the error, and time it up to the first iterate within that."""

    def solve(msh: mesh.Mesh) -> tuple[Flow, Figures]:
        start, flow = time.perf_counter(), steady(msh, degree, True)
        V, Q = flow.u.function_space, fem.functionspace(msh, ("Lagrange", degree - 1))
        u, v, p, q = (kind(S) for S in (V, Q) for kind in (ufl.TrialFunction, ufl.TestFunction))
        a, L = ufl.system(flow.residual(u))
        blocks = fem.form([[a, -p * ufl.div(v) * ufl.dx], [-ufl.div(u) * q * ufl.dx, None]])
        (A := petsc.assemble_matrix(blocks, bcs=flow.bcs, kind="nest")).assemble()
        # The components do not couple, and DOLFINx stores the zeros between them.
        rows = A.getNestSubMatrix(0, 0).getValuesCSR()
        kept = np.flatnonzero(rows[2])
        csr = np.searchsorted(kept, rows[0]).astype(PETSc.IntType), rows[1][kept], rows[2][kept]
        laplacian = PETSc.Mat().createAIJ((rows[0].size - 1,) * 2, csr=csr)
        (mass := petsc.assemble_matrix(fem.form(-p * q / VISCOSITY * ufl.dx))).assemble()
        gradient, divergence = A.getNestSubMatrix(0, 1), A.getNestSubMatrix(1, 0)
        b = petsc.assemble_vector(fem.form([L, ufl.ZeroBaseForm((q,))]), kind="nest")
        petsc.apply_lifting(b, blocks, [flow.bcs, []])
        petsc.set_bc(b, [flow.bcs, []])
        if krylov == "MINRES":
            mass.scale(-1)
        A, P = (
            PETSc.Mat().createNest([[laplacian, gradient], [divergence, m]]) for m in (None, mass)
        )
        b = PETSc.Vec().createWithArray(np.concatenate([v.array for v in b.getNestSubVecs()]))
        solver, size, times = PETSc.KSP().create(COMM), num_dofs(V), []
        solver.setOptionsPrefix("taylor_hood_")
        solver.setOperators(A, P)
        solver.getPC().setType("fieldsplit")
        solver.getPC().setFieldSplitIS(*zip("01", A.getNestISs()[0], strict=True))
        with tempfile.TemporaryDirectory() as folder:

            def save(solver: PETSc.KSP, *_: object) -> None:
                nonlocal start
                times.append(time.perf_counter() - start)
                np.save(f"{folder}/{len(times) - 1}.npy", solver.buildSolution(work).array[:size])
                start = time.perf_counter() - times[-1]

            def energy(values: np.ndarray) -> float:
                return float(values @ (laplacian @ PETSc.Vec().createWithArray(values)).array)

            def is_close(index: int) -> bool:
                return energy(np.load(f"{folder}/{index}.npy") - exact) <= ERROR**2 * energy(exact)

            x, work = b.duplicate(), b.duplicate()
            solver.setMonitor(save)
            options = _fieldsplit(krylov, cycle) | {"ksp_rtol": 1e-9}
            solve_with(solver, options | {"pc_fieldsplit_schur_scale": 1}, b, x)
            exact = flow.u.x.array[:] = x.array[:size]
            first = bisect_left(range(len(times)), True, key=is_close)
        if solver.getConvergedReason() <= 0 or first > len(times) - 3 > 3:
            raise RuntimeError("The peer has not converged far enough to tell its error.")
        figures = {"seconds": times[first], "iterations": first}
        return flow, figures | {"unknowns": size + num_dofs(Q)}

    return _measured(solve, cells)


def taylor_hood_newton(cells: int, cycle: str, *variant: str) -> Figures:
    """Solve Navier-Stokes flow at degree 3, and time it up to the first iterate within the error.

    The steps are by ``"MUMPS"``, or by GMRES with a cycle in a :class:`BlockTriangle`.
    """

    def solve(msh: mesh.Mesh) -> tuple[Flow, Figures]:
        start, flow = time.perf_counter(), steady(msh, 3, False)
        u, V, Q = flow.u, flow.u.function_space, fem.functionspace(msh, ("Lagrange", 2))
        v, p, q = ufl.TestFunction(V), fem.Function(Q), ufl.TestFunction(Q)
        F = [flow.residual(u) - p * ufl.div(v) * ufl.dx, -ufl.div(u) * q * ufl.dx]
        options = {"snes_rtol": 1e-11, "snes_stol": 1e-8, "snes_linesearch_type": "none"}
        options |= {
            "snes_error_if_not_converged": True,
            "ksp_type": "gmres",
            "ksp_pc_side": "right",
        }
        if cycle == "MUMPS":  # Old factors serve as a preconditioner.
            options = MUMPS | options | {"ksp_rtol": 1e-4, "snes_lag_preconditioner": 2}
        else:
            options |= {"ksp_gmres_restart": 200, "ksp_max_it": 600, "ksp_rtol": 3e-3}
        keywords = {"bcs": flow.bcs, "petsc_options_prefix": "newton_", "petsc_options": options}
        kind, iterates = "mpi" if cycle == "MUMPS" else "nest", []
        problem = petsc.NonlinearProblem(F, [u, p], kind=kind, **keywords)
        if cycle != "MUMPS":
            (pc := problem.solver.getKSP().getPC()).setType("python")
            pc.setPythonContext(BlockTriangle(flow, Q, CYCLES[cycle], *variant))

        def note(solver: PETSc.SNES, *_: object) -> None:
            seconds, steps = time.perf_counter() - start, solver.getLinearSolveIterations()
            iterates.append((seconds, steps, u.x.array.copy()))

        problem.solver.setMonitor(note)
        problem.solve()
        w, size = fem.Function(V), norm(ufl.grad(u))
        for first, (seconds, steps, values) in enumerate(iterates):
            w.x.array[:] = values
            if norm(ufl.grad(w - u)) <= ERROR * size:
                figures = {"seconds": seconds, "iterations": first, "steps": steps}
                return flow, figures | {"unknowns": num_dofs(V) + num_dofs(Q)}
        raise RuntimeError("The last iterate is the solution.")

    return _measured(solve, cells)


def ngsolve(cells: int, with_edges: bool) -> Figures:
    """Solve Stokes flow with NGSolve's Taylor-Hood elements of degree 3, by MINRES with BDDC."""
    import ngsolve as ng

    msh = ngsolve_mesh(*mesh_arrays("cube", cells), outlet=1.0)
    x, start = (ng.x, ng.y, ng.z), time.perf_counter()
    exact = [ng.sin(3 * x[(i + 2) % 3]) + ng.cos(3 * x[(i + 1) % 3]) for i in range(3)]
    pressure = ng.sin(3 * x[0]) * ng.cos(3 * x[1] + x[2])
    V, Q = ng.H1(msh, order=3, dirichlet="all", wb_withedges=with_edges), ng.H1(msh, order=2)
    X, (u, v), (p, q) = V * V * V * Q, V.TnT(), Q.TnT()
    a = ng.BilinearForm(VISCOSITY * ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True)
    bddc = ng.Preconditioner(a, "bddc", inverse="sparsecholesky")
    a.Assemble()
    mass = ng.BilinearForm(p * q / VISCOSITY * ng.dx, symmetric=True).Assemble()
    E, given, load = [X.Embedding(i) for i in range(4)], ng.GridFunction(X), ng.GridFunction(X)
    inverse = E[3] @ mass.mat.Inverse(inverse="sparsecholesky") @ E[3].T
    matrix = None
    for i in range(3):
        B = ng.BilinearForm(-ng.grad(u)[i] * q * ng.dx).Assemble().mat
        part = E[i] @ a.mat @ E[i].T + E[3] @ B @ E[i].T + E[i] @ B.CreateTranspose() @ E[3].T
        matrix, inverse = (
            part if matrix is None else matrix + part,
            inverse + E[i] @ bddc.mat @ E[i].T,
        )
        force = (9 * VISCOSITY * exact[i] + pressure.Diff(x[i])) * v * ng.dx
        force += (VISCOSITY * exact[i].Diff(x[0]) - (i == 0) * pressure) * v * ng.ds("outlet")
        load.components[i].vec.data = ng.LinearForm(force).Assemble().vec
        given.components[i].Set(exact[i], definedon=msh.Boundaries("all"))
    load.vec.data -= matrix * given.vec

    def energy(vector: object) -> float:
        return (
            sum(
                ng.InnerProduct(a.mat * (E[i].T * vector), (E[i].T * vector).Evaluate())
                for i in range(3)
            )
            ** 0.5
        )

    def size(change: object) -> float:
        given.vec.data += change
        return energy(given.vec)

    method = ng.krylovspace.MinResSolver
    seconds, steps, _ = first_within(matrix, inverse, load.vec, energy, ERROR, start, size, method)
    found, exact = given.components[:3], ng.CF(tuple(exact))
    divergence, difference = sum(ng.grad(w)[i] for i, w in enumerate(found)), ng.CF(found) - exact
    squares = ng.Integrate((difference**2, divergence**2, exact**2), msh, order=8)
    figures = {"seconds": seconds, "iterations": steps, "unknowns": X.ndof, "memory": peak_memory()}
    return figures | dict(
        zip(("error", "divergence"), (np.array(squares)[:2] / squares[2]) ** 0.5, strict=True)
    )
