"""Conversions between PETSc's matrices and NumPy's or SciPy's arrays, and two global reductions.

The package computes with arrays, and makes a PETSc matrix only where PETSc is to multiply or to
solve with it. All such objects are created on the communicator from :func:`petsc_comm`.
"""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.messages import allreduce

INDEX_LIMIT = int(np.iinfo(PETSc.IntType).max)
"""The largest count that the integers of this build of PETSc can hold."""
_PHASE_ROUND_OFF = 1e-12
"""A sum whose imaginary part is below this fraction of its modulus is real but for round-off."""
_persistent_comms: list[MPI.Comm] = [MPI.COMM_WORLD]


def petsc_comm(comm: MPI.Comm) -> MPI.Comm:
    """Return the communicator for new PETSc objects on the ranks of ``comm``. Collective.

    It also frees the objects on that communicator that Python has dropped. In parallel, petsc4py
    keeps a dropped object on its communicator until a collective clean-up. Each mesh has a
    communicator of its own, on which no later call would ever clean up. So all meshes on the same
    ranks share one communicator, which is never freed.
    """
    for persistent in _persistent_comms:
        if MPI.Comm.Compare(comm, persistent) in (MPI.IDENT, MPI.CONGRUENT):
            break
    else:
        persistent = comm.Dup()
        _persistent_comms.append(persistent)
    PETSc.garbage_cleanup(persistent)
    return persistent


def require_indexable(comm: MPI.Comm, count: int, what: str) -> None:
    """Raise ``OverflowError`` if some rank's ``count`` exceeds PETSc's integers. Collective.

    ``what`` names the things that were counted, for the message.
    """
    require(
        comm,
        count <= INDEX_LIMIT,
        f"{count:,} {what} overflow PETSc's {np.dtype(PETSc.IntType)} indices. Use a PETSc built "
        "with 64-bit indices, or a smaller problem; for entries, more ranks help too.",
        OverflowError,
    )


def matrix_from_rows(rows: Layout, columns: Layout, owned: sparse.csr_array) -> PETSc.Mat:
    """Return a PETSc matrix of type AIJ with given rows. Collective.

    Args:
        rows: The distribution of the rows over the ranks.
        columns: The layout of the columns, and so of the vectors that the matrix multiplies.
        owned: The owned rows, with global columns. Their indices are sorted in place.
    """
    require_indexable(rows.comm, max(rows.total, columns.total), "rows or columns")
    require_indexable(rows.comm, owned.nnz, "matrix entries on one rank")
    owned.sort_indices()
    return PETSc.Mat().createAIJ(
        ((rows.size, rows.total), (columns.size, columns.total)),
        csr=(
            owned.indptr.astype(PETSc.IntType, copy=False),
            owned.indices.astype(PETSc.IntType, copy=False),
            owned.data.astype(PETSc.ScalarType, copy=False),
        ),
        comm=petsc_comm(rows.comm),
    )


def matrix_from_entries(rows: Layout, columns: Layout, entries: Entries) -> PETSc.Mat:
    """Return the PETSc matrix that sums the entries of all ranks. Collective.

    ``rows`` and ``columns`` are the distributions of its rows and of its columns over the ranks.
    """
    return matrix_from_rows(rows, columns, entries.owned_rows(rows, columns.total))


def stored_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """Return a copy of the owned rows of a matrix, with global columns. Not collective."""
    starts, columns, values = matrix.getValuesCSR()
    shape = (starts.size - 1, matrix.getSize()[1])
    return sparse.csr_array((values, columns, starts), shape)


def owned_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """Return the real part of :func:`stored_rows`, for a matrix that is known to be real."""
    rows = stored_rows(matrix)
    rows.data = np.ascontiguousarray(rows.data.real)
    return rows


def multiply(matrix: PETSc.Mat, x: Array, transpose: bool = False) -> ScalarArray:
    """Return the owned part of ``A x``, or with ``transpose`` of ``A^H x``. Collective.

    ``x`` holds the owned values first. Any ghost values after them are ignored.
    """
    right, left = matrix.createVecs()
    if transpose:
        left.array[:] = x[: left.getLocalSize()]
        matrix.multHermitian(left, right)
        values = right.array.copy()
    else:
        right.array[:] = x[: right.getLocalSize()]
        matrix.mult(right, left)
        values = left.array.copy()
    right.destroy()
    left.destroy()
    return values


def largest(comm: MPI.Comm, values: Array) -> float:
    """Return the largest absolute value on all ranks, or infinity if any is NaN. Collective."""
    local = float(np.abs(values).max(initial=0.0))
    return float(allreduce(comm, np.inf if np.isnan(local) else local, MPI.MAX))


def normalising_phase(comm: MPI.Comm, diagonal: Array) -> Any:
    """Return the factor of modulus 1 that makes a matrix's diagonal positive on the whole.

    Collective. The iterations are made for a positive form, and multiply the equations by this
    factor. It is the conjugate of the mean phase of the entries on all ranks, so a large entry
    counts no more than a small one. It is the real number 1 or -1 if that phase is real.
    """
    entries = diagonal[np.isfinite(diagonal) & (diagonal != 0)]
    phase_sum = allreduce(comm, (entries / np.abs(entries)).sum())
    if abs(phase_sum.imag) <= _PHASE_ROUND_OFF * abs(phase_sum):
        return -1.0 if phase_sum.real < 0 else 1.0
    return np.conj(phase_sum) / abs(phase_sum)
