"""TIFF stacks: one file, or a folder of slices."""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._meshes.readers.reading import RefusalError, library, require_room
from dolfinx_divfree._meshes.readers.scans import Scan, chosen

SUFFIXES = ".tif", ".tiff"
_METRES = {"pm": 1e-12, "nm": 1e-9, "mm": 1e-3, "cm": 1e-2, "dm": 0.1, "km": 1e3}
_METRES |= dict.fromkeys(("um", "\u00b5m", "\u03bcm", "micron", "micrometer", "micrometre"), 1e-6)
_METRES |= dict.fromkeys(("\u00e5", "angstrom"), 1e-10) | dict.fromkeys(
    ("m", "meter", "metre"), 1.0
)
_METRES |= dict.fromkeys(("in", "inch", "inche"), 0.0254) | {"nanometer": 1e-9, "millimeter": 1e-3}
"""By a unit's name in small letters, without the s of a plural."""
_NUMBER = re.compile(r"(\d+(?:\.\d+(?=[a-z\u00b5\u03bc]|$))?)")
_CHANNEL = re.compile(r"(?<![a-z])ch(annel)?_?$")
_RENAME = "give all slices one name with a running number"
_REVERSED = {1: (), 2: (0,), 3: (0, 1), 4: (1,), 5: (), 6: (0,), 7: (0, 1), 8: (1,)}
"""By the tag Orientation, the axes that run backwards. From 5 on, rows and columns swap first."""

type _Spacing = tuple[tuple[float, ...] | None, str | None]


def read(path: Path, key: str | None) -> Scan:
    """Return the stack, whose pages or files are z. The ``key`` picks one of several in a file."""
    if path.is_file():
        return _read_file(path, key)
    files = [
        each for each in path.iterdir() if each.suffix.lower() in SUFFIXES and each.name[0] != "."
    ]
    if not files:
        raise RefusalError("it is a folder with no .tif slices; convert the slices to TIFF")
    files = _in_order(files)
    first = _read_file(files[0], key)
    if first.values.ndim > 2 and _is_one_image(files):
        return first
    require_room(first.values.nbytes * len(files))
    slices = [_read_file(each, key).values for each in files]
    for file, each in zip(files, slices, strict=True):
        if each.ndim != 2 or (each.shape, each.dtype) != (slices[0].shape, slices[0].dtype):
            raise RefusalError(f"{file.name} is no slice like {files[0].name}; move it elsewhere")
    return Scan(np.stack(slices, axis=2))


def _in_order(files: list[Path]) -> list[Path]:
    """Return files whose names differ in numbers alone, by one that runs in even steps."""
    files = sorted(files)
    words = [_NUMBER.split(each.stem.lower()) for each in files]
    texts = [tuple(text.removesuffix("-") for text in each[::2]) for each in words]
    _refuse_strays(files, texts)
    if len(files) == 1:
        return files
    runs, nearly_constant = [], []
    for place, label in enumerate(texts[0][:-1]):
        numbers = [float(each[2 * place + 1]) for each in words]
        has_dash = [each[2 * place].endswith("-") for each in words]
        # A dash that follows a word in every name is no sign.
        if not (all(has_dash) and label[-1:].isalnum()) and label:
            numbers = [-n if dash else n for n, dash in zip(numbers, has_dash, strict=True)]
        if len(set(numbers)) == len(files) and not _CHANNEL.search(label):
            runs.append(sorted(zip(numbers, files, strict=True)))
        elif Counter(numbers).most_common(1)[0][1] >= max(len(files) - 2, 3):
            nearly_constant.append(numbers)
    if not runs:
        raise RefusalError(
            f"no number runs through the names from {files[0].name} to {files[-1].name}, so they "
            f"may be several channels, times or samples; keep one in a folder, or {_RENAME}"
        )
    for numbers in nearly_constant:
        _refuse_strays(files, numbers)
    for run in runs:  # The others may be times, which need not run evenly.
        steps = [after[0] - before[0] for before, after in pairwise(run)]
        if max(steps) < 1.5 * min(steps):  # Positions are rounded.
            return [file for _, file in run]
    last = run[steps.index(max(steps))][1]
    raise RefusalError(
        f"the numbers of its slices have a gap after {last.name}; add those that are missing, or "
        f"if none is, {_RENAME}"
    )


def _refuse_strays(files: list[Path], marks: list[Any]) -> None:
    """Refuse files unless some part of their names is the same in all."""
    usual = Counter(marks).most_common(1)[0][0]
    for stray in (file for file, mark in zip(files, marks, strict=True) if mark != usual):
        raise RefusalError(
            f"{stray.name} is not named like {files[marks.index(usual)].name}; move it elsewhere, "
            f"or if it is a slice, {_RENAME}"
        )


def _is_one_image(files: list[Path]) -> bool:
    """Return whether the first file's OME description names just these, which tifffile joins."""
    with library("tifffile").TiffFile(files[0]) as file:
        if not file.is_ome:
            return False
        parts = ElementTree.fromstring(file.ome_metadata).iterfind(".//{*}UUID")
    return {each.get("FileName") for each in parts} | {files[0].name} == {f.name for f in files}


def _read_file(path: Path, key: str | None) -> Scan:
    with _complaints_refused(), library("tifffile").TiffFile(path) as file:
        series, index = file.series, 0
        # Some programs write each slice as an image of its own.
        are_slices = key is None and all(each.ndim == 2 for each in series)
        if file.is_ome and not are_slices:
            names = [each.name for each in series]
            if len(set(names)) < len(names) or not all(names):
                names = list(map(str, range(len(series))))
            series = [series[index := names.index(chosen(names, key, "images"))]]
        elif sum(each.ndim > 2 + each.axes.endswith("S") for each in series) > 1:
            series = [series[int(chosen(list(map(str, range(len(series)))), key, "stacks"))]]
        elif key is not None:
            raise RefusalError("it holds one array; leave the key out")
        require_room(sum(each.nbytes for each in series))
        try:
            parts = [_grey(*_by_slice(each), file.is_shaped) for each in series]
        except (ValueError, ImportError) as error:
            if "imagecodecs" in str(error):
                raise ImportError(
                    "its compression needs imagecodecs; pip install imagecodecs"
                ) from None
            raise
        if len({(each.shape[-2:], each.dtype) for each in parts}) > 1:
            raise RefusalError("its pages differ in size; save the slices alone")
        values = np.concatenate([each.reshape(-1, *each.shape[-2:]) for each in parts])
        values = values[0] if len(parts) == 1 and parts[0].ndim == 2 else values
        if values.ndim > 2 and "T" in series[0].axes:
            spacing: _Spacing = None, None  # The pages are times, with no distance between them.
        elif file.is_ome:
            spacing = _ome_spacing(file.ome_metadata, index, values.ndim)
        else:
            spacing = _imagej_spacing(file, values.ndim)
        return _upright(values.T, spacing, int(series[0].keyframe.tags.valueof("Orientation", 1)))


def _by_slice(series: Any) -> tuple[Array, str]:
    """Return a series with its axes' names. Rows and columns come last, before any samples."""
    rank = {"Y": 1, "X": 2, "S": 3 * series.axes.endswith("S")}
    order = sorted(range(series.ndim), key=lambda n: rank.get(series.axes[n], 0))
    return series.asarray().transpose(order), "".join(series.axes[n] for n in order)


def _upright(values: Array, spacing: _Spacing, orientation: int) -> Scan:
    """Return the scan with x to the right and y down, given the tag that says how it is stored."""
    if orientation not in _REVERSED:
        raise RefusalError(f"its tag Orientation is {orientation}, and not 1 to 8; export it again")
    lengths, unit = spacing
    if orientation > 4:
        values, lengths = values.swapaxes(0, 1), lengths and (*lengths[1::-1], *lengths[2:])
    return Scan(np.flip(values, _REVERSED[orientation]), lengths, unit)


@contextmanager
def _complaints_refused() -> Iterator[None]:
    """Refuse a file that tifffile would read in part. It only logs that."""
    logger, handler = logging.getLogger("tifffile"), BufferingHandler(1000)
    before = logger.propagate, logger.level
    logger.propagate = False
    logger.setLevel(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = before[0]
        logger.setLevel(before[1])
    for message in (record.getMessage() for record in handler.buffer):
        if re.search(
            "offset|corrupt|missing|failed to read|incomplete|does not match|invalid", message
        ):
            raise RefusalError(f"it is damaged or cut short; copy it again ({message})")


def _grey(values: Array, axes: str, is_array: bool) -> Array:
    """Return the pages of a series, which must have one value for each pixel.

    If it was saved from an array, planes of colours are slices: tifffile takes three or four so.
    """
    if "S" in axes and (axes.endswith("S") or not is_array):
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


def _imagej_spacing(file: Any, dim: int) -> _Spacing:
    """Return ImageJ's. The resolution in any other file is mostly a printer's."""
    given = file.imagej_metadata or {}
    units = [given.get(name, given.get("unit")) for name in ("unit", "yunit", "zunit")]
    if "spacing" not in given and _metres(units[0]) is None:
        return None, None
    lengths = [*(1 / each for each in file.pages[0].resolution), given.get("spacing", 1.0)]
    return _in_metres(lengths[:dim], units[:dim])


def _ome_spacing(text: str, index: int, dim: int) -> _Spacing:
    pixels = ElementTree.fromstring(text).findall("{*}Image/{*}Pixels")[index].attrib
    names = [f"PhysicalSize{axis}" for axis in "XYZ"[:dim]]
    if not all(name in pixels for name in names):
        return None, None
    return _in_metres([pixels[n] for n in names], [pixels.get(n + "Unit", "um") for n in names])


def _metres(unit: object) -> float | None:
    # ImageJ escapes letters beyond ASCII.
    name = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(unit))
    return _METRES.get(name.lower().removesuffix("s"))


def _in_metres(lengths: list[Any], units: list[Any]) -> _Spacing:
    factors, sizes = list(map(_metres, units)), np.abs(np.array(lengths, dtype=float))
    if not ((sizes > 0) & (sizes < np.inf)).all():
        return None, None
    if None not in factors:
        return tuple((sizes * np.array(factors)).tolist()), "m"
    return tuple(sizes.tolist()) if len(set(units)) == 1 else None, None
