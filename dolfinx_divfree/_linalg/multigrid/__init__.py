"""Multigrid for definite, Laplace-like matrices. It knows of no mesh."""
