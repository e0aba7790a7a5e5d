"""Constraints: linear equations that cut an affine subspace out of a function space.

Start with ``interface.py``. The divergence is in ``divergence.py`` for RT and BDM elements, and in
``lagrange.py`` for Lagrange ones. The tree-cotree gauge is in ``gauge.py``. Several unknowns are a
``product.py`` of those, of ``plain.py`` spaces, and of a ``border.py`` of multipliers. ``mixed.py``
has the velocity and the pressure of a mixed system.
"""
