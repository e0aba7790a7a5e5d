"""An H(div) space seen through its facets' fluxes and its cells' divergences."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, IntArray, chunks, drop_round_off
from dolfinx_divfree._hooks import geometry
from dolfinx_divfree._hooks.elements import Dofs
from dolfinx_divfree._reference.divergence import ReferenceDivergence


class FluxDofs(Dofs):
    """The dofs of an RT or BDM space. *Moments* are those of :class:`ReferenceDivergence`.

    Attributes:
        reference: The element on the reference cell.
        of_facets: Local dofs of each local facet.
        interior: Local dofs inside each owned cell.
    """

    def __init__(self, V: fem.FunctionSpace, caller: str) -> None:
        super().__init__(V, ("RT", "BDM"), caller)
        self.reference = ReferenceDivergence(self.element)
        self.of_facets = self.of_entities(self.complex.dim - 1)
        self.interior = self.of_cells[: self.complex.num_cells, self.reference.interior_dofs]

    @cached_property
    def frames(self) -> FloatArray:
        """For each way a facet can be turned, the matrix from its global to its reference dofs."""
        turns = np.arange(2 * self.complex.reference.facet_vertices.shape[1], dtype=np.uint32)
        identity = np.tile(np.eye(self.element.dim), (turns.size, 1, 1))
        dofs = self.reference.facet_dofs[0]
        return drop_round_off(self.transform("Tt_apply", identity, turns)[:, dofs[:, None], dofs])

    def facet_groups(self) -> Iterator[tuple[IntArray, IntArray, FloatArray]]:
        """Yield owned cells, one facet of each, and the interior dofs that follow each facet mode.

        Those leave the mode with a constant divergence. They are the same within a group.
        """
        turns = self.complex.facet_frames(slice(self.complex.num_cells))
        for position, column in enumerate(turns.T):
            for turn in np.flatnonzero(np.bincount(column)):
                cells = np.flatnonzero(column == turn)
                follow = self.reference.correction(position) @ self.frames[turn]
                facets = self.complex.cell_facets[cells, position]
                yield cells, facets, drop_round_off(follow @ self.reference.modes)

    def fluxes(self, u: Array) -> Array:
        """Return the flux of local dofs ``u`` through each local facet."""
        return u[self.of_facets] @ self.reference.to_modes[0]

    def divergence(self, u: Array) -> Array:
        """Return the moments of ``div u`` in each owned cell."""
        owned = slice(self.complex.num_cells)
        local = self.transform(
            "Tt_apply", u[self.of_cells[owned]], self.complex.permutations[owned]
        )
        return (local @ self.reference.matrix.T) * self.complex.orientation[:, None]

    def gradient(self, pressure: Array) -> Array:
        """Return ``(p, div v)`` for each local dof: the transpose of the divergence. Collective."""
        owned = slice(self.complex.num_cells)
        local = (pressure * self.complex.orientation[:, None]) @ self.reference.matrix
        return self.assemble(self.transform("T_apply", local, self.complex.permutations[owned]))

    def assemble(self, local: Array) -> Array:
        """Sum one value for each dof of each owned cell into the local dofs. Collective."""
        total = np.zeros(self.numbering.ids.size, dtype=local.dtype)
        np.add.at(total, self.of_cells[: self.complex.num_cells].ravel(), local.ravel())
        return self.numbering.combine(total)

    def volume_moments(self) -> FloatArray:
        """Return the moments of the function 1 in each owned cell; the first is its volume."""
        mesh = self.complex.mesh
        exact = self.degree + self.complex.dim * mesh.geometry.cmaps[0].degree
        points, weights = self.reference.quadrature(exact)
        table = weights[:, None] * self.reference.polynomials(points)
        if geometry.is_affine(mesh):
            return np.outer(np.abs(self.complex.jacobian_determinants()), table.sum(axis=0))
        moments = np.empty((self.complex.num_cells, table.shape[1]))
        for cells in chunks(len(moments), 9 * weights.size):
            jacobian = geometry.jacobians(mesh, cells, points)
            moments[cells] = np.abs(geometry.determinants(jacobian)) @ table
        return moments

    @cached_property
    def pressure_space(self) -> fem.FunctionSpace:
        """The DG space that holds the divergences. Collective."""
        return fem.functionspace(self.complex.mesh, ("DG", self.degree - 1))

    @cached_property
    def pressure_basis(self) -> FloatArray:
        """The DG dofs of each orthogonal polynomial, by column. Collective."""
        element = self.pressure_space.ufl_element().basix_element
        return element.interpolation_matrix @ self.reference.polynomials(element.points)

    def pressure_function(self, coefficients: Array) -> fem.Function:
        """Return the DG Function with these coefficients of the polynomials. Collective."""
        p = fem.Function(self.pressure_space, name="pressure", dtype=coefficients.dtype)
        dofs = self.pressure_space.dofmap.list[: self.complex.num_cells]
        p.x.array[dofs] = coefficients @ self.pressure_basis.T
        p.x.scatter_forward()
        return p
