"""Whole tasks in one call: the permeability of voxels, and the vibration of tanks."""
