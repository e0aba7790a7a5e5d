"""Boundary conditions on the normal flux."""

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._data.traces import FacetRule, facet_rules
from dolfinx_divfree._data.values import Data, call, kind_of, require_on_mesh, uniform_value
from dolfinx_divfree._errors import require, require_finite, shared_failure
from dolfinx_divfree._graphs.exchange import anywhere
from dolfinx_divfree._hooks import compat, geometry
from dolfinx_divfree._hooks.fluxes import FluxDofs
from dolfinx_divfree._hooks.indices import marked_entities
from dolfinx_divfree._hooks.spaces import SCALAR


def flux_bc(V: fem.FunctionSpace, facets: npt.ArrayLike, g: Data = 0.0) -> "FluxBC":
    """Return the boundary condition ``u.n = g``, with ``n`` the outward normal. Collective.

    The flux through each facet is the integral of ``g``, by a rule of degree ``2k + 8``.

    Args:
        V: An RT or BDM space.
        facets: Local indices of the facets. Interior facets are barriers.
        g: A number, Constant, Function, UFL expression (which may use ``FacetNormal``), or a
            callable of ``x`` with shape ``(3, points)``. A vector ``g`` means ``u.n = g.n``. An
            interior facet has no outward side, so there a scalar ``g`` must be zero.

    Returns:
        A ``DirichletBC``, for this package or for DOLFINx's own assemblers. Before using
        those with changed data, call its ``update()``.
    """
    return FluxBC(FluxDofs(V, "flux_bc"), facets, g)


class FluxBC(fem.DirichletBC):
    """A ``DirichletBC`` that remembers its data, and can follow changes to them.

    Attributes:
        data: The ``g`` of :func:`flux_bc`.
    """

    def __init__(self, dofs: FluxDofs, facets: npt.ArrayLike, g: Data) -> None:
        self.data, self._dofs = g, dofs
        self._kind = kind_of(g, "The flux g")
        if self._kind == "ufl":
            require_on_mesh(g, dofs.complex.mesh, "The flux g")
        self._marked = marked_entities(dofs.complex.facets, facets, "facets")
        self._expressions: dict[bytes, fem.Expression] = {}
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

    def quadrature_error(self) -> FloatArray:
        """Return an estimate of the error in each local facet's flux. Collective."""
        coarser = self._evaluate(2 * self._dofs.degree + 4)
        return np.abs(self._dofs.fluxes(self._values.x.array - coarser))

    def _evaluate(self, degree: int) -> ScalarArray:
        dofs, complex = self._dofs, self._dofs.complex
        total = dofs.zeros()
        if self._kind == "uniform" and not anywhere(complex.comm, self._uniform().any()):
            return total
        for rule in facet_rules(dofs, self._marked, degree):
            values = self._values_at(rule)
            require_finite(dofs.complex.comm, values, "the flux g")
            inside = ~complex.on_boundary[rule.facets]
            require(
                complex.comm,
                values.ndim == 3 or not values[inside].any(),
                "An interior facet has no outward normal, so a non-zero scalar flux is ambiguous "
                "there. Give g as a vector, or leave the interior facets out.",
            )
            if values.ndim == 3:
                outflow = (values[..., : complex.dim] * rule.areas).sum(axis=2)
            else:
                outflow = values * np.linalg.norm(rule.areas, axis=2)
            outflow[inside] /= 2  # Each of the two cells gives half.
            np.add.at(total, dofs.of_facets[rule.facets], rule.dofs(outflow[..., None])[..., 0])
        return dofs.numbering.combine(total)

    def _uniform(self) -> Array:
        with shared_failure(self._dofs.complex.comm, "Reading the flux g"):
            return uniform_value(self.data)

    def _values_at(self, rule: FacetRule) -> Array:
        """Return the data at a rule's points: shape ``(cells, points)``, then any components."""
        mesh, shape = self._dofs.complex.mesh, rule.areas.shape
        if self._kind == "ufl":
            values = self._expression(rule).eval(mesh, rule.cells)
        elif self._kind == "uniform":
            value = self._uniform()
            values = np.broadcast_to(value, shape[:2] + value.shape)
        else:
            with shared_failure(mesh.comm, "Calling the flux g"):
                points = geometry.physical_points(mesh, rule.cells, rule.points)
                values = call(self.data, points) if points.size else points[..., 0]
        require(
            mesh.comm,
            values.shape[2:] in ((), shape[2:], (3,)),
            f"The flux g has shape {values.shape[2:]}. Give a scalar or a {shape[2]}D vector.",
        )
        return values

    def _expression(self, rule: FacetRule) -> fem.Expression:
        key, mesh = rule.points.tobytes(), self._dofs.complex.mesh
        if key not in self._expressions:
            # The points are the cell's, so the normal has to be spelled out.
            normal = ufl.JacobianInverse(mesh).T * ufl.as_vector(rule.outward_normal.tolist())
            normal /= ufl.sqrt(sum(part * part for part in normal))
            g = ufl.replace(self.data, {ufl.FacetNormal(mesh): normal})
            self._expressions[key] = fem.Expression(g, rule.points, comm=mesh.comm, dtype=SCALAR)
        return self._expressions[key]
