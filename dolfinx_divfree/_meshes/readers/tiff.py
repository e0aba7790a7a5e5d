"""TIFF stacks, through tifffile: one file whose pages are z, or a folder with a file for each z.

tifffile groups a file's pages into *series*, each an array whose axes have letters: X and Y within
a page, S for the samples of a pixel, C for channels, T for time, and others for the slices. Plain
TIFF has no voxel size. That comes from ImageJ's description, or from OME's XML.
"""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._meshes.readers.reading import RefusalError, optional_library, require_room
from dolfinx_divfree._meshes.readers.scans import Scan, choose_name
from dolfinx_divfree._meshes.readers.slice_names import sort_slices
from dolfinx_divfree._meshes.readers.units import SpacingAndUnit, metres_per, spacing_in_metres

SUFFIXES = ".tif", ".tiff"
_REVERSED_AXES = {1: (), 2: (0,), 3: (0, 1), 4: (1,), 5: (), 6: (0,), 7: (0, 1), 8: (1,)}
"""By the tag Orientation, the axes that run backwards."""
_TRANSPOSED = 5, 6, 7, 8
"""The orientations in which rows and columns swap first."""
_DAMAGE = re.compile("offset|corrupt|missing|failed to read|incomplete|does not match|invalid")
"""Words in those of tifffile's log messages that mean lost data."""


def read(path: Path, key: str | None) -> Scan:
    """Return the stack, whose pages or files are z. The ``key`` picks one of several in a file."""
    if path.is_file():
        return _read_file(path, key)
    visible = (each for each in path.iterdir() if not each.name.startswith("."))
    files = [each for each in visible if each.suffix.lower() in SUFFIXES]
    if not files:
        raise RefusalError("it is a folder with no .tif slices; convert the slices to TIFF")
    files = sort_slices(files)
    first = _read_file(files[0], key)
    if first.values.ndim > 2 and _are_one_ome_image(files):
        return first
    require_room(first.values.nbytes * len(files))
    slices = [_read_file(each, key).values for each in files]
    for file, values in zip(files, slices, strict=True):
        if values.ndim != 2 or values.shape != slices[0].shape or values.dtype != slices[0].dtype:
            raise RefusalError(f"{file.name} is no slice like {files[0].name}; move it elsewhere")
    return Scan(np.stack(slices, axis=2))


def _are_one_ome_image(files: list[Path]) -> bool:
    """Return whether the first file's OME description names just these, which tifffile joins."""
    with optional_library("tifffile").TiffFile(files[0]) as file:
        if not file.is_ome:
            return False
        references = ElementTree.fromstring(file.ome_metadata).iterfind(".//{*}UUID")
    named = {each.get("FileName") for each in references} | {files[0].name}
    return named == {each.name for each in files}


def _read_file(path: Path, key: str | None) -> Scan:
    """Return the image of one file, with two axes if it is one slice."""
    with _refusing_logged_damage(), optional_library("tifffile").TiffFile(path) as file:
        series, ome_index = _choose_series(file, key)
        values = _read_pages(series, file.is_shaped)
        if values.ndim > 2 and "T" in series[0].axes:
            # The pages are times, with no distance between them.
            spacing: SpacingAndUnit = None, None
        elif file.is_ome:
            spacing = _ome_spacing(file.ome_metadata, ome_index, values.ndim)
        else:
            spacing = _imagej_spacing(file, values.ndim)
        orientation = int(series[0].keyframe.tags.valueof("Orientation", 1))
        return _apply_orientation(values.T, spacing, orientation)


def _choose_series(file: Any, key: str | None) -> tuple[list[Any], int]:
    """Return the series that make up the scan, and the index of their image in OME's XML."""
    series = file.series
    numbers = [str(index) for index in range(len(series))]
    # Some programs write each slice as an image of its own.
    are_slices = key is None and all(each.ndim == 2 for each in series)
    if file.is_ome and not are_slices:
        names = [each.name for each in series]
        if len(set(names)) < len(names) or not all(names):
            names = numbers
        index = names.index(choose_name(names, key, "images"))
        return [series[index]], index
    num_stacks = sum(len(each.axes.removesuffix("S")) > 2 for each in series)
    if num_stacks > 1:
        return [series[int(choose_name(numbers, key, "stacks"))]], 0
    if key is not None:
        raise RefusalError("it holds one array; leave the key out")
    return series, 0


def _read_pages(series: list[Any], is_from_array: bool) -> Array:
    """Return the pages of some series with the axes z, y and x; a lone page has y and x.

    Args:
        series: Their pages follow one another.
        is_from_array: Whether tifffile wrote the file from an array.
    """
    require_room(sum(each.nbytes for each in series))
    try:
        parts = [_grey_values(*_with_slices_first(each), is_from_array) for each in series]
    except (ValueError, ImportError) as error:
        if "imagecodecs" in str(error):
            raise ImportError(
                "its compression needs imagecodecs; pip install imagecodecs"
            ) from None
        raise
    if len({(each.shape[-2:], each.dtype) for each in parts}) > 1:
        raise RefusalError("its pages differ in size; save the slices alone")
    pages = np.concatenate([each.reshape(-1, *each.shape[-2:]) for each in parts])
    is_one_page = len(parts) == 1 and parts[0].ndim == 2
    return pages[0] if is_one_page else pages


def _with_slices_first(series: Any) -> tuple[Array, str]:
    """Return a series' array and its axes' letters. Y and X come last, but before a final S."""
    sort_keys = {"Y": 1, "X": 2}
    if series.axes.endswith("S"):
        sort_keys["S"] = 3
    order = sorted(range(series.ndim), key=lambda axis: sort_keys.get(series.axes[axis], 0))
    return series.asarray().transpose(order), "".join(series.axes[axis] for axis in order)


def _grey_values(values: Array, axes: str, is_from_array: bool) -> Array:
    """Return the pages of a series, which must have one value for each pixel.

    Args:
        values: The series' array.
        axes: The letter of each axis.
        is_from_array: Whether tifffile wrote the file from an array. It stores three or four
            slices as planes of colours, so such planes are then slices.
    """
    if "S" in axes and (axes.endswith("S") or not is_from_array):
        values = np.moveaxis(values, axes.index("S"), -1)
        if values.shape[-1] > 2 and (values[..., :3] != values[..., :1]).any():
            raise RefusalError("it is in colour; save it as grey values or labels")
        values = values[..., 0]
    if sum(size > 1 for size in values.shape[:-2]) > 1 or "C" in axes:
        raise RefusalError(
            f"it has the axes {axes}; save one channel at one time. If its pages are slices, say "
            'so: tifffile takes metadata={"axes": "ZYX"}'
        )
    return values


def _apply_orientation(values: Array, spacing: SpacingAndUnit, orientation: int) -> Scan:
    """Return the scan with x to the right and y down, as a viewer shows it.

    Args:
        values: With the axes column, row and any page.
        spacing: Along those axes.
        orientation: The TIFF tag of that name.
    """
    if orientation not in _REVERSED_AXES:
        raise RefusalError(f"its tag Orientation is {orientation}, and not 1 to 8; export it again")
    lengths, unit = spacing
    if orientation in _TRANSPOSED:
        values = values.swapaxes(0, 1)
        if lengths:
            lengths = (lengths[1], lengths[0], *lengths[2:])
    return Scan(np.flip(values, _REVERSED_AXES[orientation]), lengths, unit)


@contextmanager
def _refusing_logged_damage() -> Iterator[None]:
    """Refuse a file that tifffile would read in part. It only logs that."""
    logger = logging.getLogger("tifffile")
    old_propagate = logger.propagate
    old_level = logger.level
    handler = BufferingHandler(capacity=1000)
    logger.propagate = False
    logger.setLevel(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = old_propagate
        logger.setLevel(old_level)
    for record in handler.buffer:
        message = record.getMessage()
        if _DAMAGE.search(message):
            raise RefusalError(f"it is damaged or cut short; copy it again ({message})")


def _imagej_spacing(file: Any, dim: int) -> SpacingAndUnit:
    """Return the spacing that ImageJ wrote. Any other file's resolution is mostly a printer's."""
    metadata = file.imagej_metadata or {}
    x_unit = metadata.get("unit")
    units = [_unescaped(metadata.get(name, x_unit)) for name in ("unit", "yunit", "zunit")]
    if "spacing" not in metadata and metres_per(units[0]) is None:
        return None, None
    lengths = [1 / pixels_per_unit for pixels_per_unit in file.pages[0].resolution]
    lengths.append(metadata.get("spacing", 1.0))
    return spacing_in_metres(lengths[:dim], units[:dim])


def _ome_spacing(xml: str, index: int, dim: int) -> SpacingAndUnit:
    """Return the spacing along ``dim`` axes of image number ``index`` in OME's XML."""
    pixels = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")[index].attrib
    names = [f"PhysicalSize{axis}" for axis in "XYZ"[:dim]]
    if not all(name in pixels for name in names):
        return None, None
    units = [_unescaped(pixels.get(f"{name}Unit", "um")) for name in names]
    return spacing_in_metres([pixels[name] for name in names], units)


def _unescaped(unit: object) -> str:
    """Return the name of a unit, in which ImageJ writes a letter beyond ASCII by its code."""
    return re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(unit))
