"""Bases of the divergence-free subspace, on one lowest-order core."""
