"""A material constant, given as a number or as a DG0 Function."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_divfree._applications.hydroelastic.parts import Part
from dolfinx_divfree._arrays import SCALAR, FloatArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.elements import family_of

type Material = float | fem.Function


@dataclass(frozen=True)
class Elastic:
    """Young's modulus, Poisson's ratio and the density in each cell of the solid."""

    young: FloatArray
    poisson: FloatArray
    density: FloatArray


@dataclass(frozen=True)
class Liquid:
    """The density in each cell, the speed of sound there if it is finite, and the gravity."""

    density: FloatArray
    sound_speed: FloatArray | None
    gravity: float


def cell_values(name: str, material: Material, mesh: Mesh, part: Part) -> FloatArray:
    """Return a material in each cell of a part, refusing values that are not physical there.

    Collective.
    """
    if isinstance(material, fem.Function):
        Q = material.function_space
        is_constant = family_of(Q) == "DG" and Q.ufl_element().degree == 0
        if not is_constant or compat.unwrapped(Q.mesh) is not compat.unwrapped(mesh):
            raise ValueError(
                f"{name} must be a number or a scalar DG0 Function on the whole mesh. Interpolate "
                'it into fem.functionspace(mesh, ("DG", 0)).'
            )
        values = material.x.array[Q.dofmap.list[part.cells, 0]]
    elif isinstance(material, Real):
        values = np.full(part.cells.size, material)
    else:
        raise ValueError(f"{name}={material!r} is not physical. Give a number or a DG0 Function.")
    low, high, cure = 0.0, np.inf, "a positive, finite number"
    if name == "poisson":
        low, high, cure = -1.0, 0.5, "a ratio between -1 and 0.5"
    wrong = values[~((values.real > low) & (values.real < high) & (values.imag == 0))]
    shown = np.real_if_close(wrong[0]).item() if wrong.size else None
    message = f"{name}={shown!r} is not physical. Give {cure}, in every cell where it applies."
    require(mesh.comm, not wrong.size, message)
    return np.asarray(values.real, dtype=float)


def as_function(part: Part, values: FloatArray) -> fem.Function:
    """Return the DG0 Function on a part that has these values in its cells. Collective."""
    function = fem.Function(fem.functionspace(part.mesh, ("DG", 0)), dtype=SCALAR)
    function.x.array[function.function_space.dofmap.list[:, 0]] = values
    return function
