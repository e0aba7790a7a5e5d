"""A callable as a coefficient of a UFL form: its values at the points of a quadrature rule."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_divfree._arrays import SCALAR, FloatArray
from dolfinx_divfree._errors import shared_failure
from dolfinx_divfree._fem.data.values import call
from dolfinx_divfree._fem.hooks import geometry


class Samples:
    """A Function on a quadrature element. Construction and :meth:`take` are collective.

    Attributes:
        function: The coefficient.
        dx: The measure by which a form must integrate it.
    """

    def __init__(self, mesh: Mesh, degree: int, is_vector: bool = False) -> None:
        """Take the degree of the rule, and whether each point has a vector or a scalar."""
        self._shape = (mesh.geometry.dim,) if is_vector else ()
        element = basix.ufl.quadrature_element(mesh.basix_cell(), self._shape, degree=degree)
        self.function = fem.Function(fem.functionspace(mesh, element), dtype=SCALAR)
        self.dx = ufl.dx(mesh, degree=degree)

    def take(self, f: Callable[[FloatArray], Any], activity: str) -> None:
        """Evaluate a callable in all local cells. Any error names the ``activity``."""
        space = self.function.function_space
        with shared_failure(space.mesh.comm, activity):
            reference_points = space.element.interpolation_points
            points = geometry.physical_points(space.mesh, slice(None), reference_points)
            if not points.size:
                return
            values = call(f, points)
            if self._shape:
                if values.ndim != 3:
                    raise ValueError(f"it must return an array of shape ({self._shape[0]}, points)")
                values = values[..., : self._shape[0]]
            elif values.ndim != 2:
                raise ValueError("it must return one value per point")
            self.function.x.array.reshape(-1, *self._shape)[space.dofmap.list] = values
