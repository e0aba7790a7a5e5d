"""A curl-curl form with a mass in some cells, on all free dofs and with no gauge.

Its matrix is split as ``sign A = P + E``. ``P`` is Hermitian and positive, and singular on the
curl-free fields that no mass sees. For ``K + i M`` it is ``K + M``, and ``E`` is ``(i - 1) M``.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import IS_COMPLEX, Array, IntArray, ScalarArray, chunks
from dolfinx_divfree._errors import NotApplicableError, require_finite
from dolfinx_divfree._fem.hooks.tensors import CellMatrices, why_no_tensors
from dolfinx_divfree._fem.reference.curl import ReferenceCurl
from dolfinx_divfree._linalg.matrices import sign_of
from dolfinx_divfree._linalg.sparse import Entries, Rows
from dolfinx_divfree._parallel.exchange import Layout, anywhere
from dolfinx_divfree._solvers.maxwell.edges import EdgeBlocks

_ROUND_OFF = 1e-14
"""A part of a cell's matrix that is below this share of its diagonal counts as none."""


class CurlSystem:
    """Construction and every method are collective. Vectors are those of :class:`EdgeBlocks`.

    Attributes:
        blocks: The unknowns.
        sign: The factor that makes the curls' part of the form positive.
        matrix: ``P``.
        diagonal: That of ``P``.
        is_hermitian: Whether ``E`` is zero.
        masses: For each owned cell, the energy of a gradient over what the diagonal gives it.
    """

    def __init__(self, blocks: EdgeBlocks, a: fem.Form) -> None:
        """Assemble a form, or raise :class:`NotApplicableError`."""
        dofs, self.blocks, comm = blocks.dofs, blocks, blocks.layout.comm
        if reason := why_no_tensors(a, dofs, cellwise=True):
            raise NotApplicableError(reason)
        self._cells = CellMatrices(a, dofs)
        size, self._width, count = dofs.element.dim, dofs.degree, dofs.complex.num_cells
        self._gradient = ReferenceCurl(dofs.element).gradient
        self._generic = np.sin(np.arange(1, size + 1) ** 2)
        self.sign = self._sign_of(self._cells[np.arange(0, count, 1 + count // 200)])
        self.masses, self._is_positive = np.zeros(count), True
        self._rests: list[tuple[IntArray, Array]] = []
        with PETSc.Log.Event("DivFreeAssemble"):
            self.matrix = blocks.cliques.assemble(self._blocks)
        require_finite(comm, np.array(self.matrix.arrays[2].sum()), "the bilinear form a")
        self.diagonal = self.matrix.scales
        if anywhere(comm, not (self._is_positive and (self.diagonal > 0).all())):
            raise NotApplicableError(
                "the form is not a positive curl term, plus a mass that is positive or imaginary"
            )
        self.is_hermitian = not anywhere(comm, self._rests)
        self._rest = None if self.is_hermitian else self._assembled_rest()
        self._rests = []

    def multiply(self, x: Array) -> ScalarArray:
        """Return ``sign A x``."""
        image = self.matrix.times(x)
        if self._rest is not None:
            image += self._rest.times(x)
        return image

    def forces(self, u: Array, cells: IntArray) -> ScalarArray:
        """Return ``sign a(u, v)`` on the local dofs, integrated over some owned cells."""
        dofs, total = self.blocks.dofs, self.blocks.dofs.zeros()
        for part in chunks(cells.size, dofs.element.dim**2):
            local, turns = dofs.of_cells[cells[part]], dofs.complex.permutations[cells[part]]
            images = (
                self._cells[cells[part]] @ dofs.transform("Tt_apply", u[local], turns)[..., None]
            )
            np.add.at(total, local, dofs.transform("T_apply", images[..., 0], turns))
        return np.asarray(self.sign * dofs.numbering.combine(total))

    def _sign_of(self, matrices: Array) -> complex:
        """Return the factor for the curls, from those of a sample of cells that have least mass."""
        comm, diagonals = self.blocks.layout.comm, np.einsum("cii->ci", matrices)
        sizes = np.maximum(np.abs(diagonals) @ self._gradient**2, 1e-300)
        masses = np.abs(matrices @ self._gradient @ self._gradient) / sizes
        least = min(comm.allgather(masses.min(initial=np.inf)))
        sign = sign_of(comm, diagonals[masses <= max(2 * least, _ROUND_OFF)].ravel())
        # Where every cell conducts, the mass has turned that a little.
        turns = np.array([1, -1, 1j, -1j])
        return (
            sign if least <= _ROUND_OFF or not IS_COMPLEX else turns[np.abs(turns - sign).argmin()]
        )

    def _blocks(self, cells: slice | IntArray) -> ScalarArray:
        """Return some cells' parts of ``P``. For a slice, note what else their matrices hold."""
        matrices, size = self._cells[cells], self._generic.size
        if self.sign != 1:
            matrices *= self.sign
        flat, generic = matrices.reshape(-1, size**2), self._generic
        scales = np.abs(flat[:, :: size + 1])
        # Only a matrix that is not real and symmetric is taken apart.
        probe = np.outer(generic, generic[::-1])
        oddness = np.abs(flat.real @ (probe - probe.T).ravel())
        if IS_COMPLEX:
            oddness += np.abs(flat.imag @ probe.ravel())
        odd = np.flatnonzero(oddness > _ROUND_OFF * scales.sum(axis=1))
        whole = matrices[odd]
        adjoint = whole.conj().transpose(0, 2, 1)
        imaginary = (whole - adjoint) / 2j
        # The imaginary part counts with the sign of its mass, or else with that of its curls.
        mass = (imaginary @ self._gradient @ self._gradient).real
        has_mass = np.abs(mass) > _ROUND_OFF * (scales[odd] @ self._gradient**2)
        turns = np.sign(np.where(has_mass, mass, np.einsum("cii->c", imaginary).real))[
            :, None, None
        ]
        matrices[odd] = (whole + adjoint) / 2 + (turns * imaginary if IS_COMPLEX else 0)
        if isinstance(cells, slice):
            energies = (flat @ np.outer(self._gradient, self._gradient).ravel()).real
            masses = energies / np.maximum(scales @ self._gradient**2, 1e-300)
            self.masses[cells] = masses * (np.abs(masses) > _ROUND_OFF)
            self._is_positive &= bool((self.masses[cells] >= 0).all())
            self._is_positive &= bool((flat[:, :: size + 1].real.sum(axis=1) >= 0).all())
            rests = whole - matrices[odd]
            counts = np.abs(rests).max(axis=(1, 2), initial=0) > _ROUND_OFF * scales[odd].max(
                axis=1
            )
            if counts.any():
                self._rests.append((cells.start + odd[counts], rests[counts]))
        return self._turned(matrices, cells)

    def _turned(self, matrices: Array, cells: slice | IntArray) -> ScalarArray:
        """Return reference matrices in the global frame, by blocks."""
        dofs, width = self.blocks.dofs, self._width
        turns, count = dofs.complex.permutations[cells], dofs.element.dim // width
        for _ in range(2):
            matrices = dofs.transform("T_apply", matrices.transpose(0, 2, 1), turns)
        by_blocks = matrices.reshape(-1, count, width, count, width).transpose(0, 1, 3, 2, 4)
        return np.ascontiguousarray(by_blocks)

    def _assembled_rest(self) -> Rows:
        blocks, width, parts = self.blocks, self._width, []
        layout = Layout(blocks.layout.comm, width * blocks.layout.offsets)
        for cells, rests in self._rests:
            ids = width * blocks.ids[cells, :, None] + np.arange(width)
            rows, columns = ids[:, :, None, :, None], ids[:, None, :, None, :]
            entries = Entries.of(rows, columns, self._turned(rests, cells))
            parts.append(entries.where((entries.rows >= 0) & (entries.columns >= 0)))
        return Rows.of(Entries.join(parts).owned_rows(layout, layout.total), layout)
