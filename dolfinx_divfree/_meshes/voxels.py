"""A user's array of voxels and their widths; and which of them can carry a flow."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, IntArray, unmasked
from dolfinx_divfree._errors import require


def checked_array(comm: MPI.Comm, given: Any, name: str, dims: tuple[int, ...]) -> Array:
    """Return an array of real numbers that every rank has whole, zero where masked. Collective."""
    values = unmasked(given, 0)
    require(
        comm,
        values.dtype.kind in "biuf"
        and values.ndim in dims
        and values.size
        and values.shape[3:] in ((), (3,)),
        f"{name} must be an array of real numbers with the axes x, y and perhaps z"
        f"{', and a fourth for kx, ky and kz' * (4 in dims)}. It is of {values.dtype}, with the "
        f"shape {values.shape}. Of a file, pass read_voxels(path).values.",
    )
    mine = values.shape, int(np.count_nonzero(values))
    require(
        comm, mine == comm.bcast(mine), f"{name} differs between the ranks. Give each all of it."
    )
    return values


def labels_and_shares(values: Array) -> str:
    """Return an array's distinct values with their shares, or their range if they are many."""
    labels, counts = np.unique(values, return_counts=True)
    if labels.size > 8:
        return f"{labels.size} values from {labels[0]} to {labels[-1]}"
    return ", ".join(
        f"{n} ({count / values.size:.1%})" for n, count in zip(labels, counts, strict=True)
    )


def checked_mask(comm: MPI.Comm, given: Any, name: str) -> BoolArray:
    """Return a mask, refusing an image whose labels leave open which is the pore. Collective."""
    values = checked_array(comm, given, name, (2, 3))
    mask = values.astype(bool, copy=False)
    if values.dtype != bool and (values != mask).any():
        raise ValueError(
            f"{name} must be true in the pores and false elsewhere, and it holds "
            f"{labels_and_shares(values)}. Say which is the pore, as in values == 0."
        )
    return mask


def checked_widths(spacing: Any, shape: tuple[int, ...]) -> list[FloatArray]:
    """Return the width of each layer of voxels along each axis."""
    try:
        entries = list(spacing) if isinstance(spacing, Sequence) or np.ndim(spacing) else [spacing]
        entries = entries * len(shape) if len(entries) == 1 else entries
        widths = [
            np.broadcast_to(unmasked(h, 0).astype(float), n)
            for h, n in zip(entries, shape, strict=True)
        ]
    except (TypeError, ValueError):
        widths = [np.zeros(1)]
    if not all((np.isfinite(each) & (each > 0)).all() for each in widths):
        raise ValueError(
            f"spacing must be one positive length, or {len(shape)} entries that are each a length "
            f"or the lengths of all layers along that axis of {shape}; not {spacing!r}."
        )
    return widths


def joined_axes(mask: BoolArray, periodic: Any) -> BoolArray:
    """Return along which of the periodic axes some voxels face each other across the sides."""
    meets = [(mask.take(0, axis) & mask.take(-1, axis)).any() for axis in range(mask.ndim)]
    return np.logical_and(periodic, meets)


def copies_to_join(mask: BoolArray, periodic: Any) -> IntArray:
    """Return how often a mask must stand along each axis, for a mesh of three layers or more."""
    return np.where(joined_axes(mask, periodic), -(-3 // np.array(mask.shape)), 1)


class Paths:
    """The connected parts of some voxels. Every rank finds them for itself."""

    def __init__(self, mask: BoolArray, periodic: bool) -> None:
        self._labels, self._count = ndimage.label(mask)
        self._periodic = periodic

    def touching(self, axis: int, end: int) -> BoolArray:
        """Return for each voxel whether it is joined to the first or the last layer on an axis."""
        return np.asarray(self._touches(axis, end)[self._labels])

    def along(self, axis: int) -> BoolArray:
        """Return the voxels of the parts that lead from end to end, or right round."""
        leads = (
            self._winds(axis)
            if self._periodic
            else self._touches(axis, 0) & self._touches(axis, -1)
        )
        return np.asarray(leads[self._labels])

    def _touches(self, axis: int, end: int) -> BoolArray:
        touches = np.zeros(self._count + 1, dtype=bool)
        touches[self._labels.take(end, axis)] = True
        touches[0] = False
        return touches

    def _winds(self, axis: int) -> BoolArray:
        """Return which parts are joined, across the sides, to their own copy further along."""
        links: list[IntArray] = []
        for side in range(self._labels.ndim):
            ends = np.array([self._labels.take(end, side).ravel() for end in (-1, 0)])
            ends = np.unique(ends[:, ends.all(axis=0)], axis=1)
            links.append(np.vstack([ends, np.full(ends.shape[1], side == axis)]))
        (tails, heads, steps), size = np.hstack(links).astype(np.int32), self._count + 1
        graph = sparse.csr_array((np.ones(tails.size), (tails, heads)), (size, size))
        piece = csgraph.connected_components(graph, directed=False)[1]
        # Count the periods from one part of each piece. A link that disagrees closes a loop.
        periods = np.full(size, np.nan)
        periods[np.unique(piece, return_index=True)[1]] = 0
        while np.isnan(periods).any():
            for here, there, step in ((tails, heads, steps), (heads, tails, -steps)):
                new = np.isnan(periods[there]) & ~np.isnan(periods[here])
                periods[there[new]] = (periods[here] + step)[new]
        return np.isin(piece, piece[tails[periods[heads] != periods[tails] + steps]])
