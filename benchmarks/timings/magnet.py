"""Time and memory of magnetostatics, eddy currents and cavity modes, to an error of 1e-6."""

import argparse
import itertools
from collections.abc import Iterator
from functools import cache

from mpi4py import MPI  # noqa: F401

import numpy as np
from common.isolation import Figures, isolated
from common.tables import machine, ratio_rows, table
from common.unstructured import mesh_arrays

from timings.magnet_cases import ERROR
from timings.peers import AMS, HAS_HYPRE, hypre_flag

SIZES = {1: 150_000, 2: 50_000}
LARGE = {1: 300_000, 2: 70_000}
CASES = ("static", "step", "harmonic", "modes", "million")


def in_dolfinx(cells: int, *arguments: object) -> Figures:
    """Measure a method, with the mesh on disk beforehand."""
    mesh_arrays("cube", cells)
    return isolated("timings.magnet_cases.dolfinx", cells, *arguments)


def rows(degree: int, hypre_only: bool) -> Iterator[list[str]]:
    """Yield the figures of each method, and of ours on ten times the cells."""
    cells = SIZES[degree]
    found = {"direct": in_dolfinx(cells, degree, "direct", "save")}
    ours = in_dolfinx(cells, degree, "iterative", "compare")
    if HAS_HYPRE:
        tried = {name: in_dolfinx(cells, degree, name, "compare") for name in AMS}
        accurate = [name for name, each in tried.items() if each and each["error"] <= ERROR]
        for best in sorted(accurate, key=lambda name: tried[name]["seconds"])[:1]:
            found[best] = tried[best]
    if not hypre_only:
        found["regularised, MUMPS"] = in_dolfinx(cells, degree, "regularised", "compare")
        peer = found["NGSolve"] = isolated("timings.magnet_cases.ngsolve", cells, degree)
        if abs(peer["norm"] / ours["norm"] - 1) > 1e-4:
            raise RuntimeError(f"NGSolve solved another problem: {peer}, {ours}")
        found["iterative, ten times the cells"] = in_dolfinx(10 * cells, degree, "iterative")
    for name, each in ({"iterative": ours} | found).items():
        steps = str(each["iterations"]) if each["iterations"] > 1 else ""
        error = f"{each['error']:.0e}" if "error" in each else ""
        figures = f"{each['seconds']:.1f}", f"{each['memory']:.2f}", steps, error
        size = f"{each.get('cells', ours['cells']):,}"
        yield [str(degree), size, name, *figures, f"{each['seconds'] / ours['seconds']:.1f}"]


@cache
def best_cycle(degree: int) -> str:
    """Return the cycle of AMS that is fastest for a time step on a tenth of the cells."""
    task = "timings.eddy_cases.by_ams", LARGE[degree] // 10, degree, False
    return min(AMS, key=lambda name: isolated(*task, name).get("seconds", np.inf))


def contest(case: str, degree: int, hypre_only: bool) -> dict[str, Figures]:
    """Return the figures of this package on a large mesh, and then those of its peers."""
    cells, task = LARGE[degree], f"timings.{'cavity' if case == 'modes' else 'eddy'}_cases"
    kind = [] if case == "modes" else [case == "harmonic"]
    for each in (cells, cells // 10, 3000):
        mesh_arrays("cube", each)

    def run(method: str, *more: object, size: int = cells) -> Figures:
        is_complex = case == "harmonic" and method != "by_ams"
        return isolated(f"{task}.{method}", size, degree, *kind, *more, is_complex=is_complex)

    found = {"iterative": run("ours", "iterative")}
    if HAS_HYPRE:
        found[best_cycle(degree)] = run("by_ams", best_cycle(degree))
    if case == "modes" and not hypre_only:
        found["direct"] = run("ours", "direct")
    if not (hypre_only or (case == "step" and HAS_HYPRE)):
        found["MUMPS"] = run("by_mumps")
    checks = [each["check"] for each in found.values() if each]
    if np.ptp(checks, axis=0).max() > 1e-4 * np.abs(checks).max():
        raise RuntimeError(f"The methods disagree: {found}")
    if case == "step":
        found["iterative, a tenth of the cells"] = run("ours", "iterative", size=cells // 10)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    hypre_flag(parser)
    args, title = parser.parse_args(), f"One core of: {machine()}"
    if "static" in args.cases:
        header = ["degree", "cells", "method", "seconds", "GB", "iterations", "error", "ratio"]
        table(title, header, (row for degree in SIZES for row in rows(degree, args.hypre_only)))

    def contests() -> Iterator[tuple[str, dict[str, Figures]]]:
        """Yield the other cases, each under its name."""
        for case, degree in itertools.product(args.cases, LARGE):
            if case in ("step", "harmonic", "modes"):
                yield f"{case}, degree {degree}", contest(case, degree, args.hypre_only)
        if "million" in args.cases:
            mesh_arrays("cube", 10**6)
            yield (
                "step, degree 1",
                {"iterative": isolated("timings.eddy_cases.ours", 10**6, 1, False, "iterative")},
            )

    formats = {"cells": ",", "seconds": ".1f", "memory": ".2f", "iterations": "d", "error": ".0e"}
    header = ["", "method", "cells", "seconds", "GB", "iterations", "error", "ratio"]
    if set(args.cases) != {"static"}:
        table(title, header, (row for each in contests() for row in ratio_rows(*each, formats)))
