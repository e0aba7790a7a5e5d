"""What the peers in PETSc share: hypre's options, and a stop at the first accurate iterate."""

import argparse
import time
from collections.abc import Callable

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import numpy as np

HAS_HYPRE = PETSc.Sys.hasExternalPackage("hypre")

_AMG = "pc_hypre_boomeramg_"
_SPARSE = {"pc_type": "hypre", f"{_AMG}coarsen_type": "HMIS", f"{_AMG}interp_type": "ext+i"}
_SPARSE |= {f"{_AMG}P_max": 4, f"{_AMG}no_CF": True}
_SPARSE |= {f"{_AMG}relax_type_down": "SOR/Jacobi", f"{_AMG}relax_type_up": "backward-SOR/Jacobi"}
BOOMERAMG: dict[str, dict[str, object]] = {
    "BoomerAMG": _SPARSE | {f"{_AMG}strong_threshold": 0.25},
    "aggressive BoomerAMG": _SPARSE | {f"{_AMG}strong_threshold": 0.25, f"{_AMG}agg_nl": 1},
}
"""Each has low complexity, as hypre advises in 3D. PETSc's defaults are slower."""
AMS: dict[str, dict[str, object]] = {
    f"AMS, cycle {cycle}": {"pc_hypre_ams_cycle_type": cycle} for cycle in (1, 7, 13, 14)
}


class FirstWithin:
    """A convergence test that knows the true error, whose time is not the solver's.

    Attributes:
        seconds: What it has spent on errors.
    """

    def __init__(self, excess: Callable[[np.ndarray], float], first: float = 1e-4) -> None:
        """Take what gives an iterate's error over the goal, and the fall before the first look."""
        self._excess, self._first, self._look_at, self.seconds = excess, first, 0.0, 0.0

    def __call__(self, solver: PETSc.KSP, _: int, residual: float) -> bool:
        """Return whether the present iterate will do."""
        self._look_at = self._look_at or self._first * residual
        if residual > self._look_at:
            return False
        before = time.perf_counter()
        too_large = self._excess(solver.buildSolution().array)
        # The error falls about as fast as the residual, so few looks come too late.
        self._look_at = residual * min(1, 10 / too_large)
        self.seconds += time.perf_counter() - before
        return too_large <= 1


def solve_with(solver: PETSc.KSP, options: dict, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """Solve with options under the solver's prefix, and remove them again."""
    database = PETSc.Options(solver.getOptionsPrefix())
    for key, value in options.items():
        database[key] = value
    solver.setFromOptions()
    solver.solve(b, x)
    for key in options:
        del database[key]


def hypre_flag(parser: argparse.ArgumentParser) -> None:
    """Add the flag that spares a second stack the peers which the first has timed."""
    parser.add_argument("--hypre-only", action="store_true", help="skip the peers without hypre")
