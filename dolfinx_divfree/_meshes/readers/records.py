"""Splitting a flat list of numbers into records, each of which begins by saying how long it is.

Gmsh 2.2 and XDMF list elements of mixed types so. Where record ``n + 1`` starts depends on record
``n``, which would take a Python loop. Instead each position ``i`` gets the length that a record
would have if it started there. The arcs from ``i`` to ``i + length[i]`` make a graph, and the true
starts are the path from 0 in it, which SciPy follows.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from dolfinx_divfree._arrays import Array, IntArray
from dolfinx_divfree._meshes.readers.cell_data import indices_by_value
from dolfinx_divfree._meshes.readers.reading import RefusalError

type Describe = Callable[[IntArray], tuple[IntArray, IntArray]]

_HEAD = 8
"""How many of a record's numbers may decide its length. Gmsh's binary parametric nodes need all."""
_WINDOW = 2**18
"""How many numbers are searched for records at a time. It bounds the memory of the graph."""


def split_records(values: Array, describe: Describe) -> Iterator[tuple[IntArray, Array]]:
    """Yield, for each kind and length, the indices of its records and a table with a row for each.

    Kinds come in the order in which they first appear. So the caller can refuse an unknown one
    before it sees what was made of the numbers after that.

    Args:
        values: All records, one after another.
        describe: Takes the first numbers of ``n`` records, shape ``(8, n)``, and returns their
            lengths and their kinds. It is also given numbers that begin no record.
    """
    found = [np.empty((3, 0), dtype=np.int64)]
    offset = 0
    while offset < values.size:
        size = min(_WINDOW, values.size - offset)
        window = np.pad(values[offset : offset + _WINDOW + _HEAD].astype(np.int64), (0, _HEAD))
        lengths, kinds = describe(sliding_window_view(window, size)[:_HEAD])
        lengths = lengths.clip(1, values.size + 1)
        starts = _path_from_zero(lengths)
        found.append(np.array([offset + starts, lengths[starts], kinds[starts]]))
        offset += starts[-1] + lengths[starts[-1]]
    is_cut_short = offset > values.size
    if is_cut_short:
        found[-1] = found[-1][:, :-1]
    starts, lengths, kinds = np.hstack(found)

    batches = []
    for _, of_kind in indices_by_value(kinds):
        batches += [of_kind[of_length] for _, of_length in indices_by_value(lengths[of_kind])]
    for indices in sorted(batches, key=lambda each: each[0]):
        yield indices, sliding_window_view(values, lengths[indices[0]])[starts[indices]]
    if is_cut_short:
        raise RefusalError("its last record is cut short; export it again")


def _path_from_zero(steps: IntArray) -> IntArray:
    """Return the indices visited from 0, if each ``i`` leads on to ``i + steps[i]``."""
    sink = steps.size  # One more node, which stands for all beyond the end.
    successors = np.minimum(np.arange(sink) + steps, sink).astype(np.int32)
    row_starts = np.arange(sink + 2).clip(max=sink).astype(np.int32)
    graph = csr_array((np.ones(sink), successors, row_starts), (sink + 1, sink + 1))
    path = breadth_first_order(graph, 0, return_predecessors=False)
    return np.asarray(path[:-1], np.int64)
