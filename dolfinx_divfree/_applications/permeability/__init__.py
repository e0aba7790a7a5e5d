"""Darcy and Stokes flow through voxels, on their own graph and with no mesh."""
