"""Counts on up to 64 ranks with a fixed share each, and the efficiency that they predict."""

import argparse
import os

from mpi4py import MPI  # noqa: F401

import numpy as np
from common.isolation import Figures, isolated
from common.tables import machine, table

from timings.rank_cases import CASES, cells_on_a_rank

RANKS = 1, 8, 27, 64
SHARE, LARGE_SHARE = 6_000, 50_000
"""About the cells of each rank: in the runs that count, and in those that are predicted."""
COUNTS = "steps", "collectives", "exchanges", "messages", "bytes", "largest", "memory"

LATENCY = 2e-6
"""The seconds for each message, and for each of the ``2 log2(ranks)`` stages of a collective."""
BANDWIDTH = 8e8
"""The bytes a second that one rank receives. The 64 ranks of a machine share 100 Gbit/s, and a
quarter of their traffic leaves it."""


def predicted(small: Figures, large: Figures, ranks: int) -> float:
    """Return the efficiency on many ranks, with the large share each.

    Args:
        small: The counts with the small share, by number of ranks.
        large: The figures of one rank with the large share.
        ranks: Their number.
    """
    counted = [each for each in small if each > 1]
    # The levels of multigrid, and the steps, follow the size of the whole mesh. A forest takes a
    # logarithmic number of phases, each of a logarithmic number of rounds.
    size = np.log(ranks * large["cells"] / small[1]["cells"])

    def extrapolated(key: str, power: int = 2) -> float:
        values = [small[each][key] for each in counted]
        line = np.polyfit(np.log(counted) ** power, values, 1)
        return max(np.polyval(line, size**power), *values)

    steps = extrapolated("steps", power=1)
    work = large["seconds"] * (steps / large["steps"] if steps else 1)
    # From 27 ranks on some rank has neighbours all round, so an exchange grows no further.
    most = small[max(counted)]
    exchanges = extrapolated("exchanges") / most["exchanges"]
    stages = exchanges * most["messages"] + 2 * np.log2(ranks) * extrapolated("collectives")
    interface = (large["cells"] / small[1]["cells"]) ** (2 / 3)
    # A layout brings a rank one number from each other.
    num_bytes = interface * most["bytes"] * (
        steps / most["steps"] if steps else 1
    ) + 8 * ranks * extrapolated("layouts")
    seconds = work + LATENCY * stages + num_bytes / BANDWIDTH
    return large["seconds"] / seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--ranks", nargs="+", type=int, default=RANKS, help="cubes, from 1")
    args = parser.parse_args()
    # Where ranks share a core, one that waits should give way at once.
    os.environ["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT"] = "2"
    task = "timings.rank_cases.run"
    found: dict[str, dict[int, Figures]] = {case: {} for case in args.cases}

    def count_row(case: str, ranks: int) -> list[str]:
        """Run a case, and return its counts."""
        each = found[case][ranks] = isolated(task, case, SHARE, ranks=ranks, limit=1800)
        formats = dict.fromkeys(COUNTS, ",") | {"memory": ".2f"}
        return [case * (ranks == 1), str(ranks), *(format(each[k], formats[k]) for k in COUNTS)]

    def prediction_row(case: str) -> list[str]:
        """Time a case on one rank, and return what that and its counts predict."""
        large = isolated(task, case, LARGE_SHARE, True)
        figures = [f"{predicted(found[case], large, ranks):.0%}" for ranks in (1_000, 10_000)]
        return [case, f"{large['seconds']:.2f} s", *figures]

    header = ["", "ranks", *COUNTS[:-2], "largest collective", "GB"]
    rows = (count_row(case, ranks) for case in args.cases for ranks in args.ranks)
    table(f"The most of any rank, with {cells_on_a_rank(SHARE):,} cells each", header, rows)
    if len(args.ranks) > 2:
        header = ["", "1 rank", "1,000 ranks", "10,000 ranks"]
        title = f"Predicted with {cells_on_a_rank(LARGE_SHARE):,} cells each, on: {machine()}"
        table(title, header, map(prediction_row, args.cases))
