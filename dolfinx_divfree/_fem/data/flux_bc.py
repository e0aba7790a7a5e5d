"""The Dirichlet condition ``u.n = g`` on RT and BDM elements.

On each listed facet, the dofs are set so that ``u.n`` has the same moments as ``g`` against the
element's normal traces. In particular the facet's flux is the integral of ``g``. The moments are
integrated by a rule of high degree, since in a closed domain the fluxes must add up to the integral
of the source, or there is no solution.
"""

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.data.facet_data import FacetData
from dolfinx_divfree._fem.data.traces import facet_rules
from dolfinx_divfree._fem.data.values import Data, summary_of
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.hooks.indices import marked_entities
from dolfinx_divfree._fem.hooks.parts import Part
from dolfinx_divfree._parallel.messages import anywhere

FINE_RULE_MARGIN = 8
"""On elements of degree ``k``, the data are integrated by a rule of degree ``2k`` plus this.

Degree ``2k`` is exact for data of the element's own degree. The margin is for other smooth data.
"""

_COARSE_RULE_MARGIN = 4
"""The margin of a second rule, whose difference from the first estimates the quadrature error."""


class FluxBC(fem.DirichletBC):
    """The condition ``u.n = g`` on an RT or BDM space, as :func:`flux_bc` returns it.

    It is a ``DirichletBC`` that remembers its data, and can follow changes to them and to the mesh.

    Attributes:
        data: The ``g`` of :func:`flux_bc`.
    """

    def __init__(self, dofs: FluxDofs, facets: npt.ArrayLike, g: Data) -> None:
        self.data = g
        self._dofs = dofs
        self._facet_data = FacetData(dofs.complex, g)
        self._is_listed = marked_entities(dofs.complex.facets, facets, "facets")
        self._function = fem.Function(dofs.V, dtype=SCALAR)
        self._fixed_dofs = np.sort(dofs.of_facets[self._is_listed], axis=None)
        self._last_evaluation = np.zeros(self._fixed_dofs.size, dtype=SCALAR)
        self.update()
        V = dofs.V
        if isinstance(V, Part):
            own = self._fixed_dofs[np.argsort(V.in_whole[self._fixed_dofs])]
            arguments = compat.condition_arguments(self._function, [V.in_whole[own], own], V.view)
        else:
            arguments = compat.condition_arguments(self._function, self._fixed_dofs)
        super().__init__(*arguments)

    def __repr__(self) -> str:
        """Name the data, the number of facets on this rank, and the space. Not collective."""
        return (
            f"<FluxBC with g = {summary_of(self.data)} on {self._is_listed.sum()} local facets: "
            f"{self._dofs.summary()}>"
        )

    def update(self) -> None:
        """Evaluate the data again. Collective. ``lift`` and ``solve`` do this by themselves."""
        if self._dofs.complex.is_mirrored():
            self._dofs = FluxDofs(self._dofs.V, "flux_bc")
        values = self._project_data(FINE_RULE_MARGIN)
        fixed_values = values[self._fixed_dofs]
        # While the data stay the same, whatever the user has written into ``bc.g`` stands.
        has_changed = (fixed_values != self._last_evaluation).any()
        if anywhere(self._dofs.complex.comm, has_changed):
            self._function.x.array[:] = values
            self._last_evaluation = fixed_values

    def fluxes(self) -> Array:
        """Return the flux through each local facet, for the data of the last update."""
        return self._dofs.fluxes(self._function.x.array)

    def quadrature_error(self) -> FloatArray:
        """Return an estimate of the error in each local facet's flux. Collective."""
        coarser = self._project_data(_COARSE_RULE_MARGIN)
        return np.abs(self._dofs.fluxes(self._function.x.array - coarser))

    def _project_data(self, rule_margin: int) -> ScalarArray:
        """Return local dofs that match ``g`` on the listed facets, and are zero elsewhere.

        Collective. The quadrature rule has twice the element's degree plus ``rule_margin``.
        """
        dofs = self._dofs
        complex = dofs.complex
        values = dofs.zeros()
        if self._facet_data.is_zero():
            return values
        for rule in facet_rules(dofs, self._is_listed, 2 * dofs.degree + rule_margin):
            g = self._facet_data.at(rule.cells, rule.position, rule.points)
            is_vector = g.ndim == 3
            is_interior = ~complex.on_boundary[rule.facets]
            require(
                complex.comm,
                is_vector or not g[is_interior].any(),
                "An interior facet has no outward normal, so a non-zero scalar flux is ambiguous "
                "there. Give g as a vector, or leave the interior facets out.",
            )
            if is_vector:
                outflow = (g * rule.areas).sum(axis=2)
            else:
                outflow = g * np.linalg.norm(rule.areas, axis=2)
            outflow[is_interior] /= 2  # Each of the two cells gives half.
            facet_values = rule.dofs(outflow[..., None])[..., 0]
            np.add.at(values, dofs.of_facets[rule.facets], facet_values)
        return dofs.numbering.combine(values)
