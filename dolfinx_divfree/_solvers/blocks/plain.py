"""A plain space in the block iteration, such as a temperature or a displacement."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.hooks.couplings import Coupling
from dolfinx_divfree._fem.hooks.geometry import flatness
from dolfinx_divfree._linalg.matrices import largest, multiply, sign_of
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._solvers.blocks.dof_part import DofPart
from dolfinx_divfree._solvers.blocks.part import (
    Neighbours,
    Plan,
    coupling_of,
    inverse_root,
)
from dolfinx_divfree._solvers.blocks.plain_cycle import PlainCycle
from dolfinx_divfree._solvers.blocks.schur import schur_diagonal


class PlainPart(DofPart):
    """Its approximate inverse is that of its own block, shifted by a Schur complement."""

    may_be_free = True

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._field, self._free = plan.constraint.fields[0], plan.constraint.free[: self.size]
        assert self._field.space is not None
        self._cycle = PlainCycle(self._field.space, plan.means)
        self._entries = 2 * plan.constraint.dim * self._field.space.V.element.space_dimension
        self._scaled: PETSc.Mat | None = None
        self._mesh = self._field.space.V.mesh

    def expected_seconds(self) -> float:
        """Return the cost of the assembly, the set-up and some thirty cycles."""
        return 0.01 + 3e-7 * self._entries

    def update(self, neighbours: Neighbours) -> None:
        """Assemble the block, and set the cycle up."""
        with PETSc.Log.Event("DivFreeAssemble"):
            own, given = (each.current() if each else None for each in self._couplings)
        comm, matrix, self._own = self.stack.comm, own if given is None else given, own
        diagonal = np.zeros(self.size, SCALAR) if matrix is None else matrix.getDiagonal().array
        diagonal, sign = diagonal * self._free, sign_of(comm, diagonal[self._free])
        self._shift: Array = 0 * diagonal
        if given is None:
            is_empty = anywhere(comm, not diagonal[self._free].all())
            shift = schur_diagonal(neighbours, self.places[0], self.size, is_empty) * self._free
            if not largest(comm, diagonal):
                sign = sign_of(comm, shift)
            self._shift = np.where((sign * shift).real > 0, shift, 0)
            self.sees_neighbours = is_empty or bool(largest(comm, shift))
        sizes = np.abs(diagonal + self._shift)
        has_gaps = anywhere(comm, not sizes[self._free].all())
        if has_gaps and matrix is not None:  # As in a saddle point on a mixed element.
            noise = np.random.default_rng(comm.rank).uniform(-1, 1, (8, self.size))
            images = [np.abs(multiply(matrix, each * inverse_root(sizes))) ** 2 for each in noise]
            sizes = np.where(sizes > 0, sizes, np.mean(images, axis=0) * self._free)
        if anywhere(comm, not sizes[self._free].all()):
            raise NotApplicableError("the form of a plain space vanishes on some of its dofs")
        self._weights, self.scale = np.sqrt(sizes), inverse_root(sizes)
        self._factors = sign * self.scale
        if matrix is not None:
            with PETSc.Log.Event("DivFreeSetUp"):
                self._cycle.is_held = self.places[0] in neighbours.held
                self._cycle.update(self._unit_matrix(matrix), self._weights, has_gaps)
        self.flatness = flatness(self._mesh)
        self.step_seconds = 2e-4 + 3e-9 * self._entries

    def forces(self, u: Array) -> ScalarArray:
        """Return the image under the space's own block."""
        return 0 * u if self._own is None else self._numbering.extend(multiply(self._own, u))

    def precondition(self, residual: Array) -> ScalarArray:
        """Return one cycle's solution; with no block of its own, that of the diagonal."""
        scaled = self._factors * residual
        return self.scale * (scaled if self._scaled is None else self._cycle.apply(scaled))

    def softness(self, x: Array) -> tuple[float, float]:
        """Return the two energies, without the Schur complement."""
        if self._own is None:
            return super().softness(x)
        images = multiply(self._own, x), np.abs(self._own.getDiagonal().array) * x
        return tuple(np.abs(self.stack.comm.allreduce(np.conj(images) @ x)))

    def strengthen(self) -> bool:
        """Factor the block, if its cycle is weak."""
        return self._scaled is not None and self._cycle.strengthen()

    @cached_property
    def _couplings(self) -> list[Coupling | None]:
        forms = (self._plan.a, "a"), (self._plan.P, "P")
        return [form and coupling_of(form, self._field, self._field, name) for form, name in forms]

    def _energy(self, x: Array) -> complex:
        # A small shift stands for little, and would give energy to fields that have none.
        shift = self._shift * (2 * np.abs(self._shift) > self._weights**2)
        images = self.forces(x)[: self.size] + shift * x
        return complex(self.stack.comm.allreduce(np.vdot(x, images)))

    def _unit_matrix(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the shifted block scaled to a unit diagonal. Fixed dofs get the identity."""
        if self._scaled is None:
            self._scaled = matrix.copy()
            self._scaled.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        else:
            matrix.copy(self._scaled, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        right, left = matrix.createVecs()
        left.array[:], right.array[:] = self._factors, self.scale
        self._scaled.diagonalScale(left, right)
        left.array[:] = self._factors * self._shift * self.scale + ~self._free
        self._scaled.setDiagonal(left, PETSc.InsertMode.ADD_VALUES)
        return self._scaled
