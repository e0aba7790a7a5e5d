"""Files that hold an array and no spacing: NumPy's ``.npy`` and ``.npz``, and raw bytes.

A ``.npy`` file has a header with its shape and type, and a ``.npz`` file is a zip archive of such
files. The header is checked before NumPy allocates what it claims. A raw file has no header.
"""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._meshes.readers.reading import RefusalError, require_room
from dolfinx_divfree._meshes.readers.scans import Scan, choose_name, require_size

NUMPY_SUFFIXES = ".npy", ".npz"
RAW_SUFFIXES = ".raw", ".bin", ".vol"
_NPY_MAGIC = b"\x93NUMPY"
_ZIP_MAGIC = b"PK"


def starts_like_numpy(path: Path) -> bool:
    """Return whether a file's first two bytes are those of a ``.npy`` or a ``.npz`` file."""
    with path.open("rb") as file:
        return file.read(2) in (_NPY_MAGIC[:2], _ZIP_MAGIC)


def read_numpy(path: Path, key: str | None) -> Scan:
    """Return the array of a ``.npy`` file, or the one that ``key`` names in a ``.npz`` file."""
    with path.open("rb") as file:
        start = file.read(len(_NPY_MAGIC))
        file.seek(0)
        if start == _NPY_MAGIC:
            return Scan(_read_array(file, path.stat().st_size))
    if not start.startswith(_ZIP_MAGIC):
        raise RefusalError("it is no NumPy file; give it the suffix of its true format")
    with zipfile.ZipFile(path) as archive:
        members = {each.filename.removesuffix(".npy"): each for each in archive.infolist()}
        candidates = []
        for name, member in members.items():
            with archive.open(member) as stream:
                if member.filename.endswith(".npy") and _is_voxel_shape(_shape_and_type(stream)[0]):
                    candidates.append(name)
        if not candidates:
            raise RefusalError("it holds no array with two or three axes; reshape its data")
        member = members[choose_name(candidates, key, "arrays")]
        with archive.open(member) as stream:
            return Scan(_read_array(stream, member.file_size))


def read_raw(path: Path, shape: tuple[int, ...] | None, dtype: np.dtype | None) -> Scan:
    """Return a file of bare numbers, in which x runs fastest. By default they are bytes."""
    num_bytes = path.stat().st_size
    dtype = dtype or np.dtype(np.uint8)
    if shape is None:
        side = round((num_bytes / dtype.itemsize) ** (1 / 3))
        hint = f", as a cube of side {side} has" if side**3 * dtype.itemsize == num_bytes else ""
        raise RefusalError(
            f"a raw file needs its shape (nx, ny, nz). It has {num_bytes:,} bytes{hint}"
        )
    require_size(num_bytes, shape, dtype, "correct the shape")
    return Scan(np.fromfile(path, dtype).reshape(shape, order="F"))


def _shape_and_type(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """Read the header of a ``.npy`` file, which leaves the stream at its data."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def _has_three_components(shape: tuple[int, ...]) -> bool:
    """Return whether a fourth axis holds kx, ky and kz."""
    return shape[3:] == (3,)


def _is_voxel_shape(shape: tuple[int, ...]) -> bool:
    """Return whether an array can be a scan, once any axes of length 1 are dropped."""
    return _has_three_components(shape) or sum(size != 1 for size in shape) in (2, 3)


def _read_array(file: IO[bytes], num_bytes: int) -> Array:
    """Return the array in a ``.npy`` stream of so many bytes."""
    shape, dtype = _shape_and_type(file)
    if dtype.kind not in "biuf":
        raise RefusalError(f"its array is of the type {dtype}; save one of real numbers")
    if not _is_voxel_shape(shape):
        raise RefusalError(f"its array has the shape {shape}; reshape it to two or three axes")
    if math.prod(shape) * dtype.itemsize > num_bytes - file.tell():
        raise RefusalError(f"it is cut short of the shape {shape} that it claims; save it again")
    require_room(num_bytes)
    file.seek(0)
    values = np.lib.format.read_array(file)
    if len(shape) > 3 and not _has_three_components(shape):
        return np.squeeze(values)
    return values
