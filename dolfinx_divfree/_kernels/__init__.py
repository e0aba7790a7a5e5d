"""Loops in C, compiled on first use, for work on which NumPy is the limit."""
