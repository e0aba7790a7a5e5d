"""A voxel's lengths in metres, for the image formats that name their units."""

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

type SpacingAndUnit = tuple[tuple[float, ...] | None, str | None]
"""The fields ``spacing`` and ``unit`` of a ``Scan``."""

_NAMES = {
    1e-12: ("pm",),
    1e-10: ("\u00e5", "angstrom"),
    1e-9: ("nm", "nanometer"),
    1e-6: ("um", "\u00b5m", "\u03bcm", "micron", "micrometer", "micrometre"),
    1e-3: ("mm", "millimeter"),
    1e-2: ("cm",),
    0.0254: ("in", "inch", "inche"),
    0.1: ("dm",),
    1.0: ("m", "meter", "metre"),
    1e3: ("km",),
}
"""By a unit's length in metres, its names in small letters and without a final s."""
_METRES = {name: length for length, names in _NAMES.items() for name in names}


def metres_per(unit: str) -> float | None:
    """Return the length of a unit in metres, or ``None`` if its name is not known."""
    return _METRES.get(unit.lower().removesuffix("s"))


def spacing_in_metres(lengths: npt.ArrayLike, units: Sequence[str]) -> SpacingAndUnit:
    """Return a voxel's lengths and ``"m"``, given one length and one unit for each axis.

    If all axes have the same unknown unit, the lengths stay as they are and have no unit. There is
    no spacing if the units cannot be compared, or if a length is zero or not finite.
    """
    sizes = np.abs(np.array(lengths, dtype=float))
    if not ((sizes > 0) & (sizes < np.inf)).all():
        return None, None
    factors = [metres_per(unit) for unit in units]
    if None not in factors:
        return tuple((sizes * np.array(factors)).tolist()), "m"
    if len(set(units)) == 1:
        return tuple(sizes.tolist()), None
    return None, None
