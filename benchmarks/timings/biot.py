"""A step of consolidation under a footing, in SI units, with a quadratic displacement."""

import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import numpy as np
import ufl
from common.isolation import MUMPS, Figures, peak_memory
from common.unstructured import unstructured
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from helpers.grids import boundary_facets

from dolfinx_divfree import DivFreeSpace, LinearProblem
from timings.mixed import FIELDSPLIT, TUNINGS
from timings.peers import BOOMERAMG, HAS_HYPRE, FirstWithin, solve_with

ERROR = 1e-6
SIDE, SHEAR, LAME, STORAGE = 10.0, 4e7, 4e7, 2e-10
_REFERENCE = Path("output/biot.npy")
_GAMG = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 1000, "mg_levels_ksp_max_it": 1}
_SOR = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
SOLIDS: dict[str, dict[str, object]] = {
    "GAMG": _GAMG | _SOR,
    "GAMG with Chebyshev": _GAMG | {"mg_levels_ksp_max_it": 2, "mg_levels_pc_type": "pbjacobi"},
} | (BOOMERAMG if HAS_HYPRE else {})
"""The peer's cycles for the displacement."""


class Footing:
    """A cube of soil, clamped below and drained on top. The flux is that of the whole time step."""

    def __init__(self, cells: int, time_factor: float, is_scaled: bool) -> None:
        """Take ``c dt / L^2``, and whether to scale the unknowns, as a fieldsplit needs."""
        msh = unstructured("cube", cells)
        top, floor = (
            mesh.locate_entities_boundary(msh, 2, lambda x, z=z: np.isclose(x[2], z))
            for z in (1, 0)
        )
        msh.geometry.x[:] *= SIDE
        V, W = (fem.functionspace(msh, each) for each in (("RT", 1), ("Lagrange", 2, (3,))))
        self.bcs = [
            fem.dirichletbc(fem.Function(S), fem.locate_dofs_topological(S, 2, facets))
            for S, facets in ((V, np.setdiff1d(boundary_facets(msh), top)), (W, floor))
        ]
        self.V0 = DivFreeSpace(V, self.bcs[:1])
        self.spaces = V, self.V0.pressure_space, W
        (u, p, w), (v, q, y) = (
            map(ufl.TrialFunction, self.spaces),
            map(ufl.TestFunction, self.spaces),
        )
        mobility = time_factor * SIDE**2 * (STORAGE + 1 / (LAME + 2 * SHEAR))
        self.units = np.ones(3)
        if is_scaled:
            self.units = np.array([mobility, 1 / (mobility + 1 / SHEAR), 1 / SHEAR]) ** 0.5
        (u, p, w), (v, q, y) = (
            [fem.Constant(msh, unit) * each for unit, each in zip(self.units, kind, strict=True)]
            for kind in ((u, p, w), (v, q, y))
        )
        x, dx, div = ufl.SpatialCoordinate(msh), ufl.dx, ufl.div
        solid = 2 * SHEAR * ufl.inner(ufl.sym(ufl.grad(w)), ufl.grad(y)) + LAME * div(w) * div(y)
        stored = [
            -fem.Constant(msh, c) * p * q * dx for c in (STORAGE, STORAGE + 1 / (LAME + 2 * SHEAR))
        ]
        self.a = fem.form(
            [
                [ufl.inner(u, v) / fem.Constant(msh, mobility) * dx, -p * div(v) * dx, None],
                [-div(u) * q * dx, stored[0], -div(w) * q * dx],
                [None, -p * div(y) * dx, solid * dx],
            ]
        )
        self.fixed_stress = fem.form([[*self.a[0][:2]], [self.a[1][0], stored[1]]])
        load = ufl.exp(-((x[0] - SIDE / 2) ** 2 + (x[1] - SIDE / 2) ** 2) / 8) * (x[2] / SIDE) ** 40
        self.L = fem.form(-1e5 * load * y[2] * ufl.ds(degree=4))
        self._ends = np.cumsum([S.dofmap.index_map.size_local * S.dofmap.bs for S in self.spaces])

    def error(self, values: np.ndarray, exact: np.ndarray) -> float:
        """Return the largest relative error among the three fields' dofs."""
        fields = zip(
            self.units, np.split(values, self._ends), np.split(exact, self._ends), strict=False
        )
        return max(np.linalg.norm(unit * x - y) / np.linalg.norm(y) for unit, x, y in fields)


def ours(cells: int, time_factor: float, is_reference: bool = False) -> Figures:
    """Solve with this package, which stops by its own test."""
    case, start = Footing(cells, time_factor, False), time.perf_counter()
    spaces, rtol = [case.V0, *case.spaces[1:]], 1e-9 if is_reference else ERROR
    problem = LinearProblem(case.a, [None, None, case.L], spaces, bcs=case.bcs, rtol=rtol)
    found = np.concatenate([each.x.array for each in problem.solve()])
    figures = {"seconds": time.perf_counter() - start, "memory": peak_memory()}
    if is_reference:
        np.save(_REFERENCE, found)
    error = case.error(found, np.load(_REFERENCE))
    return figures | {"steps": problem.solver.getIterationNumber(), "error": error}


def mixed(cells: int, time_factor: float, solid: str, flow: str = "") -> Figures:
    """Solve by ``"MUMPS"``, or by GMRES on the fixed-stress split up to its first good iterate."""
    case, exact, start = Footing(cells, time_factor, True), np.load(_REFERENCE), time.perf_counter()
    A = petsc.assemble_matrix(case.a, bcs=case.bcs, kind="mpi" if solid == "MUMPS" else "nest")
    A.assemble()
    x, b = (PETSc.Vec().createMPI(A.getSizes()[0]) for _ in range(2))
    case.bcs[1].set(load := fem.assemble_vector(case.L).array)
    b.array[-load.size :] = load
    solver, test = PETSc.KSP().create(A.comm), FirstWithin(lambda x: case.error(x, exact) / ERROR)
    solver.setOptionsPrefix("mixed_")
    solver.setOperators(A)
    options = MUMPS | {"pc_type": "cholesky"}
    if solid != "MUMPS":
        solver.getPC().setType("python")
        solver.getPC().setPythonContext(_FixedStress(case, A, SOLIDS[solid], TUNINGS[flow]))
        solver.setConvergenceTest(test)
        options = {"ksp_type": "gmres", "ksp_gmres_restart": 200, "ksp_max_it": 600}
    solve_with(solver, options, b, x)
    figures = {"seconds": time.perf_counter() - start - test.seconds, "memory": peak_memory()}
    if solver.getConvergedReason() <= 0:
        raise RuntimeError("The peer has not converged.")
    return figures | {"steps": solver.getIterationNumber(), "error": case.error(x.array, exact)}


class _FixedStress:
    """One cycle for the solid, and then a Schur fieldsplit for the flow with an added storage."""

    def __init__(self, case: Footing, A: PETSc.Mat, solid: dict, flow: dict) -> None:
        (
            darcy := petsc.assemble_matrix(case.fixed_stress, bcs=case.bcs[:1], kind="nest")
        ).assemble()
        stiffness, self._coupling = A.getNestSubMatrix(2, 2), A.getNestSubMatrix(1, 2)
        x = case.spaces[2].tabulate_dof_coordinates()
        motions = [np.tile(axis, len(x)) for axis in np.eye(3)]
        motions = np.linalg.qr(np.transpose(motions + [np.cross(e, x).ravel() for e in np.eye(3)]))[
            0
        ]
        vectors = [PETSc.Vec().createWithArray(each.copy(), bsize=3) for each in motions.T]
        stiffness.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors))
        stiffness.setOption(PETSc.Mat.Option.SPD, True)
        self._solvers = [PETSc.KSP().create(A.comm) for _ in range(2)]
        for n, (matrix, options) in enumerate([(stiffness, solid), (darcy, FIELDSPLIT | flow)]):
            self._solvers[n].setOptionsPrefix(f"split_{n}_")
            self._solvers[n].setOperators(matrix)
            if matrix is darcy:
                (pc := self._solvers[n].getPC()).setType("fieldsplit")
                pc.setFieldSplitIS(*zip("up", darcy.getNestISs()[0], strict=True))
            for key, value in (options | {"ksp_type": "preonly", "ksp_max_it": 1}).items():
                PETSc.Options(f"split_{n}_")[key] = value
            self._solvers[n].setFromOptions()
        self._solid, self._stored = stiffness.createVecs(), self._coupling.createVecLeft()
        self._flow = [PETSc.Vec().createMPI(darcy.getSizes()[0]) for _ in range(2)]

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._flow[0].array[:], self._solid[0].array[:] = np.split(b.array_r, [self._flow[0].size])
        self._solvers[0].solve(*self._solid)
        self._coupling.mult(self._solid[1], self._stored)
        self._flow[0].array[-self._stored.size :] -= self._stored.array_r
        self._solvers[1].solve(*self._flow)
        x.array[:] = np.r_[self._flow[1].array_r, self._solid[1].array_r]
