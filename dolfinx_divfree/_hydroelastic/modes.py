"""Vibration modes of an elastic solid that holds a fluid.

This is Problem 4 of De Los Santos, "Divergence-free finite elements in general topological domains
and applications", with the interface condition built into the fluid's basis.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_divfree._algebra.lanczos import require_count
from dolfinx_divfree._algebra.options import Options
from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._errors import require_choice
from dolfinx_divfree._hydroelastic.fluid import Fluid
from dolfinx_divfree._hydroelastic.parts import split
from dolfinx_divfree._hydroelastic.pencil import Pencil
from dolfinx_divfree._hydroelastic.solid import Solid

_log = logging.getLogger("dolfinx_divfree")


@dataclass(frozen=True)
class VibrationModes:
    """The lowest modes, each of unit modal mass and of arbitrary sign.

    Attributes:
        frequencies: In rad/s, ascending.
        solid: Lagrange displacements on the solid's submesh.
        fluid: RT displacements on the fluid's submesh.
        pressure: DG pressures on the fluid's submesh.
        dry_frequencies: Those of the solid without the fluid, if asked for.
    """

    frequencies: FloatArray
    solid: list[fem.Function]
    fluid: list[fem.Function]
    pressure: list[fem.Function]
    dry_frequencies: FloatArray | None


def vibration_modes(
    mesh: Mesh,
    fluid_cells: npt.ArrayLike,
    clamped_facets: npt.ArrayLike,
    *,
    young: float = 1.44e11,
    poisson: float = 0.35,
    solid_density: float = 7700.0,
    fluid_density: float = 1000.0,
    count: int = 5,
    degree: int = 1,
    basis: str = "local",
    sound_speed: float | None = None,
    dry: bool = False,
    petsc_options: Mapping[str, Any] | None = None,
) -> VibrationModes:
    """Return the lowest modes of non-zero frequency. Collective.

    Fluid boundary that touches no solid is a rigid wall. In 2D the solid is in plane strain. The
    default materials are steel and water in SI units. Progress goes to the logger
    ``dolfinx_divfree``.

    Args:
        mesh: One mesh of solid and fluid.
        fluid_cells: Local indices of the fluid's cells; the rest is solid.
        clamped_facets: Local indices of the solid's clamped facets. Empty for a free body.
        young: Young's modulus.
        poisson: Poisson's ratio.
        solid_density: Of the solid.
        fluid_density: Of the fluid.
        count: The number of modes.
        degree: Of the solid's Lagrange and the fluid's RT elements.
        basis: That of the fluid's :class:`DivFreeSpace`.
        sound_speed: Makes the fluid compressible.
        dry: Whether to find the frequencies of the solid alone as well.
        petsc_options: For SLEPc's EPS (``eps_*``) and for the solid's factorisation.
    """
    require_count(count)
    require_choice("basis", basis, ("local", "tree", "curl"))
    positive = {"young": young, "solid_density": solid_density, "fluid_density": fluid_density}
    _check_parameters(
        degree, poisson, positive | ({} if sound_speed is None else {"sound_speed": sound_speed})
    )
    solid_part, fluid_part = split(mesh, fluid_cells, clamped_facets)
    solid = Solid(solid_part, degree, poisson)
    _log.info("Assembled the solid: %d unknowns", solid.layout.total)
    fluid = Fluid(mesh, fluid_part, solid_part, solid, basis, sound_speed is not None)
    _log.info("Factored the fluid: %d dofs", fluid.dofs.numbering.layout.total)

    # In these units, the solid's modulus and density are 1.
    ratio, speed = fluid_density / solid_density, np.sqrt(young / solid_density)
    bulk = np.full(fluid.size, ratio * ((sound_speed or 0.0) / speed) ** 2)
    pencil = Pencil(solid, bulk, Options("divfree_modes_", petsc_options))
    _log.info("Factored the solid")

    def mass(state: Array) -> Array:
        return pencil.solid_mass(state) + ratio * fluid.added_mass(state)

    chamber_cells, volumes = fluid.chambers()
    admissible = pencil.admissible(volumes, mass)
    frequencies, vectors = pencil.lowest(admissible, mass, count)
    _log.info("Found %d modes", count)
    modes = VibrationModes(speed * frequencies, [], [], [], None)
    for frequency, vector in zip(frequencies, vectors, strict=True):
        vector = vector * frequency / np.sqrt(solid_density)
        state = admissible.project(vector)
        u, momentum = fluid.follow(state)
        pressure = -(frequency**2) * ratio * fluid.potential(momentum)
        pressure[:, 0] += chamber_cells @ admissible.chamber_pressures(
            vector, frequency**2 * mass(state)
        )
        modes.solid.append(solid.function(state[: solid.layout.size]))
        modes.fluid.append(fluid.dofs.function(u, "fluid"))
        modes.pressure.append(fluid.dofs.pressures.function(young * pressure))
    if not dry:
        return modes
    alone = pencil.lowest(
        pencil.admissible(volumes[:, :0], pencil.solid_mass), pencil.solid_mass, count
    )[0]
    _log.info("Found %d modes of the dry solid", count)
    return replace(modes, dry_frequencies=speed * alone)


def _check_parameters(degree: int, poisson: float, positive: dict[str, float]) -> None:
    if not isinstance(degree, Integral) or degree < 1:
        raise ValueError(f"degree must be a whole number from 1 up, not {degree!r}.")
    if not (isinstance(poisson, Real) and -1 < poisson < 0.5):
        raise ValueError(f"poisson={poisson!r} is not physical. Give a ratio between -1 and 0.5.")
    for name, value in positive.items():
        if not (isinstance(value, Real) and 0 < value < np.inf):
            raise ValueError(f"{name}={value!r} is not physical. Give a positive, finite number.")
