"""The vibration modes of an elastic solid that holds a fluid, or lies in one.

Start with ``modes.py``, which has the equations and the public function, and ``search.py``.

- The input: ``parts.py`` splits the mesh, ``materials.py`` reads the materials, and ``gravity.py``
  refuses what the model cannot describe.
- The solid: ``elasticity.py`` has its forms, ``solid.py`` its matrices, and ``rigid.py`` its
  motions without strain. ``stiffness.py`` solves with it, by factors or by multigrid, and
  ``refinement.py`` mends the round-off of factors.
- The fluid: ``fluid.py`` gives its added mass, by the solves of ``least_energy.py``, and
  ``traces.py`` its flux through the boundary.
- The eigenproblem: ``pencil.py`` poses it, under the constraints of ``admissible.py``.
  ``solver.py`` chooses between ``factored_search.py``, which has ``shifted.py`` for a target, and
  ``iterated_search.py``.
- The degrees: ``search.py`` raises them, by the errors that ``assessment.py`` takes from
  ``estimates.py``. ``degrees.py`` holds the solid at each. ``locking.py`` finds those that lose
  modes, from ``soft_modes.py`` and ``walls.py``, and ``waves.py`` does so for the fluid.
- The output: ``shapes.py`` recovers the fields, ``masses.py`` gives the participation factors, and
  ``result.py`` is what the user gets.
"""
