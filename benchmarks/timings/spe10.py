"""Two layers of the permeability of the tenth SPE comparative solution project, model 2."""

from pathlib import Path

import charset_normalizer
import numpy as np

MILLIDARCY = 9.869233e-16


def read_layers(data_folder: Path) -> np.ndarray:
    """Return the horizontal permeability in square metres, indexed by layer, y and x."""
    path = data_folder / "spe10" / "model2_layers84_85" / "permx.geos"
    text = charset_normalizer.from_path(path, cp_isolation=["utf_8", "utf_16"]).best()
    values = np.array(str(text or "").split(), dtype=float)
    if values.size != 2 * 220 * 60 or not (values > 0).all():
        raise ValueError(f"{path} must hold 26,400 positive numbers, and has {values.size}.")
    return MILLIDARCY * values.reshape(2, 220, 60)
