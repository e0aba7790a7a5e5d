"""The one place that reads the numberings, orientations, geometry and kernels of DOLFINx.

The rest of the package sees those as NumPy arrays. Start with ``complex.py``, and then read
``elements.py`` and ``fluxes.py``.

Meshes:
    ``complex`` has the oriented incidence of the entities, and ``geometry`` the map from the
    reference cell. ``meshes`` creates new meshes, and ``indices`` checks lists of entities.
Spaces:
    ``spaces`` serves any function space, and ``elements`` those that the package constrains.
    ``fluxes`` adds the divergence of RT and BDM spaces, and ``pressures`` the space that it is in.
Forms:
    ``forms`` compiles and assembles them, and ``couplings`` keeps a matrix between two spaces.
    ``tensors`` gives cell matrices without assembly. For vector Lagrange elements, ``integrands``
    and ``terms`` compute those faster, and ``children`` collects them for a barycentric split.
Versions:
    ``compat`` has every use of DOLFINx that is private or that changes between its releases.
"""
