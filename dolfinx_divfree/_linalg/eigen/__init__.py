"""Hermitian eigenpairs, by SLEPc or by Lanczos's method on blocks, and their check."""
