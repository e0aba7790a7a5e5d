"""Array types and small array operations that every layer uses.

Nothing here communicates. ``SCALAR`` is PETSc's scalar type, which is real or complex depending on
the installation.
"""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt

SCALAR = PETSc.ScalarType
IS_COMPLEX = bool(np.issubdtype(SCALAR, np.complexfloating))

type Array = npt.NDArray[Any]
type BoolArray = npt.NDArray[np.bool_]
type IntArray = npt.NDArray[np.integer[Any]]
type FloatArray = npt.NDArray[np.floating[Any]]
type ScalarArray = npt.NDArray[Any]
"""An array of PETSc's scalar type."""
type Operator = Callable[[Array], Array]
"""A map between arrays, most often a matrix that is known only through its products."""

_ROUND_OFF = 5e-14
"""The size, relative to the largest entry, up to which an entry of a matrix on the reference cell
is taken for round-off. It is about 200 times the machine epsilon."""
_CHUNK_ENTRIES = 2**18
"""The number of entries in the work array of one chunk. In double precision that is 2 MiB, about
the size of a processor's cache."""


def by_row(operator: Operator) -> Operator:
    """Return the operator that applies ``operator`` to each row of a two-dimensional array."""

    def apply_to_rows(rows: Array) -> Array:
        return np.array([operator(row) for row in rows])

    return apply_to_rows


def ranges(starts: IntArray, counts: IntArray) -> IntArray:
    """Return the concatenation of ``arange(start, start + count)`` over all starts and counts.

    For example, the starts ``[10, 3]`` with the counts ``[2, 3]`` give ``[10, 11, 3, 4, 5]``.
    """
    ends = np.cumsum(counts)
    total = ends[-1] if ends.size else 0
    # An entry exceeds its position in the result by an amount that is constant in each range.
    return np.repeat(starts - ends + counts, counts) + np.arange(total)


def unrolled(nodes: IntArray, block: int) -> IntArray:
    """Return the dofs of nodes that have ``block`` dofs each.

    Node ``n`` has the dofs ``block * n`` to ``block * n + block - 1``. The last axis of the result
    is ``block`` times as long as that of ``nodes``.
    """
    if block == 1:
        return nodes
    dofs: Array = block * nodes[..., None] + np.arange(block, dtype=nodes.dtype)
    return dofs.reshape(*nodes.shape[:-1], block * nodes.shape[-1])


def drop_round_off(matrix: FloatArray) -> FloatArray:
    """Return a matrix on the reference cell, with exact zeros in place of its round-off."""
    threshold = _ROUND_OFF * np.abs(matrix).max(initial=0.0)
    return np.where(np.abs(matrix) > threshold, matrix, 0.0)


def chunks(count: int, entries_each: int) -> list[slice]:
    """Split ``count`` items into slices whose work arrays stay in the processor's cache.

    Args:
        count: The number of items, such as cells.
        entries_each: The number of entries that one item takes in a work array.
    """
    step = max(1, _CHUNK_ENTRIES // max(1, entries_each))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def accumulate(target: Array, rows: IntArray, values: Array, combine: np.ufunc = np.add) -> Array:
    """Combine ``values[i]`` into ``target[rows[i]]``, in place, and return ``target``.

    Args:
        target: An array of shape ``(m, ...)``.
        rows: Indices below ``m``, of shape ``(n,)``. They may repeat.
        values: An array of shape ``(n, ...)``.
        combine: The operation, such as ``np.add`` or ``np.maximum``.
    """
    # NumPy's fast path is for one dimension only.
    for column in np.ndindex(target.shape[1:]):
        combine.at(target[:, *column], rows, values[:, *column])
    return target


def digest(*arrays: Array) -> int:
    """Return a hash of the arrays' contents, to tell later in this process whether they changed."""
    return hash(tuple(array.tobytes() for array in arrays))


def unmasked(given: Any, fill: float) -> Array:
    """Return ``given`` as a plain array. If it is a masked array, masked entries get ``fill``."""
    values = np.ma.asarray(given)
    if np.ma.is_masked(values):
        return np.asarray(values.filled(fill))
    return np.asarray(values)
