"""Time and memory on real data, against the best of several fieldsplits."""

import argparse
import os
import sys

from mpi4py import MPI  # noqa: F401

from common.tables import machine, table

from timings.cases import Case
from timings.measure import ERROR, measure
from timings.mixed import FOR_SLIVERS, TUNINGS, VARIANTS
from timings.peers import hypre_flag
from timings.real_cases import NAMES

# The case, and the fastest fieldsplit that --tune has found for it.
CASES = {
    Case("SPE10", 0, 1): "upper",
    Case("Berea", 0, 1): "full, W-cycle",
    Case("Palace", 0, 1): "full, ICC(1)",
    Case("Palace", 0, 2): "full, SOR",
}


def with_hypre(best: str) -> list[str]:
    """Return the fieldsplits with BoomerAMG that suit a case, given its best without."""
    names = [name for name in TUNINGS if name.startswith(best)] if best in FOR_SLIVERS else VARIANTS
    return [name for name in names if "BoomerAMG" in name]


def row(case: Case, variants: list[str]) -> list[str]:
    """Return one case's figures. The fieldsplit's error is a check on both methods."""
    ours, best = measure("reduced", case, "auto", "save"), {}
    for variant in variants:
        limit = 120 + (best["seconds"] if best else 40 * ours["seconds"])
        found = measure("fieldsplit", case, variant, limit=limit)
        print(case.shape, case.degree, variant, found, file=sys.stderr)
        if found and found["error"] <= ERROR and found["seconds"] < best.get("seconds", 1e9):
            best = found | {"variant": variant}
    texts = [
        f"{each['seconds']:.2f} s, {each['memory']:.2f} GB, {each['iterations']} its"
        if each
        else ""
        for each in (ours, best)
    ]
    ratio = f"{best['seconds'] / ours['seconds']:.1f}" if best else ""
    per_million = f"{1e6 * ours['memory'] / ours['cells']:.1f}" if ours["cells"] > 5e5 else ""
    title = f"{case.shape}, degree {case.degree}", f"{ours['cells']:,}"
    return [*title, *texts, best.get("variant", "no result"), ratio, per_million]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--tune", action="store_true", help="try every fieldsplit, for about 45 minutes"
    )
    parser.add_argument("--cases", nargs="+", choices=NAMES, default=NAMES)
    hypre_flag(parser)
    args = parser.parse_args()
    if "DIVFREE_DATA" not in os.environ:
        sys.exit("error: set DIVFREE_DATA as docs/contributing.md says.")
    others = [name for name in TUNINGS if "BoomerAMG" not in name]
    header = [
        "",
        "cells",
        "this package",
        "fieldsplit",
        "its variant",
        "speed-up",
        "GB per million",
    ]
    rows = (
        row(case, with_hypre(best) + ([] if args.hypre_only else others if args.tune else [best]))
        for case, best in CASES.items()
        if case.shape in args.cases
    )
    table(f"One core of: {machine()}", header, rows)
