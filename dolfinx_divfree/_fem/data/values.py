"""The kinds of data a user may give: number, Constant, Function, UFL expression or callable."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_divfree._arrays import IS_COMPLEX, SCALAR, Array, FloatArray, unmasked
from dolfinx_divfree._fem.hooks.spaces import check_dtype

type Data = complex | Array | ufl.core.expr.Expr | Callable[[FloatArray], Any]


def kind_of(data: Data, name: str) -> str:
    """Return ``"uniform"``, ``"ufl"`` or ``"callable"``, or refuse the data."""
    if isinstance(data, ufl.core.expr.Expr):
        for part in (*functions_in(data), *ufl.algorithms.analysis.extract_constants(data)):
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
    """Return scalar data and their kind, refusing a vector, or data on another mesh."""
    kind = kind_of(data, name)
    if isinstance(data, ufl.core.expr.Expr):
        shape = data.ufl_shape
    else:
        shape = np.asarray(data).shape if kind == "uniform" else ()
    if shape:
        raise ValueError(f"{name} must be a scalar, not of shape {shape}.")
    if isinstance(data, ufl.constantvalue.Zero):
        return 0.0, "uniform"
    if kind == "ufl" and not form_options.get("entity_maps"):
        require_on_mesh(data, mesh, name)
    return data, kind


def uniform_value(data: Data) -> Array:
    """Return the current value of a number, array or Constant."""
    return as_scalars(data.value if isinstance(data, fem.Constant) else data)


def call(function: Any, points: FloatArray) -> Array:
    """Evaluate a callable as ``Function.interpolate`` does, on ``x`` of shape ``(3, points)``.

    Returns:
        The values, with the leading shape of ``points[..., axis]`` and then any components.
    """
    x = np.zeros((3, points[..., 0].size))
    x[: points.shape[-1]] = points.reshape(-1, points.shape[-1]).T
    values = as_scalars(function(x))
    if values.ndim == 2 and len(values) > 1:
        return values.T.reshape(*points.shape[:-1], len(values))
    return np.broadcast_to(values.ravel(), x.shape[1]).reshape(points.shape[:-1])


def as_scalars(values: Any) -> Array:
    """Return the values in PETSc's scalar type, NaN where masked. No imaginary part is lost."""
    if np.iscomplexobj(values) and not IS_COMPLEX:
        raise TypeError("The data are complex, but PETSc is real. Use a complex build of DOLFINx.")
    return unmasked(np.ma.asarray(values, dtype=SCALAR), np.nan)


def interpolation_order(data: Data) -> int | None:
    """Return the order in ``h`` to which any Functions in the data can match smooth ones."""
    degrees = [u.ufl_element().embedded_subdegree or 0 for u in functions_in(data)]
    return max(2, min(degrees) + 1) if degrees else None


def require_on_mesh(data: Data, mesh: Mesh, name: str) -> None:
    """Refuse a UFL expression with parts on another mesh."""
    if set(ufl.domain.extract_domains(data)) - {mesh.ufl_domain()}:
        raise ValueError(f"{name} is defined on another mesh. Interpolate it onto the mesh of V.")


def functions_in(data: Any) -> list[fem.Function]:
    """Return the Functions in data, if those are a UFL expression."""
    is_ufl = isinstance(data, ufl.core.expr.Expr)
    return list(ufl.algorithms.extract_coefficients(data)) if is_ufl else []
