"""Some voxels of an array, dealt out among the ranks."""

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.spanning import require_countable


class Lattice:
    """The true entries of a mask in their order, of which each rank owns an even share.

    Construction is collective.

    Attributes:
        widths: Those of the layers along each axis.
        periodic: Whether the last layer on each axis is beside the first.
        layout: The numbering of the voxels.
        index: The place of each owned one in the array, by axis.
        numbers: For each entry of the array, its global voxel or -1.
    """

    def __init__(
        self, comm: MPI.Comm, mask: BoolArray, widths: list[FloatArray], periodic: bool
    ) -> None:
        self.widths, self.periodic, flat = widths, periodic, np.flatnonzero(mask)
        require_countable(comm, 8 * flat.size // comm.size)
        self.layout = Layout(comm, flat.size * np.arange(comm.size + 1) // comm.size)
        self.numbers = np.full(mask.shape, -1, dtype=np.min_scalar_type(-max(flat.size, 2**30)))
        self.numbers.ravel()[flat] = np.arange(flat.size)
        self._flat = flat[self.layout.start : self.layout.start + self.layout.size].copy()
        self.index = tuple(
            each.astype(np.int32) for each in np.unravel_index(self._flat, mask.shape)
        )

    def width(self, axis: int, step: int = 0) -> FloatArray:
        """Return each owned voxel's width along an axis, or that of a neighbour on that axis."""
        return self.widths[axis].take(self.index[axis] + step, mode="wrap")

    def volumes(self) -> FloatArray:
        """Return the volume of each owned voxel."""
        return np.prod([self.width(axis) for axis in range(len(self.widths))], axis=0)

    def at_end(self, axis: int, step: int) -> BoolArray:
        """Return which owned voxels are in the first layer on an axis, or in the last."""
        return np.asarray(self.index[axis] == (0 if step < 0 else self.numbers.shape[axis] - 1))

    def neighbours(self, axis: int, step: int) -> IntArray:
        """Return the global voxel before (-1) or after (1) each owned one; -1 if there is none."""
        stride, ends = self.numbers.strides[axis] // self.numbers.itemsize, self.at_end(axis, step)
        found = self.numbers.ravel()[
            self._flat + step * stride * (1 - ends * self.numbers.shape[axis])
        ]
        return found if self.periodic else np.where(ends, -1, found)
