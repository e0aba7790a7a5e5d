"""Tools for whole tasks, built on the rest of the package.

- ``permeability`` gives the effective permeability of an array of voxels, for Darcy or Stokes flow.
  Start with ``permeability/tensors.py``.
- ``hydroelastic`` gives the vibration modes of an elastic solid with a fluid, such as a filled
  tank. Start with ``hydroelastic/modes.py``.
- ``vessels`` has the inflows, the outlets and the wall stress of pulsatile flow.
"""
