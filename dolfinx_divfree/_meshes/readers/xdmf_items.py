"""The elements of an XDMF file: references between them, and the arrays that they stand for."""

import contextlib
import math
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._meshes.readers.reading import RefusalError, library, numbers, require_room


class Document:
    """A parsed file.

    Attributes:
        root: Its element ``Xdmf``.
    """

    def __init__(self, path: Path) -> None:
        try:
            self._folder, self.root = path.parent, ElementTree.parse(path).getroot()
        except ElementTree.ParseError as error:
            raise RefusalError(
                f"its XML is damaged or cut short; export it again ({error})"
            ) from None

    def child(self, parent: Element, tag: str) -> Element | None:
        """Return an element's first child of a kind, which may be an XInclude or a reference."""
        found = parent.find(tag)
        for each in parent.iterfind("{*}include") if found is None else ():
            if re.search(rf"/{tag}(\[[^]]*\])?\)?$", pointer := each.get("xpointer", "")):
                if each.get("href"):
                    raise RefusalError(f"its {tag} is in {each.get('href')}; read that file")
                # DOLFINx writes pointers that may lead nowhere, and does not follow them.
                with contextlib.suppress(RefusalError):
                    found = self._at(re.sub(r"^xpointer\((.*)\)$", r"\1", pointer))
        return None if found is None else self._followed(found)

    def arrays(self, parent: Element) -> list[Array]:
        """Return the numbers of each DataItem of an element."""
        return [self._array(self._followed(each)) for each in parent.iterfind("DataItem")]

    def _followed(self, element: Element) -> Element:
        if (target := element.get("Reference")) is None:
            return element
        return self._followed(self._at((element.text or "") if target == "XML" else target))

    def _at(self, pointer: str) -> Element:
        found = self.root.find("." + pointer.strip().removeprefix("/Xdmf"))
        if found is None:
            raise RefusalError(f"it refers to {pointer.strip()}, which is not in it; correct that")
        return found

    def _array(self, item: Element) -> Array:
        kind, form = (item.get(key, "").upper() for key in ("ItemType", "Format"))
        shape = tuple(map(int, item.get("Dimensions", "").split()))
        if (kind := kind or item.get("Type", "").upper()) == "HYPERSLAB":
            slab, whole = self.arrays(item)
            values = whole[_slices(slab.reshape(3, -1))]
        elif kind not in ("", "UNIFORM") or form not in ("", "XML", "HDF", "BINARY"):
            raise RefusalError(f"it has a DataItem of the kind {kind or form}; export plain arrays")
        else:
            require_room(8.0 * math.prod(shape))
            read = {"HDF": self._from_hdf5, "BINARY": self._from_binary}.get(form, _from_text)
            values = read(item, (item.text or "").strip())
        if shape and values.size != math.prod(shape):
            raise RefusalError(
                f"a DataItem has {values.size:,} numbers for the Dimensions {shape}, so it is "
                "damaged or cut short; export it again"
            )
        return values.reshape(shape) if shape else values

    def _beside(self, name: str) -> Path:
        if not (path := self._folder / name).is_file():
            raise RefusalError(f"its data file {name} is missing; put that beside it")
        return path

    def _from_hdf5(self, _: Element, text: str) -> Array:
        """Return ``file:dataset``, or the part of it after a bar, as ``starts:strides:counts``."""
        place, _bar, part = text.partition("|")
        name, _colon, dataset = place.rpartition(":")
        slab = np.array([each.split() for each in part.split(":")[:3]], dtype=int) if part else None
        try:
            with library("h5py").File(self._beside(name)) as file:
                return np.asarray(file[dataset][() if slab is None else _slices(slab)])
        except (OSError, KeyError) as error:
            raise RefusalError(
                f"{name} is damaged or cut short; export it again ({error})"
            ) from None

    def _from_binary(self, item: Element, text: str) -> Array:
        if item.get("Compression", "Raw") != "Raw":
            raise RefusalError("its binary data have a Compression; export them as HDF5")
        dtype = _dtype(item).newbyteorder(">" if item.get("Endian") == "Big" else "<")
        count = math.prod(map(int, item.get("Dimensions", "-1").split()))
        return np.fromfile(self._beside(text), dtype, count, offset=int(item.get("Seek", 0)))


def _dtype(item: Element) -> np.dtype:
    name = (item.get("NumberType") or item.get("DataType") or "Float").lower()
    size = 1 if "char" in name else int(item.get("Precision", 4))
    return np.dtype(f"{'f' if name == 'float' else 'u' if name[0] == 'u' else 'i'}{size}")


def _from_text(item: Element, text: str) -> Array:
    if (kind := _dtype(item).kind) == "u":
        return np.array(text.split(), dtype=np.uint64)
    return numbers(text.split(), "a DataItem").astype(float if kind == "f" else np.int64)


def _slices(slab: Array) -> tuple[slice, ...]:
    return tuple(slice(at, at + step * count, step) for at, step, count in slab.T.astype(int))
