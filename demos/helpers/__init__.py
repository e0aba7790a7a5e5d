"""Parsing, meshing and plotting for the demos and benchmarks."""
