"""Time and memory of the vessel's five lowest modes against SLEPc's, and of the eigensolvers."""

import argparse

from mpi4py import MPI  # noqa: F401

from common.isolation import Figures, isolated
from common.tables import machine, ratio_rows, table
from common.unstructured import mesh_arrays

# case: (the method, the cells, the degree) of each row
CASES = {
    "linear": [(method, 298_547, 1) for method in ("ours", "multiplier", "added mass")],
    "quadratic": [("ours", 160_000, 2), ("ours", 160_000, None), ("added mass", 160_000, 2)],
    "growth": [("ours", cells, 2) for cells in (50_000, 500_000)],
}
FACTORED = ("vessel 15000", "vessel 50000", "tank 32", "cube 3000", "cube 50000", "square 20000")


def vessel(method: str, cells: int, degree: int | None) -> Figures:
    """Return a method's figures, with its lowest and its highest frequency."""
    found = isolated("timings.vibration_cases.run", method, cells, degree)
    return found and found | {"w1": found["frequencies"][0], "w5": found["frequencies"][-1]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*CASES, "lanczos"]
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    cases = parser.parse_args().cases
    formats = {"w1": ".2f", "w5": ".2f", "seconds": ".1f", "memory": ".1f"}
    for case in (each for each in CASES if each in cases):
        found = {}
        for method, cells, degree in CASES[case]:
            size = len(mesh_arrays("vessel", cells)[1])
            name = f"{method}, degree {degree or 'chosen'}, {size:,} cells"
            found[name] = vessel(method, cells, degree)
        header = ["", "", "w1", "w5", "seconds", "GB", "ratio"]
        table(f"One core of: {machine()}", header, ratio_rows(case, found, formats))
    if "lanczos" in cases:
        solvers = {"block Lanczos": False, "SLEPc": True}
        task = "timings.vibration_cases.lanczos"
        rows = (
            row
            for case in FACTORED
            for row in ratio_rows(
                case,
                {name: isolated(task, case, by_slepc) for name, by_slepc in solvers.items()},
                {"seconds": ".2f"},
            )
        )
        table("The eigensolver alone, with factors", ["", "", "seconds", "ratio"], rows)
