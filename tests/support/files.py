"""Writing files for all ranks, spoiling them, and measuring the groups that are read."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import mesh

from support.domains import COMM
from support.oracles import integral

AWKWARD = Path(__file__).parents[1] / "awkward"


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


def _tags_and_number(data, group):
    dim, number = data.physical_groups[group] if isinstance(group, str) else group
    return data[1 + data.mesh.topology.dim - dim], number


def members(data, group):
    """Return how many entities a group has."""
    tags, number = _tags_and_number(data, group)
    return COMM.allreduce((tags.find(number) < tags.topology.index_map(tags.dim).size_local).sum())


def measures(data, group):
    """Return the size of a group of cells or outer facets, and its centre."""
    (tags, number), msh = _tags_and_number(data, group), data.mesh
    assert (np.diff(tags.indices) > 0).all()
    # With one number for every group, few forms are compiled.
    there = ufl.Measure(
        "dx" if tags is data.cell_tags else "ds",
        msh,
        subdomain_data=mesh.meshtags(msh, tags.dim, tags.find(number), 1),
    )(1)
    size = integral(1 * there).real
    return pytest.approx(
        [size, *(integral(x * there).real / size for x in ufl.SpatialCoordinate(msh))], abs=1e-12
    )
