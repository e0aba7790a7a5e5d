"""What a file of voxels holds, and the formats that are plain arrays."""

import math
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._meshes.readers.reading import RefusalError, caution, require_room


@dataclass(frozen=True)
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


def chosen(names: Sequence[str], key: str | None, kind: str) -> str:
    """Return the name that a key picks among a file's arrays or images, or else the only one."""
    if not names:
        raise RefusalError(f"it holds no {kind}; export it with its values")
    if key not in names and (key is not None or len(names) > 1):
        raise RefusalError(f"choose one of its {kind} as the key: {', '.join(names)}")
    return key or names[0]


def as_spacing(widths: Sequence[FloatArray], tolerance: float) -> tuple[float | FloatArray, ...]:
    """Return the voxels' widths along each axis, as one number where they agree to a tolerance."""
    return tuple(float(w.mean()) if np.ptp(w) <= tolerance * w.max() else w for w in widths)


def along_the_axes(scan: Scan, directions: FloatArray) -> Scan:
    """Return a scan with the axes x, y and z, given the directions of its own as columns."""
    dim, nearest = len(directions), np.round(directions)
    is_turn = np.array_equal(nearest @ nearest.T, np.eye(dim))
    if not is_turn or np.abs(directions - nearest).max() > 1e-4:
        caution("its axes are oblique to x, y and z, and the array keeps the image's own")
        return scan
    order = np.abs(nearest).argmax(axis=1)
    cuts = tuple(slice(None, None, int(sign)) for sign in nearest.sum(axis=1))
    values = scan.values.transpose(*order, *range(dim, scan.values.ndim))[cuts]
    if scan.spacing is None:
        return Scan(values)
    widths = [scan.spacing[axis] for axis in order]
    pairs = zip(widths, cuts, strict=True)
    return Scan(values, tuple(w if isinstance(w, float) else w[cut] for w, cut in pairs), scan.unit)


def read_numpy(path: Path, key: str | None) -> Scan:
    """Return the array of a ``.npy`` file, or one of a ``.npz`` file."""
    with path.open("rb") as file:
        start = file.read(6)
        file.seek(0)
        if start == b"\x93NUMPY":
            return Scan(_array(file, path.stat().st_size))
    if not start.startswith(b"PK"):
        raise RefusalError("it is no NumPy file; give it the suffix of its true format")
    with zipfile.ZipFile(path) as archive:
        members = {each.filename.removesuffix(".npy"): each for each in archive.infolist()}
        fields = []
        for name, member in members.items():
            with archive.open(member) as stream:
                if member.filename.endswith(".npy") and _is_field(_header(stream)[0]):
                    fields.append(name)
        if not fields:
            raise RefusalError("it holds no array with two or three axes; reshape its data")
        with archive.open(member := members[chosen(fields, key, "arrays")]) as stream:
            return Scan(_array(stream, member.file_size))


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    formats = np.lib.format
    is_first = formats.read_magic(file) == (1, 0)
    return (formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0)(file)


def _is_field(shape: tuple[int, ...]) -> bool:
    return (len(shape) == 4 and shape[3] == 3) or sum(size != 1 for size in shape) in (2, 3)


def _array(file: IO[bytes], size: int) -> Array:
    shape, _, dtype = _header(file)
    if dtype.kind not in "biuf":
        raise RefusalError(f"its array is of the type {dtype}; save one of real numbers")
    if not _is_field(shape):
        raise RefusalError(f"its array has the shape {shape}; reshape it to two or three axes")
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise RefusalError(f"it is cut short of the shape {shape} that it claims; save it again")
    require_room(size)
    file.seek(0)
    values = np.lib.format.read_array(file)
    return values if len(shape) <= 3 or shape[3:] == (3,) else np.squeeze(values)


def read_raw(path: Path, shape: tuple[int, ...] | None, dtype: np.dtype | None) -> Scan:
    """Return a file of bare numbers, in which x runs fastest."""
    size, dtype = path.stat().st_size, dtype or np.dtype(np.uint8)
    if shape is None:
        side = round((size / dtype.itemsize) ** (1 / 3))
        cube = f", as a cube of side {side} has" if side**3 * dtype.itemsize == size else ""
        raise RefusalError(f"a raw file needs its shape (nx, ny, nz). It has {size:,} bytes{cube}")
    require_size(size, shape, dtype, "correct the shape")
    return Scan(np.fromfile(path, dtype).reshape(shape, order="F"))


def require_size(size: int, shape: tuple[int, ...], dtype: np.dtype, cure: str) -> None:
    """Refuse a number of bytes that is not that of an array."""
    count = math.prod(shape)
    if size != count * dtype.itemsize:
        if size % count == 0 and size // count in (1, 2, 4, 8):
            cure = f"give a dtype of {size // count} bytes, or {cure}"
        raise RefusalError(
            f"it has {size:,} bytes, and the shape {shape} of {dtype} takes "
            f"{count * dtype.itemsize:,}; {cure}"
        )
    require_room(size)
