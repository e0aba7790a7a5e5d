"""The slip condition ``u.n = g`` on vector Lagrange elements: its facets and its data.

The condition constrains a combination of the components at each node, so no ``DirichletBC`` can
express it. This module describes the wall's facets, and evaluates ``g`` at their nodes and its flux
through each of them. ``walls.py`` turns those into a change of basis.

Each facet is on one rank, which owns a cell of it.
"""

from dataclasses import dataclass
from typing import Self

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._fem.data.facet_data import FacetData
from dolfinx_divfree._fem.data.flux_bc import FluxBC
from dolfinx_divfree._fem.data.values import Data, summary_of
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.hooks.indices import marked_entities
from dolfinx_divfree._fem.hooks.meshes import require_straight_simplices
from dolfinx_divfree._fem.hooks.parts import Part
from dolfinx_divfree._fem.reference.cell import facet_normals
from dolfinx_divfree._fem.reference.polynomials import barycentric_coordinates

_ZERO_COORDINATE = 1e-9
"""A barycentric coordinate below this is zero. It lies between round-off and any node spacing."""


@dataclass(frozen=True)
class WallFacets:
    """The facets of a wall, one in each row of every array, each as one of its cells sees it.

    Attributes:
        ids: Their global indices.
        vertices: Their global vertices, with shape ``(facets, dim)``.
        corners: The coordinates of those, with shape ``(facets, dim, dim)``.
        areas: The unit normal out of that cell times the facet's area: shape ``(facets, dim)``.
        nodes: The local Lagrange nodes on each, with shape ``(facets, nodes of a facet)``.
        barycentric: Those nodes' coordinates in the facet: shape ``(facets, nodes, dim)``.
        weights: The mean over the facet of each of those nodes' basis functions.
    """

    ids: IntArray
    vertices: IntArray
    corners: FloatArray
    areas: FloatArray
    nodes: IntArray
    barycentric: FloatArray
    weights: FloatArray

    @classmethod
    def join(cls, parts: list["WallFacets"]) -> Self:
        """Return the rows of all parts, end to end."""
        arrays_by_field = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(arrays) for arrays in arrays_by_field))

    def where(self, keep: Array) -> "WallFacets":
        """Return the rows that a mask or an index array selects."""
        return WallFacets(*(array[keep] for array in vars(self).values()))

    @property
    def is_interior_node(self) -> BoolArray:
        """Which nodes of each facet lie inside it, and so on no other facet."""
        return np.asarray((self.barycentric > _ZERO_COORDINATE).all(axis=2))


class SlipBC:
    """The condition ``u.n = g`` on a vector Lagrange space, as :func:`flux_bc` returns it.

    The tangential velocity is free. This is no ``DirichletBC``, so DOLFINx's own assemblers do not
    take it: pass it to :class:`DivFreeSpace`.

    Attributes:
        function_space: The space.
        data: The ``g`` of :func:`flux_bc`.
    """

    def __init__(self, dofs: Dofs, facets: npt.ArrayLike, g: Data) -> None:
        complex = dofs.complex
        require_straight_simplices(complex.mesh, "flux_bc on Lagrange elements")
        self.function_space = dofs.V.view if isinstance(dofs.V, Part) else dofs.V
        self.data = g
        self._dofs = dofs
        self._facet_data = FacetData(complex, g)
        # The same condition on the lowest-order RT space integrates each facet's flux.
        lowest_order = FluxDofs(fem.functionspace(complex.mesh, ("RT", 1)), "flux_bc", complex)
        self._flux_condition = FluxBC(lowest_order, facets, g)

        # So that each facet comes once, it is taken from its cell of the larger global index.
        cell_facets = complex.cell_facets[: complex.num_cells]
        is_listed = marked_entities(complex.facets, facets, "facets")
        self._num_local_facets = int(is_listed.sum())
        chosen_cell = np.maximum(complex.tails, complex.heads)
        is_chosen = chosen_cell[cell_facets] == complex.cells.owned[:, None]
        self._positions, cells = np.nonzero((is_listed[cell_facets] & is_chosen).T)
        self._cells = cells.astype(np.int32)
        self._nodes_on_facet = np.array(dofs.element.entity_closure_dofs[-2])

    def __repr__(self) -> str:
        """Name the data, the number of facets on this rank, and the space. Not collective."""
        return (
            f"<SlipBC with g = {summary_of(self.data)} on {self._num_local_facets} local facets: "
            f"{self._dofs.summary()}>"
        )

    def facets(self) -> WallFacets:
        """Return this rank's facets of the wall, where the mesh is now. Not collective."""
        dofs = self._dofs
        complex = dofs.complex
        dim = complex.dim
        cells = self._cells
        positions = self._positions
        vertices_in_cell = complex.reference.facet_vertices[positions]
        nodes_in_cell = self._nodes_on_facet[positions]

        cell_corners = geometry.node_coordinates(complex.mesh, cells)
        corners = np.take_along_axis(cell_corners, vertices_in_cell[..., None], axis=1)
        areas = facet_normals(corners) / (dim - 1)  # The reference triangle has the area 1 / 2.
        away_from_centre = corners[:, 0] - cell_corners.mean(axis=1)
        areas *= np.sign((away_from_centre * areas).sum(axis=1, keepdims=True))

        ids = complex.facets.ids[complex.cell_facets[cells, positions]]
        local_vertices = complex.cell_entities(0)[cells[:, None], vertices_in_cell]
        first_components = dofs.of_cells[cells[:, None], dim * nodes_in_cell]
        barycentric_in_cell = barycentric_coordinates(dofs.element.points)
        return WallFacets(
            ids=ids,
            vertices=complex.numbering[0].ids[local_vertices],
            corners=corners,
            areas=areas,
            nodes=first_components // dim,
            barycentric=barycentric_in_cell[nodes_in_cell[:, :, None], vertices_in_cell[:, None]],
            weights=self._means_over_facets()[positions],
        )

    def values(self) -> tuple[ScalarArray, ScalarArray]:
        """Return the current data on the :meth:`facets`. Collective.

        Returns:
            The data at the nodes, with shape ``(facets, nodes of a facet, dim + 1)``, and the flux
            through each facet out of its cell. A vector ``g`` fills the first ``dim`` entries at a
            node, and a scalar ``g`` the last. The other entries are zero.
        """
        complex = self._dofs.complex
        cells = self._cells
        positions = self._positions
        nodes_per_facet = self._nodes_on_facet.shape[1]
        values = np.zeros((cells.size, nodes_per_facet, complex.dim + 1), dtype=SCALAR)
        if not self._facet_data.is_zero():
            for position, nodes in enumerate(self._nodes_on_facet):
                rows = positions == position
                points = np.ascontiguousarray(self._dofs.element.points[nodes])
                g = self._facet_data.at(cells[rows], position, points)
                if g.ndim == 3:
                    values[rows, :, :-1] = g
                else:
                    values[rows, :, -1] = g

        self._flux_condition.update()
        facets = complex.cell_facets[cells, positions]
        outflows = self._flux_condition.fluxes()[facets] * complex.outward[cells, positions]
        return values, outflows

    def quadrature_error(self) -> FloatArray:
        """Return an estimate of the error in each local facet's flux. Collective."""
        return self._flux_condition.quadrature_error()

    def _means_over_facets(self) -> FloatArray:
        """Return the mean over each reference facet of the basis function of each of its nodes."""
        element = self._dofs.element
        reference = self._dofs.complex.reference
        points, weights = basix.make_quadrature(reference.facet_type, self._dofs.degree)
        integrals = [
            weights @ element.tabulate(0, on_facet)[0, ..., 0]
            for on_facet in reference.facet_points(points)
        ]
        return np.take_along_axis(np.array(integrals), self._nodes_on_facet, axis=1) / weights.sum()
