"""A user's own KSP on ``V0.reduce(A)``, with our preconditioner, against MUMPS on that matrix."""

import argparse

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

from common.isolation import Figures, fastest, isolated, timed
from common.tables import machine, table
from dolfinx import fem
from dolfinx.fem import petsc

from dolfinx_divfree import DivFreeSpace, Preconditioner
from timings.cases import Case
from timings.measure import Darcy

RTOL = 1e-8
FACTORS = {
    "Cholesky": {},
    "Cholesky in blocks": {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 0},
}
"""MUMPS's variants. The second drops nothing either, and is faster on large matrices."""


def solve(cells: int, degree: int, variant: str) -> Figures:
    """Time the set-up and the solve of one KSP. The reduced system is there already."""
    case = Darcy(Case("cube", cells, degree))
    V0 = DivFreeSpace(case.V, case.bcs)
    a = fem.form(case.a)
    whole = petsc.assemble_matrix(a)
    whole.assemble()
    A, b = V0.reduce(whole), V0.reduce(petsc.assemble_vector(fem.form(case.L)))
    A.setOption(PETSc.Mat.Option.SPD, True)

    def run() -> Figures:
        solver = PETSc.KSP().create(A.comm)
        solver.setOperators(A)
        pc, c = solver.getPC(), A.createVecRight()
        if variant in FACTORS:
            solver.setType("preonly")
            pc.setType("cholesky")
            pc.setFactorSolverType("mumps")
            for key, value in FACTORS[variant].items():
                PETSc.Options()[key] = value
        else:
            solver.setType("fgmres")
            solver.setTolerances(rtol=RTOL)
            pc.setType("python")

        def work() -> None:
            if variant not in FACTORS:
                pc.setPythonContext(Preconditioner(a, V0))
            solver.solve(b, c)

        _, seconds = timed(work)
        residual = (b - A @ c).norm() / b.norm()
        steps = solver.getIterationNumber()
        solver.destroy()
        return {"seconds": seconds, "steps": steps, "residual": residual, "size": V0.dim}

    return fastest(run)


def row(cells: int, degree: int) -> list[str]:
    """Return one mesh's figures, with the faster of MUMPS's variants."""
    ours, *peers = (
        isolated("timings.reduced.solve", cells, degree, each) for each in ("ours", *FACTORS)
    )
    mumps = min(filter(None, peers), key=lambda each: each["seconds"])
    if max(ours["residual"], mumps["residual"]) > RTOL:
        raise RuntimeError(f"A method has missed the residual: {ours}, {mumps}")
    times = [f"{each['seconds']:.2f} s, {each['memory']:.1f} GB" for each in (ours, mumps)]
    ratio = f"{mumps['seconds'] / ours['seconds']:.1f}"
    return [f"{cells:,}", f"{ours['size']:,}", str(ours["steps"]), *times, ratio]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", nargs="+", type=int, default=[15_000, 50_000])
    parser.add_argument("--degree", type=int, default=2)
    args = parser.parse_args()
    header = ["cells", "unknowns", "outer steps", "FGMRES with ours", "MUMPS", "speed-up"]
    table(f"One core of: {machine()}", header, (row(cells, args.degree) for cells in args.cells))
