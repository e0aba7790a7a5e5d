"""The tall tank's lowest 32 modes: their frequencies and their cost, by the degrees."""

from mpi4py import MPI  # noqa: F401

import numpy as np
from common.isolation import isolated
from common.tables import machine, ratio_rows, table

DEGREES = {"the default": (None, None), "degrees 3 and 2": (3, 2)}
DEGREES |= {f"degree={p}": (p, None) for p in (1, 2)}

if __name__ == "__main__":
    found = {
        name: isolated("timings.vibration_cases.tall", *each) for name, each in DEGREES.items()
    }
    for each in found.values():
        each["gap"] = np.abs(
            np.divide(each["frequencies"], found["the default"]["frequencies"]) - 1
        ).max()
    formats = {"lowest": ".3f", "driven": ".2f", "number": "d", "gap": ".1%", "seconds": ".1f"}
    header = [
        "",
        "",
        "lowest, Hz",
        "driven, Hz",
        "its number",
        "gap to the default",
        "seconds",
        "GB",
    ]
    rows = ratio_rows("", found, formats | {"memory": ".2f"})
    table(f"One core of: {machine()}", [*header, "ratio"], rows)
