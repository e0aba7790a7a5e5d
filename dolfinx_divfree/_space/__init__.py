"""Subspaces, and the data that move them: boundary values and sources."""
