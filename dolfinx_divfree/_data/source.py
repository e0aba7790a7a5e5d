"""The source of ``div u = source``, as moments in each cell."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import BoolArray, FloatArray, ScalarArray, chunks
from dolfinx_divfree._data.values import Data, call, kind_of, require_on_mesh, uniform_value
from dolfinx_divfree._errors import shared_failure
from dolfinx_divfree._hooks import geometry
from dolfinx_divfree._hooks.elements import SCALAR
from dolfinx_divfree._hooks.fluxes import FluxDofs
from dolfinx_divfree._hooks.forms import require_finite


class Source:
    """A source that is integrated anew on each use. Construction and every method are collective.

    Attributes:
        data: What the user gave.
    """

    def __init__(
        self, dofs: FluxDofs, data: Data | None, active: BoolArray, **form_options: Any
    ) -> None:
        """Check the data, which count in the owned cells marked ``active`` alone."""
        self._active = active
        self.data = 0.0 if data is None else data
        self._dofs, self._options = dofs, form_options
        self._kind = kind_of(self.data, "The source")
        self._forms: dict[int | None, fem.Form] = {}
        if isinstance(self.data, ufl.core.expr.Expr):
            shape = self.data.ufl_shape
        else:
            shape = np.asarray(self.data).shape if self._kind == "uniform" else ()
        if shape:
            raise ValueError(
                f"The source is a divergence and must be a scalar, not of shape {shape}."
            )
        if isinstance(self.data, ufl.constantvalue.Zero):
            self.data, self._kind = 0.0, "uniform"
        if self._kind == "ufl" and not form_options.get("entity_maps"):
            require_on_mesh(self.data, dofs.complex.mesh, "The source")

    def moments(self, degree: int | None = None) -> ScalarArray:
        """Return the moments in each owned cell, by a rule of this degree.

        The default for UFL is the rule that DOLFINx picks for ``source * q * dx``.
        """
        dofs = self._dofs
        shape = dofs.complex.num_cells, len(dofs.reference.matrix)
        moments = np.zeros(shape, dtype=SCALAR)
        if self._kind == "ufl":
            integrals = fem.assemble_vector(self._form(degree)).array
            moments = integrals[dofs.pressure_space.dofmap.list[: shape[0]]] @ dofs.pressure_basis
        with shared_failure(dofs.complex.comm, "Evaluating the source"):
            if self._kind == "callable":
                self._integrate(degree or 2 * dofs.degree + 4, moments)
            elif self._kind == "uniform" and (value := uniform_value(self.data)) != 0:
                moments = value * dofs.volume_moments()
        moments[~self._active] = 0
        require_finite(dofs, moments, "the source")
        return moments

    def accurate_integrals(self) -> tuple[ScalarArray, FloatArray]:
        """Return each owned cell's integral by a fine rule, and an estimate of its error."""
        degree = 2 * self._dofs.degree + 4
        coarser, finer = self.moments(degree)[:, 0], self.moments(degree + 4)[:, 0]
        return finer, np.abs(finer - coarser)

    def _form(self, degree: int | None) -> fem.Form:
        if degree not in self._forms:
            metadata = {} if degree is None else {"quadrature_degree": degree}
            dx = ufl.Measure("dx", domain=self._dofs.complex.mesh, metadata=metadata)
            q = ufl.TestFunction(self._dofs.pressure_space)
            self._forms[degree] = fem.form(
                ufl.inner(self.data, q) * dx, dtype=SCALAR, **self._options
            )
        return self._forms[degree]

    def _integrate(self, degree: int, moments: ScalarArray) -> None:
        mesh, reference = self._dofs.complex.mesh, self._dofs.reference
        points, weights = reference.quadrature(degree)
        table = weights[:, None] * reference.polynomials(points)
        for cells in chunks(len(moments), weights.size):
            values = call(self.data, geometry.physical_points(mesh, cells, points))
            if values.ndim != 2:
                raise ValueError("it must return one value per point")
            scale = np.abs(geometry.determinants(geometry.jacobians(mesh, cells, points)))
            moments[cells] = (values * scale) @ table
