"""The direct method: factor the reduced matrix ``Z^H A Z`` by MUMPS, and refine the solution.

Start with ``solver.py``. It has the matrix from ``reduction.py``, its factors from ``factors.py``,
and the solution from ``refinement.py``.
"""
