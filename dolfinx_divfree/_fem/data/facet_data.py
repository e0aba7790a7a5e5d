"""A user's normal flux, at points on the facets."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, IntArray
from dolfinx_divfree._errors import require, require_finite, shared_failure
from dolfinx_divfree._fem.data.values import Data, call, kind_of, require_on_mesh, uniform_value
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._parallel.exchange import anywhere


class FacetData:
    """A scalar or a vector, which is evaluated anew on each use. Every method is collective."""

    def __init__(self, complex: CellComplex, g: Data) -> None:
        self._complex, self._g, self._kind = complex, g, kind_of(g, "The flux g")
        if self._kind == "ufl":
            require_on_mesh(g, complex.mesh, "The flux g")
        self._expressions: dict[tuple[int, bytes], fem.Expression] = {}

    def is_zero(self) -> bool:
        """Return whether it is a uniform zero."""
        return self._kind == "uniform" and not anywhere(self._complex.comm, self._uniform().any())

    def at(self, cells: IntArray, position: int, points: FloatArray) -> Array:
        """Return the values at reference points on one facet of some cells.

        The shape is ``(cells, points)``, and then any components.
        """
        mesh, dim = self._complex.mesh, self._complex.dim
        if self._kind == "ufl":
            values = self._expression(position, points).eval(mesh, cells)
        elif self._kind == "uniform":
            value = self._uniform()
            values = np.broadcast_to(value, (cells.size, len(points), *value.shape))
        else:
            with shared_failure(mesh.comm, "Calling the flux g"):
                x = geometry.physical_points(mesh, cells, points)
                values = call(self._g, x) if x.size else x[..., 0]
        require(
            mesh.comm,
            values.shape[2:] in ((), (dim,), (3,)),
            f"The flux g has shape {values.shape[2:]}. Give a scalar or a {dim}D vector.",
        )
        require_finite(mesh.comm, values, "the flux g")
        return np.asarray(values[..., :dim] if values.ndim == 3 else values)

    def _uniform(self) -> Array:
        with shared_failure(self._complex.comm, "Reading the flux g"):
            return uniform_value(self._g)

    def _expression(self, position: int, points: FloatArray) -> fem.Expression:
        key, mesh, cell = (position, points.tobytes()), self._complex.mesh, self._complex.reference
        if key not in self._expressions:
            # The points are the cell's, so the normal has to be spelled out.
            outward = cell.outward[position] * cell.normals[position]
            normal = ufl.JacobianInverse(mesh).T * ufl.as_vector(outward.tolist())
            normal /= ufl.sqrt(sum(part * part for part in normal))
            g = ufl.replace(self._g, {ufl.FacetNormal(mesh): normal})
            self._expressions[key] = fem.Expression(g, points, comm=mesh.comm, dtype=SCALAR)
        return self._expressions[key]
