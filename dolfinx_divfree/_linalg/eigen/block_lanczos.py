"""Eigenpairs of ``A x = lambda B x`` by the block Lanczos method, which SLEPc does not have.

The method runs on an operator ``S`` that is self-adjoint in the inner product of ``B``, and whose
extreme eigenvalues ``theta`` are the wanted ones:

- for the largest ``lambda``, ``S = B^-1 A`` and ``theta = lambda``;
- for those near a shift, ``S = (A - shift B)^-1 B`` and ``theta = 1 / (lambda - shift)``.

From a random block of vectors ``Q_1`` it builds a ``B``-orthonormal basis of the Krylov space, with
full reorthogonalisation, by the recurrence::

    S Q_j = Q_(j-1) C_(j-1)^H + Q_j D_j + Q_(j+1) C_j

The small matrices ``D_j`` and ``C_j`` are the diagonal and subdiagonal blocks of a Hermitian matrix
``T``. Its eigenpairs ``(theta, y)`` give the Ritz pairs. After ``j`` steps, the residual of one has
the norm of ``C_j`` times the last block of ``y``.

Blocks have two advantages. A triangular solve is bound by reading the factors, so it takes little
longer for a few right sides than for one. And a block finds as many copies of a multiple eigenvalue
as it has vectors, which spares a second search. That makes it 1.5 to 4 times as fast as SLEPc on
all but small problems: see ``./run benchmark vibration``. Those are left to SLEPc, in
``lanczos.py``, and so is whatever needs restarts or locking.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray
from dolfinx_divfree._errors import Progress
from dolfinx_divfree._linalg.eigen.lanczos import slepc_pairs
from dolfinx_divfree._linalg.eigen.pairs import TOLERANCE, Pairs, RowPencil
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.memory import fits_in_memory
from dolfinx_divfree._parallel.messages import allreduce, broadcast
from dolfinx_divfree._shortcuts import SIZES

_LEAST_BLOCK_SIZE = 4
"""The fewest vectors in a block. That is enough to be sure of all copies of a triple eigenvalue."""
_PAIRS_PER_BLOCK_VECTOR = 4
"""Beyond that least size, a block has one vector for every so many wanted pairs."""
_BASIS_PER_PAIR = 6
_BASIS_RESERVE = 120
"""The basis may grow to the first number of vectors for each wanted pair, plus the second. These
are budgets: a search that exceeds them goes to SLEPc, which can restart."""
_CLUSTER_WIDTH = 1e-6
"""Eigenvalues that are relatively closer than this may be copies of one."""
_UNIT_ROUND_OFF = 1e-16
"""The round-off in every Ritz value, relative to the largest: that of double precision."""
_BREAKDOWN = 1e-14
"""If orthogonalisation leaves less than this share of a block's squared norm in some direction,
its vectors count as dependent. Their Gram matrix cannot resolve much less in double precision."""
_REORTHOGONALISE = 1e-3
"""If it leaves less than this share, cancellation has cost orthogonality, and it is repeated."""
_MAX_PASSES = 3
"""The most passes of orthogonalisation on one block."""


def eigenpairs(pencil: RowPencil, count: int, options: Options) -> Pairs:
    """Return ``count`` eigenvalues, ascending, and their ``B``-orthonormal vectors by row.

    Collective. The result has been checked by its residuals.

    Args:
        pencil: The problem, which also says which eigenvalues are wanted.
        count: The number of pairs, with each copy of a multiple eigenvalue counted.
        options: The user's. If any is for SLEPc's eigensolver (EPS), SLEPc does all the work.

    Raises:
        ValueError: If the options ask for other eigenvalues.
        RuntimeError: If fewer pairs converge, or one is wrong.
    """
    is_large = allreduce(pencil.comm, pencil.size) >= SIZES.block_lanczos
    with PETSc.Log.Event("DivFreeLanczos"):
        pairs = (
            _block_lanczos(pencil, count) if is_large and not options.for_eigensolver() else None
        )
        if pairs is None:
            pairs = slepc_pairs(pencil, count, options)
    values, vectors = pairs
    del pairs  # Sorting copies the vectors, and the unsorted ones should not stay.
    order = np.argsort(values, kind="stable")
    values = values[order]
    vectors = vectors[order]
    error = pencil.require_eigenpairs(values, vectors, options)
    if pencil.shift is None:
        return Pairs(values, vectors, error)
    # A shift close to an eigenvalue costs orthogonality, which this restores.
    return Pairs(*pencil.rayleigh_ritz(vectors), error)


def _block_lanczos(pencil: RowPencil, count: int) -> tuple[FloatArray, Array] | None:
    """Return the ``count`` most wanted eigenvalues and their vectors, in any order. Collective.

    The result is ``None`` if the basis does not fit, breaks down or fills up, or if the pairs that
    it gives cannot be trusted.
    """
    comm = pencil.comm
    block_size = max(_LEAST_BLOCK_SIZE, count // _PAIRS_PER_BLOCK_VECTOR)
    capacity = (_BASIS_PER_PAIR * count + _BASIS_RESERVE) // block_size * block_size
    if not _basis_fits(pencil, capacity):
        return None

    basis, B_basis = np.empty((2, capacity + block_size, pencil.size), dtype=SCALAR)
    tridiagonal = np.zeros((capacity + block_size, capacity), dtype=SCALAR)
    rng = np.random.default_rng(comm.rank)
    basis[:block_size] = rng.standard_normal((block_size, pencil.size))
    if _orthonormalise(pencil, basis[:block_size], B_basis[:block_size], block_size) is None:
        return None

    progress = Progress()
    for end in range(block_size, capacity + 1, block_size):
        last = slice(end - block_size, end)
        new = slice(end, end + block_size)
        blocks = _lanczos_step(pencil, basis[: new.stop], B_basis[: new.stop], block_size)
        if blocks is None:
            return None
        diagonal, subdiagonal = blocks
        tridiagonal[last, last] = diagonal
        tridiagonal[new, last] = subdiagonal
        if end < count:
            continue

        # The broadcast makes all ranks agree on the Ritz vectors, and on when to stop.
        thetas, coefficients = broadcast(comm, np.linalg.eigh(tridiagonal[:end, :end], UPLO="L"))
        values = _pencil_eigenvalues(thetas, pencil.shift)
        wanted = np.sort(np.argsort(pencil.sort_keys(values))[:count])
        residuals = np.linalg.norm(subdiagonal @ coefficients[last, wanted], axis=0)
        has_converged = residuals < pencil.tolerance * np.abs(thetas[wanted])
        message = "Step %d: %d of %d modes found"
        progress.log(comm, message, end // block_size, has_converged.sum(), count)
        if has_converged.all():
            if not _can_be_trusted(thetas[wanted], np.abs(thetas).max(), block_size):
                return None
            return values[wanted], coefficients[:, wanted].T @ basis[:end]
    return None


def _basis_fits(pencil: RowPencil, capacity: int) -> bool:
    """Return whether the space and the memory have room for ``capacity`` vectors. Collective."""
    if capacity > allreduce(pencil.comm, pencil.size):
        return False
    # This counts the basis, its product with B and work arrays; and T with its eigensolver's.
    needed = np.dtype(SCALAR).itemsize * capacity * (3.0 * pencil.size + 4.0 * capacity)
    return fits_in_memory(pencil.comm, needed)


def _lanczos_step(
    pencil: RowPencil, basis: Array, B_basis: Array, block_size: int
) -> tuple[Array, Array] | None:
    """Compute the next block ``Q_(j+1)`` of the basis, in place. Collective.

    Args:
        pencil: The problem.
        basis: The blocks ``Q_1`` to ``Q_j`` by row, followed by room for the new one.
        B_basis: Their products with ``B``, likewise.
        block_size: The number of vectors in a block.

    Returns:
        The blocks ``D_j`` and ``C_j`` of the tridiagonal matrix, or ``None`` on a breakdown.
    """
    end = len(basis) - block_size
    last = slice(end - block_size, end)
    new = slice(end, None)
    # Either way, the projections are the B-inner products of the basis with S Q_j.
    if pencil.shift is None:
        A_block = pencil.A(basis[last])
        basis[new] = pencil.inverse(A_block)
        projections = pencil.products(basis[:end], A_block)
    else:
        basis[new] = pencil.inverse(B_basis[last])
        projections = pencil.products(B_basis[:end], basis[new])
    basis[new] -= projections.T @ basis[:end]
    subdiagonal = _orthonormalise(pencil, basis, B_basis, block_size)
    if subdiagonal is None:
        return None
    return projections[last], subdiagonal


def _orthonormalise(
    pencil: RowPencil, basis: Array, B_basis: Array, block_size: int
) -> Array | None:
    """Make the last block ``B``-orthonormal, and orthogonal to the vectors before it. Collective.

    This is block Gram-Schmidt, in place. Within the block it uses the eigenvectors of the Gram
    matrix, whose eigenvalues show at once how much has cancelled.

    Args:
        pencil: The problem, which gives ``B``.
        basis: ``B``-orthonormal vectors by row, followed by the block.
        B_basis: Their products with ``B``. Those of the block are filled in.
        block_size: The number of vectors in the block.

    Returns:
        The matrix whose column ``k`` holds the coefficients of the block's old vector ``k`` in its
        new vectors; or ``None`` if the old ones depend on each other or on the earlier vectors.
    """
    block = basis[-block_size:]
    coefficients = np.eye(block_size)
    for _ in range(_MAX_PASSES):
        overlaps = pencil.products(B_basis[:-block_size], block)
        block -= overlaps.T @ basis[:-block_size]
        B_block = pencil.B(block)
        gram = pencil.products(block, B_block)
        squared_norms, directions = broadcast(pencil.comm, np.linalg.eigh(gram))
        least_square = squared_norms[0]
        square_before = squared_norms[-1] + np.linalg.norm(overlaps) ** 2
        if not least_square > _BREAKDOWN * square_before:
            return None

        norms = np.sqrt(squared_norms)
        normalising = (directions / norms).T
        B_basis[-block_size:] = normalising @ B_block
        block[:] = normalising @ block
        coefficients = (directions * norms).conj().T @ coefficients
        if least_square > _REORTHOGONALISE * square_before:
            return coefficients
    return None


def _pencil_eigenvalues(thetas: FloatArray, shift: float | None) -> FloatArray:
    """Return the eigenvalues ``lambda`` of the pencil, given those of the operator ``S``."""
    if shift is None:
        return thetas
    return shift + 1 / np.where(thetas == 0, 1e-300, thetas)


def _can_be_trusted(thetas: FloatArray, largest: float, block_size: int) -> bool:
    """Return whether converged Ritz values are complete and accurate.

    They may be incomplete if a cluster fills a block, since its eigenvalue may then have further
    copies. They are inaccurate if the round-off of the largest is above the tolerance of the least.

    Args:
        thetas: The wanted Ritz values of ``S``, ascending.
        largest: The largest magnitude of any Ritz value.
        block_size: The number of vectors in a block.
    """
    cluster_starts = thetas[: 1 - block_size]
    cluster_ends = thetas[block_size - 1 :]
    fills_a_block = cluster_ends - cluster_starts < _CLUSTER_WIDTH * np.abs(cluster_ends)
    if fills_a_block.any():
        return False
    return bool(_UNIT_ROUND_OFF * largest < TOLERANCE * np.abs(thetas).min())
