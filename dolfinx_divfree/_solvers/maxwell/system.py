"""The matrix of a curl-curl form with a mass term in some cells, on all free dofs and ungauged.

The form is ``(nu curl u, curl v) + (sigma u, v)``, or any multiple of it, where ``sigma`` may be
zero, positive or complex. Its matrix ``A`` is split cell by cell as

    sign A = P + E.

The factor ``sign`` makes the curl term positive. ``P`` is Hermitian and positive semidefinite, and
is what the preconditioner is built for. It vanishes on the curl-free fields that no mass term sees.
If a cell's matrix is ``H + i S``, with both ``H`` and ``S`` Hermitian, its part of ``P`` is
``H + S`` or ``H - S``, whichever makes the second term positive. So for the eddy current matrix
``K + i M``, ``P`` is ``K + M`` and the remainder ``E`` is ``(i - 1) M``.

The form is known only by its cell matrices. A cell's mass term shows in the energy of one fixed
gradient on the reference cell, on which the curl term vanishes.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import IS_COMPLEX, Array, FloatArray, IntArray, ScalarArray, chunks
from dolfinx_divfree._errors import NotApplicableError, require_finite
from dolfinx_divfree._fem.hooks.tensors import CellSource
from dolfinx_divfree._fem.reference.curl import ReferenceCurl
from dolfinx_divfree._linalg.matrices import normalising_phase
from dolfinx_divfree._linalg.sparse import Entries, Rows
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._solvers.maxwell.edges import EdgeBlocks

_ROUND_OFF = 1e-14
"""A part of a cell's matrix that is below this fraction of its diagonal counts as zero."""
_SIGN_SAMPLE = 200
"""The sign is found from at most so many cells on each rank, evenly spaced in their numbering."""
_TINY = 1e-300
"""The least divisor, so that a cell whose matrix is zero gives no NaN."""


class CurlSystem:
    """The assembled matrices ``P`` and ``E``.

    Construction and every method are collective. Vectors hold the owned unknowns of ``blocks``.

    Attributes:
        blocks: The unknowns.
        sign: The factor of modulus 1 that makes the curl term positive.
        matrix: ``P``.
        diagonal: The owned diagonal of ``P``, with entries that are tiny in their block raised.
        is_hermitian: Whether ``E`` is zero.
        masses: For each owned cell, the energy in ``P`` of the fixed gradient, over the energy that
            the diagonal alone would give it. It is exactly zero in a cell with no mass term.
    """

    def __init__(self, blocks: EdgeBlocks, matrices: CellSource) -> None:
        """Assemble a form, given its matrix on each cell.

        Raises:
            NotApplicableError: If ``P`` is not semidefinite.
        """
        self.blocks = blocks
        dofs = blocks.dofs
        comm = blocks.layout.comm
        self._cell_matrices = matrices
        self._gradient = ReferenceCurl(dofs.element).gradient
        num_cells = dofs.complex.num_cells
        sample = np.arange(0, num_cells, 1 + num_cells // _SIGN_SAMPLE)
        self.sign = self._find_sign(self._cell_matrices[sample])

        # The assembly fills these three as it goes through the cells.
        self.masses = np.zeros(num_cells)
        self._is_positive = True
        self._cell_remainders: list[tuple[IntArray, Array]] = []
        with PETSc.Log.Event("DivFreeAssemble"):
            self.matrix = blocks.assembler.assemble(self._positive_parts)

        require_finite(comm, np.array(self.matrix.arrays.blocks.sum()), "the bilinear form a")
        self.diagonal = self.matrix.scales
        is_positive = self._is_positive and (self.diagonal > 0).all()
        if anywhere(comm, not is_positive):
            raise NotApplicableError(
                "the form is not a positive curl term, plus a mass that is positive or imaginary"
            )
        self.is_hermitian = not anywhere(comm, self._cell_remainders)
        self._remainder = None if self.is_hermitian else self._assemble_remainder()
        self._cell_remainders = []

    def multiply(self, x: Array) -> ScalarArray:
        """Return ``sign A x``."""
        image = self.matrix.times(x)
        if self._remainder is not None:
            image += self._remainder.times(x)
        return image

    def forces(self, u: Array, cells: IntArray) -> ScalarArray:
        """Return the linear form ``sign a(u, v)`` on the local dofs, integrated over some cells.

        Args:
            u: The local dofs of a field, including the fixed ones.
            cells: The indices of some owned cells.
        """
        dofs = self.blocks.dofs
        total = dofs.zeros()
        for chunk in chunks(cells.size, dofs.element.dim**2):
            cell_dofs = dofs.of_cells[cells[chunk]]
            permutations = dofs.complex.permutations[cells[chunk]]
            reference_u = dofs.transform("Tt_apply", u[cell_dofs], permutations)
            images = self._cell_matrices[cells[chunk]] @ reference_u[..., None]
            np.add.at(total, cell_dofs, dofs.transform("T_apply", images[..., 0], permutations))
        return np.asarray(self.sign * dofs.numbering.combine(total))

    def _find_sign(self, matrices: Array) -> complex:
        """Return the sign of the curl term, from those of some cell matrices with least mass."""
        comm = self.blocks.layout.comm
        diagonals = np.einsum("cii->ci", matrices)
        diagonal_energies = np.maximum(np.abs(diagonals) @ self._gradient**2, _TINY)
        masses = np.abs(matrices @ self._gradient @ self._gradient) / diagonal_energies
        least_mass = allreduce(comm, masses.min(initial=np.inf), MPI.MIN)
        has_least_mass = masses <= max(2 * least_mass, _ROUND_OFF)
        sign = normalising_phase(comm, diagonals[has_least_mass].ravel())
        if least_mass <= _ROUND_OFF or not IS_COMPLEX:
            return sign
        # Every cell has a mass term, which has turned the phase a little.
        quarter_turns = np.array([1, -1, 1j, -1j])
        return quarter_turns[np.abs(quarter_turns - sign).argmin()]

    def _positive_parts(self, cells: slice | IntArray) -> ScalarArray:
        """Return the parts of ``P`` from some owned cells, in blocks for the assembler.

        The assembler asks for each cell by a slice exactly once. On that call, this also records
        the cell's mass and its part of ``E``.
        """
        matrices = self._cell_matrices[cells]
        if self.sign != 1:
            matrices *= self.sign
        size = self._gradient.size
        # This is a view, so it holds the positive parts once those are written.
        flattened = matrices.reshape(-1, size**2)
        diagonals = np.abs(flattened[:, :: size + 1])

        to_split = _not_real_symmetric(flattened, diagonals)
        originals = matrices[to_split]
        matrices[to_split] = self._make_positive(originals, diagonals[to_split])
        if isinstance(cells, slice):
            self._record_masses(cells, flattened, diagonals)
            remainders = originals - matrices[to_split]
            remainder_sizes = np.abs(remainders).max(axis=(1, 2), initial=0)
            counts = remainder_sizes > _ROUND_OFF * diagonals[to_split].max(axis=1)
            if counts.any():
                self._cell_remainders.append((cells.start + to_split[counts], remainders[counts]))
        return self._to_global_blocks(matrices, cells)

    def _make_positive(self, matrices: Array, diagonals: FloatArray) -> ScalarArray:
        """Return ``H + S`` or ``H - S`` for cell matrices ``H + i S``; in a real build, ``H``.

        ``diagonals`` holds the absolute values on their diagonals.
        """
        adjoints = matrices.conj().transpose(0, 2, 1)
        hermitian = (matrices + adjoints) / 2
        if not IS_COMPLEX:
            return hermitian
        imaginary = (matrices - adjoints) / 2j
        # S has the sign of its mass term, or if it has none, that of its curl term.
        masses = (imaginary @ self._gradient @ self._gradient).real
        has_mass = np.abs(masses) > _ROUND_OFF * (diagonals @ self._gradient**2)
        traces = np.einsum("cii->c", imaginary).real
        signs = np.sign(np.where(has_mass, masses, traces))
        return hermitian + signs[:, None, None] * imaginary

    def _record_masses(self, cells: slice, flattened: Array, diagonals: FloatArray) -> None:
        """Store the masses of some cells, and note any whose mass or trace is negative.

        Args:
            cells: A range of the owned cells.
            flattened: Their parts of ``P``, each as one row.
            diagonals: The absolute values on the diagonals of their whole matrices.
        """
        size = self._gradient.size
        energies = (flattened @ np.outer(self._gradient, self._gradient).ravel()).real
        masses = energies / np.maximum(diagonals @ self._gradient**2, _TINY)
        self.masses[cells] = masses * (np.abs(masses) > _ROUND_OFF)
        traces = flattened[:, :: size + 1].real.sum(axis=1)
        self._is_positive &= bool((self.masses[cells] >= 0).all())
        self._is_positive &= bool((traces >= 0).all())

    def _to_global_blocks(self, matrices: Array, cells: slice | IntArray) -> ScalarArray:
        """Return the matrices of some owned cells on the global dofs, given on the reference ones.

        The result has the shape ``(cells, blocks, blocks, degree, degree)``.
        """
        dofs = self.blocks.dofs
        width = dofs.degree
        num_blocks = dofs.element.dim // width
        permutations = dofs.complex.permutations[cells]
        # The first pass transforms the columns, and the second the rows.
        for _ in range(2):
            matrices = dofs.transform("T_apply", matrices.transpose(0, 2, 1), permutations)
        split = matrices.reshape(-1, num_blocks, width, num_blocks, width)
        return np.ascontiguousarray(split.transpose(0, 1, 3, 2, 4))

    def _assemble_remainder(self) -> Rows:
        """Return ``E``, from the cells' parts that the assembly of ``P`` has recorded."""
        blocks = self.blocks
        width = blocks.dofs.degree
        layout = Layout(blocks.layout.comm, width * blocks.layout.offsets)
        parts = []
        for cells, remainders in self._cell_remainders:
            # The unknowns of a fixed block come out negative.
            ids = width * blocks.ids[cells, :, None] + np.arange(width)
            rows = ids[:, :, None, :, None]
            columns = ids[:, None, :, None, :]
            entries = Entries.of(rows, columns, self._to_global_blocks(remainders, cells))
            parts.append(entries.where((entries.rows >= 0) & (entries.columns >= 0)))
        return Rows.of(Entries.join(parts).owned_rows(layout, layout.total), layout)


def _not_real_symmetric(flattened: Array, diagonals: FloatArray) -> IntArray:
    """Return the indices of the cell matrices that are not real and symmetric, to round-off.

    One inner product with a fixed, irregular matrix tests each property. That is much cheaper than
    a comparison of all entries.

    Args:
        flattened: The matrices, each as one row.
        diagonals: The absolute values on their diagonals.
    """
    irregular = np.sin(np.arange(1, diagonals.shape[1] + 1) ** 2)
    probe = np.outer(irregular, irregular[::-1])
    defects = np.abs(flattened.real @ (probe - probe.T).ravel())
    if IS_COMPLEX:
        defects += np.abs(flattened.imag @ probe.ravel())
    return np.flatnonzero(defects > _ROUND_OFF * diagonals.sum(axis=1))
