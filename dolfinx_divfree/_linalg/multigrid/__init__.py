"""Multigrid for Hermitian positive definite, Laplace-like matrices. It needs no mesh.

- ``symmetric`` stores a distributed Hermitian block matrix, and ``assembly`` sums one over cells.
- ``smoother`` is block Gauss-Seidel.
- ``transfer`` holds an interpolation ``P``, and forms the coarse matrix ``P^T A P``.
- ``aggregation`` builds ``P`` from the matrix alone, by smoothed aggregation.
- ``coarsest`` factors the last level.
- ``cycle`` combines these into preconditioners. Start there.
"""
