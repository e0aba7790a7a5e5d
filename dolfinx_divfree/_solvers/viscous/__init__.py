"""The iteration for viscous flow: GMRES on a condensed saddle point, and then a sweep.

Start with ``block.py`` and ``saddle.py``. The condensation is in ``lagrange.py`` or ``hdiv.py``, by
element, and the velocity's multigrid cycle in ``cycle.py``. ``splitting.py`` is a cheaper solver
for short time steps.
"""
