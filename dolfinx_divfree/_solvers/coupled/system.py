"""The blocks of a coupled problem as one block, with block Gauss-Seidel as its approximate inverse.

Each block keeps the form on its own diagonal, as ``field_block.py`` describes. All other blocks of
the form are *couplings*, which are assembled here. For a residual ``r``, the preconditioner takes
the blocks in turn:

    x_i = precondition_i(r_i - sum over j < i of A_ij x_j).

Any real unknowns are then eliminated exactly, by ``bordering.py``. The operator's image of a step
comes with it, since most of its products are already made.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.hooks.couplings import Coupling
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.matrices import largest, multiply
from dolfinx_divfree._parallel.changes import ChangeDetector
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._solvers.coupled.bordering import Bordering, Step
from dolfinx_divfree._solvers.field_block import FieldBlock, Neighbours, coupling_of
from dolfinx_divfree._solvers.hidden_pressure import refuse_hidden_pressure
from dolfinx_divfree._solvers.interface import Block, SolverContext
from dolfinx_divfree._solvers.plain.numbers import NumbersBlock
from dolfinx_divfree._solvers.reuse import state_of
from dolfinx_divfree._spaces.constraints.interface import Targets

type _Fields = dict[int, Array]
"""Dofs of some fields, by their place in the problem."""


class CoupledSystem(Block):
    """A vector holds those of the blocks, end to end. Every method is collective.

    Attributes:
        blocks: In the order in which they are solved for.
        slices: Where each stands in a vector.
        scale: The factors that give each block's equations the units of an energy's root.
    """

    def __init__(self, context: SolverContext, blocks: Sequence[FieldBlock]) -> None:
        self.blocks = blocks
        self._context = context
        self._stack = context.constraint.stack
        self._changes = [ChangeDetector(context.comm) for _ in blocks]
        self._matrices: dict[tuple[int, int], PETSc.Mat] = {}
        self._bordering: Bordering | None = None
        self._last_step = Step(np.empty(0), np.empty(0))

    # The set-up

    def update(self, keep: bool) -> None:
        """Take the forms' current data. A block whose data have not changed is left as it is."""
        constraint = self._context.constraint
        is_first = not self._matrices
        self._last_step = Step(np.empty(0), np.empty(0))
        with PETSc.Log.Event("DivFreeAssemble"):
            matrices = {key: each.current() for key, each in self._couplings.items()}
        if is_first:
            refuse_hidden_pressure(constraint, matrices)
        self._matrices = matrices | constraint.border_matrices()

        numbers = {block.context.places[0] for block in self.blocks if _is_numbers(block)}
        held = {row for row, column in self._matrices if column in numbers}
        for n, (block, changes) in enumerate(zip(self.blocks, self._changes, strict=True)):
            own = block.context
            forms = [each[0, 0] for each in (own.a, own.P) if (0, 0) in each]
            has_changed = changes.has_changed(state_of(forms))
            if has_changed or block.depends_on_neighbours or (block.is_stale and not keep):
                earlier = [each for each in self.blocks[:n] if not _is_numbers(each)]
                block.neighbours = Neighbours(self._matrices, earlier, held)
                block.update(keep)
                changes.confirm()

        ends = np.cumsum([0, *(block.size for block in self.blocks)]).tolist()
        self.slices = [slice(*pair) for pair in pairwise(ends)]
        self.size = ends[-1]
        self.is_stale = any(block.is_stale for block in self.blocks)
        self.step_seconds = sum(block.step_seconds for block in self.blocks)
        self._take_inverses()

    def strengthen(self) -> bool:
        """Have each block take a stronger approximate inverse, and return whether any did."""
        are_stronger = [block.strengthen() for block in self.blocks]
        if any(are_stronger):
            self._take_inverses()
        return any(are_stronger)

    @cached_property
    def _couplings(self) -> dict[tuple[int, int], Coupling]:
        kept = {block.context.places[0] for block in self.blocks if not _is_numbers(block)}
        fields = self._context.constraint.fields
        return {
            (i, j): coupling_of(form, fields[i], fields[j])
            for (i, j), form in self._context.a.items()
            if not (i == j and i in kept)
        }

    def _take_inverses(self) -> None:
        """Eliminate the numbers for the blocks' present approximate inverses, and test those."""
        comm = self._stack.comm
        self.scale: FloatArray = np.concatenate([block.scale for block in self.blocks])
        is_number = np.zeros(self.size, dtype=bool)
        for block, own in self.split(is_number):
            if isinstance(block, NumbersBlock):
                own[:] = block.free
        numbers = np.flatnonzero(is_number)
        self._bordering = None
        if anywhere(comm, numbers.size):
            with PETSc.Log.Event("DivFreeSetUp"):
                bordering = Bordering(comm, numbers, self.size, self.multiply, self._gauss_seidel)
            self._bordering = bordering
            self.scale[numbers] = bordering.scale
            for block, own in self.split(self.scale):
                block.scale = own
        if any(block.may_be_singular for block in self.blocks):
            self._require_regular()

    def _require_regular(self) -> None:
        """Refuse a field that nothing holds, which one step of inverse iteration brings out."""
        comm = self._stack.comm
        noise = np.random.default_rng(comm.rank).uniform(-1, 1, self.size).astype(SCALAR)
        for block, own in self.split(noise):
            if _is_numbers(block):
                own[:] = 0  # A multiplier is to hold its field at zero.
        is_free = self.scale > 0
        softest = self.step(noise * is_free / np.where(is_free, self.scale, 1)).x
        if not np.isfinite(largest(comm, softest)):
            raise NotApplicableError("its smoother is unstable on this form")
        self.require_held(softest, tolerances.SINGULAR)

    def require_held(self, x: Array, least: float) -> None:
        """Refuse a field of ``x`` whose energy is below the ``least`` share of its diagonal's."""
        fields: _Fields = {}
        for block, own in self.split(x):
            energy, by_diagonal = block.energies(own)
            if not energy < least * by_diagonal:
                continue
            fields = fields or self._fields(x)
            place = block.context.places[0]
            forces = self._loads(block, fields, [place])[0]
            energy += abs(allreduce(self._stack.comm, np.vdot(fields[place], forces)))
            if energy < least * by_diagonal:
                raise NotApplicableError(
                    f"block {place} is singular or nearly so, and no other unknown holds it"
                )

    # The operator

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the problem's local dofs, with the terms of any border."""
        fields = self._stack.split(u)
        images = [block.apply(_local(block, fields)) for block in self.blocks]
        return self._joined(images) + self._coupling_forces(u)

    def right_side(self, targets: Targets, load: Array) -> ScalarArray:
        """Return each block's own, less the forces of the others' known fields."""
        boundaries = self._stack.split(targets.boundary)
        sources = [each.source for each in self._context.constraint.split(targets)]
        loads = self._stack.split(load)
        own = []
        self._known: _Fields = {}
        for block in self.blocks:
            places = block.context.places
            its_targets = Targets(_local(block, boundaries), sources[places[0]])
            own.append(block.right_side(its_targets, _local(block, loads)))
            self._known.update(zip(places, block.known_dofs(), strict=True))
        pairs = zip(self.blocks, own, strict=True)
        return np.concatenate([b - self._coupled(block, self._known) for block, b in pairs])

    def multiply(self, x: Array) -> ScalarArray:
        """Return the operator's image. GMRES asks for that of the last step, which is known."""
        if not anywhere(self._stack.comm, not np.array_equal(x, self._last_step.x)):
            return self._last_step.image
        own, others = self.terms(x)
        return own + others

    def terms(self, x: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return a vector's images under the blocks' own operators, and under the couplings."""
        fields = self._fields(x)
        own = np.concatenate([block.multiply(each) for block, each in self.split(x)])
        others = np.zeros_like(own, dtype=SCALAR)
        for block, each in self.split(others):
            each += self._coupled(block, fields)
        return own, others

    def coupling_rows(self, n: int, field: int, x: Array) -> ScalarArray:
        """Return the owned forces of a vector's couplings on one ``field`` of block ``n``."""
        place = self.blocks[n].context.places[field]
        needed = {column for row, column in self._matrices if row == place}
        return self._loads(self.blocks[n], self._fields(x, needed), [place])[field]

    # The approximate inverse

    def precondition(self, residual: Array) -> ScalarArray:
        """Return one step's solution."""
        self._last_step = self.step(residual)
        return self._last_step.x

    def step(self, residual: Array) -> Step:
        """Return one step's solution, with its image."""
        step = self._gauss_seidel(residual)
        return self._bordering.complete(residual, step) if self._bordering else step

    def _gauss_seidel(self, residual: Array) -> Step:
        """Solve block by block, with the numbers at zero. Each coupling is applied once."""
        columns = {column for _, column in self._matrices}
        fields: _Fields = {}
        steps, images = [], []
        for block, own in self.split(residual):
            images.append(self._coupled(block, fields))
            steps.append(block.precondition(own - images[-1]))
            places = block.context.places
            if not _is_numbers(block) and columns.intersection(places):
                fields.update(zip(places, block.dofs(steps[-1]), strict=True))
        # What is left to add is each block's own operator, and the couplings from it and later
        # ones.
        for n, block in enumerate(self.blocks):
            images[n] = images[n] + block.multiply(steps[n]) + self._coupled(block, fields)
            for place in block.context.places:
                fields.pop(place, None)
        return Step(np.concatenate(steps), np.concatenate(images))

    # Answers

    def conserve_mass(self, x: Array) -> ScalarArray:
        """Return a vector near to another, that meets each subspace's constraint exactly."""
        return np.concatenate([block.conserve_mass(own) for block, own in self.split(x)])

    def norms(self, x: Array) -> FloatArray:
        """Return the energy norm and the plain norm of each field that is judged."""
        return np.concatenate([block.norms(own) for block, own in self.split(x)])

    def sizes(self, x: Array) -> FloatArray:
        """Return each such field's own sizes."""
        return np.concatenate([block.sizes(own) for block, own in self.split(x)])

    def residual_norms(self, residual: Array) -> FloatArray:
        """Return the two norms of each such field's equations."""
        return np.concatenate([block.residual_norms(own) for block, own in self.split(residual)])

    def solution(self, x: Array) -> ScalarArray:
        """Return the problem's local dofs for a vector."""
        fields = self._fields(x)
        owned = np.concatenate([self._known[n] + fields[n] for n in sorted(fields)])
        return self._stack.numbering.extend(owned)

    def multiplier_forces(
        self, x: Array, residual: Array, u: Array, load: Array
    ) -> Callable[[], ScalarArray]:
        """Return what gives the forces of the subspaces' pressures on the local dofs.

        Args:
            x: The vector of a solution.
            residual: The vector of its residual.
            u: Its local dofs.
            load: The load on those.
        """
        loads = self._stack.split(load - self._coupling_forces(u))
        evaluators = [
            block.multiplier_forces(x[own], residual[own], _local(block, loads))
            for block, own in zip(self.blocks, self.slices, strict=True)
        ]
        return lambda: self._joined([forces() for forces in evaluators])

    # Between vectors and fields

    def split(self, x: Array) -> list[tuple[FieldBlock, Array]]:
        """Return each block with a view of its own vector. Not collective."""
        return [(block, x[own]) for block, own in zip(self.blocks, self.slices, strict=True)]

    def _fields(self, x: Array, needed: set[int] | None = None) -> _Fields:
        """Return the owned dofs of a vector's fields; perhaps only of blocks with a needed one."""
        fields: _Fields = {}
        for block, own in self.split(x):
            places = block.context.places
            if needed is None or needed.intersection(places):
                fields.update(zip(places, block.dofs(own), strict=True))
        return fields

    def _coupled(self, block: FieldBlock, fields: _Fields) -> ScalarArray | float:
        """Return the vector of some fields' forces on a block."""
        places = block.context.places
        if not any(row in places and column in fields for row, column in self._matrices):
            return 0.0
        return block.restrict(self._loads(block, fields, places))

    def _loads(self, block: FieldBlock, fields: _Fields, rows: Sequence[int]) -> list[ScalarArray]:
        """Return some fields' forces on each field of a block; zeros unless it is in ``rows``."""
        loads = block.zero_loads()
        for (row, column), matrix in self._matrices.items():
            if row in rows and column in fields:
                loads[block.context.places.index(row)] += multiply(matrix, fields[column])
        return loads

    def _coupling_forces(self, u: Array) -> ScalarArray:
        """Return the image of the problem's local dofs under all couplings."""
        owned = self._stack.owned
        forces = np.zeros(self._stack.numbering.layout.size, dtype=SCALAR)
        for (row, column), matrix in self._matrices.items():
            forces[owned[row]] += multiply(matrix, u[owned[column]])
        return self._stack.numbering.extend(forces)

    def _joined(self, local: list[Array]) -> ScalarArray:
        """Return the problem's local array, given those of the blocks."""
        fields: _Fields = {}
        for block, values in zip(self.blocks, local, strict=True):
            fields.update(zip(block.context.places, block.stack.split(values), strict=True))
        return self._stack.join([fields[n] for n in sorted(fields)])


def _local(block: FieldBlock, fields: Sequence[Array]) -> Array:
    """Return a block's local array, given those of all the problem's fields."""
    return block.stack.join([fields[n] for n in block.context.places])


def _is_numbers(block: FieldBlock) -> bool:
    return isinstance(block, NumbersBlock)
