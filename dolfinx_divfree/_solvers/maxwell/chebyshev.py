"""Chebyshev acceleration of a subspace correction, to make it accurate on any mesh.

Let ``C`` be a multigrid correction on a subspace, for a Hermitian matrix ``A``. On well-shaped
cells the nonzero eigenvalues of ``C A`` are near 1, but on poor ones the least may be small. A
fixed number of steps of Chebyshev's iteration, preconditioned by ``C``, brings them all to within
a factor of about two of 1. Unlike CG, those steps are a linear and Hermitian operator, so they may
be part of an eigenproblem's matrix.
"""

import math

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array
from dolfinx_divfree._linalg.krylov import Krylov, in_place
from dolfinx_divfree._linalg.multigrid.cycle import SubspaceCorrection
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._linalg.options import Options

_LANCZOS = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 1e-4, "ksp_max_it": 200}
"""The options of the run of CG whose Ritz values estimate the eigenvalues of ``C A``."""
_UPPER_MARGIN = 1.05
"""The factor on the greatest Ritz value. That lies below the greatest eigenvalue, and Chebyshev's
polynomial grows fast outside its interval."""
_ACCURATE_EIGENVALUE = 0.25
"""If no eigenvalue is below this, the correction is used as it is."""
_STEPS_PER_ROOT = 0.7
"""The number of steps over the square root of the condition number. Chebyshev's bound on the error
is then ``1 / cosh(1.4)``, just below a half."""


class ChebyshevCorrection:
    """A subspace correction, improved by as many steps of Chebyshev's iteration as it needs.

    Construction and :meth:`add` are collective.

    Attributes:
        entries: How many matrix entries one application reads on this rank.
    """

    def __init__(self, matrix: SymmetricMatrix, correction: SubspaceCorrection) -> None:
        """Estimate the eigenvalues of ``C A``, given ``A`` and ``C``, and choose the steps."""
        comm = matrix.layout.comm
        size = matrix.width * matrix.layout.size
        self._correction = correction
        self._krylov = Krylov(comm, Options("divfree_sharpened_"))
        operator = in_place(matrix.times)
        preconditioner = in_place(self._apply_correction)

        solver = self._krylov.solver
        solver.setComputeEigenvalues(True)
        self._krylov.use(size, operator, preconditioner, _LANCZOS)
        noise = np.random.default_rng(comm.rank).standard_normal(size).astype(SCALAR)
        # The solution for this right-hand side lies in the subspace, so CG sees no other part.
        self._krylov.run(matrix.times(self._apply_correction(matrix.times(noise))), None)
        ritz_values = solver.computeEigenvalues().real
        least = ritz_values.min(initial=1)
        greatest = _UPPER_MARGIN * ritz_values.max(initial=1)

        if least > _ACCURATE_EIGENVALUE:
            self._steps = 1
        else:
            self._steps = math.ceil(_STEPS_PER_ROOT * (greatest / least) ** 0.5)
        self.entries: float = self._steps * (correction.entries + matrix.entries)
        self._krylov.renew().setComputeEigenvalues(False)
        chebyshev = {
            "ksp_type": "chebyshev",
            "ksp_norm_type": "none",
            "ksp_max_it": self._steps,
            "ksp_chebyshev_eigenvalues": f"{least},{greatest}",
        }
        self._krylov.use(size, operator, preconditioner, chebyshev)

    def add(self, residual: Array, x: Array) -> None:
        """Add the improved correction for ``residual`` to ``x``. Both are owned values."""
        if self._steps == 1:
            self._correction.add(residual, x)
        else:
            x += self._krylov.run(residual, None)

    def _apply_correction(self, residual: Array) -> Array:
        """Return ``C residual``."""
        x = np.zeros_like(residual)
        self._correction.add(residual, x)
        return x
