"""Tables 1 and 2 of the paper on weights for Darcy flow: inf-sup constants.

The inf-sup constant is the root of the smallest eigenvalue of ``B A^-1 B^T x = lambda M x``. The
matrices are in the bases dual to the weights, as in the paper.
"""

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
import ufl
from common.tables import table
from dolfinx import fem, mesh
from scipy import sparse

from dolfinx_divfree import DofMapping

SIZES = (4, 6, 8, 10, 20, 30)


def inf_sup(degree: int, size: int, walls: bool) -> float:
    """Return the constant on the unit square, with or without walls at its top and bottom."""
    msh = mesh.create_unit_square(MPI.COMM_SELF, size, size)
    V, Q = fem.functionspace(msh, ("RT", degree)), fem.functionspace(msh, ("DG", degree - 1))
    fluxes, pressures = (_to_scipy(DofMapping(space, "weights").inverse) for space in (V, Q))
    if walls:
        facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(abs(x[1] - 0.5), 0.5))
        fixed = fem.locate_dofs_topological(V, 1, facets)
        fluxes = fluxes[:, np.setdiff1d(np.arange(fluxes.shape[1]), fixed)]

    def assemble(trial: ufl.core.expr.Expr, space: fem.FunctionSpace) -> sparse.csr_matrix:
        form = fem.form(ufl.inner(trial, ufl.TestFunction(space)) * ufl.dx)
        return fem.assemble_matrix(form).to_scipy().copy()

    A = fluxes.T @ assemble(ufl.TrialFunction(V), V) @ fluxes
    B = pressures.T @ assemble(ufl.div(ufl.TrialFunction(V)), Q) @ fluxes
    M = pressures.T @ assemble(ufl.TrialFunction(Q), Q) @ pressures

    # Eliminating the flux from this pencil gives the Schur complement.
    left = sparse.block_array([[-A, B.T], [B, None]], format="csr")
    right = sparse.block_diag([0 * A, M], format="csr")
    solver = SLEPc.EPS().create(MPI.COMM_SELF)
    solver.setOperators(_to_petsc(left), _to_petsc(right))
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setTarget(0.0)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.setTolerances(1e-12)
    solver.getST().setType("sinvert")
    solver.getST().getKSP().getPC().setType("lu")
    solver.getST().getKSP().getPC().setFactorSolverType("mumps")
    solver.solve()
    return float(np.sqrt(np.real(solver.getEigenvalue(0))))


def _to_scipy(matrix: PETSc.Mat) -> sparse.csr_array:
    return sparse.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.getSize())


def _to_petsc(matrix: sparse.csr_array) -> PETSc.Mat:
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=MPI.COMM_SELF)


if __name__ == "__main__":
    for title, walls in (("Pressure on all sides", False), ("Walls at top and bottom", True)):
        rows = ([k, *(f"{inf_sup(k, J, walls):.6f}" for J in SIZES)] for k in range(1, 5))
        table(title, ["degree", *(f"J = {J}" for J in SIZES)], rows)
