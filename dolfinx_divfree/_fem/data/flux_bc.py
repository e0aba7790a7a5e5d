"""Boundary conditions on the normal flux of RT and BDM elements."""

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.data.facet_data import FacetData
from dolfinx_divfree._fem.data.traces import facet_rules
from dolfinx_divfree._fem.data.values import Data
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.hooks.indices import marked_entities
from dolfinx_divfree._parallel.exchange import anywhere


class FluxBC(fem.DirichletBC):
    """A ``DirichletBC`` that remembers its data, and can follow changes to them.

    Attributes:
        data: The ``g`` of :func:`flux_bc`.
    """

    def __init__(self, dofs: FluxDofs, facets: npt.ArrayLike, g: Data) -> None:
        self.data, self._dofs = g, dofs
        self._data = FacetData(dofs.complex, g)
        self._marked = marked_entities(dofs.complex.facets, facets, "facets")
        self._values = fem.Function(dofs.V, dtype=SCALAR)
        self._fixed = np.sort(dofs.of_facets[self._marked], axis=None)
        self._evaluated = dofs.zeros()[self._fixed]
        self.update()
        super().__init__(*compat.condition_arguments(self._values, self._fixed))

    def update(self) -> None:
        """Evaluate the data again. Collective. ``lift`` and ``solve`` do this by themselves."""
        if self._dofs.complex.is_mirrored():
            self._dofs = FluxDofs(self._dofs.V, "flux_bc")
        values = self._evaluate(2 * self._dofs.degree + 8)
        # While the data stay the same, whatever the user has written into ``bc.g`` stands.
        if anywhere(self._dofs.complex.comm, (values[self._fixed] != self._evaluated).any()):
            self._values.x.array[:], self._evaluated = values, values[self._fixed]

    def fluxes(self) -> Array:
        """Return the flux through each local facet, for the data of the last update."""
        return self._dofs.fluxes(self._values.x.array)

    def quadrature_error(self) -> FloatArray:
        """Return an estimate of the error in each local facet's flux. Collective."""
        coarser = self._evaluate(2 * self._dofs.degree + 4)
        return np.abs(self._dofs.fluxes(self._values.x.array - coarser))

    def _evaluate(self, degree: int) -> ScalarArray:
        dofs, complex = self._dofs, self._dofs.complex
        total = dofs.zeros()
        if self._data.is_zero():
            return total
        for rule in facet_rules(dofs, self._marked, degree):
            values = self._data.at(rule.cells, rule.position, rule.points)
            inside = ~complex.on_boundary[rule.facets]
            require(
                complex.comm,
                values.ndim == 3 or not values[inside].any(),
                "An interior facet has no outward normal, so a non-zero scalar flux is ambiguous "
                "there. Give g as a vector, or leave the interior facets out.",
            )
            if values.ndim == 3:
                outflow = (values * rule.areas).sum(axis=2)
            else:
                outflow = values * np.linalg.norm(rule.areas, axis=2)
            outflow[inside] /= 2  # Each of the two cells gives half.
            np.add.at(total, dofs.of_facets[rule.facets], rule.dofs(outflow[..., None])[..., 0])
        return dofs.numbering.combine(total)
