"""The public problems: linear, nonlinear and eigenproblems, and a preconditioner for users' own.

Start with ``linear.py``. A problem turns its arguments into a constraint (``layout.py``) and
compiled forms (``unknowns.py``), hands the linear solves to ``_solvers/policy.py``, and then checks
the answer against what the user meant.
"""
