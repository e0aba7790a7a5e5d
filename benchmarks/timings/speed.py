"""Time and memory from compiled forms to a flux with an error of 1e-6, against the mixed form."""

import argparse
import os
import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
from common.tables import machine, table
from matplotlib.figure import Figure

from timings import mixed, ngsolve_peer
from timings.cases import Case
from timings.measure import ERROR, STAGES, Figures, measure
from timings.peers import hypre_flag

SIZES = ((150_000, 1), (50_000, 2), (20_000, 3))
SUITES = {
    "uniform": [Case("cube", cells, degree) for cells, degree in SIZES],
    "contrast": [Case("cube", cells, degree, 1e6) for cells, degree in SIZES],
    "plane": [
        Case("square", 300_000, 1),
        Case("square", 100_000, 2),
        Case("square", 50_000, 3, 1e6),
    ],
    "spe10": [Case("spe10", 0, 1), Case("spe10", 1, 2), Case("spe10", 0, 3)],
}
METHODS = ("iterative", "direct", "mixed LU", "mixed fieldsplit", "NGSolve")


def contest(case: Case) -> dict[str, Figures]:
    """Return each method's figures. Those of a peer are from its fastest accurate variant."""
    case.arrays()
    found = {"mixed LU": measure("lu", case)}
    found |= {method: measure("reduced", case, method, "compare") for method in METHODS[:2]}
    splits = [measure("fieldsplit", case, variant, limit=200) for variant in mixed.VARIANTS]
    splits = [each for each in splits if each and each["error"] <= ERROR]
    peers, limit = [], 90.0
    for variant in ngsolve_peer.VARIANTS:
        start = time.perf_counter()
        peers += filter(None, [measure("ngsolve", case, variant, limit=limit)])
        limit = max(15.0, time.perf_counter() - start)  # A slower variant is of no interest.
    if any(abs(each["norm"] / found["mixed LU"]["norm"] - 1) > 1e-4 for each in peers):
        raise RuntimeError(f"NGSolve solved another problem: {peers}, {found['mixed LU']}")
    for name, variants in (("mixed fieldsplit", splits), ("NGSolve", peers)):
        found[name] = min(variants, key=lambda each: each["seconds"], default={})
    return found


def against_hypre(case: Case) -> list[str]:
    """Return a row with the iterative method, and the fastest fieldsplit that uses BoomerAMG."""
    case.arrays()
    ours = measure("reduced", case, "iterative", "save")
    tried = {n: measure("fieldsplit", case, n, limit=200) for n in mixed.VARIANTS if "Boomer" in n}
    seconds = {n: each["seconds"] for n, each in tried.items() if each and each["error"] <= ERROR}
    row = [label(case, {"iterative": ours}), f"{ours['seconds']:.2f}"]
    if not seconds:
        return [*row, "no result", "", ""]
    best = min(seconds, key=seconds.get)
    figures = (
        f"{seconds[best]:.2f} s, {tried[best]['memory']:.2f} GB, {tried[best]['iterations']} its"
    )
    return [*row, figures, best, f"{seconds[best] / ours['seconds']:.1f}"]


def label(case: Case, found: dict[str, Figures]) -> str:
    """Return a column's title."""
    kind = f"layer {case.cells + 1}, " if case.shape == "spe10" else ""
    jump = ", contrast 1e6" if case.shape == "square" and case.contrast > 1 else ""
    return f"{kind}degree {case.degree}, {found['iterative']['cells'] / 1000:.0f}k cells{jump}"


def column(found: dict[str, Figures]) -> dict[str, str]:
    """Return the text of one case, by row."""
    ours, rows = found["iterative"], {}
    for name in METHODS:
        each = found[name]
        steps = f", {each['iterations']} its" if each.get("iterations", 0) > 1 else ""
        rows[name] = (
            f"{each['seconds']:.2f} s, {each['memory']:.2f} GB{steps}" if each else "no result"
        )
    rows["error of iterative"] = f"{ours['error']:.0e}"
    rows["its stages, s"] = " / ".join(f"{seconds:.2f}" for seconds in ours["stages"])
    for name in METHODS[2:]:
        each = found[name]
        rows[f"**speed-up over {name}**"] = (
            f"{each['seconds'] / ours['seconds']:.1f}" if each else ""
        )
    rows["**direct over mixed LU**"] = (
        f"{found['mixed LU']['seconds'] / found['direct']['seconds']:.1f}"
    )
    rows["**memory / mixed LU**"] = f"{ours['memory'] / found['mixed LU']['memory']:.2f}"
    return rows


def plot(results: dict[str, dict[str, dict[str, Figures]]]) -> None:
    """Draw each suite's times."""
    figure = Figure(figsize=(10, 3.2 * -(-len(results) // 2)), layout="constrained")
    for index, (suite, cases) in enumerate(results.items()):
        panel = figure.add_subplot(-(-len(results) // 2), 2, index + 1, title=suite, yscale="log")
        for offset, name in enumerate(METHODS):
            seconds = [found[name].get("seconds", np.nan) for found in cases.values()]
            panel.bar(np.arange(len(cases)) + 0.16 * (offset - 2), seconds, 0.16, label=name)
        panel.set_xticks(range(len(cases)), [title.replace(", ", "\n") for title in cases], size=8)
        panel.set_ylabel("seconds")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig("output/speed.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    hypre_flag(parser)
    args = parser.parse_args()
    Path("output").mkdir(exist_ok=True)
    print(f"One core of: {machine()}. Stages: {' / '.join(STAGES)}.")
    results = {}
    for suite in args.suites:
        if suite == "spe10" and "DIVFREE_DATA" not in os.environ:
            print("\nSkipping spe10: set DIVFREE_DATA as docs/contributing.md says.")
            continue
        if args.hypre_only:
            header = ["", "iterative, s", "fieldsplit", "its variant", "speed-up"]
            table(suite, header, map(against_hypre, SUITES[suite]))
            continue
        contests = [(case, contest(case)) for case in SUITES[suite]]
        results[suite] = {label(*each): each[1] for each in contests}
        columns = [column(found) for _, found in contests]
        table(
            suite, ["", *results[suite]], ([row, *(c[row] for c in columns)] for row in columns[0])
        )
        plot(results)
