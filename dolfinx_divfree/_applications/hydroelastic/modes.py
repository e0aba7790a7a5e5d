"""Vibration modes of an elastic solid that holds a fluid.

This is Problem 4 of De Los Santos, "Divergence-free finite elements in general topological domains
and applications", with the interface condition built into the fluid's basis.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_divfree._applications.hydroelastic.fluid import Fluid, Liquid
from dolfinx_divfree._applications.hydroelastic.materials import Material, cell_values
from dolfinx_divfree._applications.hydroelastic.parts import split
from dolfinx_divfree._applications.hydroelastic.pencil import StatePencil
from dolfinx_divfree._applications.hydroelastic.solid import Solid
from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._errors import log, require_choice
from dolfinx_divfree._linalg.eigen.lanczos import require_count
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._parallel.memory import require_memory


@dataclass(frozen=True)
class VibrationModes:
    """The lowest modes, each of unit modal mass and of arbitrary sign.

    Attributes:
        frequencies: In rad/s, ascending.
        solid: Lagrange displacements on the solid's submesh; none in a rigid tank.
        fluid: RT displacements on the fluid's submesh.
        pressure: DG pressures on the fluid's submesh.
        dry_frequencies: Those of the solid without the fluid, if asked for.
        up: Under gravity, the direction that the free surface faces.
    """

    frequencies: FloatArray
    solid: list[fem.Function]
    fluid: list[fem.Function]
    pressure: list[fem.Function]
    dry_frequencies: FloatArray | None
    up: FloatArray | None = None


def vibration_modes(
    mesh: Mesh,
    fluid_cells: npt.ArrayLike,
    clamped_facets: npt.ArrayLike,
    *,
    young: Material = 1.44e11,
    poisson: Material = 0.35,
    solid_density: Material = 7700.0,
    fluid_density: Material = 1000.0,
    free_surface: npt.ArrayLike | None = None,
    gravity: float = 0.0,
    count: int = 5,
    degree: int = 1,
    basis: str = "local",
    sound_speed: Material | None = None,
    dry: bool = False,
    petsc_options: Mapping[str, Any] | None = None,
) -> VibrationModes:
    """Return the lowest modes of non-zero frequency. Collective.

    Fluid boundary that touches no solid and is no free surface is a rigid wall. In 2D the solid is
    in plane strain. Each material is a number, or a DG0 Function on ``mesh`` that is read where it
    applies. The defaults are steel and water in SI units.

    Args:
        mesh: One mesh of solid and fluid. If it is all fluid, the tank is rigid.
        fluid_cells: Local indices of the fluid's cells; the rest is solid.
        clamped_facets: Local indices of the solid's clamped facets. Empty for a free body.
        young: Young's modulus.
        poisson: Poisson's ratio.
        solid_density: Of the solid.
        fluid_density: Of the fluid.
        free_surface: Local indices of the fluid's open facets on the boundary.
        gravity: Gives that surface the stiffness ``fluid_density * gravity * (u.n)^2``, so that it
            sloshes. Its facets must then all face one way, which is up. With no gravity, the
            pressure there is zero.
        count: The number of modes.
        degree: Of the solid's Lagrange and the fluid's RT elements.
        basis: That of the fluid's :class:`DivFreeSpace`.
        sound_speed: Makes the fluid compressible.
        dry: Whether to find the frequencies of the solid alone as well.
        petsc_options: For SLEPc's EPS (``eps_*``) and for the solid's factorisation.
    """
    _check_parameters(count, degree, basis, gravity)
    solid_part, part = split(
        mesh, fluid_cells, clamped_facets, [] if free_surface is None else free_surface
    )
    if gravity and not anywhere(mesh.comm, part.surface.any()):
        raise ValueError("gravity acts on a free surface alone. Give free_surface, or no gravity.")
    if not (solid_part or gravity or sound_speed is not None):
        raise ValueError(
            "There are no solid cells. Leave the solid's cells out of fluid_cells. In a rigid "
            "tank, only gravity on a free_surface or a sound_speed gives modes."
        )
    if dry and not solid_part:
        raise ValueError("dry=True needs a solid, and this mesh is all fluid. Leave it out.")
    _require_room(mesh, degree, count)
    speeds = None if sound_speed is None else cell_values("sound_speed", sound_speed, mesh, part)
    liquid = Liquid(cell_values("fluid_density", fluid_density, mesh, part), speeds, gravity)
    solid = None
    if solid_part:
        materials = {"young": young, "poisson": poisson, "solid_density": solid_density}
        solid = Solid(
            solid_part,
            degree,
            *(cell_values(*each, mesh, solid_part) for each in materials.items()),
        )
        log(mesh.comm, logging.INFO, "Assembled the solid: %d unknowns", solid.layout.total)
    fluid = Fluid(mesh, part, solid, liquid, degree, basis)
    log(mesh.comm, logging.INFO, "Factored the fluid: %d dofs", fluid.dofs.numbering.layout.total)
    pencil = StatePencil(
        mesh.comm, solid, fluid.stiffness, Options("divfree_modes_", petsc_options)
    )
    log(mesh.comm, logging.INFO, "Factored the stiffness")
    return _modes(pencil, solid, fluid, count, dry)


def _modes(
    pencil: StatePencil, solid: Solid | None, fluid: Fluid, count: int, dry: bool
) -> VibrationModes:
    def mass(states: Array) -> Array:
        return pencil.solid_mass(states) + fluid.added_mass(states)

    comm, (chamber_cells, volumes) = fluid.dofs.complex.comm, fluid.chambers()
    admissible = pencil.admissible(volumes, mass)
    frequencies, vectors = pencil.lowest(admissible, mass, count)
    log(comm, logging.INFO, "Found %d modes", count)

    modes = VibrationModes(frequencies, [], [], [], None, fluid.up)
    states = admissible.project(frequencies[:, None] * vectors)
    for frequency, vector, state, u, momentum in zip(
        frequencies, vectors, states, *fluid.follow(states), strict=True
    ):
        pressure = -(frequency**2) * fluid.potential(momentum)
        inertia = frequency**2 * (pencil.solid_mass(state[None])[0] + fluid.force(momentum))
        uniform = admissible.chamber_pressures(frequency * vector, inertia)
        pressure[:, 0] += chamber_cells @ uniform
        if solid:
            modes.solid.append(solid.function(state[: solid.layout.size]))
        modes.fluid.append(fluid.dofs.function(u, "fluid"))
        modes.pressure.append(fluid.dofs.pressures.function(pressure))
    if not dry:
        return modes
    alone = pencil.admissible(volumes[:, :0], pencil.solid_mass)
    return replace(modes, dry_frequencies=pencil.lowest(alone, pencil.solid_mass, count, True)[0])


def _require_room(mesh: Mesh, degree: int, count: int) -> None:
    """Refuse at once a degree or a count for which even the least that is needed does not fit."""
    dim, cells = mesh.topology.dim, mesh.topology.index_map(mesh.topology.dim)
    nodes = math.comb(degree + dim, dim) if mesh.ufl_cell().is_simplex else (degree + 1) ** dim
    # Each cell's matrix in a few copies, and the tables of Basix and of the form compiler.
    matrices = 16.0 * (cells.size_local + 50) * (dim * nodes) ** 2
    require_memory(mesh.comm, matrices, f"degree={degree}", "Lower it, or use fewer cells.")
    # A count beyond the unknowns is refused as that, once those are known.
    needed = 100.0 * count**2 * (count <= cells.size_global * dim * nodes)
    require_memory(mesh.comm, needed, f"Finding count={count:,} modes", "Ask for fewer.")


def _check_parameters(count: int, degree: int, basis: str, gravity: float) -> None:
    require_count(count)
    require_choice("basis", basis, ("local", "tree", "curl"))
    if not isinstance(degree, Integral) or degree < 1:
        raise ValueError(f"degree must be a whole number from 1 up, not {degree!r}.")
    if not (isinstance(gravity, Real) and 0 <= gravity < np.inf):
        raise ValueError(f"gravity={gravity!r} is not physical. Give its magnitude, such as 9.81.")
