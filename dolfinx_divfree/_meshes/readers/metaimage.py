"""MetaIO's images: a ``.mhd`` header beside its data, or a ``.mha`` file with both."""

import math
import re
import zlib
from pathlib import Path

import numpy as np

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._meshes.readers import tiff
from dolfinx_divfree._meshes.readers.reading import RefusalError, numbers, require_room, text_of
from dolfinx_divfree._meshes.readers.scans import Scan, along_the_axes, require_size

SUFFIXES = ".mhd", ".mha"
_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_TYPES |= {"U" + name: code.replace("i", "u") for name, code in _TYPES.items()}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}
_TURNS = "TransformMatrix", "Rotation", "Orientation"
_COMMAND = re.compile(r"(?i)(\w+(\s+([-\d.]+|[xyz]))+|fillHoles|\w+Filter)\s*(;|//.*|#.*)?")
"""What pnextract and its kin carry out on the image, such as ``threshold 0 0``."""


class _Header:
    """The fields of a header. Any that MetaIO does not know are the user's, and change nothing.

    Attributes:
        turn: The numbers of any matrix of directions.
    """

    def __init__(self, text: str) -> None:
        self._fields: dict[str, str] = {}
        self.turn = ""
        for line in map(str.strip, text.splitlines()):
            if found := re.fullmatch(r"(\w+)\s*[=:]\s*(.*)", line):
                # MetaIO stops at the data file. Some programs put further sizes after it.
                if not self.get("ElementDataFile") and found[1] in _TURNS:
                    self.turn = found[2]
                if not (self.get("ElementDataFile") and self.get(found[1])):
                    self._fields[found[1].lower()] = found[2]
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
        return next((self._fields[n.lower()] for n in names if n.lower() in self._fields), "")

    def is_true(self, *names: str) -> bool:
        """Return whether that field is true. MetaIO looks at its first letter alone."""
        return self.get(*names).startswith(("T", "t", "1"))


def read(path: Path) -> Scan:
    """Return the image, with the axes that its TransformMatrix says."""
    data = path.read_bytes()
    local = re.search(rb"(?im)^\s*ElementDataFile\s*[=:]\s*LOCAL[ \t]*\r?\n", data)
    header = _Header(data[: local.end()].decode(errors="replace") if local else text_of(path))
    kind = header.get("ElementType").upper().removeprefix("MET_")
    is_text = header.get("BinaryData") and not header.is_true("BinaryData")
    if kind not in _TYPES or header.get("ElementNumberOfChannels") not in ("", "1") or is_text:
        raise RefusalError(
            "it has several channels, text or no plain type; export one binary channel"
        )
    for name in ("HeaderSizePerSlice", "HeaderSizesPerDataFile"):
        if header.get(name).strip("0 "):
            raise RefusalError(f"its {name} is not supported; export the data as one block")
    shape = tuple(numbers(header.get("DimSize").split(), "DimSize").astype(int).tolist())
    dim = len(shape)
    is_field = dim <= 3 and sum(size > 1 for size in shape) > 1 and min(shape) > 0
    if not is_field or header.get("NDims") not in ("", str(dim)):
        raise RefusalError(f"its DimSize is {shape}; export an image with two or three axes")
    order = ">" if header.is_true("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<"
    source = data[local.end() :] if local else _data_file(path, header.get("ElementDataFile"))
    values = _values(source, header, shape, np.dtype(order + _TYPES[kind]))

    lengths = numbers(header.get("ElementSpacing", "ElementSize").split(), "its spacing")
    if lengths.size and not (lengths.size == dim and ((lengths > 0) & (lengths < np.inf)).all()):
        raise RefusalError(f"its spacing is {lengths}; give a positive length for each axis")
    turn = numbers(header.turn.split(), "its matrix")
    if turn.size not in (0, dim**2):
        raise RefusalError(f"its TransformMatrix has not {dim**2} numbers; correct it")
    directions = turn.reshape(dim, dim).T if turn.any() else np.eye(dim)
    return along_the_axes(Scan(values, tuple(lengths.tolist()) or None), directions)


def _data_file(path: Path, name: str) -> Path:
    if name.upper().split()[0] == "LIST" or "%" in name:
        raise RefusalError("its data are a list of slices; export them as one file")
    for each in (path.parent / name, path.parent / f"{name}.gz"):
        if each.is_file():
            require_room(each.stat().st_size)
            return each
    raise RefusalError(f"its data file {name} is missing; put that beside it")


def _values(
    source: bytes | Path, header: _Header, shape: tuple[int, ...], dtype: np.dtype
) -> Array:
    """Return the voxels. A data file may be gzip's or a TIFF stack, as pnextract writes."""
    suffix = source.suffix.lower() if isinstance(source, Path) else ""
    if isinstance(source, Path) and suffix in tiff.SUFFIXES and not header.get("HeaderSize"):
        if (values := tiff.read(source, None).values).shape != shape:
            raise RefusalError(f"{source.name} has the shape {values.shape}; correct DimSize")
        return values
    data = source.read_bytes() if isinstance(source, Path) else source
    skip, size = int(header.get("HeaderSize") or 0), math.prod(shape) * dtype.itemsize
    is_packed = suffix == ".gz" or header.is_true("CompressedData")
    data = data[skip:] if skip >= 0 else data if is_packed else data[-size:]
    if is_packed:
        require_room(size)
        data = zlib.decompressobj(47).decompress(data, size + 1)
    cause = "it is cut short, or its DimSize is wrong"
    require_size(len(data), shape, dtype, cause if len(data) < size else "correct its DimSize")
    return np.frombuffer(data, dtype).astype(dtype.newbyteorder("=")).reshape(shape, order="F")
