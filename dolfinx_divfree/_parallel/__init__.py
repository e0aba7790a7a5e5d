"""Distributed graphs, exchanges, memory limits and the loader of C kernels, with no mesh."""
