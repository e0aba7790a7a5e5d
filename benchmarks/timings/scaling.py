"""How the iterative solve grows with the mesh, and what a second rank gains."""

from mpi4py import MPI  # noqa: F401

from common.tables import machine, table

from timings.cases import Case
from timings.measure import measure


def growth_rows(degree: int, sizes: tuple[int, ...]) -> list[list[str]]:
    """Return each mesh's figures, and their ratios to those of the first."""
    found = [measure("reduced", prepared(cells, degree), "iterative") for cells in sizes]
    formats = {"cells": ",", "dofs": ",", "seconds": ".1f", "memory": ".2f", "iterations": "d"}

    def cell(each: dict, key: str) -> str:
        ratio = "" if each is found[0] or key == "dofs" else f" (x{each[key] / found[0][key]:.2f})"
        return format(each[key], formats[key]) + ratio

    return [[str(degree), *(cell(each, key) for key in formats)] for each in found]


def two_rank_row(cells: int, degree: int) -> list[str]:
    """Return the speed-ups on two ranks. DOLFINx's assembly shows what the machine gives."""
    case = prepared(cells, degree)
    tasks = ("basis", case), ("reduced", case, "iterative"), ("mass", case)
    gains = [measure(*task)["seconds"] / measure(*task, ranks=2)["seconds"] for task in tasks]
    return [str(degree), f"{len(case.arrays()[1]):,}", *(f"{gain:.2f}" for gain in gains)]


def again_row(cells: int, degree: int) -> list[str]:
    """Return the time of a second solve over that of the first, for a small and a large change."""
    ratios = (measure("again", prepared(cells, degree), each)["ratio"] for each in (0.1, 1.0))
    return [str(degree), *(f"{ratio:.2f}" for ratio in ratios)]


def prepared(cells: int, degree: int) -> Case:
    """Return a case whose mesh is on disk, so that Gmsh's memory is in no measurement."""
    case = Case("cube", cells, degree)
    case.arrays()
    return case


if __name__ == "__main__":
    print(machine())
    series = {1: (150_000, 1_500_000), 2: (50_000, 500_000), 3: (15_000, 150_000)}
    rows = (row for degree, sizes in series.items() for row in growth_rows(degree, sizes))
    table("Growth", ["degree", "cells", "RT dofs", "seconds", "GB", "iterations"], rows)
    rows = (again_row(*case) for case in ((150_000, 1), (50_000, 2), (20_000, 3)))
    table("Solving again", ["degree", "small change", "large change"], rows)
    rows = (two_rank_row(*case) for case in ((500_000, 1), (150_000, 2), (50_000, 3)))
    table("Speed-up on two ranks", ["degree", "cells", "basis", "solve", "mass matrix"], rows)
