"""The order of keys that are spread over the ranks, by a sample sort.

A sample of the keys cuts their range into one interval for each rank. Each rank sorts the keys in
its own interval, so that a key's place in the whole order is its place there plus an offset.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import FloatArray, IntArray
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.messages import gather, send

_SAMPLES_PER_RANK = 5
"""With keys of four numbers, the sample is then within the limit of 20 numbers for each rank."""


def sorted_places(comm: MPI.Comm, keys: FloatArray) -> tuple[Layout, IntArray]:
    """Sort the rows of all ranks by their first column, then their second, and so on. Collective.

    Returns:
        A layout that deals the places out about evenly, and the place of each of this rank's rows.
    """
    given = Layout.of(comm, len(keys))
    stride = 1 + given.total // (_SAMPLES_PER_RANK * comm.size)
    own_sample = keys[np.argsort(_as_records(keys))][given.owned % stride == 0]
    sample = np.sort(_as_records(gather(comm, own_sample)))
    ranks = np.searchsorted(sample, _as_records(keys)) * comm.size // (sample.size + 1)

    ids, arrived = send(comm, ranks, given.owned, keys)
    layout = Layout.of(comm, ids.size)
    by_key = ids[np.argsort(_as_records(arrived), kind="stable")]
    return layout, Halo(given, by_key).push(layout.owned, np.zeros(given.size, dtype=np.int64))


def _as_records(keys: FloatArray) -> np.ndarray:
    """Return each row as one item, which NumPy compares field by field."""
    return np.rec.fromarrays(list(keys.T))
