"""Pulsatile flow through vessels and ducts: what enters, what lies beyond, and what the wall feels.

These give the boundary data and the results of a time loop that you write. Parts of the boundary
are given as measures, such as ``ds(2)``.
"""

from dolfinx_divfree._applications.vessels.inflow import Inflow
from dolfinx_divfree._applications.vessels.wall_shear import WallShear
from dolfinx_divfree._applications.vessels.waveform import Waveform
from dolfinx_divfree._applications.vessels.windkessels import Windkessels

__all__ = ["Inflow", "WallShear", "Waveform", "Windkessels"]
