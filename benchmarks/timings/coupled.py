"""Time and memory of coupled problems, against the best fieldsplit and against factorisations."""

import argparse
import itertools
import os
import sys
from collections.abc import Iterable

from mpi4py import MPI  # noqa: F401

from common.isolation import Figures, isolated
from common.tables import machine, ratio_rows, table
from common.unstructured import mesh_arrays

from timings.biot import SOLIDS
from timings.mixed import VARIANTS

OURS, TRIAL = "this package", 10_000
CASES = {
    "Richards 1": (150_000, 1),
    "Richards 2": (50_000, 2),
    "Biot, drained": (50_000, 1e2),
    "Biot": (50_000, 1e-2),
    "Biot, undrained": (50_000, 1e-6),
    "Biot, growth": (),
    "heated box": (),
    "aneurysm": (),
}


def against_fieldsplit(module: str, peer: str, size: tuple, variants: Iterable[tuple]) -> dict:
    """Return our figures, and those of the peer's variant that is fastest on a smaller mesh."""

    def run(cells: int, variants: Iterable[tuple]) -> dict[tuple, Figures]:
        mesh_arrays("cube", cells)
        isolated(f"timings.{module}.ours", cells, size[1], True)
        return {v: isolated(f"timings.{module}.{peer}", cells, size[1], *v) for v in variants}

    tried = run(TRIAL, variants)
    print({key: each.get("seconds") for key, each in tried.items()}, file=sys.stderr)
    best = run(size[0], [min(tried, key=lambda each: tried[each].get("seconds", 1e9))])
    names = (", ".join(["fieldsplit", *map(str, variant)]) for variant in best)
    return {OURS: isolated(f"timings.{module}.ours", *size)} | dict(
        zip(names, best.values(), strict=True)
    )


def contest(case: str, with_mumps: bool) -> dict[str, Figures]:
    """Return the figures of this package, and then those of its peers."""
    size, flows = CASES[case], [each for each in VARIANTS if "Boomer" in each] or VARIANTS
    if case.startswith("Richards"):
        return against_fieldsplit(
            "richards", "fieldsplit", size, itertools.product(flows, (3e-2, 3e-3))
        )
    if size:
        found = against_fieldsplit("biot", "mixed", size, itertools.product(SOLIDS, flows[::3]))
        return found | (
            {"MUMPS": isolated("timings.biot.mixed", *size, "MUMPS")} if with_mumps else {}
        )
    if case == "aneurysm":
        task = "timings.viscous_blocks.aneurysm"
        return {"no resistance": isolated(task, 0), "two resistances": isolated(task, 2e8)}
    sizes = (5_000, 50_000) if case == "Biot, growth" else (3_500, 20_000)
    for cells in sizes:
        mesh_arrays("cube", cells)
    if case == "Biot, growth":
        return {
            f"{n:,} cells, to 1e-9": isolated("timings.biot.ours", n, 1e-2, True) for n in sizes
        }
    runs = (sizes[0], "auto"), (sizes[0], "direct"), (sizes[1], "auto")
    return {
        f"{n:,} parents, {m}": isolated("timings.viscous_blocks.heated_box", n, m) for n, m in runs
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    names = [each for each in CASES if each != "aneurysm" or "DIVFREE_DATA" in os.environ]
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    parser.add_argument("--mumps", action="store_true", help="factor Biot's problem too")
    args = parser.parse_args()
    header = ["", "method", "seconds", "GB", "steps", "error", "result", "ratio"]
    formats = {"seconds": ".1f", "memory": ".2f", "steps": "d", "error": ".0e", "result": ".7g"}
    found = (row for c in args.cases for row in ratio_rows(c, contest(c, args.mumps), formats))
    table(f"One core of: {machine()}", header, found)
