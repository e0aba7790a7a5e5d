"""Meshes and tables for all benchmarks."""
