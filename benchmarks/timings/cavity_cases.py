"""The six lowest modes of a cubic cavity with a dielectric post, whose values are ``check``."""

from collections.abc import Callable

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
import ufl
from common.isolation import Figures, peak_memory, timed
from dolfinx import fem
from dolfinx.fem import petsc

from dolfinx_divfree import CotreeGauge, EigenProblem
from timings.magnet_cases import posed, with_ams
from timings.peers import AMS, BOOMERAMG, solve_with

COUNT, PERMITTIVITY = 6, 4.0
SHIFT = 25.0
"""Amid the six, so that the zeros are further from it than any of them."""


def _measured(solve: Callable[..., np.ndarray], cells: int, degree: int) -> Figures:
    """Run on a small mesh, which compiles all, and then time the real one."""
    for size in (3000, cells):
        N, bcs, nu, _ = posed(size, degree)
        nu.x.array[:] = np.where(nu.x.array < 1, PERMITTIVITY, 1)
        u, v = ufl.TrialFunction(N), ufl.TestFunction(N)
        forms = ufl.inner(ufl.curl(u), ufl.curl(v)) * ufl.dx, nu * ufl.inner(u, v) * ufl.dx
        values, seconds = timed(lambda N=N, bcs=bcs, forms=forms: solve(N, bcs, *forms))
    return {
        "cells": nu.x.array.size,
        "seconds": seconds,
        "memory": peak_memory(),
        "check": list(values),
    }


def ours(cells: int, degree: int, method: str) -> Figures:
    """Solve by one of the package's methods."""

    def solve(N: fem.FunctionSpace, bcs: list, a: ufl.Form, m: ufl.Form) -> np.ndarray:
        return EigenProblem(a, m, CotreeGauge(N, bcs), method=method).solve(COUNT).values

    return _measured(solve, cells, degree)


def _matrices(bcs: list, a: ufl.Form, m: ufl.Form) -> list[PETSc.Mat]:
    """Return the two matrices. The fixed dofs get an eigenvalue that is out of the way."""
    matrices = [petsc.assemble_matrix(fem.form(f), bcs, diag=d) for f, d in ((a, 1), (m, 1e-4))]
    for each in matrices:
        each.assemble()
    return matrices


def _lowest(solver: SLEPc.EPS, options: dict[str, object]) -> np.ndarray:
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setOptionsPrefix("cavity_")
    for key, value in (options | {"eps_nev": COUNT}).items():
        PETSc.Options("cavity_")[key] = value
    solver.setFromOptions()
    solver.solve()
    return np.sort([solver.getEigenvalue(n).real for n in range(COUNT)])


def by_mumps(cells: int, degree: int) -> Figures:
    """Shift and invert in SLEPc, with the settings of MUMPS that we have."""

    def solve(N: fem.FunctionSpace, bcs: list, a: ufl.Form, m: ufl.Form) -> np.ndarray:
        (solver := SLEPc.EPS().create()).setOperators(*_matrices(bcs, a, m))
        options = {"st_type": "sinvert", "eps_target": SHIFT, "eps_tol": 1e-6}
        options |= {"st_pc_type": "cholesky", "st_pc_factor_mat_solver_type": "mumps"}
        options |= {
            "st_mat_mumps_icntl_14": 60,
            "st_mat_mumps_icntl_35": 2,
            "st_mat_mumps_cntl_7": 0,
        }
        return _lowest(solver, options)

    return _measured(solve, cells, degree)


class _Projected:
    """A cycle of AMS for ``K + SHIFT M``, and then a projection that takes out the gradients."""

    def __init__(
        self, N: fem.FunctionSpace, bcs: list, K: PETSc.Mat, M: PETSc.Mat, variant: str
    ) -> None:
        self._ams, self._M, b = with_ams(K + SHIFT * M, N), M, K.createVecLeft()
        solve_with(self._ams, AMS[variant] | {"ksp_type": "preonly"}, b, b.duplicate())
        (
            whole := petsc.discrete_gradient(
                fem.functionspace(N.mesh, ("Lagrange", N.ufl_element().degree)), N
            )
        ).assemble()
        b.array[bcs[0].dof_indices()[0]] = np.random.default_rng(0).random(
            bcs[0].dof_indices()[0].size
        )
        whole.multTranspose(b, touched := whole.createVecRight())
        inside = PETSc.IS().createGeneral(
            np.flatnonzero(abs(touched.array) < 1e-12).astype(PETSc.IntType)
        )
        self._G, self._poisson = (
            whole.createSubMatrix(whole.getOwnershipIS()[0], inside),
            PETSc.KSP().create(),
        )
        self._poisson.setOptionsPrefix("poisson_")
        self._poisson.setOperators(M.ptap(self._G))
        self._load, self._potential = self._G.createVecRight(), self._G.createVecRight()
        options = BOOMERAMG["BoomerAMG"] | {"ksp_type": "cg", "ksp_rtol": 1e-8}
        solve_with(self._poisson, options, self._load, self._potential)

    def project(self, x: PETSc.Vec) -> PETSc.Vec:
        self._G.multTranspose(-(self._M @ x), self._load)
        self._poisson.solve(self._load, self._potential)
        self._G.multAdd(self._potential, x, x)
        return x

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._ams.getPC().apply(b, x)
        self.project(x)


def by_ams(cells: int, degree: int, variant: str) -> Figures:
    """Take SLEPc's LOBPCG, from a start without gradients, to the same error in the values."""

    def solve(N: fem.FunctionSpace, bcs: list, a: ufl.Form, m: ufl.Form) -> np.ndarray:
        K, M = _matrices(bcs, a, m)
        context, start = (
            _Projected(N, bcs, K, M, variant),
            [K.createVecRight() for _ in range(COUNT + 2)],
        )
        for seed, x in enumerate(start):
            (noise := x.duplicate()).array[:] = np.random.default_rng(seed).normal(size=x.size)
            context.apply(None, M @ noise, x)
        (solver := SLEPc.EPS().create()).setOperators(K, M)
        solver.setInitialSpace(start)
        (pc := solver.getST().getKSP().getPC()).setType("python")
        pc.setPythonContext(context)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        options = {"eps_type": "lobpcg", "eps_lobpcg_blocksize": len(start)}
        return _lowest(
            solver, options | {"eps_lobpcg_restart": 1, "eps_tol": 1e-6, "st_ksp_type": "preonly"}
        )

    return _measured(solve, cells, degree)
