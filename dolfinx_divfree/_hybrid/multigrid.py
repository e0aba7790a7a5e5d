"""The preconditioner of the hybrid system."""

from petsc4py import PETSc

from dolfinx_divfree._algebra.krylov import require_iterations
from dolfinx_divfree._algebra.options import FACTORISATIONS, Options
from dolfinx_divfree._graphs.entries import Entries
from dolfinx_divfree._graphs.exchange import Layout
from dolfinx_divfree._hooks.elements import IS_COMPLEX
from dolfinx_divfree._hooks.matrices import matrix_from_entries
from dolfinx_divfree._hybrid.coarse import linear_pressures
from dolfinx_divfree._hybrid.system import HybridSystem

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


def set_up(solver: PETSc.KSP, system: HybridSystem, options: Options) -> None:
    """Make a KSP into CG with a multigrid cycle, unless options say otherwise. Collective.

    The levels are the facets' modes, their means, linear pressures at the vertices, and GAMG's.
    """
    # Few of PETSc's preconditioners take a block matrix.
    chosen = any(key.endswith("pc_type") for key in options.given())
    solver.setOperators(system.matrix.convert("aij", PETSc.Mat()) if chosen else system.matrix)
    cycle, prefix = solver.getPC(), ""
    defaults: dict[str, object] = {}
    facets_of_a_cell = system.multipliers.of_cells.shape[1]
    if levels := _coarse_levels(system):
        cycle.setType("mg")
        cycle.setMGLevels(len(levels) + 1)
        for level, (interpolation, matrix) in enumerate(reversed(levels)):
            cycle.setMGInterpolation(level + 1, interpolation)
            cycle.getMGSmoother(level).setOperators(matrix)
        # Block Jacobi has no eigenvalue above the number of facets of a cell. So this smoother
        # needs no estimate, and is definite on any mesh and partition.
        bounds = 0.15 * facets_of_a_cell, 0.86 * facets_of_a_cell
        prefix = "mg_coarse_"
        defaults["mg_levels_ksp_type"], defaults["mg_levels_pc_type"] = "chebyshev", "pbjacobi"
        defaults["mg_levels_ksp_chebyshev_eigenvalues"] = ",".join(map(str, bounds))
    defaults |= {prefix + key: value for key, value in _GAMG.items()}
    if options.get("pc_type") in FACTORISATIONS:
        defaults = {"pc_factor_mat_solver_type": "mumps"}
    defaults["ksp_type"] = "cg"
    if options.get("ksp_type", "cg") == "cg":
        defaults["ksp_norm_type"] = "natural"
    # MUMPS has no Hermitian Cholesky.
    forced = {"pc_type": "lu"} if IS_COMPLEX and options.get("pc_type") == "cholesky" else {}
    with options.in_force("Setting up the solver", defaults, forced):
        solver.setFromOptions()
        solver.setUp()
        solver.getPC().setUpOnBlocks()
    require_iterations(solver)


def _coarse_levels(system: HybridSystem) -> list[tuple[PETSc.Mat, PETSc.Mat]]:
    """Return the interpolation and the matrix of each level above GAMG's, finest first."""
    blocks, width, levels = system.multipliers.layout, system.matrix.getBlockSize(), []
    if width > 1:
        rows = Layout(blocks.comm, width * blocks.offsets)
        constants = Entries.of(width * blocks.owned, blocks.owned, 1.0)
        levels.append((matrix_from_entries(rows, blocks, constants), system.lowest))
    if system.dofs.complex.mesh.ufl_cell().is_simplex:
        interpolation = linear_pressures(system)
        if interpolation.getSize()[1]:
            matrix = system.lowest.ptap(interpolation)
            # A region of a cell or two may have more unknowns than its facets can tell apart.
            matrix.setDiagonal((1 + 1e-12) * matrix.getDiagonal())
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            levels.append((interpolation, matrix))
    return levels
