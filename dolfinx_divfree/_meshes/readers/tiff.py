"""TIFF stacks: one file, or a folder of slices."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._meshes.readers.reading import RefusalError, library, require_room
from dolfinx_divfree._meshes.readers.scans import Scan

SUFFIXES = ".tif", ".tiff"
_METRES = {
    "nm": 1e-9,
    "um": 1e-6,
    "\\u00b5m": 1e-6,
    "\u00b5m": 1e-6,
    "micron": 1e-6,
    "microns": 1e-6,
}
_METRES |= {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "meter": 1.0}


def read(path: Path) -> Scan:
    """Return the stack, whose pages or files are z. Only ImageJ's spacing is trusted."""
    if path.is_file():
        return _read_file(path)
    files = [
        each for each in path.iterdir() if each.suffix.lower() in SUFFIXES and each.name[0] != "."
    ]
    if not files:
        raise RefusalError("it is a folder with no .tif slices; convert the slices to TIFF")
    files.sort(
        key=lambda each: [int(w) if w.isdigit() else w for w in re.split(r"(\d+)", each.name)]
    )
    numbers = [re.findall(r"\d+", each.stem)[-1:] for each in files]
    if all(numbers) and np.unique(np.diff([int(each[0]) for each in numbers])).size > 1:
        raise RefusalError("the numbers of its slices have a gap; add those that are missing")
    first = _read_file(files[0]).values
    require_room(first.nbytes * len(files))
    slices = [_read_file(each).values for each in files]
    for file, each in zip(files, slices, strict=True):
        if each.ndim != 2 or (each.shape, each.dtype) != (first.shape, first.dtype):
            raise RefusalError(f"{file.name} is no slice like {files[0].name}; move it elsewhere")
    return Scan(np.stack(slices, axis=2))


def _read_file(path: Path) -> Scan:
    with _complaints_refused(), library("tifffile").TiffFile(path) as file:
        series = file.series
        require_room(sum(each.nbytes for each in series))
        try:
            parts = [_grey(each.asarray(), each.axes) for each in series]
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
        return Scan(values.T, *_spacing(file, values.ndim))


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


def _grey(values: Array, axes: str) -> Array:
    """Return the pages of a series, which must have one value for each pixel."""
    if axes.endswith("S"):
        if values.shape[-1] > 2 and (values[..., :3] != values[..., :1]).any():
            raise RefusalError("it is in colour; save it as grey values or labels")
        values = values[..., 0]
    if sum(size > 1 for size in values.shape[:-2]) > 1 or "C" in axes:
        raise RefusalError(f"it has the axes {axes}; save one channel at one time")
    return values


def _spacing(file: Any, dim: int) -> tuple[tuple[float, ...] | None, str | None]:
    given = file.imagej_metadata or {}
    metres = _METRES.get(str(given.get("unit")).lower())
    if not (metres or "spacing" in given):
        return None, None
    lengths = [*(1 / each for each in file.pages[0].resolution), given.get("spacing", 1.0)]
    return tuple(float(each * (metres or 1)) for each in lengths[:dim]), "m" if metres else None
