"""Problems posed on a subspace, and their solvers."""
