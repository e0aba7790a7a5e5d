"""Finite elements: reference matrices, DOLFINx's objects as arrays, and a user's data."""
