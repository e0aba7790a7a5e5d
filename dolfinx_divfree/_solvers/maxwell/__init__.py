"""The iteration for magnetostatics in a gauge, which is a Darcy problem for the induction."""
