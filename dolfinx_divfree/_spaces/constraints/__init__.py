"""Constraints: each cuts an affine subspace out of one function space or several."""
