"""Time and memory, against other solvers and against the size."""
