"""Lists of records of several lengths, in which each record's first numbers say how long it is."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from dolfinx_divfree._arrays import Array, IntArray
from dolfinx_divfree._meshes.readers.cell_data import by_value
from dolfinx_divfree._meshes.readers.reading import RefusalError

_HEAD = 8
_WINDOW = 2**18
"""How many numbers are searched for records at a time."""


def records(
    values: Array, describe: Callable[[IntArray], tuple[IntArray, IntArray]]
) -> Iterator[tuple[IntArray, Array]]:
    """Yield, for each kind and length, its records' places in the list and a table of them.

    Kinds come in the order in which they first appear. So the caller can refuse an unknown one
    before it sees what was made of the numbers after that.

    Args:
        values: All records, one after another.
        describe: Given an array whose row ``k`` has number ``k`` of some records, returns their
            lengths and their kinds. It is also given numbers that begin no record.
    """
    found, start = [np.empty((3, 0), dtype=np.int64)], 0
    while start < values.size:
        window = np.pad(values[start : start + _WINDOW + _HEAD].astype(np.int64), (0, _HEAD))
        size = min(_WINDOW, values.size - start)
        lengths, kinds = describe(sliding_window_view(window, size)[:_HEAD])
        path = _path(lengths := lengths.clip(1, values.size + 1))
        found.append(np.array([start + path, lengths[path], kinds[path]]))
        start += path[-1] + lengths[path[-1]]
    is_cut = start > values.size
    starts, lengths, kinds = np.hstack(found)[:, : -1 if is_cut else None]
    tables = [
        places[alike] for _, places in by_value(kinds) for _, alike in by_value(lengths[places])
    ]
    for places in sorted(tables, key=lambda each: each[0]):
        yield places, sliding_window_view(values, lengths[places[0]])[starts[places]]
    if is_cut:
        raise RefusalError("its last record is cut short; export it again")


def _path(steps: IntArray) -> IntArray:
    """Return the indices visited from 0, if each ``i`` leads on to ``i + steps[i]``."""
    size = steps.size
    ends, rows = np.minimum(np.arange(size) + steps, size), np.arange(size + 2).clip(max=size)
    graph = csr_array(
        (np.ones(size), ends.astype(np.int32), rows.astype(np.int32)), (size + 1,) * 2
    )
    return np.asarray(breadth_first_order(graph, 0, return_predecessors=False)[:-1], np.int64)
