"""Vibration modes of an elastic solid that holds a fluid.

This is Problem 4 of De Los Santos, "Divergence-free finite elements in general topological domains
and applications", with the interface condition built into the fluid's basis.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_divfree._applications.hydroelastic.fluid import Fluid
from dolfinx_divfree._applications.hydroelastic.locking import Degrees, matrix_bytes, moving_masses
from dolfinx_divfree._applications.hydroelastic.masses import Shaking
from dolfinx_divfree._applications.hydroelastic.materials import (
    Elastic,
    Liquid,
    Material,
    cell_values,
)
from dolfinx_divfree._applications.hydroelastic.parts import split
from dolfinx_divfree._applications.hydroelastic.pencil import CountError, StatePencil
from dolfinx_divfree._applications.hydroelastic.resolution import frequency_errors
from dolfinx_divfree._applications.hydroelastic.softness import FIELDS
from dolfinx_divfree._applications.hydroelastic.solid import Solid
from dolfinx_divfree._arrays import FloatArray, ScalarArray
from dolfinx_divfree._errors import log, require_choice, warn
from dolfinx_divfree._linalg.eigen.lanczos import require_count
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._parallel.memory import require_memory

_FLUID_ERRORS = 0.01, 0.1
"""The fluid's estimated error in a frequency that is aimed at, and that gives a warning."""
_RIGID_DEGREE = 3
"""The highest that is chosen for a rigid tank."""


@dataclass(frozen=True)
class VibrationModes:
    """Modes, each of unit modal mass and of arbitrary sign.

    Attributes:
        frequencies: In rad/s, ascending.
        solid: Lagrange displacements on the solid's submesh; none in a rigid tank.
        fluid: RT displacements on the fluid's submesh.
        pressure: DG pressures on the fluid's submesh.
        dry_frequencies: Those of the solid without the fluid, if asked for.
        up: Under gravity, the direction that the free surface faces.
        participation: With a row for each mode and a column for each axis, the integral of density
            times displacement over solid and fluid. A ground acceleration ``a`` along that axis
            drives the mode's amplitude ``q`` by ``q'' + omega^2 q = -participation a``.
        residual_mass: For each axis, what the :attr:`effective_masses` of these modes leave of the
            mass that the base can move. That is the whole mass, less what has frequency zero: a
            solid that is not held, and with no gravity the liquid that would slosh. After a
            ``target``, it holds the slower modes too, which do not move as a rigid body.
    """

    frequencies: FloatArray
    solid: list[fem.Function]
    fluid: list[fem.Function]
    pressure: list[fem.Function]
    dry_frequencies: FloatArray | None
    up: FloatArray | None
    participation: ScalarArray
    residual_mass: FloatArray

    @property
    def effective_masses(self) -> FloatArray:
        """The mass that each mode (rows) moves along each axis (columns): its participation^2."""
        return np.abs(self.participation) ** 2


@collective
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
    target: float | None = None,
    degree: int | None = None,
    fluid_degree: int | None = None,
    basis: str = "local",
    sound_speed: Material | None = None,
    dry: bool = False,
    petsc_options: Mapping[str, Any] | None = None,
) -> VibrationModes:
    """Return the lowest modes of non-zero frequency, or those nearest a target. Collective.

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
        target: A frequency in rad/s. The modes are then the nearest to it, the dry ones too.
        degree: Of the solid's Lagrange elements. By default it is the least at which they do not
            lock: 1 on a thick body, and often 3 on a thin wall. One that locks gives a warning.
        fluid_degree: Of the fluid's RT elements. By default it is ``degree`` if that is given.
            If not, it is below the solid's where an estimate puts the error of that below 1%.
        basis: That of the fluid's :class:`DivFreeSpace`.
        sound_speed: Makes the fluid compressible.
        dry: Whether to find the frequencies of the solid alone as well.
        petsc_options: For SLEPc's EPS (``eps_*``) and for the solid's factorisation.
    """
    _check_parameters(count, target, (degree, fluid_degree), basis, gravity)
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
    _require_room(mesh, degree, fluid_degree, count)
    speeds = None if sound_speed is None else cell_values("sound_speed", sound_speed, mesh, part)
    liquid = Liquid(cell_values("fluid_density", fluid_density, mesh, part), speeds, gravity)
    stiffness, solid, options = None, None, Options("divfree_modes_", petsc_options)
    if solid_part:
        materials = {"young": young, "poisson": poisson, "solid_density": solid_density}
        elastic = Elastic(*(cell_values(*each, mesh, solid_part) for each in materials.items()))
        masses = moving_masses(solid_part, elastic, part, liquid)
        degrees = Degrees(solid_part, elastic, masses, FIELDS if target else count, options)
        stiffness = degrees.checked(degree) if degree else degrees.chosen()
        solid = stiffness.solid
        del degrees  # It holds the factors of other degrees.

    fluid_masses = liquid.density * part.volumes
    orders = range(given, given + 1) if (given := fluid_degree or degree) else _fluid_degrees(solid)
    for order in orders:
        fluid = Fluid(mesh, part, solid, liquid, order, basis)
        message = "Factored the fluid at degree %d: %d dofs"
        log(mesh.comm, logging.INFO, message, order, fluid.dofs.numbering.layout.total)
        pencil = StatePencil(mesh.comm, stiffness, fluid.stiffness, options)
        try:
            modes = _modes(pencil, solid, fluid, fluid_masses.sum(), count, target)
        except CountError:
            if order == orders[-1]:
                raise
            continue
        if len(orders) > 1 and _is_resolved(modes, fluid, fluid_masses, order == orders[-1]):
            break
    if not dry:
        return modes
    alone = pencil.admissible(fluid.chambers()[1][:, :0], None)
    return replace(modes, dry_frequencies=pencil.modes(alone, None, count, target)[0])


def _fluid_degrees(solid: Solid | None) -> range:
    """Return the degrees to try for the fluid: from below the solid's up to that."""
    if solid is None:
        return range(1, _RIGID_DEGREE + 1)
    return range(int(np.clip(solid.degree - 1, 1, 2)), solid.degree + 1)


def _is_resolved(modes: VibrationModes, fluid: Fluid, masses: FloatArray, is_last: bool) -> bool:
    """Return whether the fluid's degree will do. If it is the last to try and far from it, warn."""
    shapes = np.array([u.x.array for u in modes.fluid])
    error = float(frequency_errors(fluid.dofs, masses, shapes).max())
    log(fluid.dofs.comm, logging.INFO, "The fluid's error is about %.1f%%", 100 * error)
    if is_last and error > _FLUID_ERRORS[1]:
        warn(
            f"The fluid's cells are too large for these modes: at degree {fluid.dofs.degree}, some "
            f"frequency is off by about {error:.0%}. Refine the fluid, most of all at its surface "
            "and its walls, or give a higher fluid_degree."
        )
    return error <= _FLUID_ERRORS[0]


def _modes(
    pencil: StatePencil,
    solid: Solid | None,
    fluid: Fluid,
    fluid_mass: float,
    count: int,
    target: float | None,
) -> VibrationModes:
    comm, (chamber_cells, volumes) = fluid.dofs.comm, fluid.chambers()
    admissible = pencil.admissible(volumes, fluid)
    frequencies, vectors = pencil.modes(admissible, fluid, count, target)
    log(comm, logging.INFO, "Found %d modes", count)

    states = admissible.project(frequencies[:, None] * vectors)
    (displacements, momenta), shaking = fluid.follow(states), Shaking(solid, fluid, fluid_mass)
    movable = shaking.movable_mass(admissible.loose, partial(pencil.mass, fluid=fluid))
    participation = shaking.participation(states, displacements) * (movable > 0)
    residual = np.maximum(movable - (np.abs(participation) ** 2).sum(axis=0), 0)
    modes = VibrationModes(frequencies, [], [], [], None, fluid.up, participation, residual)
    for frequency, vector, state, u, momentum in zip(
        frequencies, vectors, states, displacements, momenta, strict=True
    ):
        pressure = -(frequency**2) * fluid.potential(momentum)
        inertia = frequency**2 * (pencil.mass(state[None], None)[0] + fluid.force(momentum))
        uniform = admissible.chamber_pressures(frequency * vector, inertia)
        pressure[:, 0] += chamber_cells @ uniform
        if solid:
            modes.solid.append(solid.function(state[: solid.layout.size]))
        modes.fluid.append(fluid.dofs.function(u, "fluid"))
        modes.pressure.append(fluid.dofs.pressures.function(pressure))
    return modes


def _require_room(mesh: Mesh, degree: int | None, fluid_degree: int | None, count: int) -> None:
    """Refuse at once a degree or a count for which even the least that is needed does not fit."""
    for name, value in (("degree", degree or 1), ("fluid_degree", fluid_degree or 1)):
        cure = "Lower it, or use fewer cells."
        require_memory(mesh.comm, matrix_bytes(mesh, value), f"{name}={value}", cure)
    # A count beyond the unknowns is refused as that, once those are known.
    dim = mesh.topology.dim
    most = mesh.topology.index_map(dim).size_global * dim * ((degree or 1) + 1) ** dim
    needed = 100.0 * count**2 * (count <= most)
    require_memory(mesh.comm, needed, f"Finding count={count:,} modes", "Ask for fewer.")


def _check_parameters(
    count: int, target: float | None, degrees: tuple[int | None, ...], basis: str, gravity: float
) -> None:
    require_count(count)
    require_choice("basis", basis, ("local", "tree", "curl"))
    for name, degree in zip(("degree", "fluid_degree"), degrees, strict=True):
        if degree is not None and not (isinstance(degree, Integral) and degree >= 1):
            raise ValueError(f"{name} must be a whole number from 1 up, or None, not {degree!r}.")
    if not (target is None or (isinstance(target, Real) and 0 <= target < np.inf)):
        raise ValueError(f"target must be a frequency in rad/s, from 0 up, not {target!r}.")
    if not (isinstance(gravity, Real) and 0 <= gravity < np.inf):
        raise ValueError(f"gravity={gravity!r} is not physical. Give its magnitude, such as 9.81.")
