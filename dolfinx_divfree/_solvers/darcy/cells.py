"""The local problems of the hybridised mixed method: the flow in each cell by itself.

Let ``A`` be the form's matrix on the RT or BDM dofs of one cell, and let the columns of ``Z`` be a
basis of the cell's divergence-free fields. For forces ``g``, and a field ``u_0`` that has the
wanted divergence, the cell's flow is

    u = u_0 + N (g - A u_0),    with    N = Z (Z^T A Z)^-1 Z^T.

The pressure inside the cell drops out, since it does no work on those fields. Pressures on the
cell's facets are among the forces. If ``C`` takes the dofs to the outflows through the facets, then
``C N C^T`` is the cell's part of the matrix for the facet pressures.

On the reference cell ``Z`` is the same for all cells. The loops over the cells are in ``cells.c``.
"""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import (
    SCALAR,
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    ScalarArray,
    chunks,
)
from dolfinx_divfree._errors import NotApplicableError, require_finite
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.hooks.tensors import CellSource
from dolfinx_divfree._linalg.matrices import normalising_phase
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.memory import require_memory
from dolfinx_divfree._parallel.messages import allreduce, anywhere

# These three are as in cells.c: two statuses, and the number of cells that it treats at once.
_NOT_DEFINITE = 1
_NOT_FINITE = 2
_LANES = 8


class CellProblems:
    """The matrices ``A`` and ``(Z^T A Z)^-1`` of each owned cell.

    The methods work on *broken* fields and forces. Those have the shape ``(owned cells, dofs)``,
    and hold each cell's own copy of its dofs, as on the reference cell. So two cells may disagree
    on the flux between them.

    Construction, :meth:`update`, :meth:`diagonal` and :meth:`norms` are collective.

    Attributes:
        resistances: The energy of the lowest-order field with a unit flux through one facet, with
            the shape ``(owned cells, facets of a cell)``.
        conductances: The lowest-order flux through a facet that a unit pressure on that facet
            alone drives, with the same shape.
        is_pinned: Marks the owned cells that get a pinning term. There is one in each piece whose
            pressure is otherwise free by a constant.
        capacities: What each owned cell stores for a unit pressure on all its facets. It is zero
            unless a subclass adds storage.
        sign: The factor of modulus 1 that makes the form positive. ``A`` includes it.
    """

    capacities: FloatArray | float = 0.0
    sign = 1.0

    def __init__(self, dofs: FluxDofs, active: BoolArray, closed_roots: BoolArray) -> None:
        """Allocate the matrices, which :meth:`update` fills.

        Args:
            dofs: The RT or BDM space.
            active: Which owned cells may carry flux.
            closed_roots: Marks one owned cell in each piece that no flux can leave.
        """
        self._dofs = dofs
        self._active = active
        self.is_pinned = closed_roots
        comm = dofs.complex.comm
        reference = dofs.reference
        num_cells = active.size
        num_facets, facet_width = reference.facet_dofs.shape
        num_dofs = dofs.element.dim
        num_fields = reference.solenoidal.shape[1]

        # The kernel's workspace is counted as 32 further cells.
        entries = (num_cells + 32) * (num_dofs**2 + num_fields**2) / 2
        needed = entries * np.dtype(SCALAR).itemsize
        advice = "Lower the degree, or use fewer cells."
        require_memory(comm, needed, "Keeping each cell's matrix", advice)
        self._library = load(comm, "cells", N=num_dofs, K=num_fields, F=num_facets, W=facet_width)

        basis = sparse.csc_array(np.hstack([reference.solenoidal, reference.lowest]))
        self._basis = (basis.indptr.astype(np.int32), basis.indices.astype(np.int32), basis.data)
        # Both matrices are Hermitian, and are packed by the rows of their lower triangles.
        self._matrices = np.empty((num_cells, num_dofs * (num_dofs + 1) // 2), dtype=SCALAR)
        self._inverses = np.empty((num_cells, num_fields * (num_fields + 1) // 2), dtype=SCALAR)
        workspace_size = _LANES * num_dofs * (num_dofs + num_fields + num_facets)
        self._workspace = np.empty(workspace_size, dtype=SCALAR)
        self.resistances, self.conductances = np.empty((2, num_cells, num_facets))

        # For each orientation of a facet, the map from its basis functions on the reference cell to
        # its global ones.
        to_global = reference.to_facet_basis @ np.linalg.inv(dofs.frames) @ reference.facet_basis
        self._to_global_basis = reflection_signs(dofs) * to_global

    def update(self, matrices: CellSource) -> None:
        """Take the form's current cell matrices. An inactive cell gets the identity.

        Raises:
            NotApplicableError: If a cell's matrix is not Hermitian and definite.
        """
        complex = self._dofs.complex
        self.sign = self._find_sign(matrices)
        statuses = self._invert(matrices)
        stand_in = np.array(np.nan if _NOT_FINITE in statuses else 0)
        require_finite(complex.comm, stand_in, "the bilinear form a")
        if anywhere(complex.comm, _NOT_DEFINITE in statuses):
            raise NotApplicableError(
                "the form is not symmetric and definite on every cell (for a flow, P= may give "
                "one that is)"
            )
        # With a unit coefficient, the resistances of a cell of size h scale as h^(2 - dim). So
        # these weights take the coefficient out of the energy.
        unit_resistances = np.abs(complex.jacobian_determinants()) ** (2 / complex.dim - 1)
        total_resistances = self.resistances @ np.ones(self.resistances.shape[1])
        self._flux_norm_weights = unit_resistances / total_resistances

    def diagonal(self) -> FloatArray:
        """Return about the diagonal of the assembled matrix, on the owned dofs. Collective."""
        row_ends = np.cumsum(1 + np.arange(self._dofs.element.dim))
        return self._dofs.owned_sums(self._matrices[:, row_ends - 1].real * self._active[:, None])

    def multiply(self, broken: Array) -> ScalarArray:
        """Overwrite a broken field ``u`` with the forces ``A u``, and return that array."""
        self._library.multiply(len(broken), self._matrices, broken)
        return broken

    def apply_inverse(self, forces: Array, base: Array | None, sign: int = 1) -> ScalarArray:
        """Overwrite broken forces ``g`` with the field ``base + sign N g``, and return that array.

        ``N g`` is the divergence-free flow that the forces drive. A ``base`` of ``None`` is zero.
        """
        self._library.solve(len(forces), *self._basis, self._inverses, sign, base, forces)
        return forces

    def norms(self, u: Array, w: Array) -> FloatArray:
        """Return the norms of the broken fields ``u`` and ``u - w``, as two columns. Collective.

        The first row has their energy norms. The second has the same with each cell's coefficient
        divided out, which is about the L2 norm.
        """
        squares = np.zeros(4)
        self._library.energies(len(u), self._matrices, self._flux_norm_weights, u, w, squares)
        return np.sqrt(np.abs(allreduce(self._dofs.complex.comm, squares))).reshape(2, 2)

    def couplings(self, cells: slice | IntArray, scale: float) -> ScalarArray:
        """Return ``scale C N C^T`` for some owned cells: the inflows that facet pressures drive.

        The shape is ``(cells, facets, facets, W, W)``, for ``W`` basis functions on each facet.
        Those are the facet's global ones, on which both of its cells agree.
        """
        inverses = self._inverses[cells]
        turns = self._dofs.facet_permutations[cells]
        num_facets, width = self._dofs.reference.facet_dofs.shape
        blocks = np.empty((len(turns), num_facets, num_facets, width, width), dtype=SCALAR)
        self._library.couplings(len(turns), inverses, turns, self._to_global_basis, scale, blocks)
        return blocks

    def _find_sign(self, matrices: CellSource) -> float:
        """Return the form's sign, from the first active cell of each rank. Collective."""
        if self._active.any():
            first = int(self._active.argmax())
            sample = matrices[slice(first, first + 1)]
        else:
            sample = matrices[slice(0, 0)]
        return normalising_phase(self._dofs.comm, np.einsum("cii->c", sample))

    def _invert(self, matrices: CellSource) -> set[int]:
        """Fill the arrays of all owned cells, and return the statuses that the kernel gave."""
        num_dofs = self._dofs.element.dim
        assembly_event = PETSc.Log.Event("DivFreeAssemble")
        reduction_event = PETSc.Log.Event("DivFreeReduce")
        statuses = set()
        for cells in chunks(self._active.size, 4 * num_dofs**2):
            with assembly_event:
                dense = matrices[cells] if self.sign == 1 else self.sign * matrices[cells]
                dense[~self._active[cells]] = np.eye(num_dofs)
            with reduction_event:
                status = self._library.invert_cells(
                    len(dense),
                    *self._basis,
                    dense,
                    self._matrices[cells],
                    self._inverses[cells],
                    self.resistances[cells],
                    self.conductances[cells],
                    self._workspace,
                )
            statuses.add(status)
        return statuses


def reflection_signs(dofs: FluxDofs) -> IntArray:
    """Return -1 for each orientation of a facet that reflects it, and 1 for the others.

    The shape is ``(orientations, 1, 1)``. A reflection changes the sign of the facet's basis
    functions, and also its outward direction. This factor takes that change back out of an outflow.
    """
    is_reflected = np.arange(len(dofs.frames)) & 1
    return 1 - 2 * is_reflected[:, None, None]
