"""Time, memory and error of viscous and nonlinear flows, against the mixed forms."""

import argparse
import itertools
import sys
from collections.abc import Iterable

from mpi4py import MPI  # noqa: F401

from common.isolation import Figures, isolated
from common.tables import machine, ratio_rows, table
from common.unstructured import mesh_arrays

from timings.convective import BLOCKS, SCHUR_COMPLEMENTS
from timings.mixed import VARIANTS
from timings.peers import hypre_flag
from timings.viscous_cases import CYCLES, KRYLOV

OURS = "this package"
FACTORED = {
    "Navier-Stokes": ("mixed", "Taylor-Hood"),
    "upwind": ("mixed",),
    "Forchheimer": ("mixed",),
}
CASES = ("Stokes", "Stokes, large", "Navier-Stokes in 3D", "ranks", *FACTORED)


def in_3d(task: str, cells: int, *arguments: object, ranks: int = 1) -> Figures:
    """Measure one of the methods in the cube, with the mesh on disk beforehand."""
    mesh_arrays("cube", cells)
    return isolated(f"timings.viscous_cases.{task}", cells, *arguments, ranks=ranks)


def best(name: str, task: str, cells: int, *fixed: object, among: Iterable[tuple]) -> dict:
    """Return a peer's fastest variant under its name. The contest is held on a smaller mesh."""
    tried = {each: in_3d(task, min(cells, 3000), *fixed, *each) for each in among}
    print(name, {key: each.get("seconds") for key, each in tried.items()}, file=sys.stderr)
    variant = min(tried, key=lambda each: tried[each].get("seconds", 1e9))
    return {", ".join([name, *map(str, variant)]): in_3d(task, cells, *fixed, *variant)}


def contest(case: str, hypre_only: bool) -> dict[str, Figures]:
    """Return the figures of this package, and then those of its peers."""
    cycles = [cycle for cycle in CYCLES if "Boomer" in cycle or not hypre_only]
    if case == "Stokes":
        found, splits = {OURS: in_3d("ours", 20_000, True)}, list(itertools.product(KRYLOV, cycles))
        for degree in (3, 2):
            found |= best(f"Taylor-Hood {degree}", "taylor_hood", 20_000, degree, among=splits)
        if not hypre_only:
            found |= best("NGSolve, edges in BDDC", "ngsolve", 20_000, among=[(True,), (False,)])
        return found
    if case == "Stokes, large":
        return {f"{cells:,} parents": in_3d("ours", cells, True) for cells in (20_000, 150_000)}
    if case == "ranks":
        runs = [(n, in_3d("ours", 20_000, True, ranks=n)) for n in (2, 1) * 3]
        runs.sort(key=lambda run: (-run[0], -run[1]["seconds"]))
        return {f"{n} rank(s), best of three": figures for n, figures in runs}
    if case == "Navier-Stokes in 3D":
        found = {OURS: in_3d("ours", 10_000, False)}
        variants = itertools.product(cycles, BLOCKS, SCHUR_COMPLEMENTS)
        found |= best("Taylor-Hood 3", "taylor_hood_newton", 10_000, among=variants)
        if not hypre_only:
            found["Taylor-Hood 3, MUMPS"] = in_3d("taylor_hood_newton", 10_000, "MUMPS")
        return found
    for shape in (("square", 20_000), ("cube", 50_000)):
        mesh_arrays(*shape)
    found = {m: isolated("timings.flow_cases.run", case, m) for m in (*FACTORED[case], "reduced")}
    if case == "Forchheimer":
        variants = [each for each in VARIANTS if "Boomer" in each or not hypre_only]
        tried = {each: isolated("timings.flow_cases.run", case, each) for each in variants}
        variant = min(tried, key=lambda each: tried[each].get("seconds", 1e9))
        found[f"fieldsplit, {variant}"] = tried[variant]
    return {OURS: found.pop("reduced")} | found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    hypre_flag(parser)
    args = parser.parse_args()
    header = ["", "method", "unknowns", "seconds", "GB", "steps", "error", "divergence", "ratio"]
    formats = {"unknowns": ",", "seconds": ".1f", "memory": ".2f", "iterations": "d"}
    formats |= {"error": ".1e", "divergence": ".0e"}
    found = (row for c in args.cases for row in ratio_rows(c, contest(c, args.hypre_only), formats))
    table(f"One core of: {machine()}", header, found)
