"""Solve drawn problems, and print the seed and the recipe of each that goes wrong."""

import argparse
import faulthandler
import gc
import logging
import sys
import traceback
from collections import Counter

from mpi4py import MPI

import conftest  # noqa: F401  It sets the compiler's options, so the tests' forms serve here.

from drawn.bodies import draw_body, judge_body
from drawn.decks import draw_deck, judge_deck
from drawn.gauges import draw_gauge, judge_gauge
from drawn.recipes import draw
from drawn.verdicts import judge

KINDS = {
    "flows": (draw, judge),
    "gauges": (draw_gauge, judge_gauge),
    "bodies": (draw_body, judge_body),
    "decks": (draw_deck, judge_deck),
}
parser = argparse.ArgumentParser("./run draw", description=__doc__)
parser.add_argument("count", type=int, help="how many problems")
parser.add_argument("--seed", type=int, default=0, help="that of the first; the others follow")
parser.add_argument("--kind", choices=KINDS, default="flows")
parser.add_argument("--refusals", action="store_true", help="print those too")
arguments, comm, counts = parser.parse_args(), MPI.COMM_WORLD, Counter()
if arguments.refusals and comm.rank == 0:
    logging.getLogger("drawn").setLevel(logging.INFO)
    logging.getLogger("drawn").addHandler(logging.StreamHandler(sys.stdout))
drawn, judged = KINDS[arguments.kind]
gc.disable()  # Destructors are collective.
for seed in range(arguments.seed, arguments.seed + arguments.count):
    faulthandler.dump_traceback_later(300, exit=True)
    try:
        counts[judged(recipe := drawn(seed))] += 1
    except Exception as error:
        counts["WRONG"] += 1
        cause = error if isinstance(error, AssertionError) else traceback.format_exc()
        if comm.rank == 0 or not isinstance(error, AssertionError):
            print(f"Seed {seed} on {comm.size} rank(s): {cause}\n  {recipe}", flush=True)
    if comm.rank == 0 and counts.total() % 100 == 0:
        print(f"{counts.total()} done", file=sys.stderr, flush=True)
    gc.collect()
    gc.freeze()
if comm.rank == 0:
    print(", ".join(f"{count} {verdict}" for verdict, count in sorted(counts.items())))
sys.exit(bool(counts["WRONG"]))
