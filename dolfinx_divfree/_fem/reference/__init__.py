"""Dense matrices on one reference cell, computed from Basix's elements with no mesh and no MPI.

- ``cell`` orients the facets, and ``polynomials`` has quadrature and orthogonal polynomials.
- ``divergence`` splits an RT or BDM element according to its divergence.
- ``curl`` factors the cell matrices of an N1curl element through its curl.
- ``split`` has the divergence of Lagrange elements on a barycentric split.
- ``functionals`` defines the moments and weights of the papers.
- ``closure`` gives a matrix between two conforming elements its exact sparsity.

Start with ``cell.py``, and then read ``divergence.py``.
"""
