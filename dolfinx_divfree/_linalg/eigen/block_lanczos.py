"""The largest eigenpairs by Lanczos's method on blocks of vectors, which SLEPc does not have.

A substitution is bound by reading the factors, so it takes little longer for a few right sides
than for one. A block also finds as many copies of an eigenvalue as it has vectors, which spares the
second search. This is the common case alone: what needs restarts or locking is left to SLEPc.
"""

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, Operator
from dolfinx_divfree._linalg.eigen.lanczos import eigenpairs
from dolfinx_divfree._linalg.eigen.pairs import TOLERANCE, RowPencil
from dolfinx_divfree._linalg.krylov import Shells, in_place
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.memory import fits_in_memory

_CLUSTER = 1e-6
"""Eigenvalues that are relatively closer than this may be copies of one."""


def largest_pairs(pencil: RowPencil, count: int, options: Options) -> tuple[FloatArray, Array]:
    """Return the largest eigenvalues, ascending, and their ``B``-orthonormal vectors by row.

    Collective. With any option for the EPS, SLEPc does all the work.
    """
    if not options.for_eigensolver() and (found := _search(pencil, count)):
        pencil.require_pairs(*found, options)
        return found

    def on_vector(operator: Operator) -> Operator:
        return lambda vector: operator(vector[None])[0]

    shells, operators = Shells(), (in_place(on_vector(f)) for f in (pencil.A, pencil.B))
    A, B = (shells.matrix(pencil.comm, pencil.size, each) for each in operators)
    return eigenpairs(A, B, on_vector(pencil.inverse), count, options)


def _search(pencil: RowPencil, count: int) -> tuple[FloatArray, Array] | None:
    """Return the pairs, unless the basis breaks down or fills up, or they are not certain."""
    comm, width = pencil.comm, max(4, count // 4)
    room = (6 * count + 120) // width * width
    needed = np.dtype(SCALAR).itemsize * room * (2.0 * pencil.size + 4.0 * room)
    if room > comm.allreduce(pencil.size) or not fits_in_memory(comm, needed):
        return None
    basis = np.empty((room + width, pencil.size), dtype=SCALAR)
    tridiagonal = np.zeros((room + width, room), dtype=SCALAR)
    basis[:width] = np.random.default_rng(comm.rank).standard_normal((width, pencil.size))
    if _orthonormalise(pencil, basis[:0], basis[:width]) is None:
        return None
    for end in range(width, room + 1, width):
        last, new = slice(end - width, end), slice(end, end + width)
        images = pencil.A(basis[last])
        products = pencil.products(basis[:end], images)
        basis[new] = pencil.inverse(images) - products.T @ basis[:end]
        coupling = _orthonormalise(pencil, basis[:end], basis[new])
        if coupling is None:
            return None
        tridiagonal[last, last], tridiagonal[new, last] = products[last], coupling
        if end < count:
            continue
        values, factors = comm.bcast(np.linalg.eigh(tridiagonal[:end, :end], UPLO="L"))
        values, factors = values[-count:], factors[:, -count:]
        if (np.linalg.norm(coupling @ factors[last], axis=0) < TOLERANCE * values).all():
            return (values, factors.T @ basis[:end]) if _is_certain(values, width) else None
    return None


def _is_certain(values: FloatArray, width: int) -> bool:
    """Return whether no copy can be missing, and the largest value's round-off spares the least."""
    fills_a_block = values[: 1 - width] > (1 - _CLUSTER) * values[width - 1 :]
    return not fills_a_block.any() and 1e-16 * values[-1] < TOLERANCE * values[0]


def _orthonormalise(pencil: RowPencil, basis: Array, block: Array) -> Array | None:
    """Make the block ``B``-orthonormal and orthogonal to the basis, in place. Collective.

    Returns:
        By column, the factors that make the old rows from the new ones and the basis; ``None`` if
        the rows are dependent.
    """
    coupling = np.eye(len(block))
    for _ in range(3):
        images = pencil.B(block)
        overlaps = pencil.products(basis, images)
        block -= overlaps.T @ basis
        squares, axes = pencil.comm.bcast(np.linalg.eigh(pencil.products(block, images)))
        before = squares[-1] + np.linalg.norm(overlaps) ** 2
        if not squares[0] > 1e-14 * before:
            return None
        block[:] = (axes / np.sqrt(squares)).T @ block
        coupling = (axes * np.sqrt(squares)).conj().T @ coupling
        if squares[0] > 1e-3 * before:  # Else the cancellation has cost orthogonality.
            return coupling
    return None
