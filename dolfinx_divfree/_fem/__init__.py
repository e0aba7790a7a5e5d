"""The finite element layer, which turns DOLFINx's objects and a user's data into arrays.

- ``reference`` has dense matrices on one reference cell, such as those of div and curl.
- ``hooks`` reads meshes, function spaces and forms from DOLFINx.
- ``mapping`` changes DOLFINx's dofs into the moments and weights of the papers.
- ``data`` checks and evaluates boundary conditions, sources and storage coefficients.

Start with ``hooks/complex.py``, the oriented mesh on which the rest builds.
"""
