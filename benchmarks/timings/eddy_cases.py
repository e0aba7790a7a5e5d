"""The coil and its iron core under a conducting plate with a hole: one time step, or one frequency.

Each method is timed from compiled forms to the solution. ``check`` is the solution's energy.
"""

import tempfile
import time
from bisect import bisect_left
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import numpy as np
import ufl
from common.isolation import MUMPS, Figures, fastest, peak_memory, timed
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem import petsc
from helpers.results import integrate
from scipy import sparse

from dolfinx_divfree import CotreeGauge, LinearProblem
from timings.magnet_cases import ERROR, posed, with_ams
from timings.peers import AMS, solve_with

CONDUCTIVITY = 1e3
"""Times the frequency, or over the step. The skin depth is then about a twentieth of the box."""


@dataclass
class Plate:
    """The forms of ``curl nu curl A + factor sigma A = J``, with its two terms apart."""

    cells: int
    degree: int

    def __post_init__(self) -> None:
        """Pose the problem."""
        self.N, self.bcs, nu, J = posed(self.cells, self.degree)
        msh, self._nu, self._sigma = self.N.mesh, nu, nu.copy()
        x = mesh.compute_midpoints(msh, 3, np.arange(nu.x.array.size, dtype=np.int32)) - 0.5
        conducts = (abs(np.hypot(x[:, 0], x[:, 1]) - 0.3) < 0.12) & (abs(x[:, 2] - 0.29) < 0.06)
        self._sigma.x.array[nu.function_space.dofmap.list[:, 0]] = CONDUCTIVITY * conducts
        self.air, self.L = (
            np.flatnonzero(~conducts),
            ufl.inner(J, ufl.TestFunction(self.N)) * ufl.dx,
        )
        tags = mesh.meshtags(msh, 3, np.flatnonzero(conducts).astype(np.int32), 1)
        self._in_plate = ufl.dx(msh, subdomain_data=tags)(1)
        self.A = fem.Function(self.N)

    def form(self, mass: complex, regularisation: float = 0.0) -> ufl.Form:
        """Return the bilinear form with a factor on its mass, which has been compiled."""
        factor = fem.Constant(self.N.mesh, default_scalar_type(mass))
        u, v = ufl.TrialFunction(self.N), ufl.TestFunction(self.N)
        a = self._nu * ufl.inner(ufl.curl(u), ufl.curl(v)) * ufl.dx
        a += factor * self._sigma * ufl.inner(u, v) * self._in_plate
        if regularisation:
            a += regularisation * ufl.inner(u, v) * ufl.dx
        fem.form([a, self.L])
        return a

    def laplacian(self) -> fem.Form:
        """Return the form of the gradients' energy."""
        W = fem.functionspace(self.N.mesh, ("Lagrange", self.degree))
        p, q = ufl.TrialFunction(W), ufl.TestFunction(W)
        return fem.form(self._sigma * ufl.inner(ufl.grad(p), ufl.grad(q)) * self._in_plate)

    def energy(self, values: np.ndarray) -> float:
        """Return that of some dofs, or of several such parts."""
        A, total = fem.Function(self.N), 0.0
        density = self._nu * ufl.inner(ufl.curl(A), ufl.curl(A)) + self._sigma * ufl.inner(A, A)
        for part in values.reshape(-1, A.x.array.size):
            A.x.array[:] = part
            total += integrate(density * ufl.dx)
        return total

    def figures(self, values: np.ndarray) -> Figures:
        """Return what every method reports."""
        return {"cells": self._nu.x.array.size, "check": self.energy(values)}


def ours(cells: int, degree: int, is_harmonic: bool, method: str) -> Figures:
    """Solve with the gauge on the air. The error is that against a far tighter solve."""
    plate = Plate(cells, degree)
    a = plate.form(1j if is_harmonic else 1)

    def solve(rtol: float = ERROR) -> int:
        gauge = CotreeGauge(plate.N, plate.bcs, cells=plate.air)
        problem = LinearProblem(a, plate.L, gauge, u=plate.A, method=method, rtol=rtol)
        problem.solve()
        return problem.solver.getIterationNumber()

    figures = fastest(lambda: dict(zip(("iterations", "seconds"), timed(solve), strict=True)))
    figures |= plate.figures(found := plate.A.x.array.copy())
    if method == "iterative":
        solve(1e-3 * ERROR)
        figures["error"] = (plate.energy(found - plate.A.x.array) / figures["check"]) ** 0.5
    return figures


def by_mumps(cells: int, degree: int, is_harmonic: bool) -> Figures:
    """Factor the symmetric matrix, with a tiny mass in the air in place of a gauge."""
    plate = Plate(cells, degree)
    a, options = plate.form(1j if is_harmonic else 1, 1e-9), MUMPS | {"pc_type": "cholesky"}
    options |= {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 0}
    keywords = {"bcs": plate.bcs, "u": plate.A, "petsc_options": options}
    seconds = timed(
        lambda: petsc.LinearProblem(a, plate.L, petsc_options_prefix="eddy_", **keywords).solve()
    )[1]
    return {"seconds": seconds, "memory": peak_memory()} | plate.figures(plate.A.x.array)


class _OnBothParts:
    """Applies a real preconditioner to the real and to the imaginary part of a vector."""

    def __init__(self, solver: PETSc.KSP) -> None:
        self._solver, self._vectors = solver, solver.getOperators()[0].createVecs()

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        for given, found in zip(b.array_r.reshape(2, -1), x.array.reshape(2, -1), strict=True):
            self._vectors[0].array[:] = given
            self._solver.getPC().apply(*self._vectors)
            found[:] = self._vectors[1].array_r


def by_ams(cells: int, degree: int, is_harmonic: bool, variant: str) -> Figures:
    """Solve the singular system far past the error, and time it up to the first iterate within it.

    A step takes CG. At a frequency, GMRES runs on both parts of ``(1 - i) (K + i M)``. That factor
    makes the spectrum symmetric, so that real arithmetic costs no further steps.
    """
    plate, times = Plate(cells, degree), []
    forms = [plate.form(sign) for sign in (1, -1)[: 1 + is_harmonic]]
    laplacian = plate.laplacian()
    start, options = time.perf_counter(), {"ksp_type": "cg", "ksp_norm_type": "natural"}
    matrices = [petsc.assemble_matrix(fem.form(a), plate.bcs) for a in forms]
    for each in matrices:
        each.assemble()
    petsc.set_bc(b := petsc.assemble_vector(fem.form(plate.L)), plate.bcs)
    solver = with_ams(matrices[0], plate.N)
    # AMS's own product of the gradients would be round-off in the air, and blow up.
    rows = fem.assemble_matrix(laplacian).to_scipy()
    rows = rows + sparse.diags_array(np.where(rows.diagonal(), 1e-8 * rows.diagonal(), 1e30))
    gradients = PETSc.Mat().createAIJ(rows.shape, csr=(rows.indptr, rows.indices, rows.data))
    solver.getPC().setHYPRESetBetaPoissonMatrix(gradients)
    if is_harmonic:
        solve_with(inner := solver, AMS[variant] | {"ksp_type": "preonly"}, 0 * b, b.duplicate())
        solver, (plus, minus) = PETSc.KSP().create(b.comm), matrices
        solver.setOptionsPrefix("outer_")
        solver.setOperators(PETSc.Mat().createNest([[plus, minus], [-minus, plus]]))
        solver.getPC().setType("python")
        solver.getPC().setPythonContext(_OnBothParts(inner))
        b = PETSc.Vec().createWithArray(np.r_[b.array, -b.array])
        options = {"ksp_type": "gmres", "ksp_gmres_restart": 200, "ksp_pc_side": "right"}
    with tempfile.TemporaryDirectory() as folder:

        def save(solver: PETSc.KSP, *_: object) -> None:
            nonlocal start
            times.append(time.perf_counter() - start)
            np.save(f"{folder}/{len(times) - 1}.npy", solver.buildSolution(work).array)
            start = time.perf_counter() - times[-1]

        x, work = b.duplicate(), b.duplicate()
        solver.setMonitor(save)
        solve_with(
            solver,
            options | {"ksp_rtol": 1e-9, "ksp_max_it": 300} | ({} if is_harmonic else AMS[variant]),
            b,
            x,
        )
        figures = {"memory": peak_memory()} | plate.figures(x.array)

        def error(index: int) -> float:
            return (
                plate.energy(np.load(f"{folder}/{index}.npy") - x.array) / figures["check"]
            ) ** 0.5

        first = bisect_left(range(len(times)), True, key=lambda index: error(index) <= ERROR)
        if first > len(times) - 3:
            raise RuntimeError(f"The peer has stopped too soon to tell its error, at step {first}.")
        return figures | {"seconds": times[first], "iterations": first, "error": error(first)}
