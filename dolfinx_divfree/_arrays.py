"""Array types and small array operations that every layer uses."""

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
"""Of PETSc's scalar type, real or complex."""
type Operator = Callable[[Array], Array]


def by_row(operator: Operator) -> Operator:
    """Return the operator that applies this one to each row of an array."""
    return lambda rows: np.array([operator(row) for row in rows])


def ranges(starts: IntArray, counts: IntArray) -> IntArray:
    """Return ``arange(start, start + count)`` for each pair, end to end."""
    ends = np.cumsum(counts)
    return np.repeat(starts - ends + counts, counts) + np.arange(ends[-1] if ends.size else 0)


def unrolled(nodes: IntArray, block: int) -> IntArray:
    """Return the dofs of nodes that have ``block`` each, along the last axis."""
    if block == 1:
        return nodes
    dofs: Array = block * nodes[..., None] + np.arange(block, dtype=nodes.dtype)
    return dofs.reshape(*nodes.shape[:-1], block * nodes.shape[-1])


def drop_round_off(matrix: FloatArray) -> FloatArray:
    """Return a reference matrix with exact zeros in place of its round-off."""
    return np.where(np.abs(matrix) > 5e-14 * np.abs(matrix).max(initial=0.0), matrix, 0.0)


def chunks(count: int, entries_each: int) -> list[slice]:
    """Split ``count`` items into slices whose work arrays stay in the processor's cache."""
    step = max(1, 2**18 // max(1, entries_each))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def accumulate(target: Array, rows: IntArray, values: Array, combine: np.ufunc = np.add) -> Array:
    """Combine ``values[i]`` into ``target[rows[i]]``, in place, and return ``target``."""
    # NumPy's fast path is for one dimension only.
    for column in np.ndindex(target.shape[1:]):
        combine.at(target[:, *column], rows, values[:, *column])
    return target


def digest(*arrays: Array) -> int:
    """Return a hash of the arrays' contents."""
    return hash(tuple(array.tobytes() for array in arrays))


def unmasked(given: Any, fill: float) -> Array:
    """Return an array, with ``fill`` at any entries that NumPy's masks hide."""
    values = np.ma.asarray(given)
    return np.asarray(values.filled(fill) if np.ma.is_masked(values) else values)
