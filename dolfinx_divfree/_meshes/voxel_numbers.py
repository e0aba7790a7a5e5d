"""The true entries of a mask, numbered in the array's order and dealt out evenly to the ranks."""

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import BoolArray, IntArray
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.messages import gather, send


class VoxelNumbers:
    """A rank holds its own share alone. Construction and :meth:`find` are collective.

    Attributes:
        layout: The range of numbers that each rank owns.
        positions: The index in the flattened array of each owned entry, ascending.
    """

    def __init__(self, comm: MPI.Comm, mask: BoolArray) -> None:
        """Take a mask that every rank sees whole. Each reads an equal part of it."""
        start, stop = (mask.size * (comm.rank + n) // comm.size for n in (0, 1))
        found = start + np.flatnonzero(mask.flat[start:stop])
        as_found = Layout.of(comm, found.size)
        self.layout = Layout(comm, as_found.total * np.arange(comm.size + 1) // comm.size)
        (self.positions,) = send(comm, self.layout.owner(as_found.owned), found)

        # Each rank answers for the positions after those of the ranks before it, up to its last.
        ends = np.maximum.accumulate(gather(comm, np.r_[0, self.positions + 1][-1:]))
        self._ranges = Layout(comm, np.r_[0, ends[:-1], mask.size])

    def find(self, positions: IntArray) -> IntArray:
        """Return the number of the entries at some indices in the flattened array; -1 if false."""
        comm = self.layout.comm
        numbers = self._find_owned(positions)
        elsewhere = np.flatnonzero(~self._ranges.owns(positions))
        questions = Halo(self._ranges, positions[elsewhere])
        answers = self._find_owned(self._ranges.start + questions.served)
        slots, answers = send(comm, questions.readers, questions.slots, answers)
        numbers[elsewhere[slots]] = answers
        return numbers

    def _find_owned(self, positions: IntArray) -> IntArray:
        places = np.searchsorted(self.positions, positions)
        # The appended entry serves the positions that lie beyond the last.
        is_found = np.append(self.positions, -1)[places] == positions
        return np.where(is_found, self.layout.start + places, -1)
