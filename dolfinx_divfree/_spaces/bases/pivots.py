"""The fluxes of a Lagrange field through the facets of the parents, and the dofs that set them."""

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, ScalarArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.reference.cell import facet_normals
from dolfinx_divfree._linalg.matrices import matrix_from_rows, multiply
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._meshes.parents import Parents
from dolfinx_divfree._spaces.bases.weak_facets import SEALED, WeakFacets


class Pivots:
    """Each facet's *pivot* is the free dof inside it that carries most flux. All is collective.

    Fluxes are the dofs of a lowest-order RT space on the parents.

    Attributes:
        parents: The parents.
        coarse: That space.
        weak: Its facets whose pivots are too weak to carry the flux of others.
        fixed: Which of its local facets have no pivot or a weak one. No tree passes those.
        fluxes: The owned rows of the matrix from the Lagrange dofs to the fluxes.
        inside: Its part on the dofs inside the facets.
        openness: For each local facet, the square of its strength.
        embedding: Those of its right inverse that sets the pivots alone.
    """

    def __init__(self, parents: Parents, coarse: FluxDofs, free: BoolArray) -> None:
        """Choose among the local Lagrange dofs marked ``free``."""
        self.parents, self.coarse = parents, coarse
        complex, reference, dim = coarse.complex, parents.reference, coarse.complex.dim
        corners = parents.corners[:, complex.reference.facet_vertices]
        areas = facet_normals(corners) / (dim - 1)
        outward = np.einsum("pfi,pfi->pf", areas, corners[:, :, 0] - parents.corners)
        self._areas: FloatArray = areas * np.sign(outward)[..., None]
        self._places = dim * reference.facet_nodes[..., None] + np.arange(dim)

        # One of a facet's parents speaks for it.
        facets, cells = complex.cell_facets, complex.cells.owned[:, None]
        cell, side = np.nonzero(np.maximum(complex.tails, complex.heads)[facets] == cells)
        areas, places = self._areas[cell, side, None], (cell[:, None, None], self._places[side])
        normals = areas / np.linalg.norm(areas, axis=2, keepdims=True)
        strengths = parents.pull(free)[places] * np.abs(normals)
        inside = (reference.facet_shapes > 0).sum(axis=2)[side, :, None] == dim
        strongest = (strengths * inside).max(axis=(1, 2))
        require(
            complex.comm,
            (strengths[strongest <= SEALED] <= SEALED).all(),
            "A boundary condition fixes part of a facet. It must cover whole facets: find its "
            "dofs with fem.locate_dofs_topological(V, dim - 1, facets).",
        )
        known = np.zeros((complex.facets.size, 2 + dim))
        across = normals[np.arange(cell.size), 0, np.abs(normals[:, 0]).argmax(axis=1)]
        sides = np.sign(across) * complex.outward[cell, side]
        known[facets[cell, side]] = np.c_[strongest, sides, corners[cell, side].mean(axis=1)]
        known = complex.facets.combine(known)
        self.weak = WeakFacets(complex, known[:, 0], known[:, 1], known[:, 2:])
        self.openness = known[:, 0] ** 2
        self.fixed = ~self.weak.is_open
        has_pivot = (self.weak.is_open | self.weak.is_weak)[facets[cell, side]]

        signs = complex.outward[cell, side, None, None] * coarse.reference.modes[0, 0]
        shape = cell.size, self._places[0].size
        weights = (signs * reference.facet_weights[side, :, None] * areas).reshape(shape)
        rows = coarse.numbering.ids[coarse.of_facets[facets[cell, side]]]
        ids = parents.ids[places].reshape(shape)
        fine, layout = parents.dofs.numbering.layout, coarse.numbering.layout
        self.fluxes = Entries.of(rows, ids, weights).owned_rows(layout, fine.total)
        within = weights * np.broadcast_to(inside, strengths.shape).reshape(shape)
        self.inside = (
            Entries.of(rows, ids, within).where(within.ravel() != 0).owned_rows(layout, fine.total)
        )
        best = np.argmax(np.abs(weights) * ((strengths > 0) & inside).reshape(shape), axis=1)
        pivot = np.flatnonzero(has_pivot), best[has_pivot]
        self.embedding = Entries(ids[pivot], rows[has_pivot, 0], 1 / weights[pivot]).owned_rows(
            fine, layout.total
        )
        self._fluxes = matrix_from_rows(layout, fine, self.fluxes)
        self._embedding = matrix_from_rows(fine, layout, self.embedding)

    def of(self, u: Array) -> ScalarArray:
        """Return the local fluxes of Lagrange dofs."""
        return self.coarse.numbering.extend(multiply(self._fluxes, u))

    def embed(self, fluxes: Array) -> ScalarArray:
        """Return local Lagrange dofs that have these fluxes through the free facets."""
        return self.parents.dofs.numbering.extend(multiply(self._embedding, fluxes))

    def restrict(self, load: Array) -> ScalarArray:
        """Return a linear form on the fluxes that the pivots carry, given on the Lagrange dofs."""
        return self.coarse.numbering.extend(multiply(self._embedding, load, transpose=True))

    def extend(self, load: Array) -> ScalarArray:
        """Return a linear form on the Lagrange dofs, given on their fluxes."""
        return self.parents.dofs.numbering.extend(multiply(self._fluxes, load, transpose=True))

    def traces(self, u: Array) -> tuple[Array, FloatArray]:
        """Return area times ``u.n`` at each node of each parent's facets, and times ``|u|``."""
        values = self.parents.pull(u)[:, self._places]
        sizes = np.linalg.norm(values, axis=3) * np.linalg.norm(self._areas, axis=2)[..., None]
        return np.einsum("pfni,pfi->pfn", values, self._areas), sizes
