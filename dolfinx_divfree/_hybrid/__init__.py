"""The hybrid form of a Darcy problem, and its multigrid cycle."""
