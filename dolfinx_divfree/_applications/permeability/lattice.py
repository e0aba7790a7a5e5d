"""The numbering of the voxels that carry a flow, their distribution, and their neighbours.

The Darcy and Stokes solvers on voxels use this in place of a mesh. A neighbour is found by
arithmetic on a voxel's index in the array.
"""

import math

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray
from dolfinx_divfree._meshes.voxel_numbers import VoxelNumbers
from dolfinx_divfree._parallel.spanning import require_int32_indices

_INDICES_PER_VOXEL = 8
"""An allowance for the length of the solvers' index arrays, for each voxel. In 3D a voxel has about
three faces of its own, and each of those has two ends."""


class Lattice:
    """The true entries of a mask, numbered in C order. Each rank owns an equal, contiguous share.

    Construction and :meth:`neighbours` are collective. A ``step`` is -1 for the lower side of a
    voxel along an axis, and +1 for the upper side.

    Attributes:
        widths: For each axis, the width of each layer of the array.
        periodic: Whether the last layer on each axis is a neighbour of the first.
        layout: The range of global voxel numbers that each rank owns.
        index: For each axis, the position of each owned voxel in the array.
        numbers: The numbering.
    """

    def __init__(
        self, comm: MPI.Comm, mask: BoolArray, widths: list[FloatArray], periodic: bool
    ) -> None:
        self.widths = widths
        self.periodic = periodic
        self._shape = mask.shape
        self.numbers = VoxelNumbers(comm, mask)
        self.layout = self.numbers.layout
        require_int32_indices(comm, _INDICES_PER_VOXEL * self.layout.size)
        self.index = tuple(
            positions.astype(np.int32)
            for positions in np.unravel_index(self.numbers.positions, mask.shape)
        )

    def width(self, axis: int, step: int = 0) -> FloatArray:
        """Return each owned voxel's width along an axis, or that of the layer one step from it."""
        return self.widths[axis].take(self.index[axis] + step, mode="wrap")

    def volumes(self) -> FloatArray:
        """Return the volume of each owned voxel."""
        return np.prod([self.width(axis) for axis in range(len(self.widths))], axis=0)

    def at_end(self, axis: int, step: int) -> BoolArray:
        """Return which owned voxels are in the first layer on an axis (-1), or in the last (+1)."""
        layer = 0 if step < 0 else self._shape[axis] - 1
        return np.asarray(self.index[axis] == layer)

    def neighbours(self, axis: int, step: int) -> IntArray:
        """Return the global number of the voxel one step from each owned one, or -1 for none."""
        num_layers = self._shape[axis]
        stride = math.prod(self._shape[axis + 1 :])
        at_end = self.at_end(axis, step)
        # A step out of the array comes back in at the opposite side.
        offsets = step * stride * (1 - at_end * num_layers) * (self.periodic | ~at_end)
        neighbours = self.numbers.find(self.numbers.positions + offsets)
        # This is a signed type of 32 bits, or of 64 if the count needs that.
        neighbours = neighbours.astype(np.min_scalar_type(-max(self.layout.total, 2**30)))
        if self.periodic:
            return neighbours
        return np.where(at_end, -1, neighbours)
