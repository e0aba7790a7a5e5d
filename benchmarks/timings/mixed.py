"""The mixed system in plain DOLFINx, solved by MUMPS LU or by a Schur fieldsplit."""

import itertools
import time
from collections.abc import Callable, Iterable

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import numpy as np
import ufl
from common.isolation import MUMPS
from dolfinx import fem
from dolfinx.fem import petsc

from timings.peers import BOOMERAMG, HAS_HYPRE, FirstWithin, solve_with

FIELDSPLIT = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "ksp_max_it": 1000,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "full",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_u_ksp_type": "preonly",
    "fieldsplit_u_pc_type": "icc",
    "fieldsplit_p_ksp_type": "preonly",
    "fieldsplit_p_pc_type": "gamg",
    "fieldsplit_p_pc_gamg_threshold": 0.02,
    "fieldsplit_p_pc_gamg_threshold_scale": 0.3,
    "fieldsplit_p_pc_gamg_aggressive_coarsening": 2,
    "fieldsplit_p_pc_gamg_coarse_eq_limit": 500,
    "fieldsplit_p_mg_levels_ksp_type": "richardson",
    "fieldsplit_p_mg_levels_ksp_max_it": 1,
    "fieldsplit_p_mg_levels_pc_type": "sor",
}
_GAMG = "fieldsplit_p_pc_gamg_"
_UPPER = {"pc_fieldsplit_schur_fact_type": "upper"}
_CAREFUL = {f"{_GAMG}threshold": 0.05, f"{_GAMG}threshold_scale": 0.5}
_CAREFUL |= {f"{_GAMG}aggressive_coarsening": 0}
TUNINGS: dict[str, dict[str, object]] = {
    "full": {},
    "upper": _UPPER,
    "full, careful": _CAREFUL,
    "full, W-cycle": {"fieldsplit_p_pc_mg_cycle_type": "w", f"{_GAMG}aggressive_coarsening": 1},
    "full, ICC(1)": {"fieldsplit_u_pc_factor_levels": 1},
    "full, SOR": {"fieldsplit_u_pc_type": "sor"},
    "full, Cholesky": {
        "fieldsplit_u_pc_type": "cholesky",
        "fieldsplit_u_pc_factor_mat_solver_type": "mumps",
    },
}
"""Changes to the fieldsplit. A careful GAMG coarsens slowly, along the strongest couplings."""
VARIANTS = ["full", "upper"]
"""Those that are tried on well-shaped meshes."""
FOR_SLIVERS = ("full, ICC(1)", "full, SOR")
"""Those that converge where ICC without fill does not."""
if HAS_HYPRE:
    for base, tuning in itertools.product(("full", "upper", *FOR_SLIVERS), BOOMERAMG):
        options = {f"fieldsplit_p_{key}": value for key, value in BOOMERAMG[tuning].items()}
        TUNINGS[f"{base}, {tuning}"] = TUNINGS[base] | options
        if base not in FOR_SLIVERS:
            VARIANTS.append(f"{base}, {tuning}")


class Mixed:
    """Compiled forms of the saddle-point system, on one rank."""

    def __init__(
        self, V: fem.FunctionSpace, a: ufl.Form, L: ufl.Form, bcs: list, storage: float = 0
    ) -> None:
        """Compile the forms. The conditions must be walls."""
        self._bcs = bcs
        Q = fem.functionspace(V.mesh, ("DG", V.ufl_element().degree - 1))
        u, v, p, q = (kind(S) for S in (V, Q) for kind in (ufl.TrialFunction, ufl.TestFunction))
        # Blocks of like size keep the solvers' absolute thresholds out of play.
        size = np.ptp(V.mesh.geometry.x) ** (V.mesh.topology.dim - 2)
        (resistance,) = a.coefficients()
        unit = fem.Constant(V.mesh, size * np.exp(-np.log(resistance.x.array).mean()))
        gradient, divergence = ufl.inner(p, ufl.div(v)) * ufl.dx, ufl.inner(ufl.div(u), q) * ufl.dx
        stored = -fem.Constant(V.mesh, storage) / unit * p * q * ufl.dx if storage else None
        self._blocks = fem.form([[unit * a, -gradient], [-divergence, stored]])
        self._load, self._source = fem.form(unit * L), fem.Function(Q)
        self._supply = fem.form(-self._source * q * ufl.dx)

    def solve(
        self,
        variant: str | None = None,
        excess: Callable[[np.ndarray], float] | None = None,
        sources: Iterable[np.ndarray | float] = (0.0,),
        **options: object,
    ) -> tuple[np.ndarray, int, float]:
        """Return the flux, the iterations and the seconds; without a variant, by LU.

        The iteration stops once the flux's ``excess`` of error is at most 1, whose time is free.
        Each further one of the ``sources`` starts from the last solution, with its preconditioner.
        """
        start, steps, free = time.perf_counter(), 0, 0.0
        A = petsc.assemble_matrix(self._blocks, bcs=self._bcs, kind="nest" if variant else "mpi")
        A.assemble()
        x, b = (PETSc.Vec().createMPI(A.getSizes()[0]) for _ in range(2))
        load = fem.assemble_vector(self._load).array
        for bc in self._bcs:
            bc.set(load)
        b.array[: load.size] = load
        solver = PETSc.KSP().create(A.comm)
        solver.setOptionsPrefix("mixed_")
        solver.setOperators(A)
        if variant:
            solver.getPC().setType("fieldsplit")
            solver.getPC().setFieldSplitIS(*zip("up", A.getNestISs()[0], strict=True))
        for source in sources:
            if np.any(source):
                self._source.x.array[:] = source
                b.array[load.size :] = fem.assemble_vector(self._supply).array
            test = FirstWithin(lambda x: excess(x[: load.size]), 1.0 if steps else 1e-4)
            if variant:
                solver.setConvergenceTest(test)
            if steps:
                solver.setInitialGuessNonzero(True)
                solver.solve(b, x)
            else:
                solve_with(
                    solver, FIELDSPLIT | TUNINGS[variant] | options if variant else MUMPS, b, x
                )
            steps, free = steps + solver.getIterationNumber(), free + test.seconds
        result = x.array[: load.size].copy(), steps, time.perf_counter() - start - free
        for each in (solver, A, x, b):
            each.destroy()
        return result
