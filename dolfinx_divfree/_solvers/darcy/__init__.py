"""The iteration for Darcy flow: the hybridised mixed method, with multigrid, and then a sweep.

Start with ``iteration.py``. The cells' own problems are in ``cells.py``, the system on the facet
pressures in ``system.py``, and its multigrid cycles in ``preconditioner.py``.
"""
