"""The velocity's multigrid cycle: a sweep, and then a coarse correction.

A second sweep would double the cost of a step, and save a fifth of the steps.
"""

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, ScalarArray
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._solvers.viscous.blocks import BlockMatrix
from dolfinx_divfree._solvers.viscous.coarse import CoarseLevel
from dolfinx_divfree._solvers.viscous.condensation import Linears
from dolfinx_divfree._solvers.viscous.patches import Patches


class VelocityCycle:
    """An approximate inverse of the condensed matrix. All is collective."""

    def __init__(self, matrix: BlockMatrix, linears: Linears) -> None:
        """Take the matrix's pattern. Its values are read by :meth:`update`."""
        self._matrix, self._patches = matrix, Patches(matrix, linears.patches)
        self._coarse = CoarseLevel(matrix, linears)

    @property
    def entries(self) -> float:
        """The numbers that a cycle reads on this rank, as a measure of its cost."""
        return self._patches.entries + self._matrix.arrays[2].size

    def update(self, scale: FloatArray, is_hermitian: bool, options: Options) -> None:
        """Take the matrix's current values.

        Args:
            scale: About the inverse root of its owned diagonal; zero on the fixed unknowns.
            is_hermitian: Whether it is.
            options: Those under the prefix ``coarse_`` reach the coarse solver.
        """
        self._patches.factor(scale, is_hermitian)
        self._coarse.update(is_hermitian, options.nested("coarse_"))

    def apply(self, b: Array) -> ScalarArray:
        """Return one cycle's solution for owned forces."""
        x = self._patches.sweep(self._matrix.extend(np.ascontiguousarray(b, SCALAR)))
        return x[: b.size] + self._coarse.correction(b - self._matrix.multiply_local(x))
