"""Vibration modes of an elastic solid that holds a fluid: the public function.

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

:func:`vibration_modes` checks its input and splits the mesh. ``search.py`` then finds the modes, at
the degrees that they need.
"""

from collections.abc import Mapping
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from dolfinx_divfree._applications.hydroelastic.degrees import (
    SolidDegrees,
    matrix_bytes,
    top_degree,
)
from dolfinx_divfree._applications.hydroelastic.fluid import Fluid
from dolfinx_divfree._applications.hydroelastic.gravity import (
    require_held_solid,
    require_negligible_weight,
)
from dolfinx_divfree._applications.hydroelastic.masses import BaseExcitation
from dolfinx_divfree._applications.hydroelastic.materials import (
    ElasticMaterial,
    FluidMaterial,
    Material,
    cell_values,
)
from dolfinx_divfree._applications.hydroelastic.parts import Part, split
from dolfinx_divfree._applications.hydroelastic.result import VibrationModes
from dolfinx_divfree._applications.hydroelastic.search import DegreeSearch, Found, Wanted
from dolfinx_divfree._applications.hydroelastic.solver import ModeSolver
from dolfinx_divfree._applications.hydroelastic.walls import warn_of_coarse_curves
from dolfinx_divfree._applications.hydroelastic.waves import FluidWaves
from dolfinx_divfree._errors import NotApplicableError, require_choice
from dolfinx_divfree._linalg.eigen.lanczos import require_count
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._parallel.memory import require_memory
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._solvers.policy import METHODS

_PROJECTED_BYTES_PER_ENTRY = 100.0
"""The least memory of the eigensolver's dense matrices, for each pair of wanted modes: about a
dozen numbers in double precision."""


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
    method: str = "auto",
    petsc_options: Mapping[str, Any] | None = None,
) -> VibrationModes:
    """Return the lowest modes of non-zero frequency, or those nearest a target. Collective.

    Fluid boundary that touches no solid and is no free surface is a rigid wall. In 2D the solid is
    in plane strain. Each material is a number, or a DG0 Function on ``mesh`` that is read where it
    applies. The defaults are the thesis's steel, of 144 GPa, and water, in SI units. Structural
    steel has about 210 GPa.

    Args:
        mesh: One mesh of solid and fluid. If it is all fluid, the tank is rigid.
        fluid_cells: Local indices of the fluid's cells; the rest is solid.
        clamped_facets: Local indices of the solid's clamped facets. Empty for a free body.
        young: Young's modulus.
        poisson: Poisson's ratio.
        solid_density: The solid's density.
        fluid_density: The fluid's density.
        free_surface: Local indices of the fluid's open facets on the boundary. Leave it out if
            there are none: an empty list is refused.
        gravity: Gives that surface the stiffness ``fluid_density * gravity * (u.n)^2``, so that it
            sloshes. Its facets must then all face one way, which is up, and the solid must be
            held. With no gravity, the pressure there is zero.
        count: The number of modes.
        target: A frequency in rad/s. The modes are then the nearest to it, the dry ones too.
        degree: The degree of the solid's Lagrange elements. By default it is raised, from 2 on,
            until each frequency is within about 2% of its limit on this mesh. The result's
            ``errors`` has those estimates, for a given degree too.
        fluid_degree: The degree of the fluid's RT elements. By default it is ``degree`` if that is
            given, and else it is raised likewise.
        basis: The kind of basis for the fluid, as in :class:`DivFreeSpace`.
        sound_speed: The fluid's speed of sound. By default it is incompressible.
        dry: Whether to find the frequencies of the solid alone as well.
        method: ``"direct"`` factors solid and fluid. ``"iterative"`` finds the lowest modes at
            linear cost, to about 2e-4 in their shapes and 1e-7 in their frequencies. ``"auto"``
            takes the faster for each of the two, and factors if there is a ``target`` or an option.
        petsc_options: Options for SLEPc's EPS (``eps_*``) and for the solid's factorisation.

    Raises:
        ValueError: If no degree brings the frequencies within 10% of their limits.
    """
    _check_parameters(count, target, degree, fluid_degree, basis, gravity)
    require_choice("method", method, METHODS)
    if target and method == "iterative":
        raise NotApplicableError("it finds the lowest modes alone, and there is a target")
    solid_part, fluid_part = split(mesh, fluid_cells, clamped_facets, free_surface)
    _require_stiffness(mesh, solid_part, fluid_part, gravity, sound_speed is not None)
    if dry and not solid_part:
        raise ValueError("dry=True needs a solid, and this mesh is all fluid. Leave it out.")
    _require_least_memory(mesh, degree, fluid_degree, count)

    sound_speeds = None
    if sound_speed is not None:
        sound_speeds = cell_values("sound_speed", sound_speed, mesh, fluid_part)
    fluid_densities = cell_values("fluid_density", fluid_density, mesh, fluid_part)
    liquid = FluidMaterial(fluid_densities, sound_speeds, gravity)
    options = Options("divfree_modes_", petsc_options)

    if method == "auto" and options.given():
        method = "direct"

    solids = None
    if solid_part:
        material = ElasticMaterial(
            cell_values("young", young, mesh, solid_part),
            cell_values("poisson", poisson, mesh, solid_part),
            cell_values("solid_density", solid_density, mesh, solid_part),
        )
        solids = SolidDegrees(
            (solid_part, fluid_part), (material, liquid), method == "iterative", options
        )
        if gravity:
            require_held_solid(solids.solid(1))
        warn_of_coarse_curves(solid_part)

    new_fluid = partial(Fluid, mesh, fluid_part, liquid, basis)
    solver = ModeSolver(fluid_part.mesh, solids, new_fluid, method, options)
    wanted = Wanted(count, target or 0.0, dry, degree, fluid_degree or degree)
    found = DegreeSearch(mesh.comm, solver, FluidWaves(fluid_part, liquid), wanted).run()
    if gravity and solids:
        require_negligible_weight(found.modes, liquid)
    return _result(found, wanted)


def _result(found: Found, wanted: Wanted) -> VibrationModes:
    """Return the modes as Functions, with their participation factors. Collective."""
    modes = found.modes
    pencil = modes.pencil
    solid = pencil.solid
    fluid = pencil.fluid
    assert fluid is not None
    excitation = BaseExcitation(solid, fluid)
    movable_mass = excitation.movable_mass(pencil.projection.zero_modes, pencil.mass)
    # Along an axis on which the base can move nothing, the factors are round-off.
    participation = excitation.participation(modes.states, modes.displacements) * (movable_mass > 0)
    return VibrationModes(
        frequencies=modes.frequencies,
        errors=found.errors,
        solid=[solid.function(dofs) for dofs in modes.solid_dofs] if solid else [],
        fluid=[fluid.dofs.function(u, "fluid") for u in modes.displacements],
        pressure=[fluid.dofs.pressures.function(p) for p in modes.pressures],
        dry_frequencies=found.dry_frequencies,
        up=fluid.up,
        participation=participation,
        movable_mass=movable_mass,
        # A slower mode than these is no nearer to the target than the fastest of them.
        _skips_slower_modes=bool(modes.frequencies[-1] < 2 * wanted.target),
    )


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


def _require_least_memory(
    mesh: Mesh, degree: int | None, fluid_degree: int | None, count: int
) -> None:
    """Refuse at once a degree or a count for which even the least that is needed does not fit.

    Collective.
    """
    for name, value in (("degree", degree or 2), ("fluid_degree", fluid_degree or 1)):
        cure = "Lower it, or use fewer cells."
        require_memory(mesh.comm, matrix_bytes(mesh, value), f"{name}={value}", cure)
    # A count above the number of unknowns gets a clearer message later, once that number is known.
    dim = mesh.topology.dim
    highest = degree or top_degree(mesh)
    max_unknowns = mesh.topology.index_map(dim).size_global * dim * (highest + 1) ** dim
    needed = _PROJECTED_BYTES_PER_ENTRY * count**2 if count <= max_unknowns else 0.0
    require_memory(mesh.comm, needed, f"Finding count={count:,} modes", "Ask for fewer.")
