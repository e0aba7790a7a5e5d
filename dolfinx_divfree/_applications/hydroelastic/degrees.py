"""A solid at several degrees of its elements, each with the solver that suits it.

A degree is factored or iterated on, whichever should be faster. Flat cells and a Poisson's ratio
near a half slow the multigrid cycle down. A thin wall is nearly a surface, and so is cheap to
factor. The same two things may make a degree lose modes: see ``locking.py``.
"""

import logging
import math
from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_divfree._applications.hydroelastic import walls
from dolfinx_divfree._applications.hydroelastic.materials import ElasticMaterial, FluidMaterial
from dolfinx_divfree._applications.hydroelastic.parts import Part
from dolfinx_divfree._applications.hydroelastic.soft_modes import SoftModes, moving_masses
from dolfinx_divfree._applications.hydroelastic.solid import Solid
from dolfinx_divfree._applications.hydroelastic.stiffness import (
    FactoredStiffness,
    IteratedStiffness,
    Stiffness,
)
from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._errors import log
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.memory import fits_in_memory, require_memory
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._solvers import costs

_FLAT_ASPECT_RATIO = 4.0
"""The aspect ratio of a wall's cells above which degree 2 may lock. One of a cube's six tetrahedra
has 2.4."""
_INCOMPRESSIBLE_POISSON = 0.46
"""The Poisson's ratio above which a solid is nearly incompressible, and degree 2 may lock."""
_TOP_DEGREE = {2: 9, 3: 6}
_TOP_COMPILED_DEGREE = 5
"""The highest degree that is chosen, or set up to check another: by dimension on straight
simplices, and on other cells, whose kernels take long to compile."""
_LEAST_ITERATED_DOFS = 20_000
"""A solid with fewer dofs is factored, which takes a second at most and gives more digits."""
_FACTOR_BYTES = 24
"""The memory for each entry of the factors, with MUMPS's workspace and a margin."""


class SolidDegrees:
    """One solid at several degrees, each of which is set up when it is first needed.

    Construction and every method are collective, and all ranks take the same decisions.

    Attributes:
        may_lock: Whether degree 2 and those above it may lose modes.
        top: The highest degree that is chosen.
    """

    def __init__(
        self,
        parts: tuple[Part, Part],
        materials: tuple[ElasticMaterial, FluidMaterial],
        always_iterates: bool,
        options: Options,
    ) -> None:
        """Measure the cells and the material.

        Args:
            parts: The submeshes of the solid and of the fluid.
            materials: The constants of the two.
            always_iterates: Whether to take a cycle above degree 1, even where factors are faster.
            options: The user's options for the factorisation.
        """
        self._part, self._fluid = parts
        self._material, self._liquid = materials
        self._always_iterates = always_iterates
        self._options = options
        self._comm = self._part.complex.comm
        self.top = top_degree(self._part.mesh)
        self._solids: dict[int, Solid] = {}
        self._solvers: dict[int, Stiffness] = {}
        self._soft_modes: dict[int, SoftModes] = {}

        aspect_ratio = largest(self._comm, walls.wall_aspect_ratios(self._part))
        poisson = largest(self._comm, self._material.poisson.clip(0))
        self.may_lock = aspect_ratio > _FLAT_ASPECT_RATIO or poisson > _INCOMPRESSIBLE_POISSON
        # The steps of an iteration grow like the root of the cycle's condition number.
        flatness = max(1.0, aspect_ratio / _FLAT_ASPECT_RATIO)
        self._slowness = flatness * max(1.0, (0.3 / (1 - 2 * poisson)) ** 0.5)
        if self.may_lock:  # The degree below is then a poor start too.
            self._slowness *= 2

    def solid(self, degree: int) -> Solid:
        """Return the solid's matrices at a degree."""
        if degree not in self._solids:
            self._solids[degree] = Solid(self._part, degree, self._material)
        return self._solids[degree]

    def stiffness(self, degree: int, num_modes: int = 1) -> Stiffness:
        """Return the solid at a degree, with the faster solver for finding so many modes."""
        if degree not in self._solvers:
            solid = self.solid(degree)
            if not self._should_iterate(solid, num_modes):
                return self.factored(degree)
            self._solvers[degree] = IteratedStiffness(solid, self.stiffness(degree - 1))
            message = "Built a multigrid cycle for the solid at degree %d: %d unknowns"
            log(self._comm, logging.INFO, message, degree, solid.layout.total)
        return self._solvers[degree]

    def factored(self, degree: int) -> Stiffness:
        """Return the solid at a degree with its matrix factored, however dear that is."""
        if not isinstance(self._solvers.get(degree), FactoredStiffness):
            solid = self.solid(degree)
            message = "Factoring the solid at degree %d: %d unknowns"
            log(self._comm, logging.INFO, message, degree, solid.layout.total)
            self._solvers[degree] = FactoredStiffness(solid, self._options)
        return self._solvers[degree]

    def has_degree_above(self, degree: int) -> bool:
        """Return whether the next degree may be chosen, and is there already or fits."""
        if degree >= self.top:
            return False
        needed = matrix_bytes(self._part.mesh, degree + 1)
        return degree + 1 in self._solids or fits_in_memory(self._comm, needed)

    def require_room_for(self, degree: int) -> None:
        """Raise unless there is room for a degree that is to check the one below it."""
        cure = f"Use more machines, or give degree={degree - 1} to go without that check."
        what = f"Checking that the solid does not lock at degree {degree - 1}"
        require_memory(self._comm, matrix_bytes(self._part.mesh, degree), what, cure)

    def is_set_up(self, degree: int) -> bool:
        """Return whether a degree has its solver already. Not collective."""
        return degree in self._solvers

    def softest_excess(self, degree: int, count: int) -> float:
        """Return the most by which one of the lowest frequencies exceeds that of the next degree.

        It is relative, and is for at most ``count`` modes that the next degree has, whether this
        one has them or not.
        """
        for each in (degree, degree + 1):
            if each not in self._soft_modes:
                self._soft_modes[each] = SoftModes(self.stiffness(each, count), self._masses)
        excess = self._soft_modes[degree + 1].frequency_excess(self._soft_modes[degree], count)
        message = "At degree %d the softest motions are %.1f%% stiffer than at the next"
        log(self._comm, logging.INFO, message, degree, 100 * excess)
        return excess

    @cached_property
    def cell_frequency(self) -> float:
        """About the lowest frequency of a mode within a single cell, whose edges are at rest.

        No low degree has such a mode, so two of them may agree and both lack it. A cell that is far
        softer than the others may shear by itself, and a flat one in a wall may bend.
        """
        part = self._part
        material = self._material
        fluid_densities = largest(self._comm, self._liquid.density) * part.wet.any(axis=1)
        areas = np.linalg.norm(walls.facet_area_vectors(part), axis=2).max(axis=1)
        heights = (
            part.volumes / areas * (part.complex.dim if part.mesh.ufl_cell().is_simplex else 1)
        )
        shear_moduli = material.young / (2 + 2 * material.poisson)
        periods = heights * np.sqrt((material.density + fluid_densities) / shear_moduli) / np.pi
        if self.may_lock:
            periods = np.r_[periods, self._panel_periods(fluid_densities)]
        return 1 / largest(self._comm, periods)

    def _panel_periods(self, fluid_densities: FloatArray) -> FloatArray:
        """Return ``1 / omega`` for each facet of a wall, as a strip on two hinges.

        It carries fluid to a third of its width, of the density that is given for its cell.
        """
        cells, widths, thicknesses = walls.panels(self._part)
        masses = self._material.density[cells] * thicknesses + fluid_densities[cells] * widths / 3
        rigidities = self._material.young[cells] * thicknesses**3 / 12
        return np.asarray(widths**2 * np.sqrt(masses / rigidities) / np.pi**2)

    def forget(self, degree: int) -> None:
        """Free a degree, but for what the cycle of a higher one holds."""
        for kept in (self._solids, self._solvers, self._soft_modes):
            kept.pop(degree, None)

    @cached_property
    def _masses(self) -> FloatArray:
        return moving_masses(self._part, self._material, self._fluid, self._liquid)

    def _should_iterate(self, solid: Solid, num_modes: int) -> bool:
        """Return whether a cycle should be faster than factors, or those would not fit."""
        if solid.degree == 1 or self._always_iterates:
            return solid.degree > 1
        if solid.layout.total < _LEAST_ITERATED_DOFS:
            return False
        operations, entries = self._elimination(solid.degree)
        if not fits_in_memory(self._comm, _FACTOR_BYTES * entries / self._comm.size):
            return True
        solves = costs.SOLVES_PER_MODE * num_modes
        matrix_entries = allreduce(self._comm, solid.stiffness.arrays.blocks.size)
        iterating = self._slowness * solves * costs.solid_cycle(matrix_entries)
        return iterating < costs.solid_factors(matrix_entries, operations, entries, solves)

    @cached_property
    def _lowest_elimination(self) -> tuple[float, float]:
        """The operations and the entries of the factors at degree 1."""
        lowest = self.stiffness(1)
        assert isinstance(lowest, FactoredStiffness)
        return lowest.factor.counts()

    def _elimination(self, degree: int) -> tuple[float, float]:
        """Return about the same at a degree."""
        operations, entries = self._lowest_elimination
        # A separator has so many times more unknowns.
        width = degree ** (self._part.complex.dim - 1)
        return operations * width**3, entries * width**2


def top_degree(mesh: Mesh) -> int:
    """Return the highest degree that is chosen on a mesh, for either medium."""
    return _TOP_DEGREE[mesh.topology.dim] if geometry.is_affine(mesh) else _TOP_COMPILED_DEGREE


def matrix_bytes(mesh: Mesh, degree: int) -> float:
    """Return about the least bytes that this rank needs to assemble vector elements."""
    dim = mesh.topology.dim
    if mesh.ufl_cell().is_simplex:
        nodes_per_cell = math.comb(degree + dim, dim)
    else:
        nodes_per_cell = (degree + 1) ** dim
    # Half of each cell's matrix is kept, and neighbours share much of that.
    bytes_per_entry = 4.0
    # The form compiler's tables are allowed as much as the matrices of 200 cells.
    num_matrices = mesh.topology.index_map(dim).size_local + 200
    return bytes_per_entry * num_matrices * (dim * nodes_per_cell) ** 2
