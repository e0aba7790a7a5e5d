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


PARTS = "more steps", "messages", "collectives", "bytes"


def overheads(small: dict[int, Figures], large: Figures, ranks: int) -> np.ndarray:
    """Return what each of :data:`PARTS` adds on many ranks, over the time of one rank.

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

    # From 27 ranks on some rank has neighbours all round, so an exchange grows no further.
    most, steps = small[max(counted)], extrapolated("steps", power=1)
    messages = most["messages"] * extrapolated("exchanges") / most["exchanges"]
    stages = 2 * np.log2(ranks) * extrapolated("collectives")
    interface = (large["cells"] / small[1]["cells"]) ** (2 / 3)
    num_bytes = interface * most["bytes"] * (steps / most["steps"] if steps else 1)
    # A layout brings a rank one number from each other.
    num_bytes += 8 * ranks * extrapolated("layouts")
    seconds = np.array([LATENCY * messages, LATENCY * stages, num_bytes / BANDWIDTH])
    return np.r_[max(steps / large["steps"] - 1, 0) if steps else 0, seconds / large["seconds"]]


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
        parts = [overheads(found[case], large, ranks) for ranks in (1_000, 10_000)]
        figures = *(1 / (1 + each.sum()) for each in parts), *parts[0]
        return [case, f"{large['seconds']:.2f} s", *(f"{each:.0%}" for each in figures)]

    header = ["", "ranks", *COUNTS[:-2], "largest collective", "GB"]
    rows = (count_row(case, ranks) for case in args.cases for ranks in args.ranks)
    table(f"The most of any rank, with {cells_on_a_rank(SHARE):,} cells each", header, rows)
    if len(args.ranks) > 2:
        header = ["", "1 rank", "1,000 ranks", "10,000 ranks", *(f"{each} add" for each in PARTS)]
        title = f"Predicted with {cells_on_a_rank(LARGE_SHARE):,} cells each, on: {machine()}"
        table(title, header, map(prediction_row, args.cases))
