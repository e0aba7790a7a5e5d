"""The solver for a gauge that leaves conductors out, as for eddy currents.

The loop of ``solve.py`` runs on the singular but consistent system of ``ungauged.py``: by CG if the
form is Hermitian, and else by GMRES. Only its result is gauged, which changes neither the curl nor
the dofs in the conductors. So the form is not changed, and neither is the solution.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.evidence import Evidence, TrueResidual
from dolfinx_divfree._linalg.krylov import GMRES
from dolfinx_divfree._linalg.norms import euclidean_norm
from dolfinx_divfree._linalg.options import require_own_solver
from dolfinx_divfree._solvers.interface import SolverContext
from dolfinx_divfree._solvers.maxwell.ungauged import UngaugedBlock
from dolfinx_divfree._solvers.solve import Answer, EstimatedIteration, Margins
from dolfinx_divfree._spaces.constraints.interface import Solution

_MOST_STEPS = 2000
"""Stretched cells may take some hundreds."""


class ConductorIteration(EstimatedIteration[UngaugedBlock]):
    """Every method is collective."""

    def __init__(self, context: SolverContext) -> None:
        super().__init__(context, UngaugedBlock(context))
        self._last_gauged: tuple[Array, ScalarArray] | None = None

    @property
    def diagonal(self) -> FloatArray:
        """About the size of the form's diagonal on the owned dofs."""
        return self.block.diagonal

    def update(self, keep: bool) -> None:
        """Take the form's current data."""
        kinds = "gmres", "cg", "fgmres"
        require_own_solver(self._krylov.options, kinds, "a gauge with conductors")
        super().update(keep)
        self._weights = 1 / self.block.roots

    def approximate(self, load: Array, reduction: float) -> ScalarArray:
        """Return the gauged potential after a ``reduction`` of the residual, unjudged."""
        right_side = self._ksp_right_side(self.block.consistent_load(load))
        return self.block.gauged(self._krylov.reduce(right_side, reduction))

    def _solve(self, b: Array, load: Array, rtol: float, goal: float) -> Solution:
        # Where the boundary values are those of a gradient, the solution is their round-off.
        share = tolerances.RESIDUAL_ROUND_OFF / min(goal, tolerances.LOOSEST)
        energy, curl, _ = min(share, 1e-3) * self.block.boundary_norms()
        self._least_sizes = tolerances.CONDUCTOR_SLACK * [energy, curl, curl]
        return super()._solve(b, load, rtol, goal)

    def _margins(self) -> Margins:
        # A gauged guess has large dofs, whose round-off no earlier run has seen.
        return Margins(trusts_last_solve=False, is_singular=True)

    def _ksp_defaults(self) -> Mapping[str, object]:
        default = "cg" if self.block.system.is_hermitian else "gmres"
        if self._krylov.options.get("ksp_type", default) == "cg":
            return {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_max_it": _MOST_STEPS}
        # On the left, the cycle would leave curl-free round-off in the residual for good.
        return GMRES | {"ksp_pc_side": "right", "ksp_max_it": _MOST_STEPS}

    def _consistent(self, residual: Array) -> Array:
        return self.block.consistent(residual)

    def _sizes(self, x: Array) -> FloatArray:
        return np.maximum(self.block.sizes(x), self._least_sizes)

    def _true_residual(self, answer: Answer, b: Array) -> TrueResidual:
        """Return the norm of the scaled equations, once for each norm of the error."""
        norm = self._weighted_norm(answer.residual)
        unit = tolerances.RESIDUAL_SLACK * self._sizes(answer.x)[0]
        terms = euclidean_norm(self._context.comm, answer.x * self.block.roots)
        return TrueResidual(*np.outer([norm, unit, self._weighted_norm(b), terms], np.ones(3)))

    def _later_errors(self, x: Array) -> FloatArray:
        """Return the round-off of gauging. The energy norm's own would swamp that."""
        errors = self.block.norms(self._as_guess(x) - x)
        errors[0] = 0
        return errors

    def _as_guess(self, x: Array) -> Array:
        # Ungauged solutions would pass their curl-free parts on, and those would grow unseen.
        return self.block.vector(self._gauged(x))

    def _solution(self, answer: Answer, evidence: Evidence, load: Array, rtol: float) -> Solution:
        block = self.block
        u = block.boundary + self._gauged(answer.x)
        return Solution(u, cache(lambda: block.apply(u) - load))

    def _gauged(self, x: Array) -> ScalarArray:
        """Return the block's gauged dofs. Those of an answer are asked for three times."""
        if self._last_gauged is None or self._last_gauged[0] is not x:
            self._last_gauged = x, self.block.gauged(x)
        return self._last_gauged[1]

    def _cause(self) -> str:
        return (
            "The cells are very flat, a conductor moves fast, or a mass term is so far below the "
            'curl term that round-off swamps its current. Raise rtol, or use method="direct".'
        )
