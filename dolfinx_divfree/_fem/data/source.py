"""The source of ``div u = source``, as moments in each cell."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, BoolArray, FloatArray, ScalarArray, chunks
from dolfinx_divfree._errors import Once, require_finite, shared_failure
from dolfinx_divfree._fem.data.values import Data, call, checked_scalar, uniform_value
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.pressures import Pressures


class Source:
    """A source that is integrated anew on each use. Construction and every method are collective.

    Attributes:
        data: What the user gave.
        warning: That of an imbalance in a closed domain.
    """

    def __init__(
        self, pressures: Pressures, data: Data | None, active: BoolArray, **form_options: Any
    ) -> None:
        """Check the data, which count in the owned cells marked ``active`` alone."""
        self._active, self._pressures, self._options = active, pressures, form_options
        data, mesh = 0.0 if data is None else data, pressures.complex.mesh
        self.data, self._kind = checked_scalar(data, mesh, "The source", **form_options)
        self._forms: dict[int | None, fem.Form] = {}
        self.warning = Once()

    def moments(self, degree: int | None = None) -> ScalarArray:
        """Return the moments in each owned cell, by a rule of this degree.

        The default for UFL is the rule that DOLFINx picks for ``source * q * dx``.
        """
        pressures = self._pressures
        moments = np.zeros(pressures.shape, dtype=SCALAR)
        if self._kind == "ufl":
            integrals = fem.assemble_vector(self._form(degree)).array
            moments = integrals[pressures.space.dofmap.list[: len(moments)]] @ pressures.basis
        with shared_failure(pressures.complex.comm, "Evaluating the source"):
            if self._kind == "callable":
                self._integrate(degree or 2 * pressures.degree + 4, moments)
            elif self._kind == "uniform" and (value := uniform_value(self.data)) != 0:
                moments = value * pressures.volume_moments()
        moments[~self._active] = 0
        require_finite(pressures.complex.comm, moments, "the source")
        return moments

    def accurate_integrals(self) -> tuple[ScalarArray, FloatArray]:
        """Return each owned cell's integral by a fine rule, and an estimate of its error."""
        degree = 2 * self._pressures.degree + 4
        coarser, finer = self.moments(degree)[:, 0], self.moments(degree + 4)[:, 0]
        return finer, np.abs(finer - coarser)

    def _form(self, degree: int | None) -> fem.Form:
        if degree not in self._forms:
            metadata = {} if degree is None else {"quadrature_degree": degree}
            dx = ufl.Measure("dx", domain=self._pressures.complex.mesh, metadata=metadata)
            q = ufl.TestFunction(self._pressures.space)
            self._forms[degree] = fem.form(
                ufl.inner(self.data, q) * dx, dtype=SCALAR, **self._options
            )
        return self._forms[degree]

    def _integrate(self, degree: int, moments: ScalarArray) -> None:
        mesh, (points, table) = self._pressures.complex.mesh, self._pressures.rule(degree)
        for cells in chunks(len(moments), len(points)):
            values = call(self.data, geometry.physical_points(mesh, cells, points))
            if values.ndim != 2:
                raise ValueError("it must return one value per point")
            scale = np.abs(geometry.determinants(geometry.jacobians(mesh, cells, points)))
            moments[cells] = (values * scale) @ table
