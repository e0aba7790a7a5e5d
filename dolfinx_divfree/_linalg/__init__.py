"""Sparse matrices, factorisations, multigrid, eigensolvers, and the driver of every iteration."""
