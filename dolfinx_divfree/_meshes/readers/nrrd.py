"""NRRD images, through pynrrd: a ``.nrrd`` file, or a ``.nhdr`` header beside its data.

The header gives either ``space directions``, the step from one voxel to the next along each axis,
or plain ``spacings``. Where its ``space`` is anatomical, the scan is returned with x to the left, y
to the posterior and z to the superior (LPS), as in MetaIO and ITK.
"""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._meshes.readers.reading import RefusalError, optional_library, require_room
from dolfinx_divfree._meshes.readers.scans import Scan, align_with_axes, require_image_shape
from dolfinx_divfree._meshes.readers.text import decode
from dolfinx_divfree._meshes.readers.units import spacing_in_metres

SUFFIXES = ".nrrd", ".nhdr"
_SIGNS_TO_LPS = {
    "right-anterior-superior": (-1, -1, 1),
    "ras": (-1, -1, 1),
    "left-anterior-superior": (1, -1, 1),
    "las": (1, -1, 1),
}
"""The coordinates of any other space are taken as they are."""
_SPATIAL_KINDS = {"domain", "space", "???", "none"}
"""The ``kinds`` of axis along which voxels may lie. The last two say nothing."""


def read(path: Path) -> Scan:
    """Return the image, with the axes that its ``space directions`` say."""
    pynrrd = optional_library("nrrd", "pynrrd")
    with path.open("rb") as file:
        # A blank line ends the header. Given bytes, pynrrd would drop the micro sign from a unit.
        lines = itertools.takewhile(bytes.strip, file)
        header = pynrrd.read_header(decode(b"".join(lines)).split("\n"))
        _require_one_image(header, path.parent)
        require_room(np.prod(header["sizes"], dtype=float))  # A voxel has a byte or more.
        values = pynrrd.read_data(header, file, str(path))
    values = values.astype(values.dtype.newbyteorder("="), copy=False)

    dim = values.ndim
    steps, units = _steps_and_units(header, dim)
    if steps is None:
        return Scan(values)
    lengths = np.linalg.norm(steps, axis=0)
    spacing, unit = spacing_in_metres(lengths, units)
    return align_with_axes(Scan(values, spacing, unit), steps[:dim] / lengths)


def _require_one_image(header: dict[str, Any], folder: Path) -> None:
    """Refuse a header unless it describes one number for each voxel, in one file that exists."""
    if "sizes" not in header:
        raise RefusalError("its header has no sizes; export it again")
    require_image_shape(tuple(header["sizes"].tolist()))
    kinds = [kind.lower() for kind in header.get("kinds", [])]
    has_other_axis = np.isnan(header.get("space directions", 0.0)).any()
    if has_other_axis or not _SPATIAL_KINDS.issuperset(kinds):
        raise RefusalError("one of its axes is not in space; export one channel at one time")
    data_file = header.get("data file", header.get("datafile"))
    if data_file and not (folder / data_file).is_file():
        raise RefusalError(
            f"its data file {data_file} is missing; put that beside it, as one file for all slices"
        )


def _steps_and_units(header: dict[str, Any], dim: int) -> tuple[FloatArray | None, list[str]]:
    """Return the step along each of ``dim`` axes, by column, or ``None``; and each step's unit."""
    if "space directions" in header:
        steps = np.transpose(header["space directions"])
        signs = _SIGNS_TO_LPS.get(header.get("space", "").lower())
        if signs:
            steps = np.diag(signs) @ steps
        # These units are those of the space's coordinates, in which each step mostly has one entry.
        space_units = header.get("space units") or [""] * len(steps)
        return steps, [space_units[coordinate] for coordinate in np.abs(steps).argmax(axis=0)]
    if "spacings" in header and np.isfinite(header["spacings"]).all():
        return np.diag(header["spacings"]), header.get("units") or [""] * dim
    return None, []
