"""The KSP for the facet pressures of Darcy flow: CG, with the package's multigrid or with PETSc's.

The package's own cycles are the default. Any option for a preconditioner hands the assembled matrix
to PETSc instead. That gets two levels by default: Chebyshev smoothing on the facets, and GAMG on a
coarse space of vertex pressures or of facet means.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import IS_COMPLEX
from dolfinx_divfree._linalg.krylov import Krylov, require_iterations
from dolfinx_divfree._linalg.matrices import matrix_from_entries, matrix_from_rows
from dolfinx_divfree._linalg.options import FACTORISATIONS, Options
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._linalg.stopping import Budget
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._solvers.darcy.preconditioner import CoarseLevels, FacetMultigrid
from dolfinx_divfree._solvers.darcy.system import HybridSystem
from dolfinx_divfree._solvers.darcy.vertex_space import vertex_pressures

_GAMG: dict[str, object] = {
    "pc_type": "gamg",
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_chebyshev_esteig": "0,0.15,0,1.1",
    "mg_levels_pc_type": "jacobi",
    "pc_gamg_graph_symmetrize": False,
    # The threshold keeps aggregates from crossing a jump in the coefficient. It falls from level to
    # level, or the coarse matrices would fill in.
    "pc_gamg_threshold": 0.02,
    "pc_gamg_threshold_scale": 0.3,
    "pc_gamg_aggressive_coarsening": 2,
    "pc_gamg_coarse_eq_limit": 500,
    "mg_coarse_sub_pc_factor_zeropivot": 1e-50,
}


def set_up(
    krylov: Krylov, budget: Budget, system: HybridSystem, coarse: CoarseLevels
) -> FacetMultigrid | None:
    """Make the KSP into CG with a cycle, and return that unless it is PETSc's. Collective."""
    options = krylov.options
    cycle = None
    defaults: dict[str, object] = {"ksp_type": "cg"}
    if options.get("ksp_type", "cg") == "cg":
        defaults["ksp_norm_type"] = "natural"
    named = any(key.startswith(("pc_", "mg_")) for key in options.given())
    if named or options.names_factorisation():
        # MUMPS has no Hermitian Cholesky.
        forced = {"pc_type": "lu"} if IS_COMPLEX and options.get("pc_type") == "cholesky" else {}
        krylov.configure(defaults | _use_petsc(krylov.solver, system, options), forced)
    else:
        cycle = FacetMultigrid(system, budget, coarse)
        size = system.matrix.width * system.matrix.layout.size
        krylov.use(size, system.multiply, cycle.apply, defaults)
    require_iterations(krylov.solver)
    return cycle


def _use_petsc(solver: PETSc.KSP, system: HybridSystem, options: Options) -> dict[str, object]:
    """Hand PETSc the matrix, with one level above GAMG's if there is one; return the defaults."""
    blocks = system.matrix.layout
    width = system.matrix.width
    rows = Layout(blocks.comm, width * blocks.offsets)
    matrix = matrix_from_rows(rows, rows, system.matrix.owned_rows())
    matrix.setBlockSize(width)
    matrix.setOption(PETSc.Mat.Option.HERMITIAN if IS_COMPLEX else PETSc.Mat.Option.SPD, True)
    solver.setOperators(matrix)
    if options.get("pc_type") in FACTORISATIONS:
        return {"pc_factor_mat_solver_type": "mumps"}
    if options.get("pc_type", "mg") != "mg":
        return _GAMG

    interpolation = None
    if system.dofs.complex.mesh.ufl_cell().is_simplex:
        linear = vertex_pressures(system)
        if linear.coarse.layout.total:
            interpolation = matrix_from_rows(rows, linear.coarse.layout, linear.owned_rows())
    if interpolation is None and width > 1:
        means = Entries.of(width * blocks.owned, blocks.owned, np.ones(1))
        interpolation = matrix_from_entries(rows, blocks, means)
    if interpolation is None:
        return _GAMG
    coarse = matrix.ptap(interpolation)
    # A region of a cell or two may have more unknowns than its facets can tell apart.
    coarse.setDiagonal((1 + 1e-12) * coarse.getDiagonal())
    coarse.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    cycle = solver.getPC()
    cycle.setType("mg")
    cycle.setMGLevels(2)
    cycle.setMGInterpolation(1, interpolation)
    cycle.getMGSmoother(0).setOperators(coarse)
    # Block Jacobi has no eigenvalue above the number of facets of a cell. So this smoother needs no
    # estimate, and is definite on any mesh and partition.
    sides = system.shares.shape[1]
    smoother: dict[str, object] = {"mg_levels_ksp_type": "chebyshev"}
    if options.get("mg_levels_pc_type", "pbjacobi") == "pbjacobi":
        smoother["mg_levels_pc_type"] = "pbjacobi"
        smoother["mg_levels_ksp_chebyshev_eigenvalues"] = f"{0.15 * sides},{0.86 * sides}"
    return smoother | {f"mg_coarse_{key}": value for key, value in _GAMG.items()}
