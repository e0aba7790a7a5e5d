"""The choice of a degree at which the solid's elements do not lock, and the warnings if they do.

Elements *lock* if they cannot bend without a large strain of another kind. That makes a thin wall,
or a nearly incompressible body, far too stiff. Its lowest modes are then missing, so no test of the
modes that are found would tell. The degree is therefore chosen beforehand:

- A *thick* body, whose lowest modes hardly bend it, takes degree 1.
- Any other takes degree 2, unless its cells are flat or it is nearly incompressible.
- In those two cases, each degree from 2 up is compared with the next, until their lowest
  frequencies agree. ``soft_modes.py`` estimates the ratio of those frequencies cheaply.

The same tests warn of a degree that the user has given. ``walls.py`` measures the cells. The
thresholds are empirical: ``tests/applications/test_locking.py`` holds the choices that they make
against the known frequencies of strips, plates and shells.
"""

import logging
import math
from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_divfree._applications.hydroelastic import walls
from dolfinx_divfree._applications.hydroelastic.materials import ElasticMaterial, FluidMaterial
from dolfinx_divfree._applications.hydroelastic.parts import Part
from dolfinx_divfree._applications.hydroelastic.soft_modes import SoftModes
from dolfinx_divfree._applications.hydroelastic.solid import RotationError, Solid
from dolfinx_divfree._applications.hydroelastic.stiffness import FactoredStiffness
from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._errors import log, warn
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.memory import fits_in_memory

_FLAT_ASPECT_RATIO = 4.0
"""The aspect ratio of a wall's cells above which degree 2 may lock. One of a cube's six tetrahedra
has 2.4."""
_INCOMPRESSIBLE_POISSON = 0.46
"""The Poisson's ratio above which a solid is nearly incompressible, and degree 2 may lock."""
_THICK_MAX_BENDING = 7.0
"""The most that a thick body may have of the measure in :meth:`DegreeSelector._is_thick`. A
cantilever with one cube through it reaches this at a span of about three."""
_THICK_MAX_ASPECT_RATIO = 5.0
"""The largest aspect ratio of a thick body's cells. Flatter cells may lock so much that a thin part
does not appear among the lowest modes, where that measure would see it."""
_CONVERGED_EXCESS = 0.03
"""The relative excess of a frequency over that of the next degree, which the choice aims at."""
_LOCKED_EXCESS = 0.1
"""The excess above which a degree locks. Up to it, the next degree is taken to have converged."""
_MAX_DEGREE = 5
"""The highest degree that is chosen."""
_MAX_SAGITTA_STRAIGHT = 3.0
"""The bulge of a curved wall over a straight cell, in thicknesses, beyond which the mesh misses the
wall's shape."""
_MAX_SAGITTA_CURVED = 25.0
"""The same over a curved cell, beyond which every degree may lock."""
_FACTOR_MEMORY_RATIO = 4
"""An allowance for the memory of a factored solid, as a multiple of :func:`matrix_bytes`."""
_ADDED_MASS_DEPTH_RATIO = 10
"""The layer of fluid that stands in for the added mass is at least this many times thinner than the
solid is large. Only the fluid near a wall moves with it, however much there is."""


class DegreeSelector:
    """One solid at several degrees, each of which is assembled and factored when first needed.

    Construction and every method are collective, and all ranks take the same decisions.
    """

    def __init__(
        self,
        part: Part,
        material: ElasticMaterial,
        masses: FloatArray,
        count: int,
        options: Options,
    ) -> None:
        """Measure the cells and the material.

        Args:
            part: The solid's submesh.
            material: Its constants.
            masses: The mass that moves with each cell, as :func:`moving_masses` gives it.
            count: The number of lowest modes that must be right.
            options: The user's options for the factorisation.
        """
        self._part = part
        self._material = material
        self._masses = masses
        self._count = count
        self._options = options
        self._comm = part.complex.comm
        self._by_degree: dict[int, SoftModes] = {}

        self._aspect_ratios = walls.wall_aspect_ratios(part)
        self._max_aspect_ratio = largest(self._comm, self._aspect_ratios)
        max_poisson = largest(self._comm, material.poisson.clip(0))
        self._is_nearly_incompressible = max_poisson > _INCOMPRESSIBLE_POISSON
        has_flat_cells = self._max_aspect_ratio > _FLAT_ASPECT_RATIO
        self._degree_two_may_lock = self._is_nearly_incompressible or has_flat_cells

    def choose(self) -> FactoredStiffness:
        """Return the solid at the least degree that does not lock, with a warning if all do."""
        least = self._least_degree
        if self._is_thick():
            degree = least
            reason = "the solid is thick"
        elif self._degree_two_may_lock:
            degree, reason = self._raise_until_converged()
        else:
            degree = max(least, 2)
            reason = "the solid is slender, and its cells are not flat"
        log(self._comm, logging.INFO, "The solid takes degree %d: %s", degree, reason)
        self._warn_of_coarse_curves()
        return self._at_degree(degree).stiffness

    def check(self, degree: int) -> FactoredStiffness:
        """Return the solid at the user's degree, with a warning if that locks."""
        stiffness = self._at_degree(degree).stiffness
        evidence = self._evidence_of_locking(degree)
        if evidence:
            warn(
                f"The solid locks at degree={degree}: {evidence}. The frequencies are too high, "
                "and modes may be missing. Leave degree out to have one chosen, or raise it."
            )
        self._warn_of_coarse_curves()
        return stiffness

    def _evidence_of_locking(self, degree: int) -> str | None:
        """Return a clause that says why a degree locks, or ``None`` if it does not."""
        if degree > 1 and not self._degree_two_may_lock:
            return None
        if self._is_thick():
            return None
        if degree == 1:
            return "the walls are thin, the cells flat or the solid nearly incompressible"
        excess = self._excess_if_large(degree)
        if excess > _LOCKED_EXCESS:
            return f"a frequency is {excess:.0%} above that of degree {degree + 1}"
        return None

    def _raise_until_converged(self) -> tuple[int, str]:
        """Return the first degree whose frequencies have converged, and the reason for the log.

        The search starts at 2. Agreement of degrees 1 and 2 would prove nothing, since both may
        lock just as much.
        """
        degree = max(self._least_degree, 2)
        excess = math.inf
        while degree < _MAX_DEGREE and self._fits_in_memory(degree + 1):
            excess = self._excess_over_next(degree)
            if excess <= _CONVERGED_EXCESS:
                return degree, f"its frequencies are within {excess:.1%} of the next degree's"
            del self._by_degree[degree]  # This frees its factors.
            degree += 1
            if excess <= _LOCKED_EXCESS:
                return degree, f"the degree before was {excess:.1%} too stiff"

        if degree < _MAX_DEGREE:
            evidence = f"the memory allows no degree above {degree} to check it by"
        else:
            evidence = f"degree {degree - 1} is still {excess:.0%} too stiff"
        warn(
            f"The solid may lock on this mesh at any degree that is tried: {evidence}. Refine the "
            "mesh along the wall."
        )
        return degree, "no higher one is tried"

    def _excess_over_next(self, degree: int) -> float:
        """Return the most by which a low frequency exceeds that of the next degree, relatively."""
        higher = self._at_degree(degree + 1)
        return higher.frequency_excess(self._at_degree(degree), self._count)

    def _excess_if_large(self, degree: int) -> float:
        """Return a degree's excess over the next, or zero if the next is needless or does not fit.

        The degree before is cheaper to build than the next. If it does not lock, nor does this one.
        """
        can_look_back = degree > max(self._least_degree, 2)
        if can_look_back and self._excess_over_next(degree - 1) <= _LOCKED_EXCESS:
            return 0.0
        if not self._fits_in_memory(degree + 1):
            warn(f"The memory allows no check of whether the solid locks at degree={degree}.")
            return 0.0
        return self._excess_over_next(degree)

    def _is_thick(self) -> bool:
        """Return whether the lowest modes bend the solid so little that the least degree serves.

        The measure is ``s min(e, 1)^3``, in each mode at the least degree.

        - The slenderness ``s`` is the rotation over the strain. It is multiplied by the cells'
          aspect ratios, to undo what locking takes off it.
        - ``e`` is the rotation's change across a cell, over the strain. Linear elements have a
          false shear of that size, and ``e^3`` is about the error of the frequency.
        """
        if self._is_nearly_incompressible or self._max_aspect_ratio > _THICK_MAX_ASPECT_RATIO:
            return False
        two_mu = self._material.young / (1 + self._material.poisson)
        weights = two_mu * self._part.volumes
        modes = self._at_degree(self._least_degree)
        squared_rotations, squared_changes = modes.rotation_energies(weights)
        slenderness = self._comm.allreduce(squared_rotations @ self._aspect_ratios**2) ** 0.5
        bending = slenderness * np.minimum(squared_changes, 1) ** 1.5
        return bool((bending <= _THICK_MAX_BENDING).all())

    def _warn_of_coarse_curves(self) -> None:
        """Warn if a curved wall has so few cells round it that no degree will do."""
        is_straight = self._part.mesh.geometry.cmaps[0].degree == 1
        limit = _MAX_SAGITTA_STRAIGHT if is_straight else _MAX_SAGITTA_CURVED
        sagitta = walls.relative_sagitta(self._part)
        if sagitta > limit:
            # A sagitta grows like the square of the cell's length. The advice aims at half the
            # limit.
            refinement = (2 * sagitta / limit) ** 0.5
            warn(
                "A curved wall has too few cells round it for any degree: it bulges over a cell by "
                f"{sagitta:.2g} times its thickness. The frequencies may be far off, and modes may "
                f"be missing. Make the cells {refinement:.2g} times shorter along the curve, "
                "unless the wall is meant to have those corners."
            )

    @cached_property
    def _least_degree(self) -> int:
        """Degree 1, or that of the cells if they are curved and the solid is free to rotate."""
        mesh_degree = self._part.mesh.geometry.cmaps[0].degree
        if mesh_degree > 1:
            try:
                self._at_degree(1)
            except RotationError:
                return int(mesh_degree)
        return 1

    def _at_degree(self, degree: int) -> SoftModes:
        """Return the solid at a degree. It is assembled and factored on the first call."""
        if degree not in self._by_degree:
            solid = Solid(self._part, degree, self._material)
            stiffness = FactoredStiffness(solid, self._options)
            message = "Factored the solid at degree %d: %d unknowns"
            log(self._comm, logging.INFO, message, degree, solid.layout.total)
            self._by_degree[degree] = SoftModes(stiffness, self._masses)
        return self._by_degree[degree]

    def _fits_in_memory(self, degree: int) -> bool:
        needed = _FACTOR_MEMORY_RATIO * matrix_bytes(self._part.mesh, degree)
        return fits_in_memory(self._comm, needed)


def matrix_bytes(mesh: Mesh, degree: int) -> float:
    """Return about the least bytes that this rank needs to assemble vector elements."""
    dim = mesh.topology.dim
    if mesh.ufl_cell().is_simplex:
        nodes_per_cell = math.comb(degree + dim, dim)
    else:
        nodes_per_cell = (degree + 1) ** dim
    bytes_per_entry = 16.0  # Two copies in double precision.
    # The form compiler's tables are allowed as much as the matrices of 50 cells.
    num_matrices = mesh.topology.index_map(dim).size_local + 50
    return bytes_per_entry * num_matrices * (dim * nodes_per_cell) ** 2


def moving_masses(
    solid: Part, material: ElasticMaterial, fluid: Part, liquid: FluidMaterial
) -> FloatArray:
    """Return each solid cell's mass, plus that of a layer of fluid on its wet facets. Collective.

    The layer is a rough stand-in for the added mass, so that the modes of wet walls count as lower
    than those of dry ones. It is the whole fluid spread over the interface, up to a greatest depth.

    Args:
        solid: The solid's submesh.
        material: The solid's constants.
        fluid: The fluid's submesh.
        liquid: The fluid's constants.
    """
    comm = solid.complex.comm
    low, high = geometry.bounding_box(solid.mesh)
    wet_areas = (np.linalg.norm(walls.facet_area_vectors(solid), axis=2) * solid.wet).sum(axis=1)
    sums = np.array([liquid.density @ fluid.volumes, fluid.volumes.sum(), wet_areas.sum()])
    fluid_mass, fluid_volume, interface_area = comm.allreduce(sums)
    depth = min(fluid_volume / interface_area, (high - low).max() / _ADDED_MASS_DEPTH_RATIO)
    mean_density = fluid_mass / fluid_volume
    return material.density * solid.volumes + mean_density * depth * wet_areas
