"""PETSc and SLEPc solvers for assembled matrices, and their options."""
