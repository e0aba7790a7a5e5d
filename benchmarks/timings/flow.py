"""Time, memory and error of viscous and nonlinear flows, against MUMPS on the mixed forms."""

import argparse
from collections.abc import Iterator

from mpi4py import MPI  # noqa: F401

from common.isolation import isolated
from common.tables import machine, table
from common.unstructured import mesh_arrays

PEERS = {
    "Navier-Stokes": ("mixed", "Taylor-Hood"),
    "Stokes": ("mixed", "Taylor-Hood"),
    "upwind": ("mixed",),
    "Forchheimer": ("mixed",),
}


def rows(case: str) -> Iterator[list[str]]:
    """Yield the figures of this package and of its peers."""
    found = {m: isolated("timings.flow_cases.run", case, m) for m in (*PEERS[case], "reduced")}
    for method in ("reduced", *PEERS[case]):
        each = found[method]
        ratio = (
            "" if method == "reduced" else f"{each['seconds'] / found['reduced']['seconds']:.1f}"
        )
        formats = {"unknowns": ",", "seconds": ".1f", "memory": ".2f", "error": ".1e"}
        texts = [format(each[key], form) for key, form in (formats | {"divergence": ".0e"}).items()]
        yield [case * (method == "reduced"), method, *texts, ratio]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=PEERS, default=list(PEERS))
    cases = parser.parse_args().cases
    for shape in (("square", 20_000), ("cube", 3_000), ("cube", 50_000)):
        mesh_arrays(*shape)
    header = ["", "method", "unknowns", "seconds", "GB", "error", "divergence", "speed-up"]
    table(f"One core of: {machine()}", header, (row for case in cases for row in rows(case)))
