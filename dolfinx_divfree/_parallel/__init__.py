"""Distributed arrays and graphs, and the services that all ranks use together. No mesh appears.

Start with ``exchange.py`` and ``forest.py``.

- ``messages.py`` holds and logs the calls that move data between ranks, but for errors.
- ``exchange.py`` deals global indices out to the ranks, and moves array entries between them.
- ``numbering.py`` adds ghosts, as a DOLFINx index map does. ``stacks.py`` joins several numberings.
- ``spanning.py`` finds spanning forests of a graph, which ``boruvka.py`` joins across ranks.
  ``forest.py`` solves with a forest's incidence matrix. Their loops are in ``graphs.c``.
- ``peeling.py`` puts most of an incidence matrix in triangular form, with ``peeling.c``.
  ``remainder.py`` forms the Schur complement that is left, and ``fronts.py`` and ``exact.py``
  eliminate it.
- ``sorting.py`` sorts keys across ranks, and ``colours.py`` lets neighbouring ranks take turns.
- ``machines.py`` lets the ranks of one machine share an array.
- ``loader.py`` compiles and calls the package's C files, with ``common.h`` and ``product.h``.
- ``memory.py`` checks that a step will fit in the memory.
- ``calls.py`` ends the job if one rank fails while the others wait for it.
"""
