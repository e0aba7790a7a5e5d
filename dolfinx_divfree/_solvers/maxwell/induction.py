"""The induction of least energy for a given field, among those without divergence.

All fields are broken, as in ``_spaces.bases.curl_inverse``.
"""

from typing import Protocol

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError, require_finite
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs, Frame
from dolfinx_divfree._fem.hooks.tensors import CellSource
from dolfinx_divfree._linalg.matrices import sign_of
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._solvers.darcy.iteration import HybridIteration
from dolfinx_divfree._spaces.bases.curl_inverse import CurlInverse
from dolfinx_divfree._spaces.constraints.interface import Targets


class Induction(Protocol):
    """A solver for the curl. Every method is collective."""

    def expected_seconds(self) -> float:
        """Return the cost of a first solve."""

    def take(self, cells: CellSource, keep: bool) -> None:
        """Take each cell's matrix on the curls, and perhaps keep the approximate inverse."""

    def approximate(self, field: Array, fall: float) -> ScalarArray:
        """Return about the induction that a field drives, with no test of the error."""

    def solve(self, given: Array, field: Array, rtol: float) -> ScalarArray:
        """Return the induction that a field drives, with the fixed fluxes of a given one."""

    def field(self, induction: Array) -> ScalarArray:
        """Return the linear form of an induction's energy."""


class SpaceInduction:
    """In 3D, this is a Darcy problem."""

    def __init__(self, dofs: FluxDofs, fixed: BoolArray, darcy: HybridIteration) -> None:
        self._dofs, self._darcy, self._fixed = dofs, darcy, dofs.of_facets[fixed]
        self._sides = 2 - dofs.complex.on_boundary[fixed, None]
        self._sum = Frame(dofs, np.linalg.inv(dofs.frames).transpose(0, 2, 1))
        self.expected_seconds, self.take = darcy.expected_seconds, darcy.take

    def solve(self, given: Array, field: Array, rtol: float) -> ScalarArray:
        """Return the induction that a field drives, with the fixed fluxes of a given one."""
        dofs, boundary = self._dofs, self._dofs.zeros()
        sums = dofs.numbering.combine(self._sum.push(given, dofs.zeros()))
        boundary[self._fixed] = sums[self._fixed] / self._sides
        targets = Targets(boundary, np.zeros(dofs.pressures.shape, dtype=boundary.dtype))
        return dofs.to_reference(self._darcy.solve(targets, dofs.assemble(field), rtol).u)

    def field(self, induction: Array) -> ScalarArray:
        """Return the linear form of an induction's energy."""
        cells = self._darcy.system.cells
        return cells.stiffen(induction / cells.sign)

    def approximate(self, field: Array, fall: float) -> ScalarArray:
        """Return the induction that a few steps give for a field."""
        return self._dofs.to_reference(self._darcy.approximate(self._dofs.assemble(field), fall))


class PlaneInduction:
    """In 2D, the curl is a discontinuous scalar, and each cell is on its own.

    Attributes:
        dim: The number of its moments, on all ranks.
    """

    def __init__(self, inverse: CurlInverse) -> None:
        self._complex = inverse.dofs.complex
        self.dim = self._complex.cells.total * len(inverse.reference.matrix)

    def expected_seconds(self) -> float:
        """Return the cost of a first solve."""
        return 3e-6 * self.dim

    def take(self, cells: CellSource, keep: bool) -> None:
        """Invert each cell's matrix."""
        matrices, comm = cells[slice(0, self._complex.num_cells)], self._complex.comm
        require_finite(comm, matrices, "the bilinear form a")
        self._matrices = matrices
        matrices = sign_of(comm, matrices[:, 0, 0]) * matrices
        sizes = np.abs(matrices).max(axis=(1, 2))
        skew = np.abs(matrices - matrices.conj().transpose(0, 2, 1)).max(axis=(1, 2))
        lowest = np.linalg.eigvalsh(matrices)[:, 0]
        if anywhere(comm, ((skew > 1e-11 * sizes) | (lowest <= 1e-13 * sizes)).any()):
            raise NotApplicableError("the form is not symmetric and definite on every cell")
        self._inverses = np.linalg.inv(self._matrices)

    def solve(self, given: Array, field: Array, rtol: float) -> ScalarArray:
        """Return the induction that a field drives."""
        return self.approximate(field, rtol)

    def approximate(self, field: Array, fall: float) -> ScalarArray:
        """Return the induction that a field drives, which here is exact."""
        return np.einsum("cij,cj->ci", self._inverses, field)

    def field(self, induction: Array) -> ScalarArray:
        """Return the linear form of an induction's energy."""
        return np.einsum("cij,cj->ci", self._matrices, induction)
