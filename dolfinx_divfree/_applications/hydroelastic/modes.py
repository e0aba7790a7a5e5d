"""Vibration modes of an elastic solid that holds a fluid: the public function and its result.

The unknowns are the displacements ``w`` of the solid and ``u`` of the inviscid fluid. A mode of the
angular frequency ``omega`` satisfies::

    -div sigma(w) = omega^2 rho_s w                 in the solid
    grad p = omega^2 rho_f u,   div u = 0           in the fluid
    u . n = w . n,   sigma(w) n = -p n              on the interface

Here ``sigma`` is the elastic stress, ``p`` the pressure, and ``rho_s`` and ``rho_f`` the densities.
A compressible fluid has ``p = -rho_f c^2 div u`` in place of ``div u = 0``. On a free surface
``p = rho_f g u . n``, which is zero without gravity.

The solid has Lagrange elements, and the fluid Raviart-Thomas (RT) elements. That is Problem 4 of De
Los Santos, "Divergence-free finite elements in general topological domains and applications", with
the interface condition built into the fluid's basis. The fluid then follows from a *state*: the
solid's dofs, and any elevation of the surface and compression of the fluid. It acts on the states
as an added mass, so its circulations, all of frequency zero, never reach the eigensolver.

:func:`vibration_modes` splits the mesh, chooses the solid's degree and factors it. It then solves
the eigenproblem of ``pencil.py``, at higher degrees of the fluid if its error is too large.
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
from dolfinx_divfree._applications.hydroelastic.locking import (
    DegreeSelector,
    matrix_bytes,
    moving_masses,
)
from dolfinx_divfree._applications.hydroelastic.masses import BaseExcitation
from dolfinx_divfree._applications.hydroelastic.materials import (
    ElasticMaterial,
    FluidMaterial,
    Material,
    cell_values,
)
from dolfinx_divfree._applications.hydroelastic.parts import Part, split
from dolfinx_divfree._applications.hydroelastic.pencil import CountError, StatePencil
from dolfinx_divfree._applications.hydroelastic.resolution import frequency_errors
from dolfinx_divfree._applications.hydroelastic.soft_modes import NUM_SOFT_MODES
from dolfinx_divfree._applications.hydroelastic.solid import Solid
from dolfinx_divfree._arrays import FloatArray, ScalarArray
from dolfinx_divfree._errors import log, require_choice, warn
from dolfinx_divfree._linalg.eigen.lanczos import require_count
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._parallel.memory import require_memory

_FLUID_ERROR_GOAL = 0.01
"""The fluid's degree is raised while its estimated relative error in a frequency is above this."""
_FLUID_ERROR_WARNING = 0.1
"""If that error is above this at the highest degree that is tried, a warning says so."""
_MAX_RIGID_TANK_DEGREE = 3
"""The highest degree that is chosen for the fluid where there is no solid to set one."""
_PROJECTED_BYTES_PER_ENTRY = 100.0
"""The least memory of the eigensolver's dense matrices, for each pair of wanted modes: about a
dozen numbers in double precision."""
_MAX_PRINTED_FREQUENCIES = 10
"""The most frequencies that a result prints. Of more, it prints the first and the last few."""


@dataclass(frozen=True)
class VibrationModes:
    """Modes, each of unit modal mass and of arbitrary sign. Nothing here is collective.

    Attributes:
        frequencies: The angular frequencies in rad/s, ascending.
        solid: Each mode's Lagrange displacement on the solid's submesh. In a rigid tank the list is
            empty.
        fluid: Each mode's RT displacement on the fluid's submesh.
        pressure: Each mode's DG pressure on the fluid's submesh.
        dry_frequencies: The frequencies of the solid without the fluid, if they were asked for.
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

    @property
    def degree(self) -> int | None:
        """The degree of the solid's elements, as given or chosen; ``None`` in a rigid tank."""
        return int(self.solid[0].ufl_element().degree) if self.solid else None

    @property
    def fluid_degree(self) -> int:
        """The degree of the fluid's elements, as given or chosen."""
        return int(self.fluid[0].ufl_element().degree)

    def __repr__(self) -> str:
        """Return the frequencies, and the degree and the size of each space."""
        details = [f"frequencies={_format_frequencies(self.frequencies)}"]
        if self.dry_frequencies is not None:
            details.append(f"dry_frequencies={_format_frequencies(self.dry_frequencies)}")
        if self.solid:
            details.append(f"solid of degree {self.degree} with {_num_dofs(self.solid[0])} dofs")
        details.append(f"fluid of degree {self.fluid_degree} with {_num_dofs(self.fluid[0])} dofs")
        return f"<VibrationModes: count={len(self.frequencies)}, {', '.join(details)}>"


def _format_frequencies(frequencies: FloatArray) -> str:
    """Return frequencies as a list on one line, with their unit. A long list loses its middle."""
    numbers = [f"{frequency:.6g}" for frequency in frequencies]
    if len(numbers) > _MAX_PRINTED_FREQUENCIES:
        half = _MAX_PRINTED_FREQUENCIES // 2
        numbers[half:-half] = ["..."]
    return f"[{', '.join(numbers)}] rad/s"


def _num_dofs(function: fem.Function) -> int:
    """Return the number of a Function's dofs on all ranks."""
    dofmap = function.function_space.dofmap
    return int(dofmap.index_map.size_global * dofmap.index_map_bs)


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
        solid_density: The solid's density.
        fluid_density: The fluid's density.
        free_surface: Local indices of the fluid's open facets on the boundary.
        gravity: Gives that surface the stiffness ``fluid_density * gravity * (u.n)^2``, so that it
            sloshes. Its facets must then all face one way, which is up. With no gravity, the
            pressure there is zero.
        count: The number of modes.
        target: A frequency in rad/s. The modes are then the nearest to it, the dry ones too.
        degree: The degree of the solid's Lagrange elements. By default it is the least at which
            they do not lock: 1 on a thick body, and often 3 on a thin wall. One that locks gives a
            warning.
        fluid_degree: The degree of the fluid's RT elements. By default it is ``degree`` if that is
            given. If not, it is raised, up to the solid's, until its estimated error is below 1%.
        basis: The kind of basis for the fluid, as in :class:`DivFreeSpace`.
        sound_speed: The fluid's speed of sound. By default it is incompressible.
        dry: Whether to find the frequencies of the solid alone as well.
        petsc_options: Options for SLEPc's EPS (``eps_*``) and for the solid's factorisation.
    """
    _check_parameters(count, target, degree, fluid_degree, basis, gravity)
    if free_surface is None:
        free_surface = []
    solid_part, fluid_part = split(mesh, fluid_cells, clamped_facets, free_surface)
    _require_stiffness(mesh, solid_part, fluid_part, gravity, sound_speed is not None)
    if dry and not solid_part:
        raise ValueError("dry=True needs a solid, and this mesh is all fluid. Leave it out.")
    _require_least_memory(mesh, degree or 1, fluid_degree or 1, count)

    sound_speeds = None
    if sound_speed is not None:
        sound_speeds = cell_values("sound_speed", sound_speed, mesh, fluid_part)
    fluid_densities = cell_values("fluid_density", fluid_density, mesh, fluid_part)
    liquid = FluidMaterial(fluid_densities, sound_speeds, gravity)
    options = Options("divfree_modes_", petsc_options)

    stiffness = None
    solid = None
    if solid_part:
        material = ElasticMaterial(
            cell_values("young", young, mesh, solid_part),
            cell_values("poisson", poisson, mesh, solid_part),
            cell_values("solid_density", solid_density, mesh, solid_part),
        )
        masses = moving_masses(solid_part, material, fluid_part, liquid)
        # Modes near a target may lie far up, so as many are compared as can be.
        num_compared = NUM_SOFT_MODES if target else count
        selector = DegreeSelector(solid_part, material, masses, num_compared, options)
        stiffness = selector.check(degree) if degree else selector.choose()
        solid = stiffness.solid
        del selector  # It holds the factors of other degrees.

    fluid_masses = liquid.density * fluid_part.volumes
    trial_degrees = _fluid_degrees_to_try(fluid_degree or degree, solid)
    for trial_degree in trial_degrees:
        is_last = trial_degree == trial_degrees[-1]
        fluid = Fluid(mesh, fluid_part, solid, liquid, trial_degree, basis)
        message = "Factored the fluid at degree %d: %d dofs"
        log(mesh.comm, logging.INFO, message, trial_degree, fluid.dofs.numbering.layout.total)
        pencil = StatePencil(mesh.comm, stiffness, fluid.stiffness, options)
        try:
            modes = _coupled_modes(pencil, solid, fluid, fluid_masses.sum(), count, target)
        except CountError:
            # A higher degree has more modes.
            if is_last:
                raise
            continue
        if len(trial_degrees) > 1 and _fluid_is_resolved(modes, fluid, fluid_masses, is_last):
            break

    if dry:
        return replace(modes, dry_frequencies=_dry_frequencies(pencil, fluid, count, target))
    return modes


def _fluid_degrees_to_try(given: int | None, solid: Solid | None) -> range:
    """Return the user's degree for the fluid, or else those from below the solid's up to that."""
    if given:
        return range(given, given + 1)
    if solid is None:
        return range(1, _MAX_RIGID_TANK_DEGREE + 1)
    first = 1 if solid.degree <= 2 else 2
    return range(first, solid.degree + 1)


def _fluid_is_resolved(
    modes: VibrationModes, fluid: Fluid, masses: FloatArray, is_last: bool
) -> bool:
    """Return whether the fluid's estimated error in every frequency meets its goal. Collective.

    Args:
        modes: The modes at the fluid's present degree.
        fluid: The fluid.
        masses: The mass of each of its cells.
        is_last: Whether no higher degree will be tried. A large error then gives a warning.
    """
    displacements = np.array([u.x.array for u in modes.fluid])
    error = float(frequency_errors(fluid.dofs, masses, displacements).max())
    log(fluid.dofs.comm, logging.INFO, "The fluid's error is about %.1f%%", 100 * error)
    if is_last and error > _FLUID_ERROR_WARNING:
        warn(
            f"The fluid's cells are too large for these modes: at degree {fluid.dofs.degree}, some "
            f"frequency is off by about {error:.0%}. Refine the fluid, most of all at its surface "
            "and its walls, or give a higher fluid_degree."
        )
    return error <= _FLUID_ERROR_GOAL


def _coupled_modes(
    pencil: StatePencil,
    solid: Solid | None,
    fluid: Fluid,
    fluid_mass: float,
    count: int,
    target: float | None,
) -> VibrationModes:
    """Solve the eigenproblem of solid and fluid, and recover each mode's fields. Collective.

    Args:
        pencil: The stiffness and the mass of the states.
        solid: The solid, or ``None`` in a rigid tank.
        fluid: The fluid.
        fluid_mass: The mass of this rank's fluid cells.
        count: The number of modes.
        target: The frequency to which they are nearest, or ``None`` for the lowest.
    """
    # A chamber is a closed piece of the fluid.
    cell_in_chamber, chamber_volumes = fluid.chambers()
    projection = pencil.projection(chamber_volumes, fluid)
    frequencies, vectors = pencil.modes(projection, fluid, count, target)
    log(fluid.dofs.comm, logging.INFO, "Found %d modes", count)

    # The vectors have x^T K x = 1, and so the mass 1 / omega^2. These states have unit mass.
    states = projection.project(frequencies[:, None] * vectors)
    displacements, momenta = fluid.follow(states)

    excitation = BaseExcitation(solid, fluid, fluid_mass)
    movable_mass = excitation.movable_mass(projection.zero_modes, partial(pencil.mass, fluid=fluid))
    # Along an axis on which the base can move nothing, the factors are round-off.
    participation = excitation.participation(states, displacements) * (movable_mass > 0)
    effective_mass = (np.abs(participation) ** 2).sum(axis=0)

    solid_fields = []
    fluid_fields = []
    pressure_fields = []
    for frequency, vector, state, displacement, momentum in zip(
        frequencies, vectors, states, displacements, momenta, strict=True
    ):
        # The fluid's momentum equation gives the pressure up to a constant in each chamber. The
        # balance of forces on the states gives those constants.
        pressure = -(frequency**2) * fluid.potential(momentum)
        solid_momentum = pencil.mass(state[None], None)[0]
        inertia = frequency**2 * (solid_momentum + fluid.force(momentum))
        constants = projection.chamber_pressures(frequency * vector, inertia)
        pressure[:, 0] += cell_in_chamber @ constants
        if solid:
            solid_fields.append(solid.function(state[: solid.layout.size]))
        fluid_fields.append(fluid.dofs.function(displacement, "fluid"))
        pressure_fields.append(fluid.dofs.pressures.function(pressure))

    return VibrationModes(
        frequencies=frequencies,
        solid=solid_fields,
        fluid=fluid_fields,
        pressure=pressure_fields,
        dry_frequencies=None,
        up=fluid.up,
        participation=participation,
        residual_mass=np.maximum(movable_mass - effective_mass, 0),
    )


def _dry_frequencies(
    pencil: StatePencil, fluid: Fluid, count: int, target: float | None
) -> FloatArray:
    """Return the frequencies of the solid alone, with no added mass and no volume to keep.

    Collective. The fluid only sets the length of a state.
    """
    _, chamber_volumes = fluid.chambers()
    no_chambers = chamber_volumes[:, :0]
    projection = pencil.projection(no_chambers, None)
    frequencies, _ = pencil.modes(projection, None, count, target)
    return frequencies


def _check_parameters(
    count: int,
    target: float | None,
    degree: int | None,
    fluid_degree: int | None,
    basis: str,
    gravity: float,
) -> None:
    """Refuse those arguments of :func:`vibration_modes` that are wrong on any mesh."""
    require_count(count)
    require_choice("basis", basis, ("local", "tree", "curl"))
    for name, value in (("degree", degree), ("fluid_degree", fluid_degree)):
        if value is not None and not (isinstance(value, Integral) and value >= 1):
            raise ValueError(f"{name} must be a whole number from 1 up, or None, not {value!r}.")
    if not (target is None or (isinstance(target, Real) and 0 <= target < np.inf)):
        raise ValueError(f"target must be a frequency in rad/s, from 0 up, not {target!r}.")
    if not (isinstance(gravity, Real) and 0 <= gravity < np.inf):
        raise ValueError(f"gravity={gravity!r} is not physical. Give its magnitude, such as 9.81.")


def _require_stiffness(
    mesh: Mesh, solid: Part | None, fluid: Part, gravity: float, is_compressible: bool
) -> None:
    """Refuse gravity with no surface to act on, and a problem with no restoring force.

    Collective.
    """
    if gravity and not anywhere(mesh.comm, fluid.surface.any()):
        raise ValueError("gravity acts on a free surface alone. Give free_surface, or no gravity.")
    if not (solid or gravity or is_compressible):
        raise ValueError(
            "There are no solid cells. Leave the solid's cells out of fluid_cells. In a rigid "
            "tank, only gravity on a free_surface or a sound_speed gives modes."
        )


def _require_least_memory(mesh: Mesh, degree: int, fluid_degree: int, count: int) -> None:
    """Refuse at once a degree or a count for which even the least that is needed does not fit.

    Collective.
    """
    for name, value in (("degree", degree), ("fluid_degree", fluid_degree)):
        cure = "Lower it, or use fewer cells."
        require_memory(mesh.comm, matrix_bytes(mesh, value), f"{name}={value}", cure)
    # A count above the number of unknowns gets a clearer message later, once that number is known.
    dim = mesh.topology.dim
    max_unknowns = mesh.topology.index_map(dim).size_global * dim * (degree + 1) ** dim
    needed = _PROJECTED_BYTES_PER_ENTRY * count**2 if count <= max_unknowns else 0.0
    require_memory(mesh.comm, needed, f"Finding count={count:,} modes", "Ask for fewer.")
