"""The hybrid form of a problem: cells that each conserve mass, tied by facet pressures.

Each cell is solved in its own divergence-free basis, given the pressure on its facets. What is left
is a definite, Laplace-like system that asks the cells to agree on the flux between them.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, ScalarArray, accumulate, chunks
from dolfinx_divfree._graphs.exchange import anywhere
from dolfinx_divfree._hooks.cell_matrices import CellMatrices, why_not_cellwise
from dolfinx_divfree._hooks.elements import IS_COMPLEX, SCALAR
from dolfinx_divfree._hooks.fluxes import FluxDofs
from dolfinx_divfree._hooks.forms import require_finite
from dolfinx_divfree._hooks.matrices import largest
from dolfinx_divfree._hybrid.batched import definite_inverse, matvec
from dolfinx_divfree._hybrid.multipliers import Multipliers
from dolfinx_divfree._interface import NotApplicableError


class HybridSystem:
    """A cell-wise definite form, condensed onto the facet pressures. Every method is collective.

    A *broken* field holds each owned cell's dofs in the reference frame. All is divided by
    ``scale``, so that no absolute tolerance inside PETSc can matter.

    Attributes:
        dofs: The space.
        fixed: Which local facets have a given flux.
        multipliers: The unknowns. Within a block, they pair with the facet modes.
        scale: The size of the form.
        resistance: The form's diagonal entry for a unit flux through each local facet.
        shares: Each owned cell's part of the resistance of each of its facets.
        matrix: The condensed matrix.
        lowest: Its part for pressures that are constant on each facet.
    """

    def __init__(
        self, a: fem.Form, dofs: FluxDofs, fixed: BoolArray, closed_roots: BoolArray
    ) -> None:
        if reason := why_not_cellwise(a, dofs):
            raise NotApplicableError(reason)
        self.dofs, self.fixed = dofs, fixed
        complex, reference = dofs.complex, dofs.reference
        self._facets = complex.cell_facets[: complex.num_cells]
        with PETSc.Log.Event("DivFreeAssemble"):
            self._cell_matrices = CellMatrices(a, dofs)[slice(0, complex.num_cells)]
        with PETSc.Log.Event("DivFreeReduce"):
            diagonal = np.einsum("cii->ci", self._cell_matrices)
            require_finite(dofs, self._cell_matrices.sum(axis=(1, 2)), "the bilinear form a")
            self.scale = largest(complex.comm, diagonal) or 1.0
            self._cell_matrices /= self.scale
            self.multipliers = Multipliers(dofs, fixed)
            self._kernel = np.linalg.svd(reference.matrix)[2][len(reference.matrix) :].T
            self._particular = np.linalg.pinv(reference.matrix)
            # From a cell's reference dofs on each facet to the modes that flow out through it.
            turned = reference.to_modes @ np.linalg.inv(dofs.frames)
            self.outflow: FloatArray = turned[complex.facet_frames(slice(complex.num_cells))]
            self.outflow *= complex.outward[:, :, None, None]
            self._condense(closed_roots)

            sides = diagonal[:, reference.facet_dofs].real @ reference.modes[:, 0] ** 2
            self.resistance = self._sum_over_facets(sides)
            self.shares = sides / self.resistance[self._facets]

    def right_side(self, boundary: Array, source: Array, load: Array) -> ScalarArray:
        """Take new data, and return the owned right-hand side.

        Args:
            boundary: The values of the fixed dofs, on the local dofs.
            source: The divergence's moments in each owned cell.
            load: The linear form on the local dofs.
        """
        dofs, reference, complex = self.dofs, self.dofs.reference, self.dofs.complex
        outward = complex.outward[:, :, None]
        # Any split of a facet's load will do. The more resistive side takes it with less error.
        on_facets = (load[dofs.of_facets] @ reference.modes)[self._facets] * self.shares[:, :, None]
        forces = self._facet_forces(outward * on_facets)
        forces[:, reference.interior_dofs] = load[dofs.interior]
        forces /= self.scale
        self._base: Array = (source * complex.orientation[:, None]) @ self._particular.T
        if source.any():
            forces -= matvec(self._cell_matrices, self._base)
        self._base = self._base + self._respond(forces)

        given = (boundary[dofs.of_facets] @ reference.to_modes.T)[self._facets] * outward
        mismatch = self._outflows(self._base) - given * self.fixed[self._facets, None]
        total = np.zeros((self.multipliers.layout.size, mismatch.shape[2]), dtype=SCALAR)
        return self.multipliers.halo.push(mismatch.reshape(-1, total.shape[1]), total).ravel()

    def broken_field(self, pressures: Array) -> ScalarArray:
        """Return the cells' solutions for these owned facet pressures."""
        width = self.outflow.shape[2]
        on_cells = self.multipliers.halo.pull(pressures.reshape(-1, width))
        return self._base - self._respond(
            self._facet_forces(on_cells.reshape(*self._facets.shape, width))
        )

    def average(self, broken: Array, boundary: Array) -> ScalarArray:
        """Return local dofs near a broken field. The less resistive side of a facet gives way."""
        dofs = self.dofs
        weights = self.shares * dofs.complex.outward
        modes = self._sum_over_facets(self._outflows(broken) * weights[:, :, None])
        u, fixed = dofs.zeros(), dofs.of_facets[self.fixed]
        u[dofs.of_facets] = modes @ dofs.reference.modes.T
        u[fixed] = boundary[fixed]
        u[dofs.interior] = broken[:, dofs.reference.interior_dofs]
        return dofs.numbering.update(u)

    def norm(self, broken: Array) -> float:
        """Return the energy norm of a broken field."""
        energy = np.vdot(broken, matvec(self._cell_matrices, broken)).real
        return float(np.sqrt(abs(self.dofs.complex.comm.allreduce(energy))))

    def residual(self, broken: Array, load: Array) -> ScalarArray:
        """Return ``a(broken, v) - L(v)`` on the local dofs. On free ones it is ``(p, div v)``."""
        return self.scale * self.dofs.assemble(matvec(self._cell_matrices, broken)) - load

    def _condense(self, closed_roots: BoolArray) -> None:
        blocks, reference, kernel = self.multipliers, self.dofs.reference, self._kernel
        width = self.outflow.shape[2]
        self.matrix = blocks.new_matrix(width)
        self.lowest = blocks.new_matrix(1) if width > 1 else self.matrix
        steps = {1: self.matrix, width: self.lowest}
        self._inverses = np.empty((len(self._facets), *2 * kernel.shape[1:]), dtype=SCALAR)
        indices, definite = blocks.of_cells.astype(PETSc.IntType), True
        for cells in chunks(len(indices), len(kernel) ** 2):
            matrices = self._cell_matrices[cells]
            half = (matrices.reshape(-1, len(kernel)) @ kernel).reshape(
                len(matrices), len(kernel), -1
            )
            inverse = definite_inverse(kernel.T @ half)
            if inverse is None:
                definite = False
                break
            self._inverses[cells] = inverse
            coupling = (self.outflow[cells] @ kernel[reference.facet_dofs]).reshape(
                len(inverse), -1, kernel.shape[1]
            )
            condensed = coupling @ inverse @ coupling.transpose(0, 2, 1)
            # In a closed piece the pressure is free by a constant; one spring takes that away.
            condensed[closed_roots[cells], 0, 0] *= 2
            for step, matrix in steps.items():
                values = condensed[:, ::step, ::step].reshape(len(inverse), -1)
                matrix.setValuesBlockedRCV(indices[cells], indices[cells], values, addv=True)
        for matrix in steps.values():
            matrix.assemble()
            matrix.setOption(
                PETSc.Mat.Option.HERMITIAN if IS_COMPLEX else PETSc.Mat.Option.SPD, True
            )
        if anywhere(blocks.layout.comm, not definite):
            raise NotApplicableError("the form is not symmetric and definite on every cell")

    def _respond(self, forces: Array) -> ScalarArray:
        """Return the cells' divergence-free responses to forces on their reference dofs."""
        return matvec(self._inverses, forces @ self._kernel) @ self._kernel.T

    def _outflows(self, broken: Array) -> ScalarArray:
        return np.einsum("cfij,cfj->cfi", self.outflow, broken[:, self.dofs.reference.facet_dofs])

    def _facet_forces(self, pressures: Array) -> ScalarArray:
        forces = np.zeros((len(pressures), len(self._kernel)), dtype=SCALAR)
        forces[:, self.dofs.reference.facet_dofs] = np.einsum(
            "cfij,cfi->cfj", self.outflow, pressures
        )
        return forces

    def _sum_over_facets(self, sides: Array) -> Array:
        facets = self.dofs.complex.facets
        total = np.zeros((facets.ids.size, *sides.shape[2:]), dtype=sides.dtype)
        accumulate(total, self._facets.ravel(), sides.reshape(-1, *sides.shape[2:]))
        return facets.combine(total)
