"""A colour for each rank, such that neighbours differ in it, so that they can work in turn.

The method is that of Jones and Plassmann, "A parallel graph coloring heuristic". The ranks draw
lots. Each takes the lowest colour that is free once its neighbours of higher lots have theirs. The
chains of such waits, and so the rounds, grow more slowly than the logarithm of the ranks.
"""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import IntArray
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.messages import anywhere, send


def ranks_that_share(layout: Layout, ids: IntArray) -> IntArray:
    """Return the other ranks that give any of the same global indices as this one. Collective."""
    comm = layout.comm
    # The owner of each index learns which ranks give it, and tells each of the others.
    halo = Halo(layout, ids)
    items = np.r_[halo.served, ids[layout.owns(ids)] - layout.start]
    givers = np.pad(halo.readers, (0, items.size - halo.readers.size), constant_values=comm.rank)
    ranks, columns = np.unique(givers, return_inverse=True)
    gives = sparse.csr_array((np.ones(items.size), (items, columns)), (layout.size, ranks.size))
    first, second = (gives.T @ gives).nonzero()
    (neighbours,) = send(comm, ranks[first], ranks[second])
    return np.setdiff1d(neighbours, comm.rank)


def colour_of_rank(comm: MPI.Comm, neighbours: IntArray) -> int:
    """Return this rank's colour, from 0. Collective. A rank's neighbours must list it too."""
    halo = Halo(Layout(comm, np.arange(comm.size + 1)), neighbours)
    lot = np.random.default_rng(comm.rank).random(1)
    goes_first = halo.pull(lot) > lot
    colour = np.array([-1])
    while anywhere(comm, colour[0] < 0):
        taken = halo.pull(colour)
        if colour[0] < 0 and (taken[goes_first] >= 0).all():
            colour[0] = np.setdiff1d(np.arange(taken.size + 1), taken)[0]
    return int(colour[0])
