"""The frequencies from which the fluid's elements lack modes, from the sizes of its cells alone.

Elements of degree ``p`` hold fewer than ``p`` half waves across a cell of the size ``h``. A mode
with the wavenumber ``k = pi p / h`` may therefore be missing, as the sloshing is in a slot that is
one facet wide. No estimate for the modes that are found would tell. Its frequency is::

    omega = c k                       for sound
    omega^2 = g k tanh(k d)           for a wave on the surface, over the depth d
"""

import math

import numpy as np

from dolfinx_divfree._applications.hydroelastic.degrees import top_degree
from dolfinx_divfree._applications.hydroelastic.materials import FluidMaterial
from dolfinx_divfree._applications.hydroelastic.parts import Part
from dolfinx_divfree._applications.hydroelastic.walls import facet_area_vectors
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._parallel.messages import allreduce


class FluidWaves:
    """Those frequencies for one fluid. Only construction is collective.

    Attributes:
        reach: The frequency above which no degree that is chosen has the surface's waves. It is
            infinite without gravity.
    """

    def __init__(self, part: Part, liquid: FluidMaterial) -> None:
        comm = part.complex.comm
        self._gravity = liquid.gravity
        self._crossing_time = 0.0  # The longest that sound takes through a cell.
        self.reach = math.inf
        if liquid.sound_speed is None and not liquid.gravity:
            return
        x = geometry.node_coordinates(part.mesh, slice(None))[
            :, : part.mesh.ufl_cell().num_vertices
        ]
        if liquid.sound_speed is not None:
            self._crossing_time = largest(comm, geometry.diameters(x) / liquid.sound_speed)
        if liquid.gravity:
            cells, sides = np.nonzero(part.surface)
            corners = x[cells[:, None], part.complex.reference.facet_vertices[sides]]
            self._widest_facet = largest(comm, geometry.diameters(corners))
            area = np.linalg.norm(facet_area_vectors(part)[part.surface], axis=1).sum()
            self._mean_depth = allreduce(comm, part.volumes.sum()) / allreduce(comm, area)
            self.reach = self._of_surface(top_degree(part.mesh))

    def first_lacking(self, degree: int, on_surface: bool) -> float:
        """Return the least frequency that a degree may lack, with or without the surface's."""
        of_sound = math.pi * degree / self._crossing_time if self._crossing_time else math.inf
        return min(of_sound, self._of_surface(degree)) if on_surface and self._gravity else of_sound

    def _of_surface(self, degree: int) -> float:
        k = math.pi * degree / self._widest_facet
        return math.sqrt(self._gravity * k * math.tanh(k * self._mean_depth))
