"""The iterations for curl-curl forms under a tree-cotree gauge.

``magnetostatics.py`` serves a gauge on all cells, ``conductors.py`` one that leaves conductors out,
and ``modes.py`` finds a cavity's eigenvalues. The last two take the auxiliary-space multigrid cycle
of ``cycle.py``.
"""
