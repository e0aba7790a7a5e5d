"""The operator on all parts' unknowns, and its preconditioner: block Gauss-Seidel with a border."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from itertools import pairwise

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.hooks.couplings import Coupling
from dolfinx_divfree._fem.hooks.forms import Blocks, fingerprint
from dolfinx_divfree._linalg.estimate import SINGULAR
from dolfinx_divfree._linalg.matrices import largest, multiply
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._solvers.blocks.foreign import refuse_foreign_pressure
from dolfinx_divfree._solvers.blocks.numbers import Bordering, NumbersPart, Step
from dolfinx_divfree._solvers.blocks.part import Neighbours, Part, coupling_of, zeros_for
from dolfinx_divfree._spaces.constraints.border import Border
from dolfinx_divfree._spaces.constraints.interface import Constraint, Targets

type Fields = dict[int, Array]
"""Owned dofs, by the place of their field."""


class CoupledSystem:
    """A vector holds the parts' vectors, end to end. Every method is collective.

    Attributes:
        parts: In the order in which they are solved.
        slices: Where each stands in a vector.
        scale: The factors that give each part's equations the units of an energy's root.
        matrices: The blocks that no part keeps.
    """

    def __init__(
        self, constraint: Constraint, a: Blocks, P: Blocks, parts: Mapping[int, Part]
    ) -> None:
        """Take the forms, and the parts by the place of their first factor."""
        self._constraint, self._a, self._P, self._stack = constraint, a, P, constraint.stack
        self._factors, self.parts = list(parts), list(parts.values())
        self._states: dict[int, int] = {}
        self._bordering: Bordering | None = None

    def update(self, keep: bool) -> None:
        """Take the forms' current data. A part whose data have not changed is left as it is.

        With ``keep``, so is any costly approximate inverse that still fits.
        """
        constraint, comm, is_first = self._constraint, self._stack.comm, not self._states
        with PETSc.Log.Event("DivFreeAssemble"):
            self.matrices = {key: each.current() for key, each in self._couplings.items()}
        if is_first:
            refuse_foreign_pressure(constraint, self.matrices)
        for place, each in zip(constraint.firsts, constraint.factors, strict=True):
            if isinstance(each, Border):
                self.matrices |= each.matrices(place)
        numbers = {part.places[0] for part in self.parts if not part.keeps_own_block}
        held = {row for row, column in self.matrices if column in numbers}
        for n, (part, factor) in enumerate(zip(self.parts, self._factors, strict=True)):
            forms = (each.get((part.places[0],) * 2) for each in (self._a, self._P))
            state = hash(
                (*map(fingerprint, filter(None, forms)), constraint.factors[factor].own_state())
            )
            has_changed = anywhere(comm, state != self._states.pop(n, None))
            if has_changed or part.sees_neighbours or (part.is_stale and not keep):
                earlier = [each for each in self.parts[:n] if each.keeps_own_block]
                part.update(Neighbours(self.matrices, earlier, held, keep))
            self._states[n] = state
        ends = np.cumsum([0, *(each.size for each in self.parts)]).tolist()
        self.slices = [slice(*pair) for pair in pairwise(ends)]
        self._follow_inverses()

    def strengthen(self) -> bool:
        """Have each part take a stronger approximate inverse, and return whether any did."""
        if is_stronger := bool(sum(each.strengthen() for each in self.parts)):
            self._follow_inverses()
        return is_stronger

    def require_held(self, x: Array, least: float = SINGULAR) -> None:
        """Refuse a field of a vector if its energy is below a share of what the diagonal gives."""
        comm, fields = self._stack.comm, None
        for factor, (part, own) in zip(self._factors, self.split(x), strict=True):
            energy, terms = part.softness(own)
            if energy < least * terms:
                fields = fields or self._fields(x)
                forces = self._loads(part, fields, part.places[:1])[0]
                energy += abs(comm.allreduce(np.vdot(fields[part.places[0]], forces)))
                if energy < least * terms:
                    raise NotApplicableError(
                        f"block {factor} is singular or nearly so, and no other unknown holds it"
                    )

    def begin(self, targets: Targets, load: Array) -> ScalarArray:
        """Start on a solve, given the load on the problem's local dofs. Return the right side."""
        boundary, loads = self._stack.split(targets.boundary), self._stack.split(load)
        sources = [each.source for each in self._constraint.split(targets)]
        own = [
            part.begin(Targets(part.local(boundary), sources[n]), part.local(loads))
            for n, part in zip(self._factors, self.parts, strict=True)
        ]
        self._known = self._by_field(part.known for part in self.parts)
        return np.concatenate(
            [b - self._coupled(part, self._known) for part, b in zip(self.parts, own, strict=True)]
        )

    def multiply(self, x: Array) -> ScalarArray:
        """Return the operator's image of a vector."""
        return np.asarray(np.add(*self.terms(x)))

    def terms(self, x: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return a vector's images under the blocks that the parts keep, and under the others."""
        own, fields = [part.multiply(each) for part, each in self.split(x)], self._fields(x)
        others = [
            0 * each + self._coupled(part, fields)
            for part, each in zip(self.parts, own, strict=True)
        ]
        return np.concatenate(own), np.concatenate(others)

    def step(self, residual: Array) -> Step:
        """Return the preconditioner's image of a vector, and the operator's image of that."""
        step = self._gauss_seidel(residual)
        return self._bordering.complete(residual, step) if self._bordering else step

    def rows_of(self, n: int, field: int, x: Array) -> ScalarArray:
        """Return the owned image of a vector under one row of couplings: a field of a part's."""
        place = self.parts[n].places[field]
        wanted = {column for row, column in self.matrices if row == place}
        fields = self._by_field(
            part.dofs(own) if wanted & set(part.places) else [] for part, own in self.split(x)
        )
        return self._loads(self.parts[n], fields, [place])[field]

    def conserving(self, x: Array) -> ScalarArray:
        """Return a vector near to another, that meets each subspace's constraint exactly."""
        return np.concatenate([part.conserving(own) for part, own in self.split(x)])

    def solution(self, x: Array) -> ScalarArray:
        """Return the problem's local dofs for a vector."""
        fields = self._fields(x)
        return self._stack.numbering.extend(
            np.concatenate([self._known[n] + fields[n] for n in sorted(fields)])
        )

    def gradient(
        self, x: Array, residual: Array, u: Array, load: Array
    ) -> Callable[[], ScalarArray]:
        """Return what gives the hidden pressures' forces on the local dofs, at a solution ``u``."""
        loads = self._stack.split(load - self._couplings_of(u))
        each = [
            part.gradient(own, residual[where], part.local(loads))
            for (part, own), where in zip(self.split(x), self.slices, strict=True)
        ]
        return lambda: self._joined([forces() for forces in each])

    def forces(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the problem's local dofs, with the constraints' own terms."""
        fields = self._stack.split(u)
        own = self._joined([part.forces(part.local(fields)) for part in self.parts])
        return own + self._couplings_of(u)

    def split(self, x: Array) -> list[tuple[Part, Array]]:
        """Return each part with its own vector. Not collective."""
        return [(part, x[own]) for part, own in zip(self.parts, self.slices, strict=True)]

    @cached_property
    def _couplings(self) -> dict[tuple[int, int], Coupling]:
        kept = {(part.places[0],) * 2 for part in self.parts if part.keeps_own_block}
        fields = self._constraint.fields
        return {
            key: coupling_of(a, fields[key[0]], fields[key[1]])
            for key, a in self._a.items()
            if key not in kept
        }

    def _follow_inverses(self) -> None:
        """Eliminate the numbers for the parts' present approximate inverses, and test those."""
        self.scale: FloatArray = np.concatenate([each.scale for each in self.parts])
        marks = [
            each.free if isinstance(each, NumbersPart) else np.zeros(each.size)
            for each in self.parts
        ]
        numbers, self._bordering = np.flatnonzero(np.concatenate(marks)), None
        if anywhere(self._stack.comm, numbers.size):
            with PETSc.Log.Event("DivFreeSetUp"):
                operators = self.multiply, self._gauss_seidel
                self._bordering = Bordering(self._stack.comm, numbers, self.scale.size, *operators)
            self.scale[numbers] = self._bordering.scale
            for part, own in zip(self.parts, self.slices, strict=True):
                part.scale = self.scale[own]
        if any(part.may_be_free for part in self.parts):
            self._require_regular()

    def _gauss_seidel(self, residual: Array) -> Step:
        """Solve part by part, with the numbers at zero. Each coupling is applied once."""
        fields: Fields = {}
        steps, images = [], []
        for part, own in self.split(residual):
            images.append(self._coupled(part, fields))
            steps.append(part.precondition(own - images[-1]))
            if part.keeps_own_block:
                fields |= self._by_field(
                    [part.dofs(steps[-1]) if self._is_seen(part) else []], [part]
                )
        for n, part in enumerate(self.parts):
            images[n] = images[n] + part.multiply(steps[n]) + self._coupled(part, fields)
            fields = {place: dofs for place, dofs in fields.items() if place not in part.places}
        return np.concatenate(steps), np.concatenate(images)

    def _is_seen(self, part: Part) -> bool:
        return any(column in part.places for _, column in self.matrices)

    def _fields(self, x: Array) -> Fields:
        return self._by_field(part.dofs(own) for part, own in self.split(x))

    def _by_field(self, dofs: Iterable[list[Array]], parts: list[Part] | None = None) -> Fields:
        pairs = zip(parts or self.parts, dofs, strict=True)
        return {n: each for part, own in pairs for n, each in zip(part.places, own, strict=False)}

    def _coupled(self, part: Part, fields: Fields) -> ScalarArray | float:
        """Return the vector of some fields' forces on a part."""
        if not any(row in part.places and column in fields for row, column in self.matrices):
            return 0.0
        return part.restrict(self._loads(part, fields, part.places))

    def _loads(self, part: Part, fields: Fields, rows: list[int]) -> list[ScalarArray]:
        loads = zeros_for(part)
        for (row, column), matrix in self.matrices.items():
            if row in rows and column in fields:
                loads[part.places.index(row)] += multiply(matrix, fields[column])
        return loads

    def _couplings_of(self, u: Array) -> ScalarArray:
        owned, forces = self._stack.owned, np.zeros(self._stack.numbering.layout.size, dtype=SCALAR)
        for (row, column), matrix in self.matrices.items():
            forces[owned[row]] += multiply(matrix, u[owned[column]])
        return self._stack.numbering.extend(forces)

    def _joined(self, local: list[Array]) -> ScalarArray:
        """Return the problem's local array, given those of the parts."""
        fields = self._by_field(
            part.stack.split(each) for part, each in zip(self.parts, local, strict=True)
        )
        return self._stack.join([fields[n] for n in sorted(fields)])

    def _require_regular(self) -> None:
        """Refuse a field that nothing holds, which one step of inverse iteration brings out."""
        noise = np.random.default_rng(self._stack.comm.rank).uniform(-1, 1, self.scale.size)
        for part, own in self.split(noise):
            own *= part.keeps_own_block  # A multiplier is to hold its field at zero.
        softest = self.step(
            noise.astype(SCALAR) * (self.scale > 0) / np.where(self.scale > 0, self.scale, 1)
        )[0]
        if not np.isfinite(largest(self._stack.comm, softest)):
            raise NotApplicableError("its smoother is unstable on this form")
        self.require_held(softest)
