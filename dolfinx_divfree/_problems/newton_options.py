"""The options of the SNES: the defaults, those that are refused, and the limits of a solve.

Only a line search along steps in the subspace keeps the constraint, and the test of convergence is
the package's own. So options that would replace either are refused, with the reason.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._linalg.tolerances import NEWTON_STEP
from dolfinx_divfree._problems.newton_convergence import Limits

_DEFAULTS = {
    "snes_rtol": 0,
    "snes_atol": 0,
    "snes_stol": NEWTON_STEP,
    "snes_max_it": 60,
    # Some line searches end the whole solve on this test, which depends on the units of F.
    "snes_linesearch_atol": 0,
}
_ONLY = {
    "snes_norm_schedule": ("always", "the error is estimated from the residual of every iterate"),
    "snes_convergence_test": ("default", "the test of convergence is the package's own"),
    "snes_grid_sequence": ("0", "there is one mesh"),
}
"""Options that have one possible value, and why."""
_OTHER_STEPS = {"snes_mf", "snes_mf_operator", "snes_fd", "snes_fd_color", "npc_snes_type"}


def configure(solver: PETSc.SNES, options: Options) -> Limits:
    """Apply a user's options to a SNES, or refuse them. Collective."""
    given = options.given()
    for key, (value, reason) in _ONLY.items():
        if str(given.get(key, value)).lower() != value:
            raise ValueError(f"The option {key} is not supported: {reason}. Leave it out.")
    with options.in_force("Setting up the SNES", _DEFAULTS, {"snes_error_if_not_converged": False}):
        solver.setFromOptions()
        must_step = PETSc.Options(options.prefix).getBool("snes_force_iteration", False)
    if solver.getType() != "newtonls" or _OTHER_STEPS & given.keys():
        raise ValueError(
            "Only Newton's steps keep to the subspace. Leave out snes_type, and the options "
            "for another Jacobian; snes_linesearch_type and J= choose how to step."
        )
    # PETSc's default would end solves that recover. A negative value means no limit.
    growth = solver.getDivergenceTolerance() if "snes_divergence_tolerance" in given else -1
    evaluations = solver.getMaxFunctionEvaluations()
    return Limits(
        growth if growth > 0 else np.inf, evaluations if evaluations > 0 else np.inf, must_step
    )
