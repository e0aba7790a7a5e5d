"""The solver for one viscous flow: GMRES on the block of ``block.py``, in the loop of ``solve.py``.

The form may be that of Stokes, Oseen or Brinkman, with any mass term. GMRES is preconditioned on
the left by the block triangle of ``saddle.py``. A sweep along a tree then makes the divergence
exact, however early it stops. The error is an estimate, which the momentum equation's residual
confirms.
"""

from collections.abc import Mapping

from petsc4py import PETSc

from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.estimate import ErrorNorms, ErrorTest
from dolfinx_divfree._linalg.evidence import Evidence, TrueResidual
from dolfinx_divfree._linalg.krylov import GMRES
from dolfinx_divfree._linalg.options import require_own_solver
from dolfinx_divfree._solvers.interface import SolverContext
from dolfinx_divfree._solvers.round_off import contrast_of, is_noisy, require_moderate_contrast
from dolfinx_divfree._solvers.solve import Answer, EstimatedIteration, Margins
from dolfinx_divfree._solvers.viscous.block import ViscousBlock
from dolfinx_divfree._spaces.constraints.interface import Solution

_BLAMED_SKEW, _BLAMED_CONTRAST = 1e-3, 1e5
"""The convection beside the diagonal, and the contrast, from which a stall is blamed on each."""


class ViscousIteration(EstimatedIteration[ViscousBlock]):
    """Every method is collective."""

    def __init__(self, context: SolverContext) -> None:
        super().__init__(context, ViscousBlock(context))

    def update(self, keep: bool) -> None:
        """Take the form's current data."""
        require_own_solver(self._krylov.options, ("gmres", "fgmres", "lgmres"), "viscous flow")
        super().update(keep)

    def approximate(self, load: Array, error: float) -> ScalarArray:
        """Return the divergence-free flow of one run to about a relative error, unjudged."""
        block = self.block
        b = block.right_side(self._context.constraint.no_targets(), load)
        norms = ErrorNorms(block.conserve_mass, block.norms, block.sizes, 1.0)
        test = ErrorTest(norms, error, self._limits())
        x = block.conserve_mass(self._run(b, test))
        return block.data.expand(block.saddle.velocity(x))

    def _margins(self) -> Margins:
        is_hermitian = self.block.saddle.is_hermitian
        return Margins(tolerances.HERMITIAN_SAFETY if is_hermitian else tolerances.GENERAL_SAFETY)

    def _ksp_defaults(self) -> Mapping[str, object]:
        return GMRES

    def _true_residual(self, answer: Answer, b: Array) -> TrueResidual:
        return self.block.saddle.true_residual(answer.x, self.block.data)

    def _solution(self, answer: Answer, evidence: Evidence, load: Array, rtol: float) -> Solution:
        block = self.block
        saddle = block.saddle
        block.require_digits(answer.x, rtol)
        share = float(evidence.noise_shares().max())
        noisy = is_noisy(self._context.comm, share, rtol, saddle.diagonal)
        with PETSc.Log.Event("DivFreeSweep"):
            u = block.data.expand(saddle.velocity(answer.x))
        unbalanced = saddle.unbalanced_forces(answer.x, block.data)
        return Solution(u, block.pressure_forces(u, unbalanced, load), is_noisy=noisy)

    def _cause(self) -> str:
        saddle = self.block.saddle
        if saddle.skew > _BLAMED_SKEW:
            return (
                "The form's convection or rotation is too strong for the multigrid cycle on this "
                'mesh. Use method="direct", a finer mesh or a shorter time step.'
            )
        require_moderate_contrast(self._context.comm, saddle.diagonal)
        contrast = contrast_of(self._context.comm, saddle.diagonal)
        if contrast > _BLAMED_CONTRAST:
            cause = f"The form has a contrast of about {contrast:.0e} between its cells"
            return f'{cause}, which costs the iteration digits. Raise rtol, or use method="direct".'
        return 'The form is indefinite, or its cells are very flat. Use method="direct".'
