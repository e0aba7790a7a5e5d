"""The effective permeability of an array of voxels, from Darcy or Stokes flow through it.

The solvers work on the graph of the voxels and their faces, and need no mesh. Start with
``tensors.py``, which holds the two public functions.

- ``upscaled.py`` holds their result, and the description of the sample.
- ``columns.py`` finds one column of the tensor, from the flow along one axis. ``mesh_column.py``
  does that on a mesh, for elements of a higher degree.
- ``lattice.py`` numbers the voxels and deals them out to the ranks.
- ``darcy.py`` and ``stokes.py`` are the two discretisations, each with its preconditioner.
- ``network.py`` holds what they share: the balance of fluxes, and the outer iteration.
"""
