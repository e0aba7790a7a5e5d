"""The iteration for Darcy flow: the hybrid form of the problem, and its multigrid cycle."""
