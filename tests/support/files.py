"""Writing files for all ranks, and spoiling them."""

import os
import re

import numpy as np

from support.domains import COMM


def written(path, write):
    COMM.barrier()
    if COMM.rank == 0:
        write(path)
    COMM.barrier()
    return path


def saved(folder, name, data):
    data = data.encode() if isinstance(data, str) else data
    return written(folder / name, lambda path: path.write_bytes(data))


def mutants(data):
    """Yield copies with a word or a few bytes changed. DIVFREE_MUTANTS sets how many."""
    rng, words = np.random.default_rng(0), list(re.finditer(rb"[\w.+-]+", data))
    others = [
        b"",
        b"0",
        b"-1",
        b"2",
        b"1e99",
        b"nan",
        b"99999999999",
        b"*",
        b"/",
        b"\n",
        b"\xff\x00",
    ]
    for _ in range(int(os.environ.get("DIVFREE_MUTANTS", 60))):
        start, stop = words[rng.integers(len(words))].span()
        new = [*others, words[rng.integers(len(words))][0]][rng.integers(len(others) + 1)]
        if rng.random() < 0.3:
            start = rng.integers(len(data))
            stop, new = start + (size := rng.integers(1, 5)), rng.bytes(size)
        yield data[:start] + new + data[stop:]
