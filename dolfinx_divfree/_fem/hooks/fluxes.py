"""The divergence of an RT or BDM space on a mesh, and the fluxes through the mesh's facets.

No matrix is assembled. In each cell the moments ``(div u, q_m)`` against the orthogonal polynomials
``q_m`` are ``s D R u``. Here ``D`` is the matrix of ``reference/divergence.py``, ``s`` is the
cell's orientation, and ``R`` takes the global dofs to the cell's *reference frame*, in which they
multiply Basix's basis functions. ``R`` copies the interior dofs, and applies to each facet's dofs a
small matrix that depends only on how that facet is rotated and reflected in the cell.

:class:`FluxDofs` applies the divergence and its transpose, :class:`FacetwiseMap` applies ``R`` and
maps like it.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, IntArray, ScalarArray, drop_round_off
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.pressures import Pressures
from dolfinx_divfree._fem.reference.divergence import ReferenceDivergence
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.loader import load


class FluxDofs(Dofs):
    """The dofs of an RT or BDM space, with its divergence. Construction is collective.

    Attributes:
        reference: The element's divergence on the reference cell.
        pressures: The discontinuous polynomials in which the divergences lie.
        of_facets: The local dofs of each local facet, by row.
        interior: The local dofs inside each owned cell, by row.
        facet_permutations: The permutation code of each facet of each owned cell, as
            :meth:`CellComplex.facet_permutations` gives it.
    """

    def __init__(
        self, V: fem.FunctionSpace, caller: str, complex: CellComplex | None = None
    ) -> None:
        """Read an RT or BDM space, or refuse any other. The arguments are as for :class:`Dofs`."""
        super().__init__(V, ("RT", "BDM"), caller, complex)
        self.reference = ReferenceDivergence(self.element)
        self.pressures = Pressures(self.complex, self.degree)
        self.of_facets = self.of_entities(self.complex.dim - 1)
        self.interior = self.of_cells[: self.complex.num_cells, self.reference.interior_dofs]
        self.facet_permutations = self.complex.facet_permutations(slice(self.complex.num_cells))
        self._to_reference_frame = FacetwiseMap(self, self.frames)

    @cached_property
    def frames(self) -> FloatArray:
        """For each permutation code, the matrix from a facet's global to its reference dofs."""
        vertices_per_facet = self.complex.reference.facet_vertices.shape[1]
        # A cell's lowest permutation bits are the code of its first facet, which stands for all.
        codes = np.arange(2 * vertices_per_facet, dtype=np.uint32)
        identities = np.tile(np.eye(self.element.dim), (codes.size, 1, 1))
        cell_matrices = self.transform("Tt_apply", identities, codes)
        first_facet = self.reference.facet_dofs[0]
        return drop_round_off(cell_matrices[:, first_facet[:, None], first_facet])

    def interior_corrections(self) -> Iterator[tuple[IntArray, IntArray, FloatArray]]:
        """Yield the interior dofs that give each facet basis function a constant divergence.

        Those depend only on the facet's position in the cell and on its permutation code, so the
        facets of all owned cells are grouped by the two.

        Yields:
            The owned cells of a group, the local facet of each, and the matrix whose columns are
            the interior dofs for each facet basis function.
        """
        for position, codes in enumerate(self.facet_permutations.T):
            for code in np.flatnonzero(np.bincount(codes)):
                cells = np.flatnonzero(codes == code)
                facets = self.complex.cell_facets[cells, position]
                correction = self.reference.correction(position) @ self.frames[code]
                yield cells, facets, drop_round_off(correction @ self.reference.facet_basis)

    def fluxes(self, u: Array) -> Array:
        """Return the flux of local dofs ``u`` through each local facet, along its orientation."""
        flux_of_each_dof = self.reference.to_facet_basis[0]
        return np.asarray(np.einsum("fi,i->f", u.take(self.of_facets), flux_of_each_dof))

    def fluxes_transposed(self, factors: Array) -> ScalarArray:
        """Return the linear form that has a factor on each owned facet's flux. Collective."""
        load = self.zeros()
        on_facets = self.complex.facets.extend(factors)
        load[self.of_facets] = on_facets[:, None] * self.reference.to_facet_basis[0]
        return load

    def outflow(self, u: Array) -> tuple[Array, FloatArray]:
        """Return the net flux of local dofs ``u`` out of each owned cell, and its scale.

        The scale is the sum of the absolute fluxes through the cell's facets.
        """
        fluxes = self.fluxes(u).take(self.complex.cell_facets[: self.complex.num_cells])
        net = np.einsum("cf,cf->c", fluxes, self.complex.outward)
        scale = np.abs(fluxes) @ np.ones(fluxes.shape[1])
        return net, scale

    def to_reference(self, u: Array) -> ScalarArray:
        """Return ``R u`` for local dofs ``u``, with shape ``(owned cells, dofs of a cell)``."""
        return self._to_reference_frame.pull(u)

    def assemble(self, local: Array) -> ScalarArray:
        """Return ``R^T local`` on the local dofs, summed over the ranks. Collective.

        Args:
            local: The vector of a linear form on each owned cell, in the reference frame.
        """
        return self.numbering.combine(self._to_reference_frame.push(local, self.zeros()))

    def divergence(self, u: Array) -> Array:
        """Return the moments of ``div u`` for local dofs: shape ``(owned cells, moments)``."""
        return (self.to_reference(u) @ self.reference.matrix.T) * self.complex.orientation[:, None]

    def gradient(self, pressure: Array) -> Array:
        """Return ``(p, div v)`` for each local dof: the transpose of the divergence. Collective.

        Args:
            pressure: The coefficients of the ``q_m`` in each owned cell, by row.
        """
        return self.assemble((pressure * self.complex.orientation[:, None]) @ self.reference.matrix)


def divergence_entries(dofs: FluxDofs, moments: Layout) -> Entries:
    """Return the owned rows of the matrix from a flux's global dofs to its divergence's moments.

    The layout of the ``moments`` has those of each owned cell, one cell after the other.
    """
    complex = dofs.complex
    owned = slice(complex.num_cells)
    # The blocks are transposed, since a transformation acts on the axis after the cells.
    blocks = complex.orientation[:, None, None] * dofs.reference.matrix.T
    blocks = dofs.transform("T_apply", blocks, complex.permutations[owned])
    rows = moments.owned.reshape(dofs.pressures.shape)[:, None]
    columns = dofs.numbering.ids[dofs.of_cells[owned, :, None]]
    return Entries.of(rows, columns, blocks)


class FacetwiseMap:
    """A linear map from an array on the mesh to values on the dofs of each owned cell.

    For each facet of each cell, it reads that facet's values from the array, and multiplies them by
    a small matrix that is chosen by the facet's permutation code. The loops are in ``frames.c``.
    """

    def __init__(
        self,
        dofs: FluxDofs,
        table: FloatArray,
        blocks: IntArray | None = None,
        signs: IntArray | None = None,
        weights: FloatArray | None = None,
    ) -> None:
        """Describe the map. Collective.

        Args:
            dofs: The space.
            table: The square matrix for each permutation code.
            blocks: For each facet of each owned cell, which row of the array holds its values, or
                -1 if they are zero. The cells' interior values are then zero. By default the array
                holds the local dofs, and those inside the cells are copied.
            signs: A sign for each facet of each owned cell, by which its values are multiplied.
            weights: Likewise a real factor.
        """
        num_cells = dofs.complex.num_cells
        dofs_per_cell = dofs.element.dim
        facets_per_cell, dofs_per_facet = dofs.reference.facet_dofs.shape
        self._shape = num_cells, dofs_per_cell
        self._library = load(
            dofs.complex.comm,
            "frames",
            CELL_DOFS=dofs_per_cell,
            FACETS=facets_per_cell,
            FACET_DOFS=dofs_per_facet,
        )
        is_blocked = blocks is not None
        indices = blocks if is_blocked else dofs.of_cells
        table = np.ascontiguousarray(table)
        self._arguments = (
            num_cells,
            indices,
            is_blocked,
            dofs.facet_permutations,
            table,
            signs,
            weights,
        )

    def pull(self, values: Array) -> ScalarArray:
        """Return the map's image of an array, with shape ``(owned cells, dofs of a cell)``."""
        local = np.empty(self._shape, dtype=SCALAR)
        self._library.pull(*self._arguments, np.ascontiguousarray(values, SCALAR), local)
        return local

    def push(self, local: Array, values: Array) -> ScalarArray:
        """Apply the transpose to the cells' values ``local``; add to ``values`` and return that."""
        self._library.push(*self._arguments, values, np.ascontiguousarray(local, SCALAR))
        return values
