"""Evaluating the ``g`` of a condition ``u.n = g`` at points on the facets.

The points are given in the reference cell, on one of its facets, and ``g`` is evaluated there in
many cells at once. It may be of any kind that ``values.py`` accepts, and a scalar or a vector.
"""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, IntArray
from dolfinx_divfree._errors import require, require_finite, shared_failure
from dolfinx_divfree._fem.data.values import Data, call, kind_of, require_on_mesh, uniform_value
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._parallel.messages import anywhere


class FacetData:
    """A user's ``g``, which is evaluated anew on each use. Every method is collective."""

    def __init__(self, complex: CellComplex, g: Data) -> None:
        self._complex = complex
        self._g = g
        self._kind = kind_of(g, "The flux g")
        if self._kind == "ufl":
            require_on_mesh(g, complex.mesh, "The flux g")
        self._expressions: dict[tuple[int, bytes], fem.Expression] = {}

    def is_zero(self) -> bool:
        """Return whether ``g`` is a number, array or Constant that is now zero on all ranks."""
        if self._kind != "uniform":
            return False
        return not anywhere(self._complex.comm, self._uniform_value().any())

    def at(self, cells: IntArray, position: int, points: FloatArray) -> Array:
        """Return the values of ``g`` on one facet of some cells.

        Args:
            cells: The local cells.
            position: The facet's number in the reference cell.
            points: Points on that facet, in the coordinates of the reference cell.

        Returns:
            An array of shape ``(cells, points)`` for a scalar, or ``(cells, points, dim)`` for a
            vector. In 2D, a third component is dropped.
        """
        mesh = self._complex.mesh
        dim = self._complex.dim
        if self._kind == "ufl":
            values = self._expression(position, points).eval(mesh, cells)
        elif self._kind == "uniform":
            value = self._uniform_value()
            values = np.broadcast_to(value, (cells.size, len(points), *value.shape))
        else:
            with shared_failure(mesh.comm, "Calling the flux g"):
                x = geometry.physical_points(mesh, cells, points)
                # A user's callable need not cope with an empty array of points.
                values = call(self._g, x) if x.size else x[..., 0]
        value_shape = values.shape[2:]
        require(
            mesh.comm,
            value_shape in ((), (dim,), (3,)),
            f"The flux g has shape {value_shape}. Give a scalar or a {dim}D vector.",
        )
        require_finite(mesh.comm, values, "the flux g")
        return np.asarray(values[..., :dim] if value_shape else values)

    def _uniform_value(self) -> Array:
        """Return the current value of a uniform ``g``. If one rank cannot read it, all raise."""
        with shared_failure(self._complex.comm, "Reading the flux g"):
            return uniform_value(self._g)

    def _expression(self, position: int, points: FloatArray) -> fem.Expression:
        """Return a UFL ``g`` compiled for reference points on the facet at one position."""
        key = (position, points.tobytes())
        if key not in self._expressions:
            mesh = self._complex.mesh
            reference = self._complex.reference
            # An expression at points of the cell knows no facet, so the normal is spelled out.
            reference_normal = reference.outward[position] * reference.normals[position]
            normal = ufl.JacobianInverse(mesh).T * ufl.as_vector(reference_normal.tolist())
            normal /= ufl.sqrt(sum(component * component for component in normal))
            g = ufl.replace(self._g, {ufl.FacetNormal(mesh): normal})
            self._expressions[key] = fem.Expression(g, points, comm=mesh.comm, dtype=SCALAR)
        return self._expressions[key]
