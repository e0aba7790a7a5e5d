"""The iteration for several unknowns: flexible GMRES, preconditioned by block Gauss-Seidel.

Start with ``system.py``, which makes one block of those that ``ordering.py`` lists, and
``iteration.py``, which solves it. ``velocity_pressure.py`` is the block of a flow whose pressure is
an unknown.
"""
