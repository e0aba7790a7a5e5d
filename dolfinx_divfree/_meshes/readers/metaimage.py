"""MetaIO's images: a ``.mhd`` header beside its data, or a ``.mha`` file with both.

The header has lines ``Name = value``. The last, ``ElementDataFile``, names the file of the voxels,
or is ``LOCAL`` if they follow. They are binary and perhaps compressed, and x runs fastest.

SimpleITK is not used, since scans of rock often come with the headers of pnextract, which it
misreads. Version 2.6 takes the bytes of a TIFF data file for voxels, and ignores a spacing or a
``threshold`` after ``ElementDataFile``, all without a word. It refuses a ``.raw.gz`` data file and
a header with a byte-order mark. It also returns an image for compressed data that are cut short,
and for data that are longer than ``DimSize`` says. To guard against these takes this whole reader.
"""

import math
import re
import zlib
from pathlib import Path

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._meshes.readers import tiff
from dolfinx_divfree._meshes.readers.reading import RefusalError, require_room
from dolfinx_divfree._meshes.readers.scans import Scan, align_with_axes, require_size
from dolfinx_divfree._meshes.readers.text import decode, parse_numbers, read_text

SUFFIXES = ".mhd", ".mha"
_ELEMENT_TYPES = {
    "CHAR": "i1",
    "UCHAR": "u1",
    "SHORT": "i2",
    "USHORT": "u2",
    "INT": "i4",
    "UINT": "u4",
    "LONG": "i4",
    "ULONG": "u4",
    "LONG_LONG": "i8",
    "ULONG_LONG": "u8",
    "FLOAT": "f4",
    "DOUBLE": "f8",
}
_DIRECTION_FIELDS = "TransformMatrix", "Rotation", "Orientation"
"""Three names of one field. The last to be given holds."""
_FIELD = re.compile(r"(\w+)\s*[=:]\s*(.*)")
_COMMAND = re.compile(r"(?i)(\w+(\s+([-\d.]+|[xyz]))+|fillHoles|\w+Filter)\s*(;|//.*|#.*)?")
"""What pnextract and its kin carry out on the image, such as ``threshold 0 0``."""
_LOCAL_DATA = re.compile(rb"(?im)^\s*ElementDataFile\s*[=:]\s*LOCAL[ \t]*\r?\n")
_ZLIB_OR_GZIP = zlib.MAX_WBITS | 32
"""The ``wbits`` with which zlib takes either kind of header."""


class _Header:
    """The fields of a header. Any that MetaIO does not know are the user's, and change nothing.

    Attributes:
        directions: The text of the matrix of directions, or an empty string.
    """

    def __init__(self, text: str) -> None:
        self._fields: dict[str, str] = {}
        self.directions = ""
        for line in map(str.strip, text.splitlines()):
            field = _FIELD.fullmatch(line)
            if field:
                self._add(name=field[1], value=field[2])
            elif _COMMAND.fullmatch(line):
                raise RefusalError(
                    f"its header has the command {line.split()[0][:30]!r}, which may change the "
                    "image; apply it and export the result, or remove it"
                )
        for name in ("DimSize", "ElementType", "ElementDataFile"):
            if not self.get(name):
                raise RefusalError(f"its header has no {name}; export it again")

    def get(self, *names: str) -> str:
        """Return the first of some fields that is given, or an empty string."""
        for name in names:
            if name.lower() in self._fields:
                return self._fields[name.lower()]
        return ""

    def is_true(self, *names: str) -> bool:
        """Return whether that field is true. MetaIO looks at its first letter alone."""
        return self.get(*names).startswith(("T", "t", "1"))

    def _add(self, name: str, value: str) -> None:
        # MetaIO stops at the data file. Some programs put further sizes after it, so a later line
        # may add a field, but not change one.
        is_after_end = bool(self.get("ElementDataFile"))
        if name in _DIRECTION_FIELDS and not is_after_end:
            self.directions = value
        if not (is_after_end and self.get(name)):
            self._fields[name.lower()] = value


def read(path: Path) -> Scan:
    """Return the image, with the axes that its TransformMatrix says."""
    data = path.read_bytes()
    local = _LOCAL_DATA.search(data)
    header = _Header(decode(data[: local.end()]) if local else read_text(path))
    dtype = _element_type(header)
    shape = _shape(header)
    source = data[local.end() :] if local else _data_file(path, header.get("ElementDataFile"))
    values = _read_values(source, header, shape, dtype)
    scan = Scan(values, _spacing(header, len(shape)))
    return align_with_axes(scan, _directions(header, len(shape)))


def _element_type(header: _Header) -> np.dtype:
    """Return a voxel's type with its byte order, if the data are one binary block of such."""
    name = header.get("ElementType").upper().removeprefix("MET_")
    is_text = header.get("BinaryData") and not header.is_true("BinaryData")
    has_channels = header.get("ElementNumberOfChannels") not in ("", "1")
    if name not in _ELEMENT_TYPES or has_channels or is_text:
        raise RefusalError(
            "it has several channels, text or no plain type; export one binary channel"
        )
    for field in ("HeaderSizePerSlice", "HeaderSizesPerDataFile"):
        if header.get(field).strip("0 "):
            raise RefusalError(f"its {field} is not supported; export the data as one block")
    byte_order = ">" if header.is_true("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<"
    return np.dtype(byte_order + _ELEMENT_TYPES[name])


def _shape(header: _Header) -> tuple[int, ...]:
    """Return the number of voxels along each of two or three axes."""
    sizes = parse_numbers(header.get("DimSize").split(), "DimSize")
    shape = tuple(sizes.astype(int).tolist())
    is_image = len(shape) <= 3 and sum(size > 1 for size in shape) > 1 and min(shape) > 0
    if not is_image or header.get("NDims") not in ("", str(len(shape))):
        raise RefusalError(f"its DimSize is {shape}; export an image with two or three axes")
    return shape


def _spacing(header: _Header, dim: int) -> tuple[float, ...] | None:
    """Return a voxel's length along each stored axis, if the header gives it."""
    lengths = parse_numbers(header.get("ElementSpacing", "ElementSize").split(), "its spacing")
    if not lengths.size:
        return None
    if lengths.size != dim or not ((lengths > 0) & (lengths < np.inf)).all():
        raise RefusalError(f"its spacing is {lengths}; give a positive length for each axis")
    return tuple(lengths.tolist())


def _directions(header: _Header, dim: int) -> FloatArray:
    """Return the unit vector of each stored axis, by column."""
    entries = parse_numbers(header.directions.split(), "its matrix")
    if entries.size not in (0, dim**2):
        raise RefusalError(f"its TransformMatrix has not {dim**2} numbers; correct it")
    return entries.reshape(dim, dim).T if entries.any() else np.eye(dim)


def _data_file(header_path: Path, name: str) -> Path:
    """Return the file that ``ElementDataFile`` names, or else its compressed copy."""
    if name.upper().split()[0] == "LIST" or "%" in name:
        raise RefusalError("its data are a list of slices; export them as one file")
    for path in (header_path.parent / name, header_path.parent / f"{name}.gz"):
        if path.is_file():
            require_room(path.stat().st_size)
            return path
    raise RefusalError(f"its data file {name} is missing; put that beside it")


def _read_values(
    source: bytes | Path, header: _Header, shape: tuple[int, ...], dtype: np.dtype
) -> Array:
    """Return the voxels, in this machine's byte order.

    Args:
        source: The bytes after the header, or the data file. That may be gzip's or a TIFF stack.
        header: It says whether the data are compressed, and how many bytes precede them.
        shape: The number of voxels along each axis.
        dtype: A voxel's type in the file.
    """
    suffix = source.suffix.lower() if isinstance(source, Path) else ""
    if isinstance(source, Path) and suffix in tiff.SUFFIXES and not header.get("HeaderSize"):
        values = tiff.read(source, None).values
        if values.shape != shape:
            raise RefusalError(f"{source.name} has the shape {values.shape}; correct DimSize")
        return values
    data = source.read_bytes() if isinstance(source, Path) else source
    header_size = int(header.get("HeaderSize") or 0)
    num_bytes = math.prod(shape) * dtype.itemsize
    is_compressed = suffix == ".gz" or header.is_true("CompressedData")
    if header_size >= 0:
        data = data[header_size:]
    elif not is_compressed:  # A HeaderSize of -1 says that the voxels end the file.
        data = data[-num_bytes:]
    if is_compressed:
        require_room(num_bytes)
        # One byte more than is needed shows whether there are too many.
        data = zlib.decompressobj(_ZLIB_OR_GZIP).decompress(data, num_bytes + 1)
    is_short = len(data) < num_bytes
    cure = "it is cut short, or its DimSize is wrong" if is_short else "correct its DimSize"
    require_size(len(data), shape, dtype, cure)
    return np.frombuffer(data, dtype).astype(dtype.newbyteorder("=")).reshape(shape, order="F")
