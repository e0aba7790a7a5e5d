"""The degree at which a solid does not lock, and the warnings where it does.

Elements *lock* if they cannot bend without a large strain of another kind, which makes a thin wall
far too stiff. Its lowest modes are then missing, so no test of the modes that are found would tell.
"""

import logging
import math
from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_divfree._applications.hydroelastic import walls
from dolfinx_divfree._applications.hydroelastic.materials import Elastic, Liquid
from dolfinx_divfree._applications.hydroelastic.parts import Part
from dolfinx_divfree._applications.hydroelastic.softness import Softness
from dolfinx_divfree._applications.hydroelastic.solid import RotationError, Solid
from dolfinx_divfree._applications.hydroelastic.stiffness import Stiffness
from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._errors import log, warn
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.memory import fits_in_memory

_FLAT, _RUBBERY = 4.0, 0.46
"""The aspect ratio of a wall's cells, and the Poisson's ratio, above which degree 2 may lock."""
_THICK, _STRETCHED = 7.0, 5.0
"""The most that a thick body may have of the measure in :meth:`Degrees._is_thick`, and of that
aspect ratio. Flatter cells may lock so much that a thin part is not among the softest."""
_CONVERGED, _LOCKED = 0.03, 0.1
"""The excess of a frequency over that of the next degree that is aimed at, and that is too much."""
_HIGHEST = 5
"""The highest degree that is chosen."""
_SAGITTA = {True: 3.0, False: 25.0}
"""The bulge of a curved wall over a cell, in thicknesses, beyond which the mesh is too coarse; by
whether the cells are straight. Those miss the shape, and curved ones may lock at every degree."""
_REFINE = "Refine the mesh along the wall."


class Degrees:
    """One solid at several degrees, each factored when first needed. All is collective."""

    def __init__(
        self, part: Part, elastic: Elastic, masses: FloatArray, count: int, options: Options
    ) -> None:
        """Take the mass that moves with each cell, and how many low modes must be right."""
        self._part, self._elastic, self._masses, self._count = part, elastic, masses, count
        self._comm, self._options = part.complex.comm, options
        self._built: dict[int, Softness] = {}
        self._aspects = walls.wall_aspects(part)
        self._aspect = largest(self._comm, self._aspects)
        self._is_rubbery = largest(self._comm, elastic.poisson.clip(0)) > _RUBBERY
        self._is_hard = self._is_rubbery or self._aspect > _FLAT

    def chosen(self) -> Stiffness:
        """Return the solid at the least degree that serves, or warn that none does."""
        degree, reason = self._least, "the solid is thick"
        if not self._is_thick():
            plain = max(degree, 2), "the solid is slender, and its cells are not flat"
            degree, reason = self._climb() if self._is_hard else plain
        log(self._comm, logging.INFO, "The solid takes degree %d: %s", degree, reason)
        self._check_curves()
        return self._at(degree).stiffness

    def checked(self, degree: int) -> Stiffness:
        """Return the solid at a given degree, with a warning if that locks."""
        stiffness = self._at(degree).stiffness
        if (degree > 1 and not self._is_hard) or self._is_thick():
            finding = ""
        elif degree == 1:
            finding = "the walls are thin, the cells flat or the solid nearly incompressible"
        elif (excess := self._excess_at(degree)) > _LOCKED:
            finding = f"a frequency is {excess:.0%} above that of degree {degree + 1}"
        else:
            finding = ""
        if finding:
            warn(
                f"The solid locks at degree={degree}: {finding}. The frequencies are too high, and "
                "modes may be missing. Leave degree out to have one chosen, or raise it."
            )
        self._check_curves()
        return stiffness

    def _climb(self) -> tuple[int, str]:
        """Compare each degree with the next. Degree 1 proves nothing: 2 may lock just as much."""
        degree, excess = max(self._least, 2), math.inf
        while degree < _HIGHEST and self._fits(degree + 1):
            excess = self._at(degree + 1).excess_of(self._at(degree), self._count)
            if excess <= _CONVERGED:
                return degree, f"its frequencies are within {excess:.1%} of the next degree's"
            del self._built[degree]
            degree += 1
            if excess <= _LOCKED:
                return degree, f"the degree before was {excess:.1%} too stiff"
        finding = f"degree {degree - 1} is still {excess:.0%} too stiff"
        if degree < _HIGHEST:
            finding = f"the memory allows no degree above {degree} to check it by"
        warn(f"The solid may lock on this mesh at any degree that is tried: {finding}. {_REFINE}")
        return degree, "no higher one is tried"

    def _excess_at(self, degree: int) -> float:
        """Return a degree's excess over the next, unless the one before shows that it is small."""
        own, count = self._at(degree), self._count
        if degree > max(self._least, 2) and own.excess_of(self._at(degree - 1), count) <= _LOCKED:
            return 0.0
        if not self._fits(degree + 1):
            warn(f"The memory allows no check of whether the solid locks at degree={degree}.")
            return 0.0
        return self._at(degree + 1).excess_of(own, count)

    def _is_thick(self) -> bool:
        """Return whether the least degree's softest motions have little slenderness times error.

        The slenderness is the rotation over the strain, with the cells' aspect ratios to undo what
        locking takes off it. Linear elements have a false shear as large as the rotation's change
        across a cell. Over the strain, the cube of that is about the error of the frequency.
        """
        if self._is_rubbery or self._aspect > _STRETCHED:
            return False
        elastic = self._elastic
        weights = elastic.young / (1 + elastic.poisson) * self._part.volumes
        rotations, changes = self._at(self._least).bending(weights)
        slenderness = self._comm.allreduce(rotations @ self._aspects**2) ** 0.5
        return bool((slenderness * np.minimum(changes, 1) ** 1.5 <= _THICK).all())

    def _check_curves(self) -> None:
        part = self._part
        most = _SAGITTA[part.mesh.geometry.cmaps[0].degree == 1]
        if (sagitta := walls.sagitta(part)) > most:
            warn(
                "A curved wall has too few cells round it for any degree: it bulges over a cell by "
                f"{sagitta:.2g} times its thickness. The frequencies may be far off, and modes may "
                f"be missing. Make the cells {(2 * sagitta / most) ** 0.5:.2g} times shorter along "
                "the curve, unless the wall is meant to have those corners."
            )

    @cached_property
    def _least(self) -> int:
        """Degree 1, or that of the cells if the solid is free to turn and they are curved."""
        if (order := self._part.mesh.geometry.cmaps[0].degree) > 1:
            try:
                self._at(1)
            except RotationError:
                return int(order)
        return 1

    def _at(self, degree: int) -> Softness:
        if degree not in self._built:
            solid = Solid(self._part, degree, self._elastic)
            stiffness = Stiffness(solid, self._options)
            message = "Factored the solid at degree %d: %d unknowns"
            log(self._comm, logging.INFO, message, degree, solid.layout.total)
            self._built[degree] = Softness(stiffness, self._masses)
        return self._built[degree]

    def _fits(self, degree: int) -> bool:
        return fits_in_memory(self._comm, 4 * matrix_bytes(self._part.mesh, degree))


def matrix_bytes(mesh: Mesh, degree: int) -> float:
    """Return the memory of each cell's matrix in a few copies, and of the compiler's tables."""
    dim, cells = mesh.topology.dim, mesh.topology.index_map(mesh.topology.dim)
    nodes = math.comb(degree + dim, dim) if mesh.ufl_cell().is_simplex else (degree + 1) ** dim
    return 16.0 * (cells.size_local + 50) * (dim * nodes) ** 2


def moving_masses(solid: Part, elastic: Elastic, fluid: Part, liquid: Liquid) -> FloatArray:
    """Return each solid cell's mass, with a layer of the fluid on its wet facets. Collective.

    The layer is a rough stand-in for the added mass, so that wet walls count as softer than dry.
    """
    comm, (low, high) = solid.complex.comm, geometry.bounding_box(solid.mesh)
    areas = (np.linalg.norm(walls.outer_areas(solid), axis=2) * solid.wet).sum(axis=1)
    sums = np.array([liquid.density @ fluid.volumes, fluid.volumes.sum(), areas.sum()])
    mass, volume, area = comm.allreduce(sums)
    depth = min(volume / area, (high - low).max() / 10)
    return elastic.density * solid.volumes + mass / volume * depth * areas
