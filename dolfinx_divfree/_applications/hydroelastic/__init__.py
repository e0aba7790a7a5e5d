"""The vibration modes of an elastic solid that holds a fluid, or lies in one.

Start with ``modes.py``, which has the equations and the public function.

- The input: ``parts.py`` splits the mesh, and ``materials.py`` reads the materials.
- The solid: ``solid.py`` assembles it, ``rigid.py`` finds its motions without strain, and
  ``stiffness.py`` factors it. ``refinement.py`` mends the round-off of factors.
- The fluid: ``fluid.py`` gives its added mass, and ``traces.py`` its flux through the boundary.
- The eigenproblem: ``pencil.py`` solves it, under the constraints of ``admissible.py``.
  ``shifted.py`` is the shifted inverse, for modes near a target. ``masses.py`` gives the modes'
  participation factors.
- The degrees: ``locking.py`` chooses the solid's, from ``soft_modes.py`` and ``walls.py``.
  ``resolution.py`` estimates the error of the fluid's.
"""
