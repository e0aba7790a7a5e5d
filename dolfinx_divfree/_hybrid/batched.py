"""Linear algebra on stacks of small matrices."""

import numpy as np

from dolfinx_divfree._arrays import Array


def matvec(matrices: Array, vectors: Array) -> Array:
    """Return each matrix times its vector."""
    return np.einsum("cij,cj->ci", matrices, vectors)


def definite_inverse(matrices: Array) -> Array | None:
    """Return the inverses, or ``None`` unless every matrix is Hermitian and safely definite."""
    adjoint = matrices.transpose(0, 2, 1).conj()
    size = np.einsum("cii->c", matrices).real
    if (np.abs(matrices - adjoint).sum(axis=(1, 2)) > 1e-11 * size).any():
        return None
    inverse = _gauss_jordan(matrices) if matrices.shape[1] < 12 else _lapack_inverse(matrices)
    safe = inverse is not None and (np.einsum("cii->c", inverse).real * size < 1e13).all()
    return inverse if safe else None


def _lapack_inverse(matrices: Array) -> Array | None:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return None
    return np.linalg.inv(matrices)


def _gauss_jordan(matrices: Array) -> Array | None:
    """Eliminate in all matrices at once. At these sizes LAPACK's time goes into its calls."""
    work = matrices.transpose(1, 2, 0).copy()
    for k in range(len(work)):
        pivot, column = work[k, k].copy(), work[:, k].copy()
        if not (pivot.real > 0).all():
            return None
        work[:, k], work[k, k], column[k] = 0, 1, 0
        work[k] /= pivot
        work -= column[:, None] * work[k]
    return np.ascontiguousarray(work.transpose(2, 0, 1))
