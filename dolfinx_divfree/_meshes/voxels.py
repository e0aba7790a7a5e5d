"""Arrays of voxels, for ``voxel_mesh`` and ``permeability``: checks of the input, and percolation.

Every rank sees the whole array, whose axes are x, y and perhaps z. Whatever is made from it and is
as large is made once for each machine. Two voxels are neighbours if
they share a face. :class:`Paths` finds the connected components that span the sample, as only those
carry a flow through it.
"""

import zlib
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, IntArray, unmasked
from dolfinx_divfree._errors import require
from dolfinx_divfree._parallel.machines import from_first_rank, machine_of, once_per_machine
from dolfinx_divfree._parallel.messages import anywhere, broadcast

_MOST_LABELS_LISTED = 8
"""A message gives only the range of more values than fit on its line."""
_LEAST_PERIODIC_LAYERS = 3
"""With fewer, two edges of a periodic mesh would have the same ends."""


def checked_array(comm: MPI.Comm, given: Any, name: str, dims: tuple[int, ...]) -> Array:
    """Return an array of real numbers that every rank sees whole, zero where masked. Collective.

    Args:
        comm: The ranks.
        given: The user's argument. It may be ``None`` on all ranks but the first.
        name: Its name, for an error.
        dims: The numbers of axes that it may have. A fourth must hold the permeabilities along
            x, y and z.
    """
    is_left_out = given is None and comm.rank > 0
    values = unmasked(given, 0)
    has_right_shape = values.ndim in dims and values.size and values.shape[3:] in ((), (3,))
    fourth_axis = ", and a fourth for kx, ky and kz" if 4 in dims else ""
    require(
        comm,
        is_left_out or (values.dtype.kind in "biuf" and has_right_shape),
        f"{name} must be an array of real numbers with the axes x, y and perhaps z{fourth_axis}. "
        f"It is of {values.dtype}, with the shape {values.shape}. Of a file, pass "
        "read_voxels(path).values.",
    )
    if anywhere(comm, is_left_out):
        message = f"Some ranks give {name} and others None. Give it on all, or on rank 0 alone."
        require(comm, is_left_out or comm.rank == 0, message)
        return from_first_rank(comm, None if is_left_out else values)
    checksum = 0
    for layer in values:  # A layer at a time, since the array may have to be copied.
        checksum = zlib.crc32(np.ascontiguousarray(layer).view(np.uint8), checksum)
    fingerprint = values.shape, checksum
    is_same = fingerprint == broadcast(comm, fingerprint)
    require(comm, is_same, f"{name} differs between the ranks. Give each all of it.")
    return values


def labels_and_shares(values: Array) -> str:
    """Return an array's distinct values with their shares, or their range if they are many."""
    labels, counts = np.unique(values, return_counts=True)
    if labels.size > _MOST_LABELS_LISTED:
        return f"{labels.size} values from {labels[0]} to {labels[-1]}"
    shares = counts / values.size
    return ", ".join(f"{label} ({share:.1%})" for label, share in zip(labels, shares, strict=True))


def checked_mask(comm: MPI.Comm, given: Any, name: str) -> BoolArray:
    """Return a mask, refusing an image whose labels leave open which is the pore. Collective.

    The arguments are those of :func:`checked_array`.
    """
    values = checked_array(comm, given, name, (2, 3))

    def as_mask() -> BoolArray:
        mask = values.astype(bool)
        if (values != mask).any():
            raise ValueError(
                f"{name} must be true in the pores and false elsewhere, and it holds "
                f"{labels_and_shares(values)}. Say which is the pore, as in values == 0."
            )
        return mask

    return values if values.dtype == bool else once_per_machine(comm, as_mask)


def checked_widths(comm: MPI.Comm, spacing: Any, shape: tuple[int, ...]) -> list[FloatArray]:
    """Return the width of each layer of voxels along each axis, or raise. Collective.

    Args:
        comm: The ranks.
        spacing: One length, or for each axis a length or those of all its layers. It may be
            ``None`` on all ranks but the first.
        shape: The number of layers along each axis.
    """
    first = broadcast(comm, spacing)
    spacing = first if spacing is None else spacing
    widths = _widths(spacing, shape)
    require(
        comm,
        widths,
        f"spacing must be one positive length, or {len(shape)} entries that are each a length "
        f"or the lengths of all layers along that axis of {shape}; not {spacing!r}.",
    )
    is_same = all(map(np.array_equal, widths, _widths(first, shape)))
    require(comm, is_same, "spacing differs between the ranks. Give each the same.")
    return widths


def _widths(spacing: Any, shape: tuple[int, ...]) -> list[FloatArray]:
    """Return the widths along each axis, or an empty list if ``spacing`` gives none."""
    try:
        is_by_axis = isinstance(spacing, Sequence) or np.ndim(spacing) > 0
        entries = list(spacing) if is_by_axis else [spacing]
        if len(entries) == 1:
            entries *= len(shape)
        widths = [
            np.broadcast_to(unmasked(entry, 0).astype(float), num_layers)
            for entry, num_layers in zip(entries, shape, strict=True)
        ]
        is_valid = all((np.isfinite(each) & (each > 0)).all() for each in widths)
    except (TypeError, ValueError):
        is_valid = False
    return widths if is_valid else []


def joined_axes(mask: BoolArray, periodic: Any) -> BoolArray:
    """Return for each axis whether it is periodic, and has true voxels that meet across its ends.

    ``periodic`` is one truth value, or one for each axis.
    """
    by_axis = (np.moveaxis(mask, axis, 0) for axis in range(mask.ndim))
    meet = [(layers[0] & layers[-1]).any() for layers in by_axis]
    return np.logical_and(periodic, meet)


def copies_to_join(mask: BoolArray, periodic: Any) -> IntArray:
    """Return how often a mask must be tiled along each axis, for a periodic mesh."""
    copies = np.ceil(_LEAST_PERIODIC_LAYERS / np.array(mask.shape)).astype(int)
    return np.where(joined_axes(mask, periodic), copies, 1)


class Paths:
    """Which true voxels of a mask percolate. The methods are collective.

    A connected component percolates along an axis if it touches both ends. In a periodic sample it
    must instead be joined, through any of the sides, to its own copy further along that axis.

    Args:
        comm: The ranks. The first of each machine labels the components.
        mask: The voxels that conduct.
        periodic: Whether all opposite sides are joined.
    """

    def __init__(self, comm: MPI.Comm, mask: BoolArray, periodic: bool) -> None:
        self._comm = comm
        self._periodic = periodic
        if machine_of(comm).rank == 0:
            # The components within one period are labelled from 1, and the false voxels 0.
            self._labels, num_components = ndimage.label(mask)
            self._num_labels = num_components + 1

    def touching(self, axis: int, end: int) -> BoolArray:
        """Return which voxels are connected to the layer ``end``, 0 or -1, along an axis."""
        return once_per_machine(self._comm, lambda: self._touches(axis, end)[self._labels])

    def along(self, axis: int) -> BoolArray:
        """Return which voxels are in a component that percolates along an axis."""
        return once_per_machine(self._comm, lambda: self._percolates(axis)[self._labels])

    def _percolates(self, axis: int) -> BoolArray:
        """Return for each label whether its component percolates along an axis."""
        if self._periodic:
            return self._winds(axis)
        return self._touches(axis, 0) & self._touches(axis, -1)

    def _touches(self, axis: int, end: int) -> BoolArray:
        """Return for each label whether its component has a voxel in the layer ``end``."""
        touches = np.zeros(self._num_labels, dtype=bool)
        touches[self._labels.take(end, axis)] = True
        touches[0] = False
        return touches

    def _winds(self, axis: int) -> BoolArray:
        """Return for each label whether its component is on a loop that winds along an axis.

        The components are the nodes of a graph, whose arcs cross the periodic sides. An arc has the
        step 1 if it crosses along ``axis``, and 0 otherwise. A connected part of that graph has a
        winding loop just if these steps are not the differences of a potential on its nodes.
        """
        tails, heads, steps = self._arcs_across_sides(axis)
        size = self._num_labels
        graph = sparse.csr_array((np.ones(tails.size), (tails, heads)), (size, size))
        _, piece = csgraph.connected_components(graph, directed=False)
        _, roots = np.unique(piece, return_index=True)
        # The potential counts the periods from a root, and spreads by breadth-first search.
        potential = np.full(size, np.nan)
        potential[roots] = 0
        while np.isnan(potential).any():
            for starts, ends, rises in ((tails, heads, steps), (heads, tails, -steps)):
                is_front = np.isnan(potential[ends]) & ~np.isnan(potential[starts])
                potential[ends[is_front]] = (potential[starts] + rises)[is_front]
        closes_loop = potential[heads] != potential[tails] + steps
        return np.isin(piece, piece[tails[closes_loop]])

    def _arcs_across_sides(self, axis: int) -> IntArray:
        """Return three rows: the labels that meet at a last and a first layer, and the steps."""
        arcs = []
        for crossed in range(self._labels.ndim):
            pairs = np.array([self._labels.take(end, crossed).ravel() for end in (-1, 0)])
            pairs = np.unique(pairs[:, pairs.all(axis=0)], axis=1)
            steps = np.full(pairs.shape[1], crossed == axis)
            arcs.append(np.vstack([pairs, steps]))
        return np.hstack(arcs).astype(np.int32)
