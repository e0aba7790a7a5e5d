"""What a file of voxels holds, and the formats that are plain arrays."""

import math
import re
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._meshes.readers.reading import RefusalError, require_room, text_of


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
        if key not in fields and (key is not None or len(fields) > 1):
            raise RefusalError(f"choose one of its arrays as the key: {', '.join(fields)}")
        with archive.open(member := members[key or fields[0]]) as stream:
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
    _require_size(size, shape, dtype, "correct the shape")
    return Scan(np.fromfile(path, dtype).reshape(shape, order="F"))


def _require_size(size: int, shape: tuple[int, ...], dtype: np.dtype, cure: str) -> None:
    count = math.prod(shape)
    if size != count * dtype.itemsize:
        if size % count == 0 and size // count in (1, 2, 4, 8):
            cure = f"give a dtype of {size // count} bytes, or {cure}"
        raise RefusalError(
            f"it has {size:,} bytes, and the shape {shape} of {dtype} takes "
            f"{count * dtype.itemsize:,}; {cure}"
        )
    require_room(size)


_META_TYPES = {
    "UCHAR": "u1",
    "CHAR": "i1",
    "USHORT": "u2",
    "SHORT": "i2",
    "UINT": "u4",
    "INT": "i4",
}
_META_TYPES |= {"ULONG": "u4", "LONG": "i4", "ULONG_LONG": "u8", "LONG_LONG": "i8"}
_META_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}


def read_metaimage(path: Path) -> Scan:
    """Return the data that a ``.mhd`` file describes, or that a ``.mha`` file holds."""
    data = path.read_bytes()
    local = re.search(rb"(?im)^\s*ElementDataFile\s*=\s*LOCAL[ \t]*\r?\n", data)
    text = data[: local.end()].decode(errors="replace") if local else text_of(path)
    pairs = re.findall(r"(?m)^[ \t]*(\w+)[ \t]*=[ \t]*(.*?)\s*$", text)
    given: dict[str, Any] = {name.lower(): value for name, value in pairs}
    for name in ("DimSize", "ElementType", "ElementDataFile"):
        if name.lower() not in given:
            raise RefusalError(f"its header has no {name}; export it again")
    kind, source = given["elementtype"].upper().removeprefix("MET_"), given["elementdatafile"]
    is_text = given.get("binarydata", "true").lower() == "false"
    if kind not in _META_TYPES or given.get("elementnumberofchannels", "1") != "1" or is_text:
        raise RefusalError(
            "it has several channels, text or no plain type; export one binary channel"
        )
    if source.upper().startswith("LIST") or "%" in source:
        raise RefusalError("its data are a list of slices; export them as one file")
    shape = tuple(map(int, given["dimsize"].split()))
    if (
        not _is_field(shape)
        or len(shape) > 3
        or min(shape) < 1
        or int(given.get("ndims", len(shape))) != len(shape)
    ):
        raise RefusalError(f"its DimSize is {shape}; export an image with two or three axes")
    order = given.get("binarydatabyteordermsb", given.get("elementbyteordermsb", "false"))
    dtype = np.dtype((">" if order.lower() == "true" else "<") + _META_TYPES[kind])
    if local:
        data = data[local.end() :]
    elif (path.parent / source).is_file():
        require_room((path.parent / source).stat().st_size)
        data = (path.parent / source).read_bytes()
    else:
        raise RefusalError(f"its data file {source} is missing; put that beside it")
    skip, size = int(given.get("headersize", 0)), math.prod(shape) * dtype.itemsize
    data = data[skip:] if skip >= 0 else data[-size:]
    if given.get("compresseddata", "false").lower() == "true":
        require_room(size)
        data = zlib.decompressobj(47).decompress(data, size + 1)
    _require_size(len(data), shape, dtype, "it is cut short, or its DimSize is wrong")
    lengths = given.get("elementspacing", given.get("elementsize"))
    spacing = None if lengths is None else tuple(map(float, lengths.split()))
    if spacing is not None and not (
        len(spacing) == len(shape) and all(0 < h < np.inf for h in spacing)
    ):
        raise RefusalError(f"its spacing is {lengths}; give a positive length for each axis")
    values = np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
    return Scan(values.reshape(shape, order="F"), spacing)
