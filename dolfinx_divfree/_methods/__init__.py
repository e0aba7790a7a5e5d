"""Methods: each solves a linear system under a constraint."""
