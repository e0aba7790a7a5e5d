"""PETSc matrices and vectors made from arrays."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import Layout

INDEX_LIMIT = int(np.iinfo(PETSc.IntType).max)
_lasting_comms: list[MPI.Comm] = [MPI.COMM_WORLD]


def petsc_comm(comm: MPI.Comm) -> MPI.Comm:
    """Return the communicator for new PETSc objects, and free its dead ones. Collective.

    In parallel, petsc4py parks a dropped object on its communicator until a collective clean-up.
    Each mesh has a communicator of its own, on which no later call would ever clean up. So all
    meshes on the same ranks share one that is never freed.
    """
    for lasting in _lasting_comms:
        if MPI.Comm.Compare(comm, lasting) in (MPI.IDENT, MPI.CONGRUENT):
            break
    else:
        _lasting_comms.append(lasting := comm.Dup())
    PETSc.garbage_cleanup(lasting)
    return lasting


def require_indexable(comm: MPI.Comm, count: int, what: str) -> None:
    """Refuse a count that PETSc's integers cannot hold. Collective."""
    require(
        comm,
        count <= INDEX_LIMIT,
        f"{count:,} {what} overflow PETSc's {np.dtype(PETSc.IntType)} indices. Use a PETSc built "
        "with 64-bit indices, or a smaller problem; for entries, more ranks help too.",
        OverflowError,
    )


def matrix_from_rows(rows: Layout, columns: Layout, owned: sparse.csr_array) -> PETSc.Mat:
    """Return the AIJ matrix with these owned rows, whose columns are global. Collective."""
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
    """Return the AIJ matrix with these entries, from any rank. Collective."""
    return matrix_from_rows(rows, columns, entries.owned_rows(rows, columns.total))


def stored_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """Return this rank's rows of a matrix, with global columns."""
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), (starts.size - 1, matrix.getSize()[1]))


def owned_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """Return the owned rows of a matrix whose entries are real, as real numbers."""
    rows = stored_rows(matrix)
    rows.data = np.ascontiguousarray(rows.data.real)
    return rows


def multiply(matrix: PETSc.Mat, x: Array, transpose: bool = False) -> ScalarArray:
    """Return the owned part of ``A x`` or ``A^H x``. Ghosts of ``x`` are ignored. Collective."""
    right, left = matrix.createVecs()
    source, result = (left, right) if transpose else (right, left)
    source.array[:] = x[: source.getLocalSize()]
    (matrix.multHermitian if transpose else matrix.mult)(source, result)
    values = result.array.copy()
    right.destroy()
    left.destroy()
    return values


def largest(comm: MPI.Comm, values: Array) -> float:
    """Return the largest magnitude on all ranks; infinity if any is NaN. Collective."""
    local = float(np.abs(values).max(initial=0.0))
    return float(comm.allreduce(np.inf if np.isnan(local) else local, MPI.MAX))


def sign_of(comm: MPI.Comm, diagonal: Array) -> Any:
    """Return the factor of modulus 1 that makes a diagonal positive on the whole. Collective.

    The iterations are made for a positive form, and multiply the equations by this. Each entry has
    one vote, whatever its size.
    """
    entries = diagonal[np.isfinite(diagonal) & (diagonal != 0)]
    total = comm.allreduce((entries / np.abs(entries)).sum())
    if abs(total.imag) <= 1e-12 * abs(total):
        return -1.0 if total.real < 0 else 1.0
    return np.conj(total) / abs(total)
