"""The subspaces: their bases, their constraints, and the public classes."""
