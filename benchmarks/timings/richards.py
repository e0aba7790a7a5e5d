"""Tracy's infiltration in the unstructured cube, by this package and by DOLFINx's own Newton."""

import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import numpy as np
import ufl
from common.isolation import Figures, peak_memory
from common.unstructured import unstructured
from dolfinx import fem
from dolfinx.fem import petsc

from dolfinx_divfree import DivFreeSpace, NonlinearProblem
from timings.mixed import FIELDSPLIT, TUNINGS

ERROR, STEPS = 1e-6, 3
SIDE, ALPHA, START, STEP = 15.24, 0.328, 3e4, 5e3
CAPACITY = ALPHA * 0.3 / 1e-5
_REFERENCE = Path("output/richards.npy")


def head(x: np.ndarray, t: float) -> np.ndarray:
    """Return Tracy's series."""
    dry, b = np.exp(-ALPHA * SIDE), np.sqrt(ALPHA**2 / 4 + 2 * (np.pi / SIDE) ** 2)
    profile = np.sinh(b * x[2]) / np.sinh(b * SIDE)
    for k in range(1, 20):
        wave = k * np.pi / SIDE
        rate = (b**2 + wave**2) / CAPACITY
        profile += (
            2 / SIDE / CAPACITY * (-1) ** k * wave / rate * np.sin(wave * x[2]) * np.exp(-rate * t)
        )
    shape = np.sin(np.pi * x[:2] / SIDE).prod(axis=0) * np.exp(ALPHA * (SIDE - x[2]) / 2)
    return np.log(dry + (1 - dry) * shape * profile) / ALPHA


class Soil:
    """The compiled mixed forms. The flux is in units of the saturated conductivity."""

    def __init__(self, cells: int, degree: int) -> None:
        """Start from the series, when the front is a third of the way down."""
        msh = unstructured("cube", cells)
        msh.geometry.x[:] *= SIDE
        V = fem.functionspace(msh, ("RT", degree))
        self.V0 = DivFreeSpace(V)
        Q = self.Q = self.V0.pressure_space
        (u, h, old), (v, q) = map(fem.Function, (V, Q, Q)), map(ufl.TestFunction, (V, Q))
        x, dry, dx = ufl.SpatialCoordinate(msh), np.exp(-ALPHA * SIDE), ufl.dx(degree=2 * degree)
        shape = ufl.sin(np.pi * x[0] / SIDE) * ufl.sin(np.pi * x[1] / SIDE)
        given = ufl.ln(dry + (1 - dry) * ufl.conditional(x[2] > 0.9999 * SIDE, shape, 0)) / ALPHA
        momentum = (ufl.exp(-ALPHA * h) * ufl.inner(u, v) - h * ufl.div(v) + v[2]) * dx
        momentum += given * ufl.inner(v, ufl.FacetNormal(msh)) * ufl.ds(degree=2 * degree)
        stored = CAPACITY / ALPHA / STEP * (ufl.exp(ALPHA * h) - ufl.exp(ALPHA * old))
        F = [momentum, -(stored + ufl.div(u)) * q * dx]
        self.F, self.J = fem.form(F), fem.form([[ufl.derivative(f, w) for w in (u, h)] for f in F])
        self.unknowns, self._old = [u, h], old
        h.interpolate(lambda x: head(x, START))

    def march(self, solve: object) -> np.ndarray:
        """Take the steps, and return the dofs after each."""
        found = []
        for _ in range(STEPS):
            self._old.x.array[:] = self.unknowns[1].x.array
            solve()
            found.append(np.concatenate([each.x.array for each in self.unknowns]))
        return np.array(found)

    def error(self, values: np.ndarray, exact: np.ndarray) -> float:
        """Return the larger of the relative errors in the flux's dofs and in the head's."""
        parts = (
            np.split(each, [self.unknowns[0].x.array.size]) for each in (values - exact, exact)
        )
        return max(np.linalg.norm(e) / np.linalg.norm(x) for e, x in zip(*parts, strict=True))


def ours(cells: int, degree: int, is_reference: bool = False) -> Figures:
    """Take the steps with this package, which stops by its own test."""
    soil, counts, start = Soil(cells, degree), [], time.perf_counter()
    options = {} if is_reference else {"snes_stol": ERROR}
    problem = NonlinearProblem(
        soil.F, soil.unknowns, [soil.V0, soil.Q], J=soil.J, petsc_options=options
    )
    found = soil.march(
        lambda: (problem.solve(), counts.append(problem.solver.getIterationNumber()))
    )
    figures = {
        "seconds": time.perf_counter() - start,
        "memory": peak_memory(),
        "steps": sum(counts),
    }
    if is_reference:
        np.save(_REFERENCE, found)
    return figures | {"error": soil.error(found[-1], np.load(_REFERENCE)[-1])}


def fieldsplit(cells: int, degree: int, variant: str, forcing: float) -> Figures:
    """Take them with DOLFINx, each up to its first iterate that is accurate enough."""
    soil, exact, counts, free = Soil(cells, degree), list(np.load(_REFERENCE)), [], [0.0]
    start, keywords = time.perf_counter(), {"kind": "nest", "petsc_options_prefix": "mixed_"}
    problem = petsc.NonlinearProblem(soil.F, soil.unknowns, J=soil.J, **keywords)
    (pc := problem.solver.getKSP().getPC()).setType("fieldsplit")
    pc.setFieldSplitIS(*zip("up", problem.A.getNestISs()[0], strict=True))
    # A line search would shorten the first steps for no gain, and double their number.
    options = {"ksp_rtol": forcing, "snes_linesearch_type": "basic"}
    options["snes_error_if_not_converged"] = True
    for key, value in (FIELDSPLIT | TUNINGS[variant] | options).items():
        PETSc.Options("mixed_")[key] = value
    problem.solver.setFromOptions()

    def test(solver: PETSc.SNES, step: int, _: object) -> int:
        before = time.perf_counter()
        values = np.concatenate([each.array_r for each in solver.getSolution().getNestSubVecs()])
        is_close = soil.error(values, exact[len(counts)]) <= ERROR
        free[0] += time.perf_counter() - before
        return PETSc.SNES.ConvergedReason.CONVERGED_SNORM_RELATIVE * is_close

    problem.solver.setConvergenceTest(test)
    found = soil.march(
        lambda: (problem.solve(), counts.append(problem.solver.getIterationNumber()))
    )
    figures = {"seconds": time.perf_counter() - start - free[0], "memory": peak_memory()}
    return figures | {"steps": sum(counts), "error": soil.error(found[-1], exact[-1])}
