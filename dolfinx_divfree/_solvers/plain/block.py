"""The block of a plain finite element space, such as a temperature's or a displacement's.

Its operator is the assembled matrix ``A`` of the space's own form, if it has one. Its approximate
inverse is that of ``cycle.py`` for ``A + S``, or for the user's ``P``. ``S`` is the diagonal of
``schur.py``, which stands for the Schur complement of the blocks that are solved earlier. For a
Lagrange multiplier, with no form of its own, that is all there is.
"""

from functools import cached_property

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.hooks.couplings import Coupling
from dolfinx_divfree._fem.hooks.geometry import flatness
from dolfinx_divfree._linalg.matrices import largest, multiply, normalising_phase
from dolfinx_divfree._linalg.norms import inverse_root
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._solvers import costs
from dolfinx_divfree._solvers.field_block import FieldBlock, coupling_of
from dolfinx_divfree._solvers.interface import SolverContext
from dolfinx_divfree._solvers.plain.cycle import PlainCycle
from dolfinx_divfree._solvers.schur import schur_diagonal

_PROBES = 8
"""The random vectors that show the size of a row whose diagonal is zero."""


class PlainBlock(FieldBlock):
    """Every method is collective."""

    may_be_singular = True

    def __init__(self, context: SolverContext) -> None:
        super().__init__(context)
        space = context.constraint.fields[0].space
        assert space is not None
        self.step_seconds = costs.plain_step(context.constraint)
        self._mesh = space.V.mesh
        self._free = context.constraint.free[: self.size]
        self._has_form = (0, 0) in context.a
        self._cycle = PlainCycle(space, context)
        self._unit_matrix: PETSc.Mat | None = None

    def update(self, keep: bool) -> None:
        """Assemble the form, and set the cycle up."""
        comm = self.stack.comm
        with PETSc.Log.Event("DivFreeAssemble"):
            matrix = self.assembled.current() if self._has_form else None
            if self.context.P:
                matrix = self._assembled_preconditioner.current()
        diagonal = np.zeros(self.size, SCALAR) if matrix is None else matrix.getDiagonal().array
        diagonal = diagonal * self._free
        sign = normalising_phase(comm, diagonal[self._free])
        self._shift: Array = 0 * diagonal
        if not self.context.P:
            sign = self._take_schur_complement(diagonal, sign)

        sizes = np.abs(diagonal + self._shift)
        has_gaps = anywhere(comm, not sizes[self._free].all())
        if has_gaps and matrix is not None:
            sizes = self._with_gaps_filled(sizes, matrix)
        if anywhere(comm, not sizes[self._free].all()):
            raise NotApplicableError("the form of a plain space vanishes on some of its dofs")
        self.set_diagonal(sizes)
        self._row_scale = sign * self.scale
        if matrix is not None:
            with PETSc.Log.Event("DivFreeSetUp"):
                is_held = self.context.places[0] in self.neighbours.held
                self._cycle.update(self._scaled(matrix), self._roots, has_gaps, is_held)
        self.flatness = flatness(self._mesh)

    def apply(self, u: Array) -> ScalarArray:
        """Return the image under the space's own form."""
        return super().apply(u) if self._has_form else 0 * u

    def precondition(self, residual: Array) -> ScalarArray:
        """Return one cycle's solution; with no matrix, that of the diagonal."""
        scaled = self._row_scale * residual
        return self.scale * (scaled if self._unit_matrix is None else self._cycle.apply(scaled))

    def strengthen(self) -> bool:
        """Factor the matrix, if its cycle is weak."""
        return self._unit_matrix is not None and self._cycle.strengthen()

    def energies(self, x: Array) -> tuple[float, float]:
        """Return the energies by ``A`` and by its diagonal, without the Schur complement."""
        if not self._has_form:
            return 0.0, 0.0
        matrix = self.assembled.matrix
        images = multiply(matrix, x), np.abs(matrix.getDiagonal().array) * x
        energy, by_diagonal = np.abs(allreduce(self.stack.comm, np.conj(images) @ x))
        return energy, by_diagonal

    def _energy(self, x: Array) -> complex:
        # A small shift stands for little, and would give energy to fields that have none.
        shift = self._shift * (2 * np.abs(self._shift) > self._roots**2)
        image = self.apply(x)[: self.size] + shift * x
        return complex(allreduce(self.stack.comm, np.vdot(x, image)))

    def _take_schur_complement(self, diagonal: Array, sign: complex) -> complex:
        """Take ``S`` where it has the diagonal's sign. Return that, or with no diagonal its own."""
        comm = self.stack.comm
        has_zeros = anywhere(comm, not diagonal[self._free].all())
        place = self.context.places[0]
        shift = schur_diagonal(self.neighbours, place, self.size, has_zeros) * self._free
        if not largest(comm, diagonal):
            sign = normalising_phase(comm, shift)
        self._shift = np.where((sign * shift).real > 0, shift, 0)
        self.depends_on_neighbours = has_zeros or bool(largest(comm, shift))
        return sign

    def _with_gaps_filled(self, sizes: FloatArray, matrix: PETSc.Mat) -> FloatArray:
        """Return a diagonal ``D`` with that of ``A D^-1 A^T`` in its zeros, as a saddle has."""
        noise = np.random.default_rng(self.stack.comm.rank).uniform(-1, 1, (_PROBES, self.size))
        squares = [np.abs(multiply(matrix, each * inverse_root(sizes))) ** 2 for each in noise]
        return np.where(sizes > 0, sizes, np.mean(squares, axis=0) * self._free)

    def _scaled(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the shifted matrix, scaled to a unit diagonal. Fixed dofs get the identity."""
        if self._unit_matrix is None:
            self._unit_matrix = matrix.copy()
            self._unit_matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        else:
            matrix.copy(self._unit_matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        right, left = matrix.createVecs()
        left.array[:] = self._row_scale
        right.array[:] = self.scale
        self._unit_matrix.diagonalScale(left, right)
        left.array[:] = self._row_scale * self._shift * self.scale + ~self._free
        self._unit_matrix.setDiagonal(left, PETSc.InsertMode.ADD_VALUES)
        return self._unit_matrix

    @cached_property
    def _assembled_preconditioner(self) -> Coupling:
        field = self.context.constraint.fields[0]
        return coupling_of(self.context.P[0, 0], field, field, "P")
