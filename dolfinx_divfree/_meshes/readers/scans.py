"""A scan, which is an array of voxels with their size, and the steps that its readers share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._meshes.readers.reading import RefusalError, require_room, warn_on_all_ranks

_ALIGNMENT_TOLERANCE = 1e-4
"""How far a direction cosine may be from 0 or 1. It allows for cosines printed to five digits."""


@dataclass(frozen=True, eq=False)
class Scan:
    """The content of a file of voxels.

    Attributes:
        values: As the file has them. The axes are x, y and z; a fourth holds kx, ky and kz.
        spacing: A voxel's length on each axis, or ``None`` if the file does not say. Where the
            lengths along an axis differ, that entry is an array of them.
        unit: ``"m"`` if the file names the unit of the spacing, which is then in metres.
    """

    values: Array
    spacing: tuple[float | FloatArray, ...] | None = None
    unit: str | None = None

    def __repr__(self) -> str:
        """Return the shape, the type and the spacing, without the values."""
        spacing = "None"
        if self.spacing is not None:
            spacing = f"({', '.join(map(_describe_widths, self.spacing))})"
        return (
            f"Scan(shape={self.values.shape}, dtype={self.values.dtype}, spacing={spacing}, "
            f"unit={self.unit!r})"
        )


def _describe_widths(widths: float | FloatArray) -> str:
    """Return the voxels' length along one axis, or the range of their lengths."""
    if np.ndim(widths) == 0:
        return f"{widths:g}"
    return f"{np.min(widths):g} to {np.max(widths):g}"


def choose_name(names: Sequence[str], key: str | None, noun: str) -> str:
    """Return the name that the user's ``key`` picks, or with no key the only name.

    Args:
        names: The names of a file's arrays or images.
        key: One of them, or ``None``.
        noun: What they name, in the plural, for the refusal.
    """
    if not names:
        raise RefusalError(f"it holds no {noun}; export it with its values")
    if key not in names and (key is not None or len(names) > 1):
        raise RefusalError(f"choose one of its {noun} as the key: {', '.join(names)}")
    return key or names[0]


def merge_equal_widths(widths: FloatArray, rtol: float) -> float | FloatArray:
    """Return the mean of the widths along an axis if they agree to ``rtol``, or else all."""
    if np.ptp(widths) <= rtol * widths.max():
        return float(widths.mean())
    return widths


def align_with_axes(scan: Scan, directions: FloatArray) -> Scan:
    """Return the scan with its axes swapped and reversed, so that they run along x, y and z.

    Args:
        scan: With the axes in which the file stores it.
        directions: Shape ``(dim, dim)``. Column ``j`` is the unit vector of axis ``j``. Unless this
            is a signed permutation matrix, the scan is returned as it is, with a warning.
    """
    dim = len(directions)
    permutation = np.round(directions)
    is_orthogonal = np.array_equal(permutation @ permutation.T, np.eye(dim))
    if not is_orthogonal or np.abs(directions - permutation).max() > _ALIGNMENT_TOLERANCE:
        warn_on_all_ranks("its axes are oblique to x, y and z, and the array keeps the image's own")
        return scan
    stored_axes = np.abs(permutation).argmax(axis=1)
    flips = tuple(slice(None, None, int(sign)) for sign in permutation.sum(axis=1))
    values = scan.values.transpose(*stored_axes, *range(dim, scan.values.ndim))[flips]
    if scan.spacing is None:
        return Scan(values)
    spacing = []
    for axis, flip in zip(stored_axes, flips, strict=True):
        widths = scan.spacing[axis]
        spacing.append(widths if isinstance(widths, float) else widths[flip])
    return Scan(values, tuple(spacing), scan.unit)


def require_image_shape(shape: tuple[int, ...]) -> None:
    """Refuse an image with more than three axes, or with fewer than two that are longer than 1."""
    if len(shape) > 3 or sum(size > 1 for size in shape) < 2 or min(shape) < 1:
        raise RefusalError(
            f"it has the shape {shape}; export one channel at one time, with two or three axes"
        )


def require_size(num_bytes: int, shape: tuple[int, ...], dtype: np.dtype, cure: str) -> None:
    """Refuse data unless they have as many bytes as an array of this shape and type.

    Args:
        num_bytes: The size of the data.
        shape: The number of voxels along each axis.
        dtype: The type of one voxel.
        cure: What the refusal tells the user to do.
    """
    count = math.prod(shape)
    if num_bytes != count * dtype.itemsize:
        bytes_per_voxel, remainder = divmod(num_bytes, count)
        if remainder == 0 and bytes_per_voxel in (1, 2, 4, 8):
            cure = f"give a dtype of {bytes_per_voxel} bytes, or {cure}"
        raise RefusalError(
            f"it has {num_bytes:,} bytes, and the shape {shape} of {dtype} takes "
            f"{count * dtype.itemsize:,}; {cure}"
        )
    require_room(num_bytes)
