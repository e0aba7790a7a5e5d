"""Linear solvers under a constraint.

Start with ``interface.py``, which says what each offers. ``policy.py`` chooses one from
``table.py``, and has every fallback. ``solve.py`` is the loop for an estimated error, and
``reuse.py`` says what is kept between solves. Each folder is one kind of solver.
"""
