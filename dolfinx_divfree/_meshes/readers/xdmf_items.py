"""The XML of an XDMF file: the references between its elements, and the arrays of its DataItems.

An element may stand for another, by the attribute ``Reference`` or by an XInclude, each with an
XPath. A ``DataItem`` has its numbers as text, in an HDF5 file or in a binary file; or it is a
*hyperslab*, which takes a start, a stride and a count along each axis of another DataItem.
"""

import contextlib
import math
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._meshes.readers.reading import RefusalError, optional_library, require_room
from dolfinx_divfree._meshes.readers.text import parse_numbers


class Document:
    """A parsed file, for the reader in ``xdmf``.

    Attributes:
        root: Its element ``Xdmf``.
    """

    def __init__(self, path: Path) -> None:
        self._folder = path.parent
        try:
            self.root = ElementTree.parse(path).getroot()
        except ElementTree.ParseError as error:
            raise RefusalError(
                f"its XML is damaged or cut short; export it again ({error})"
            ) from None

    def child(self, parent: Element, tag: str) -> Element | None:
        """Return an element's first child of a kind, which may be an XInclude or a reference."""
        child = parent.find(tag)
        if child is None:
            child = self._included(parent, tag)
        return None if child is None else self._dereferenced(child)

    def arrays(self, parent: Element) -> list[Array]:
        """Return the numbers of each DataItem of an element."""
        return [self._array(self._dereferenced(item)) for item in parent.iterfind("DataItem")]

    def _included(self, parent: Element, tag: str) -> Element | None:
        """Return the element of a kind that the last such XInclude in ``parent`` points to."""
        target = None
        for include in parent.iterfind("{*}include"):
            pointer = include.get("xpointer", "")
            if not re.search(rf"/{tag}(\[[^]]*\])?\)?$", pointer):
                continue
            if include.get("href"):
                raise RefusalError(f"its {tag} is in {include.get('href')}; read that file")
            # DOLFINx writes pointers that may lead nowhere, and does not follow them.
            with contextlib.suppress(RefusalError):
                target = self._find(re.sub(r"^xpointer\((.*)\)$", r"\1", pointer))
        return target

    def _dereferenced(self, element: Element) -> Element:
        """Return the element at the end of any chain of references."""
        reference = element.get("Reference")
        if reference is None:
            return element
        xpath = (element.text or "") if reference == "XML" else reference
        return self._dereferenced(self._find(xpath))

    def _find(self, xpath: str) -> Element:
        """Return the element at a path that starts with ``/Xdmf``."""
        element = self.root.find("." + xpath.strip().removeprefix("/Xdmf"))
        if element is None:
            raise RefusalError(f"it refers to {xpath.strip()}, which is not in it; correct that")
        return element

    def _array(self, item: Element) -> Array:
        """Return the numbers of a DataItem, in the shape of its ``Dimensions`` if it has any."""
        item_type = (item.get("ItemType") or item.get("Type", "")).upper()
        storage = item.get("Format", "").upper()
        shape = tuple(map(int, item.get("Dimensions", "").split()))
        if item_type == "HYPERSLAB":
            hyperslab, whole = self.arrays(item)
            values = whole[_slices(hyperslab.reshape(3, -1))]
        elif item_type not in ("", "UNIFORM") or storage not in ("", "XML", "HDF", "BINARY"):
            raise RefusalError(
                f"it has a DataItem of the kind {item_type or storage}; export plain arrays"
            )
        else:
            require_room(8.0 * math.prod(shape))
            text = (item.text or "").strip()
            if storage == "HDF":
                values = self._from_hdf5(text)
            elif storage == "BINARY":
                values = self._from_binary(item, text)
            else:
                values = _from_text(item, text)
        if shape and values.size != math.prod(shape):
            raise RefusalError(
                f"a DataItem has {values.size:,} numbers for the Dimensions {shape}, so it is "
                "damaged or cut short; export it again"
            )
        return values.reshape(shape) if shape else values

    def _data_file(self, name: str) -> Path:
        path = self._folder / name
        if not path.is_file():
            raise RefusalError(f"its data file {name} is missing; put that beside it")
        return path

    def _from_hdf5(self, text: str) -> Array:
        """Return ``file:dataset``, or the part of it after a bar, as ``starts:strides:counts``."""
        address, _, hyperslab = text.partition("|")
        name, _, dataset = address.rpartition(":")
        selection: tuple[slice, ...] = ()
        if hyperslab:
            rows = [row.split() for row in hyperslab.split(":")[:3]]
            selection = _slices(np.array(rows, dtype=int))
        try:
            with optional_library("h5py").File(self._data_file(name)) as file:
                return np.asarray(file[dataset][selection])
        except (OSError, KeyError) as error:
            raise RefusalError(
                f"{name} is damaged or cut short; export it again ({error})"
            ) from None

    def _from_binary(self, item: Element, name: str) -> Array:
        """Return the numbers in the binary file that a DataItem names."""
        if item.get("Compression", "Raw") != "Raw":
            raise RefusalError("its binary data have a Compression; export them as HDF5")
        dtype = _dtype(item).newbyteorder(">" if item.get("Endian") == "Big" else "<")
        count = math.prod(map(int, item.get("Dimensions", "-1").split()))
        return np.fromfile(self._data_file(name), dtype, count, offset=int(item.get("Seek", 0)))


def _dtype(item: Element) -> np.dtype:
    """Return the type of a DataItem's numbers: Float, Int, UInt, Char or UChar of some size."""
    name = (item.get("NumberType") or item.get("DataType") or "Float").lower()
    num_bytes = 1 if "char" in name else int(item.get("Precision", 4))
    if name == "float":
        return np.dtype(f"f{num_bytes}")
    return np.dtype(f"u{num_bytes}" if name.startswith("u") else f"i{num_bytes}")


def _from_text(item: Element, text: str) -> Array:
    """Return the numbers that stand in a DataItem itself, in 64 bits whatever its precision."""
    kind = _dtype(item).kind
    if kind == "u":  # These may be too large to pass through floats.
        return np.array(text.split(), dtype=np.uint64)
    return parse_numbers(text.split(), "a DataItem").astype(float if kind == "f" else np.int64)


def _slices(hyperslab: Array) -> tuple[slice, ...]:
    """Return the slices whose starts, strides and counts are the three rows of an array."""
    return tuple(
        slice(start, start + stride * count, stride)
        for start, stride, count in hyperslab.T.astype(int)
    )
