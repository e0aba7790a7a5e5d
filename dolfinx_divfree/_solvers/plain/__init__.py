"""The blocks of unknowns with no constraint but their Dirichlet conditions, in a coupled problem.

``block.py`` is that of a finite element space, with the approximate inverse of ``cycle.py``.
``numbers.py`` is that of a few real unknowns or multipliers.
"""
