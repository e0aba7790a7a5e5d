"""Distributed graphs: forests, sweeps and peeling. Knows of NumPy, SciPy and MPI."""
