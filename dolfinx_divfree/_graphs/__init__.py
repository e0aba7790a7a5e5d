"""Distributed graphs: forests, sweeps and peeling. They know of no mesh."""
