"""A multigrid correction on a subspace, made accurate to a factor of two on any mesh."""

import math

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array
from dolfinx_divfree._linalg.krylov import Krylov, in_place
from dolfinx_divfree._linalg.multigrid.cycle import Additive
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._linalg.options import Options

_LANCZOS = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 1e-4, "ksp_max_it": 200}


class Sharpened:
    """Chebyshev's polynomial in a correction, which on good cells is the correction itself.

    It is linear and Hermitian. Construction and use are collective.
    """

    def __init__(self, matrix: SymmetricMatrix, correction: Additive) -> None:
        """Find the range of the eigenvalues of the correction times the matrix, on its subspace."""
        comm, size = matrix.layout.comm, matrix.width * matrix.layout.size
        self._correction, self._krylov = correction, Krylov(comm, Options("divfree_sharpened_"))
        operators, solver = (in_place(matrix.times), in_place(self._once)), self._krylov.solver
        solver.setComputeEigenvalues(True)
        self._krylov.use(size, *operators, _LANCZOS)
        noise = np.random.default_rng(comm.rank).standard_normal(size).astype(SCALAR)
        self._krylov.run(matrix.times(self._once(matrix.times(noise))), None)
        values = solver.computeEigenvalues().real
        least, most = values.min(initial=1), 1.05 * values.max(initial=1)
        self._steps = 1 if least > 0.25 else math.ceil(0.7 * (most / least) ** 0.5)
        self.entries: float = self._steps * (correction.entries + matrix.entries)
        self._krylov.renew().setComputeEigenvalues(False)
        chebyshev = {"ksp_type": "chebyshev", "ksp_norm_type": "none", "ksp_max_it": self._steps}
        self._krylov.use(
            size, *operators, chebyshev | {"ksp_chebyshev_eigenvalues": f"{least},{most}"}
        )

    def add(self, residual: Array, x: Array) -> None:
        """Add its solution for a residual to ``x``."""
        if self._steps == 1:
            self._correction.add(residual, x)
        else:
            x += self._krylov.run(residual, None)

    def _once(self, residual: Array) -> Array:
        self._correction.add(residual, x := np.zeros_like(residual))
        return x
