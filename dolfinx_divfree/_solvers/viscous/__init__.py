"""The iteration for viscous flow: GMRES on a small saddle-point system, with multigrid."""
