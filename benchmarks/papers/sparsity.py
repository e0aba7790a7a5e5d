"""Dimensions, sparsity and build time of the tree basis, on the four domains of its paper."""

import time
from operator import itemgetter

from mpi4py import MPI  # noqa: F401

import numpy as np
from common.tables import machine, table
from common.unstructured import unstructured
from dolfinx import fem
from helpers.console import COMM
from helpers.results import num_dofs

from dolfinx_divfree import DivFreeSpace, DofMapping

DOMAINS = ("ball", "cube with a cavity", "torus with a toroidal cavity", "cube with two cavities")


def entries_per_column(V0: DivFreeSpace) -> tuple[float, float]:
    """Return the entries per column in moments, as the paper counts, and in DOLFINx's dofs."""
    moments = DofMapping(V0.function_space).matrix.matMult(V0.matrix).getValuesCSR()[2]
    counts = np.count_nonzero(np.abs(moments) > 0.5), V0.matrix.getValuesCSR()[2].size
    return tuple(COMM.allreduce(count) / V0.dim for count in counts)


def build(name: str, cells: int, degree: int, search: str) -> tuple[DivFreeSpace, float]:
    """Return the tree basis and the seconds that it took."""
    V = fem.functionspace(unstructured(name, cells), ("RT", degree))
    start = time.perf_counter()
    V0 = DivFreeSpace(V, basis="tree", search=search)
    return V0, COMM.bcast(time.perf_counter() - start)


def growth_row(name: str, degree: int) -> list[str]:
    """Return the figures of the largest mesh, and the power of the dimension that time grows by."""
    dims, seconds = [], []
    for cells in (15_690, 31_748, 64_239, 128_609)[: 6 - degree]:
        V0, elapsed = min((build(name, cells, degree, "bfs") for _ in range(3)), key=itemgetter(1))
        dims.append(V0.dim)
        seconds.append(elapsed)
    V = V0.function_space
    sizes = V.mesh.topology.index_map(3).size_global, num_dofs(V), V0.dim, V0.generators.size
    power = np.polyfit(np.log(dims), np.log(seconds), 1)[0]
    figures = f"{entries_per_column(V0)[0]:.1f}", f"{elapsed:.1f}", f"{power:.2f}"
    return [name, str(degree), *(f"{size:,}" for size in sizes), *figures]


def search_row(name: str, cells: int, degree: int) -> list[str]:
    """Return the entries per column for both searches; depth first on the small meshes only."""
    V0, _ = build(name, cells, degree, "bfs")
    deep = (
        f"{entries_per_column(build(name, cells, degree, 'dfs')[0])[0]:,.0f}"
        if cells * degree < 6000
        else ""
    )
    count = V0.function_space.mesh.topology.index_map(3).size_global
    return [name, str(degree), f"{count:,}", *(f"{e:.1f}" for e in entries_per_column(V0)), deep]


if __name__ == "__main__":
    cases = [("ball", cells, k) for k in (2, 3) for cells in (1035, 2625, 7829)]
    cases += [(name, 128_609, 2) for name in ("ball", "graded ball")]
    cases += [("graded ball", 7829, k) for k in (2, 3)]
    cases += [(name, 1035, k) for name in DOMAINS[1:] for k in (2, 3)]
    header = [
        "domain",
        "degree",
        "cells",
        "breadth first",
        "the same in DOLFINx's dofs",
        "depth first",
    ]
    table("Entries per column", header, (search_row(*case) for case in cases))
    header = [
        "domain",
        "degree",
        "cells",
        "RT dofs",
        "columns",
        "generators",
        "entries",
        "seconds",
        "power",
    ]
    rows = (growth_row(name, degree) for name in DOMAINS for degree in (2, 3))
    table(f"Breadth first, on {machine()}", header, rows)
