"""Eigenpairs by Lanczos's method on blocks of vectors, which SLEPc does not have.

A substitution is bound by reading the factors, so it takes little longer for a few right sides
than for one. A block also finds as many copies of an eigenvalue as it has vectors, which spares the
second search. This is the common case alone: what needs restarts or locking is left to SLEPc.
"""

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray
from dolfinx_divfree._linalg.eigen.lanczos import slepc_pairs
from dolfinx_divfree._linalg.eigen.pairs import TOLERANCE, RowPencil
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.memory import fits_in_memory

_CLUSTER = 1e-6
"""Eigenvalues that are relatively closer than this may be copies of one."""


def eigenpairs(pencil: RowPencil, count: int, options: Options) -> tuple[FloatArray, Array]:
    """Return the most wanted eigenvalues, ascending, and their ``B``-orthonormal vectors by row.

    Collective. With any option for the EPS, SLEPc does all the work.

    Raises:
        ValueError: If the options ask for other eigenvalues.
        RuntimeError: If fewer pairs converge, or one is wrong.
    """
    found = None if options.for_eigensolver() else _search(pencil, count)
    values, vectors = found or slepc_pairs(pencil, count, options)
    order = np.argsort(values, kind="stable")
    values, vectors = values[order], vectors[order]
    pencil.require_pairs(values, vectors, options)
    # A shift close to an eigenvalue costs orthogonality.
    return (values, vectors) if pencil.shift is None else pencil.best_pairs(vectors)


def _search(pencil: RowPencil, count: int) -> tuple[FloatArray, Array] | None:
    """Return the pairs, unless the basis breaks down or fills up, or they are not certain.

    The Krylov space is that of ``inverse A``, or with a shift of ``inverse B``. An eigenvalue of
    the latter is ``1 / (lambda - shift)``.
    """
    comm, width, shift = pencil.comm, max(4, count // 4), pencil.shift
    capacity = (6 * count + 120) // width * width
    needed = np.dtype(SCALAR).itemsize * capacity * (3.0 * pencil.size + 4.0 * capacity)
    if capacity > comm.allreduce(pencil.size) or not fits_in_memory(comm, needed):
        return None
    basis, images = np.empty((2, capacity + width, pencil.size), dtype=SCALAR)
    tridiagonal = np.zeros((capacity + width, capacity), dtype=SCALAR)
    basis[:width] = np.random.default_rng(comm.rank).standard_normal((width, pencil.size))
    if _orthonormalise(pencil, basis[:width], images[:width], width) is None:
        return None
    for end in range(width, capacity + 1, width):
        last, new = slice(end - width, end), slice(end, end + width)
        loads = pencil.A(basis[last]) if shift is None else images[last]
        basis[new] = pencil.inverse(loads)
        pair = (basis[:end], loads) if shift is None else (images[:end], basis[new])
        products = pencil.products(*pair)
        basis[new] -= products.T @ basis[:end]
        coupling = _orthonormalise(pencil, basis[: new.stop], images[: new.stop], width)
        if coupling is None:
            return None
        tridiagonal[last, last], tridiagonal[new, last] = products[last], coupling
        if end < count:
            continue
        gains, factors = comm.bcast(np.linalg.eigh(tridiagonal[:end, :end], UPLO="L"))
        values = gains if shift is None else shift + 1 / np.where(gains == 0, 1e-300, gains)
        best = np.sort(np.argsort(pencil.ranks(values))[:count])
        residuals = np.linalg.norm(coupling @ factors[last, best], axis=0)
        if (residuals < TOLERANCE * np.abs(gains[best])).all():
            is_certain = _is_certain(gains[best], np.abs(gains).max(), width)
            return (values[best], factors[:, best].T @ basis[:end]) if is_certain else None
    return None


def _is_certain(gains: FloatArray, largest: float, width: int) -> bool:
    """Return whether no copy can be missing, and the largest gain's round-off spares the least."""
    spreads = gains[width - 1 :] - gains[: 1 - width]
    fills_a_block = spreads < _CLUSTER * np.abs(gains[width - 1 :])
    return not fills_a_block.any() and 1e-16 * largest < TOLERANCE * np.abs(gains).min()


def _orthonormalise(pencil: RowPencil, rows: Array, images: Array, width: int) -> Array | None:
    """Make the last rows ``B``-orthonormal and orthogonal to the others, in place. Collective.

    Args:
        pencil: Gives ``B``.
        rows: The basis, and then a block of ``width`` rows.
        images: The basis's products with ``B``. Those of the block are filled in.
        width: The number of new rows.

    Returns:
        By column, the factors that make the old block from the new one and the basis; ``None`` if
        its rows are dependent.
    """
    coupling, block = np.eye(width), rows[-width:]
    for _ in range(3):
        overlaps = pencil.products(images[:-width], block)
        block -= overlaps.T @ rows[:-width]
        image = pencil.B(block)
        squares, axes = pencil.comm.bcast(np.linalg.eigh(pencil.products(block, image)))
        before = squares[-1] + np.linalg.norm(overlaps) ** 2
        if not squares[0] > 1e-14 * before:
            return None
        block[:], images[-width:] = ((axes / np.sqrt(squares)).T @ x for x in (block, image))
        coupling = (axes * np.sqrt(squares)).conj().T @ coupling
        if squares[0] > 1e-3 * before:  # Else the cancellation has cost orthogonality.
            return coupling
    return None
