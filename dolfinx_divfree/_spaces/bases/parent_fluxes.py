"""The net fluxes of a vector Lagrange field through the facets of the parents.

The mesh is a barycentric split, and its *parents* are the cells before the split. The integral of
``u . n`` over each of their facets is a linear map ``F`` from the Lagrange dofs to the dofs of the
lowest-order Raviart-Thomas space on the parents. A field's outflow from a parent depends on ``F u``
alone, so the tree-cotree methods for that RT space apply.

To bring their results back, each facet gets a *flux dof*: the free Lagrange dof in its interior
that carries most flux. It changes the flux of no other facet. Setting the flux dofs alone therefore
gives a right inverse ``E`` of ``F``, with one entry for each facet that has such a dof.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.reference.cell import facet_normals
from dolfinx_divfree._linalg.matrices import matrix_from_rows, multiply
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._meshes.parents import Parents
from dolfinx_divfree._spaces.bases.weak_facets import MIN_STRENGTH, WeakFacets


@dataclass(frozen=True)
class _Facets:
    """The facets that this rank works on, each as seen from an owned parent.

    A facet is left to the one of its parents with the higher global index, so it is on one rank.

    Attributes:
        parents: The owned index of that parent.
        positions: The facet's position in it.
        local: The facet's local index.
        area_vectors: Its normal out of the parent times its area, shape ``(facets, 1, dim)``.
        normals: The unit normals, of the same shape.
        free_parts: For each dof, the modulus of its component of the normal, or 0 if the dof is not
            free. Shape ``(facets, nodes of a facet, dim)``.
        is_interior: Which nodes are in the facet's interior, shape ``(facets, nodes, 1)``.
    """

    parents: IntArray
    positions: IntArray
    local: IntArray
    area_vectors: FloatArray
    normals: FloatArray
    free_parts: FloatArray
    is_interior: BoolArray


class ParentFluxes:
    """The flux map ``F`` and its right inverse ``E``. Construction and the methods are collective.

    A facet's *strength* is the largest component of its unit normal that is free in its interior.
    It is 0 on a no-slip wall, and small where conditions on single components nearly close a facet.

    Attributes:
        parents: The parents.
        coarse: The lowest-order RT space on them. *Fluxes* are its dofs.
        weak: The facets whose strength is too small to carry the flux of others.
        fixed: Which local facets no spanning tree may pass: the closed ones, and the weak ones.
        openness: The square of each local facet's strength.
        fluxes: The owned rows of ``F``, with global columns.
        inside: The same, with only the entries of the dofs in the facets' interiors.
        embedding: The owned rows of ``E``, with global columns.
    """

    def __init__(self, parents: Parents, coarse: FluxDofs, free: BoolArray) -> None:
        """Choose the flux dofs among the local Lagrange dofs that are marked ``free``."""
        self.parents = parents
        self.coarse = coarse
        dim = coarse.complex.dim

        corners = parents.corners[:, coarse.complex.reference.facet_vertices]
        area_vectors = facet_normals(corners) / (dim - 1)
        # Facet f is opposite to corner f, so the way from that corner to the facet leads outward.
        outward = np.einsum("pfi,pfi->pf", area_vectors, corners[:, :, 0] - parents.corners)
        self._area_vectors: FloatArray = area_vectors * np.sign(outward)[..., None]
        # The position among a parent's dofs of each component at each node of each facet.
        self._facet_dofs = dim * parents.reference.facet_nodes[..., None] + np.arange(dim)

        facets = self._own_facets(free)
        strengths, directions, centres = self._describe_local_facets(facets, corners)
        self.weak = WeakFacets(coarse.complex, strengths, directions, centres)
        self.openness = strengths**2
        self.fixed = ~self.weak.is_open

        self.fluxes, self.inside, self.embedding = self._assemble(facets)
        lagrange_layout = parents.dofs.numbering.layout
        flux_layout = coarse.numbering.layout
        self._flux_matrix = matrix_from_rows(flux_layout, lagrange_layout, self.fluxes)
        self._embedding_matrix = matrix_from_rows(lagrange_layout, flux_layout, self.embedding)

    def fluxes_of(self, u: Array) -> ScalarArray:
        """Return ``F u``, the local fluxes of some owned or local Lagrange dofs."""
        return self.coarse.numbering.extend(multiply(self._flux_matrix, u))

    def fluxes_transposed(self, load: Array) -> ScalarArray:
        """Return ``F^T load`` on the local Lagrange dofs, given a linear form on the fluxes."""
        owned = multiply(self._flux_matrix, load, transpose=True)
        return self.parents.dofs.numbering.extend(owned)

    def embed(self, fluxes: Array) -> ScalarArray:
        """Return ``E fluxes``: local Lagrange dofs that are zero but for the flux dofs."""
        return self.parents.dofs.numbering.extend(multiply(self._embedding_matrix, fluxes))

    def embed_transposed(self, load: Array) -> ScalarArray:
        """Return ``E^T load`` on the local fluxes, given a linear form on the Lagrange dofs."""
        return self.coarse.numbering.extend(multiply(self._embedding_matrix, load, transpose=True))

    def traces(self, u: Array) -> tuple[Array, FloatArray]:
        """Return the outward ``u . n``, and ``|u|``, at the facets' nodes, each times the area.

        Both have the shape ``(owned parents, facets of a parent, nodes of a facet)``.
        """
        values = self.parents.pull(u)[:, self._facet_dofs]
        areas = np.linalg.norm(self._area_vectors, axis=2)
        magnitudes = np.linalg.norm(values, axis=3) * areas[..., None]
        return np.einsum("pfni,pfi->pfn", values, self._area_vectors), magnitudes

    def _own_facets(self, free: BoolArray) -> _Facets:
        """Return the facets that this rank works on, given which local Lagrange dofs are free."""
        complex = self.coarse.complex
        higher_parent = np.maximum(complex.tails, complex.heads)[complex.cell_facets]
        parents, positions = np.nonzero(higher_parent == complex.cells.owned[:, None])
        area_vectors = self._area_vectors[parents, positions, None]
        normals = area_vectors / np.linalg.norm(area_vectors, axis=2, keepdims=True)
        is_free = self.parents.pull(free)[parents[:, None, None], self._facet_dofs[positions]]
        # In the interior of a facet, all barycentric coordinates but one are positive.
        num_positive = (self.parents.reference.facet_barycentric > 0).sum(axis=2)
        return _Facets(
            parents=parents,
            positions=positions,
            local=complex.cell_facets[parents, positions],
            area_vectors=area_vectors,
            normals=normals,
            free_parts=is_free * np.abs(normals),
            is_interior=num_positive[positions, :, None] == complex.dim,
        )

    def _describe_local_facets(
        self, facets: _Facets, corners: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return each local facet's strength, the sign of its normal's largest part, and centre.

        Args:
            facets: Those that this rank works on.
            corners: The coordinates of the corners of each facet of each owned parent.

        Raises:
            ValueError: If flux can pass the border of a facet, but not its interior.
        """
        complex = self.coarse.complex
        strengths = (facets.free_parts * facets.is_interior).max(axis=(1, 2))
        require(
            complex.comm,
            (facets.free_parts[strengths <= MIN_STRENGTH] <= MIN_STRENGTH).all(),
            "A boundary condition fixes part of a facet. It must cover whole facets: find its "
            "dofs with fem.locate_dofs_topological(V, dim - 1, facets).",
        )
        normals = facets.normals[:, 0]
        largest_part = normals[np.arange(len(normals)), np.abs(normals).argmax(axis=1)]
        directions = np.sign(largest_part) * complex.outward[facets.parents, facets.positions]
        centres = corners[facets.parents, facets.positions].mean(axis=1)

        # One exchange tells the other ranks that have a facet.
        table = np.zeros((complex.facets.size, 2 + complex.dim))
        table[facets.local] = np.c_[strengths, directions, centres]
        table = complex.facets.combine(table)
        return table[:, 0], table[:, 1], table[:, 2:]

    def _assemble(
        self, facets: _Facets
    ) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]:
        """Return the owned rows of ``F``, of its part in the facets' interiors, and of ``E``."""
        coarse = self.coarse
        lagrange_layout = self.parents.dofs.numbering.layout
        flux_layout = coarse.numbering.layout
        # These arrays have a row for each facet, and a column for each Lagrange dof on it.
        shape = (facets.local.size, self._facet_dofs[0].size)
        rows = coarse.numbering.ids[coarse.of_facets[facets.local]]
        columns = self.parents.ids[
            facets.parents[:, None, None], self._facet_dofs[facets.positions]
        ].reshape(shape)
        is_interior = np.broadcast_to(facets.is_interior, facets.free_parts.shape).reshape(shape)

        # The RT dof is a multiple of the flux in the facet's own direction.
        outward = coarse.complex.outward[facets.parents, facets.positions, None, None]
        dof_per_outflow = outward * coarse.reference.facet_basis[0, 0]
        node_weights = self.parents.reference.facet_weights[facets.positions, :, None]
        values = (dof_per_outflow * node_weights * facets.area_vectors).reshape(shape)
        fluxes = Entries.of(rows, columns, values).owned_rows(flux_layout, lagrange_layout.total)

        interior_values = values * is_interior
        inside = (
            Entries.of(rows, columns, interior_values)
            .where(interior_values.ravel() != 0)
            .owned_rows(flux_layout, lagrange_layout.total)
        )

        is_candidate = (facets.free_parts > 0).reshape(shape) & is_interior
        best = np.argmax(np.abs(values) * is_candidate, axis=1)
        has_flux_dof = (self.weak.is_open | self.weak.is_weak)[facets.local]
        flux_dofs = (np.flatnonzero(has_flux_dof), best[has_flux_dof])
        embedding = Entries(columns[flux_dofs], rows[has_flux_dof, 0], 1 / values[flux_dofs])
        return fluxes, inside, embedding.owned_rows(lagrange_layout, flux_layout.total)
