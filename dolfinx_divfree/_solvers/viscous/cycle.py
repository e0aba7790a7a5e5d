"""The two-level preconditioner for the velocity's matrix ``A`` in the iteration for viscous flow.

One cycle for ``A x = b`` is

    x  = S b                                 (Gauss-Seidel on vertex patches, ``patches.py``)
    x += P (P^T A P)^-1 P^T (b - A x)        (continuous linear elements, ``coarse.py``)

There is no second sweep, which would double the cost of a step and save only a fifth of the steps.
So the cycle is not Hermitian, and is meant for GMRES.
"""

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, ScalarArray
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._solvers.viscous.blocks import BlockMatrix
from dolfinx_divfree._solvers.viscous.coarse import CoarseLevel
from dolfinx_divfree._solvers.viscous.condensation import Linears
from dolfinx_divfree._solvers.viscous.patches import PatchSmoother


class VelocityCycle:
    """An approximate inverse of ``A``. Construction and both methods are collective."""

    def __init__(self, matrix: BlockMatrix, linears: Linears) -> None:
        """Prepare what depends on the pattern of ``A``. Its values are read by :meth:`update`."""
        self._matrix = matrix
        self._smoother = PatchSmoother(matrix, linears.patches)
        self._coarse = CoarseLevel(matrix, linears)

    @property
    def entries(self) -> float:
        """How many matrix entries a cycle reads on this rank's fine level. It measures the cost."""
        return self._smoother.entries + self._matrix.arrays.blocks.size

    def update(self, scale: FloatArray, is_hermitian: bool, options: Options) -> None:
        """Factor the patches and set the coarse solver up, for the current values of ``A``.

        Args:
            scale: About ``diag(A)^-1/2`` on the owned unknowns, and zero on the fixed ones.
            is_hermitian: Whether ``A`` is Hermitian.
            options: The user's options. Those that begin with ``coarse_`` reach the coarse solver.
        """
        self._smoother.factor(scale, is_hermitian)
        self._coarse.update(is_hermitian, options.nested("coarse_"))

    def apply(self, b: Array) -> ScalarArray:
        """Return the result of one cycle from zero. It and ``b`` are on the owned unknowns."""
        local_x = self._smoother.sweep(self._matrix.extend(np.ascontiguousarray(b, SCALAR)))
        residual = b - self._matrix.multiply_local(local_x)
        return local_x[: b.size] + self._coarse.correction(residual)
