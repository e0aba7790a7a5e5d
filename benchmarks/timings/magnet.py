"""Time and memory of magnetostatics with an iron core, to an error of 1e-6 in B."""

import argparse
from collections.abc import Iterator

from mpi4py import MPI  # noqa: F401

from common.isolation import Figures, isolated
from common.tables import machine, table
from common.unstructured import mesh_arrays

from timings.magnet_cases import ERROR
from timings.peers import AMS, HAS_HYPRE, hypre_flag

SIZES = {1: 150_000, 2: 50_000}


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    hypre_flag(parser)
    only = parser.parse_args().hypre_only
    header = [
        "degree",
        "cells",
        "method",
        "seconds",
        "GB",
        "iterations",
        "error",
        "time / iterative",
    ]
    table(
        f"One core of: {machine()}", header, (row for degree in SIZES for row in rows(degree, only))
    )
