"""The cost of time steps, against a tuned projection scheme. The vessel needs ``DIVFREE_DATA``."""

import argparse
import os
import sys

from mpi4py import MPI  # noqa: F401

from common.isolation import Figures, isolated
from common.tables import machine, ratio_rows, table

from timings.ipcs import MOMENTUM, POISSON
from timings.swirl import ERROR

CASES = ("vessel", "smooth", "explicit")
_SMOOTH = {
    "this package, BDF3": ("ours", 6, 32, 3, 3),
    "this package, BDF2": ("ours", 6, 80, 3, 2),
    "IPCS P2-P1": ("projection", 22, 110, 2),
    "IPCS P3-P2": ("projection", 14, 130, 3),
}
"""The cubes along a side, the steps and the degree with which each about reaches the error."""


def tuned(*task: object) -> tuple[tuple[str, str], Figures]:
    """Return a projection scheme's fastest solvers, chosen one after the other, and its figures."""
    runs = {(each, "MUMPS"): isolated(*task, each, "MUMPS") for each in MOMENTUM}
    momentum = min(runs, key=lambda each: runs[each].get("seconds", 1e9))[0]
    others = [(momentum, each) for each in POISSON if each != "MUMPS"]
    runs |= {each: isolated(*task, *each) for each in others}
    return min(runs.items(), key=lambda item: item[1].get("seconds", 1e9))


def vessel(dt: float) -> dict[str, Figures]:
    """Return the seconds of a step of the projection schemes, and of ours."""
    found = {}
    for degree in (3, 2):
        solvers, figures = tuned("timings.heartbeat.projection", dt, degree)
        found[f"IPCS P{degree}-P{degree - 1}, {', '.join(solvers)}"] = figures
    runs = [isolated("timings.heartbeat.ours", dt) for _ in range(2)]  # The peers have had more.
    return found | {"this package": min(runs, key=lambda each: each.get("seconds", 1e9))}


def smooth() -> dict[str, Figures]:
    """Return the seconds to the last time. A peer's solvers are chosen on a smaller mesh."""
    found = {}
    for name, (task, size, *others) in _SMOOTH.items():
        variant: tuple[str, ...] = ()
        if task == "projection":
            trial = "timings.swirl.projection", size // 2, others[0] // 2, others[1]
            variant = tuned(*trial)[0]
        found[", ".join([name, *variant])] = isolated(
            f"timings.swirl.{task}", size, *others, *variant
        )
    return found


def contests(case: str) -> dict[str, dict[str, Figures]]:
    """Return the figures of each method, by the name of what is compared."""
    if case == "vessel" and os.environ.get("DIVFREE_DATA"):
        return {f"a step of {1e3 * dt:g} ms": vessel(dt) for dt in (1e-4, 1e-3)}
    if case == "vessel":
        print("The vessel is skipped, as DIVFREE_DATA is not set.", file=sys.stderr)
    if case == "smooth":
        return {f"to an error of {ERROR:g}": smooth()}
    kinds = {"explicit": False, "implicit viscosity": True} if case == "explicit" else {}
    runs = {name: isolated("timings.explicit.steps", each) for name, each in kinds.items()}
    return {"a step on BDM": runs} if runs else {}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    formats = {"seconds": ".3f", "first": ".2f", "pressure": ".3f", "memory": ".2f"}
    formats |= {"iterations": ".1f", "error": ".1e"}
    header = [
        "",
        "method",
        "seconds",
        "first step",
        "pressure()",
        "GB",
        "iterations",
        "error",
        "ratio",
    ]
    found = (item for case in parser.parse_args().cases for item in contests(case).items())
    rows = (row for name, runs in found for row in ratio_rows(name, runs, formats))
    table(f"One core of: {machine()}", header, rows)
