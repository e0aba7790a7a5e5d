"""The material constants of a solid and a fluid, as arrays with a value for each cell.

A user gives each constant as a number, or as a DG0 Function on the whole mesh. It is read, and
checked, only in the part of the mesh where it applies. The arrays follow the cells of that part's
submesh, all of which are owned.
"""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_divfree._applications.hydroelastic.parts import Part
from dolfinx_divfree._arrays import SCALAR, Array, FloatArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.elements import family_of

type Material = float | fem.Function


@dataclass(frozen=True)
class ElasticMaterial:
    """An isotropic, linearly elastic solid.

    Attributes:
        young: Young's modulus in each cell.
        poisson: Poisson's ratio in each cell.
        density: The density in each cell.
    """

    young: FloatArray
    poisson: FloatArray
    density: FloatArray


@dataclass(frozen=True)
class FluidMaterial:
    """An inviscid fluid at rest.

    Attributes:
        density: The density in each cell.
        sound_speed: The speed of sound in each cell, or ``None`` if the fluid is incompressible.
        gravity: The acceleration of gravity, which acts on a free surface alone. It may be zero.
    """

    density: FloatArray
    sound_speed: FloatArray | None
    gravity: float


def cell_values(name: str, material: Material, mesh: Mesh, part: Part) -> FloatArray:
    """Return a material constant in each cell of the solid or of the fluid. Collective.

    Args:
        name: The user's keyword. ``"poisson"`` must lie between -1 and 0.5, and all others must be
            positive and finite.
        material: What the user has given for it.
        mesh: The whole mesh.
        part: The solid or the fluid.

    Raises:
        ValueError: If the constant is of the wrong kind, or is not physical in some of those cells.
    """
    values = _unchecked_values(name, material, mesh, part)
    if name == "poisson":
        is_in_range = (values.real > -1.0) & (values.real < 0.5)
        cure = "a ratio between -1 and 0.5"
    else:
        is_in_range = (values.real > 0.0) & (values.real < np.inf)
        cure = "a positive, finite number"
    wrong = values[~(is_in_range & (values.imag == 0))]
    example = np.real_if_close(wrong[0]).item() if wrong.size else None
    message = f"{name}={example!r} is not physical. Give {cure}, in every cell where it applies."
    require(mesh.comm, not wrong.size, message)
    return np.asarray(values.real, dtype=float)


def _unchecked_values(name: str, material: Material, mesh: Mesh, part: Part) -> Array:
    """Return the value of a number or a DG0 Function in each cell of ``part``."""
    if isinstance(material, fem.Function):
        Q = material.function_space
        is_dg0 = family_of(Q) == "DG" and Q.ufl_element().degree == 0
        if not is_dg0 or compat.unwrapped(Q.mesh) is not compat.unwrapped(mesh):
            raise ValueError(
                f"{name} must be a number or a scalar DG0 Function on the whole mesh. Interpolate "
                'it into fem.functionspace(mesh, ("DG", 0)).'
            )
        return material.x.array[Q.dofmap.list[part.cells, 0]]
    if isinstance(material, Real):
        return np.full(part.cells.size, material)
    raise ValueError(f"{name} must be a number or a DG0 Function, not {type(material).__name__}.")


def as_function(part: Part, values: FloatArray) -> fem.Function:
    """Return the DG0 Function on a part's submesh that has a given value in each cell.

    Collective.
    """
    function = fem.Function(fem.functionspace(part.mesh, ("DG", 0)), dtype=SCALAR)
    function.x.array[function.function_space.dofmap.list[:, 0]] = values
    return function
