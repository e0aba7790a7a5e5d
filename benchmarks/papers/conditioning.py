"""Entries per column, and the condition of the reduced mass matrix, for each basis."""

from mpi4py import MPI  # noqa: F401
from slepc4py import SLEPc

import numpy as np
import ufl
from common.tables import table
from common.unstructured import unstructured
from dolfinx import fem
from dolfinx.fem import petsc

from dolfinx_divfree import DivFreeSpace

BASES = {
    "local": {},
    "curl, moments": {"basis": "curl"},
    "curl, weights": {"basis": "curl", "dofs": "weights"},
    "tree, moments": {"basis": "tree"},
    "tree, weights": {"basis": "tree", "dofs": "weights"},
}


def describe(V: fem.FunctionSpace, options: dict[str, str]) -> str:
    """Return the entries per column, and the condition number once the diagonal is scaled to 1."""
    try:
        V0 = DivFreeSpace(V, **options)
    except ValueError:
        return "refused"
    mass = petsc.assemble_matrix(
        fem.form(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)
    )
    mass.assemble()
    reduced = V0.reduce(mass)
    scale = reduced.getDiagonal()
    scale.array[:] = scale.array**-0.5
    reduced.diagonalScale(scale, scale)

    ends = []
    for smallest in (False, True):
        solver = SLEPc.EPS().create(reduced.comm)
        solver.setOperators(reduced)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
        solver.setTolerances(1e-3)
        if smallest:
            solver.setTarget(0.0)
            solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
            solver.getST().setType("sinvert")
            solver.getST().getKSP().getPC().setType("cholesky")
            solver.getST().getKSP().getPC().setFactorSolverType("mumps")
        solver.solve()
        ends.append(np.real(solver.getEigenvalue(0)))
        solver.destroy()
    return f"{V0.matrix.getInfo()['nz_used'] / V0.dim:.0f} / {ends[0] / ends[1]:.0e}"


def row(cells: int, degree: int) -> list[object]:
    """Return one line of the table, for the unit cube with no fixed flux."""
    V = fem.functionspace(unstructured("cube", cells), ("RT", degree))
    count = V.mesh.topology.index_map(3).size_global
    return [degree, f"{count:,}", *(describe(V, options) for options in BASES.values())]


if __name__ == "__main__":
    cases = [(cells, 1) for cells in (400, 3200, 25_600)] + [
        (cells, 2) for cells in (400, 3200, 25_600)
    ]
    cases += [(400, degree) for degree in range(3, 7)]
    rows = (row(*case) for case in cases)
    table("Entries per column / condition number", ["degree", "cells", *BASES], rows)
