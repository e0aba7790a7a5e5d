"""Saving Functions so that any number of ranks can read them.

The file is a series of vectors in PETSc's binary format: first some tables, and then Functions.
Those hold each cell's values at the nodes of a DG element, with the cells in an order that the
partition does not change.

In version 2 a *seal* comes before them all: a vector of -2, and the 32 bytes of the SHA-256 digest
of the rest of the file. Version 1 has none, and its first number is positive.
"""

import hashlib
import os
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from helpers.console import COMM, fail, on_every_rank, on_first_rank

_VECTOR = 1211214
"""The number by which PETSc marks the start of a vector. Its length follows."""
_INDEX, _SCALAR = (np.dtype(each).newbyteorder(">") for each in (PETSc.IntType, PETSc.ScalarType))
_HEAD_BYTES = 2 * _INDEX.itemsize
_VERSION = 2
_SEAL_BYTES = _HEAD_BYTES + 33 * _SCALAR.itemsize


def save(
    path: Path, order: np.ndarray, tables: list[np.ndarray], fields: list[fem.Function]
) -> None:
    """Write arrays that all ranks share, and then Functions. Collective.

    ``order`` has the place of each owned cell. The old file stays until the new one is whole.
    PETSc's own writer would fail on one rank alone, so each rank writes its part of a vector.
    """
    shared = b"".join(_head(table.size) + _bytes(table) for table in tables)
    parts = [(_SEAL_BYTES, shared)] * (COMM.rank == 0)
    offset = _SEAL_BYTES + len(shared)
    for field in fields:
        broken, dofs, places = _by_cell(field, order)
        broken.interpolate(field)
        vector = PETSc.Vec().createMPI((places.size, None), comm=COMM)
        vector.setValues(places.astype(PETSc.IntType), broken.x.array[dofs])
        vector.assemble()
        parts += [(offset, _head(vector.size))] * (COMM.rank == 0)
        offset += _HEAD_BYTES
        parts.append((offset + vector.owner_range[0] * _SCALAR.itemsize, _bytes(vector.array_r)))
        offset += vector.size * _SCALAR.itemsize
        vector.destroy()

    partial = path.with_suffix(".partial")
    try:
        on_first_rank(lambda: partial.write_bytes(b""), writing=path)
        on_every_rank(lambda: _write_parts(partial, parts), writing=path)
        on_first_rank(lambda: _write_parts(partial, [(0, _seal_of(partial))]), writing=path)
        on_first_rank(lambda: partial.replace(path), writing=path)
    except SystemExit:
        if COMM.rank == 0 and partial.is_file():
            partial.unlink()
        raise


class Checkpoint:
    """Reads a file's vectors in turn. Construction and every method are collective."""

    def __init__(self, path: Path, order: np.ndarray) -> None:
        """Refuse a file that is damaged."""
        self._path = path
        self._order = order
        self._vectors = iter(COMM.bcast(on_first_rank(lambda: _checked_vectors(path))))

    def table(self) -> np.ndarray:
        """Return the next array, flat."""
        return np.array(self._next().real, dtype=float)

    def read(self, field: fem.Function) -> None:
        """Put the next Function's values into one of the same continuous space."""
        broken, dofs, places = _by_cell(field, self._order)
        saved = self._next()[places]
        broken.x.array[dofs] = saved
        broken.x.scatter_forward()
        field.interpolate(broken)
        field.x.scatter_forward()
        # Without a seal, damage still shows where two cells disagree on a node that they share.
        broken.interpolate(field)
        gap, size = (
            COMM.allreduce(np.nan_to_num(abs(each), nan=np.inf).max(initial=0), MPI.MAX)
            for each in (broken.x.array[dofs] - saved, saved)
        )
        if not gap <= 1e-9 * size < np.inf:
            fail(_damaged(self._path))

    def _next(self) -> np.ndarray:
        offset, size = next(self._vectors, None) or fail(_damaged(self._path))
        return np.memmap(self._path, _SCALAR, "r", offset, (size,)) if size else np.empty(0)


def _by_cell(field: fem.Function, order: np.ndarray) -> tuple[fem.Function, np.ndarray, np.ndarray]:
    """Return a DG Function that can hold a field, its owned dofs, and their places in the file."""
    V = field.function_space
    space = fem.functionspace(V.mesh, ("DG", V.ufl_element().degree, field.ufl_shape))
    width, nodes = space.dofmap.bs, space.dofmap.list[: order.size]
    dofs, size = (width * nodes[..., None] + np.arange(width)).ravel(), width * nodes.shape[1]
    return fem.Function(space), dofs, (size * order[:, None] + np.arange(size)).ravel()


def _head(size: int) -> bytes:
    return np.array([_VECTOR, size], _INDEX).tobytes()


def _bytes(values: np.ndarray) -> bytes:
    return values.astype(_SCALAR).tobytes()


def _write_parts(path: Path, parts: list[tuple[int, bytes]]) -> None:
    """Write bytes at some offsets of a file, and see that they reach the disk."""
    with path.open("r+b") as file:
        for offset, data in parts:
            file.seek(offset)
            file.write(data)
        file.flush()
        os.fsync(file.fileno())


def _seal_of(path: Path) -> bytes:
    """Return the seal that belongs at the start of a file."""
    with path.open("rb") as file:
        file.seek(_SEAL_BYTES)
        numbers = np.array([-_VERSION, *hashlib.file_digest(file, "sha256").digest()])
    return _head(numbers.size) + _bytes(numbers)


def _checked_vectors(path: Path) -> list[tuple[int, int]]:
    """Return the offset and the length of each vector after the seal, or raise."""
    vectors, end, file_size = [], 0, path.stat().st_size
    while end + _HEAD_BYTES <= file_size:
        mark, size = np.fromfile(path, _INDEX, 2, offset=end).tolist()
        if mark != _VECTOR or size < 0:
            break
        vectors.append((end + _HEAD_BYTES, size))
        end += _HEAD_BYTES + size * _SCALAR.itemsize
    is_whole = len(vectors) > 1 and end == file_size
    if is_whole and not np.fromfile(path, _SCALAR, 1, offset=_HEAD_BYTES).real > 0:
        is_whole = np.fromfile(path, np.uint8, _SEAL_BYTES).tobytes() == _seal_of(path)
        vectors = vectors[1:]
    if not is_whole:
        raise ValueError(_damaged(path))
    return vectors


def _damaged(path: Path) -> str:
    return (
        f"{path} is damaged or cut short, or is from another build of PETSc. Put a copy back, or "
        "delete it and start again."
    )
