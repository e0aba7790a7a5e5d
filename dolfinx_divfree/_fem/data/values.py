"""Checking and evaluating the data that a user gives for a source, a flux or a coefficient.

Such data are of three kinds, which are evaluated in different ways.

- ``"uniform"``: a number, an array of components or a Constant, which is the same everywhere.
- ``"ufl"``: a Function or any other UFL expression.
- ``"callable"``: a Python function of the coordinates, as ``Function.interpolate`` takes it.

Nothing here is collective. A parameter ``name`` is what an error calls the data.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_divfree._arrays import IS_COMPLEX, SCALAR, Array, FloatArray, unmasked
from dolfinx_divfree._fem.hooks.spaces import check_dtype

type Data = complex | Array | ufl.core.expr.Expr | Callable[[FloatArray], Any]

_LOWEST_INTERPOLATION_ORDER = 2
"""Even piecewise constants match a smooth function's integrals to this order: the midpoint rule."""


def kind_of(data: Data, name: str) -> str:
    """Return ``"uniform"``, ``"ufl"`` or ``"callable"``, or refuse the data."""
    if isinstance(data, ufl.core.expr.Expr):
        constants = ufl.algorithms.analysis.extract_constants(data)
        for part in (*functions_in(data), *constants):
            check_dtype(part.dtype, name)
        if ufl.algorithms.extract_arguments(data):
            raise ValueError(f"{name} must not contain a test or trial function.")
        return "uniform" if isinstance(data, fem.Constant) else "ufl"
    if callable(data) and not isinstance(data, ufl.Form):
        return "callable"
    if np.issubdtype(np.asarray(data).dtype, np.number):
        return "uniform"
    raise TypeError(
        f"{name} must be a number, Constant, Function, UFL expression or callable, "
        f"not {type(data).__name__}."
    )


def checked_scalar(data: Data, mesh: Mesh, name: str, **form_options: Any) -> tuple[Data, str]:
    """Return scalar data and their kind, refusing a vector, or data on another mesh.

    Args:
        data: The user's data. UFL's symbolic zero is returned as the number.
        mesh: The mesh on which they are to be integrated.
        name: What an error calls them.
        **form_options: The keywords for ``fem.form``. With ``entity_maps``, any mesh is accepted.
    """
    kind = kind_of(data, name)
    if isinstance(data, ufl.core.expr.Expr):
        shape = data.ufl_shape
    elif kind == "uniform":
        shape = np.asarray(data).shape
    else:
        shape = ()  # That of a callable is not known until it is called.
    if shape:
        raise ValueError(f"{name} must be a scalar, not of shape {shape}.")
    if isinstance(data, ufl.constantvalue.Zero):
        return 0.0, "uniform"
    if kind == "ufl" and not form_options.get("entity_maps"):
        require_on_mesh(data, mesh, name)
    return data, kind


def summary_of(data: Data) -> str:
    """Return a few words on checked data, for a ``repr``. Nothing is evaluated."""
    if isinstance(data, fem.Constant):
        return f"Constant({summary_of(data.value)})"
    if isinstance(data, fem.Function):
        return f"Function {data.name!r}"
    if isinstance(data, ufl.core.expr.Expr):
        return "a UFL expression"
    if callable(data):
        return f"{getattr(data, '__name__', type(data).__name__)}(x)"
    values = np.asarray(data)
    is_scalar_or_vector = values.size <= 3
    return str(values.tolist()) if is_scalar_or_vector else f"an array of shape {values.shape}"


def uniform_value(data: Data) -> Array:
    """Return the current value of a number, array or Constant."""
    return as_scalars(data.value if isinstance(data, fem.Constant) else data)


def call(function: Any, points: FloatArray) -> Array:
    """Evaluate a user's callable as ``Function.interpolate`` does, on ``x`` of shape ``(3, n)``.

    Args:
        function: The callable. It may return one number for all points, one for each point, or a
            row of those for each component.
        points: Physical points, with shape ``(..., dim)``.

    Returns:
        The values, with shape ``(...)`` for a scalar and ``(..., components)`` for a vector.
    """
    *leading_shape, dim = points.shape
    num_points = points[..., 0].size
    x = np.zeros((3, num_points))
    x[:dim] = points.reshape(-1, dim).T
    values = as_scalars(function(x))
    is_vector = values.ndim == 2 and len(values) > 1
    if is_vector:
        return values.T.reshape(*leading_shape, len(values))
    return np.broadcast_to(values.ravel(), num_points).reshape(leading_shape)


def as_scalars(values: Any) -> Array:
    """Return the values in PETSc's scalar type, NaN where masked. No imaginary part is lost."""
    if np.iscomplexobj(values) and not IS_COMPLEX:
        raise TypeError("The data are complex, but PETSc is real. Use a complex build of DOLFINx.")
    return unmasked(np.ma.asarray(values, dtype=SCALAR), np.nan)


def interpolation_order(data: Data) -> int | None:
    """Return the order in the mesh size to which Functions in the data can match smooth ones.

    The result is ``None`` if the data hold no Function. It tells how much of a mass imbalance
    interpolation could explain.
    """
    degrees = [u.ufl_element().embedded_subdegree or 0 for u in functions_in(data)]
    if not degrees:
        return None
    return max(_LOWEST_INTERPOLATION_ORDER, min(degrees) + 1)


def require_on_mesh(data: Data, mesh: Mesh, name: str) -> None:
    """Refuse a UFL expression with parts on another mesh."""
    other_meshes = set(ufl.domain.extract_domains(data)) - {mesh.ufl_domain()}
    if other_meshes:
        raise ValueError(f"{name} is defined on another mesh. Interpolate it onto the mesh of V.")


def functions_in(data: Any) -> list[fem.Function]:
    """Return the Functions in a UFL expression or form, and an empty list for any other data."""
    if not isinstance(data, ufl.core.expr.Expr | ufl.Form):
        return []
    return list(ufl.algorithms.extract_coefficients(data))
