"""The product of constraints: several unknowns, each under its own."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, ScalarArray
from dolfinx_divfree._parallel.stacks import Stack
from dolfinx_divfree._spaces.constraints.border import Border
from dolfinx_divfree._spaces.constraints.interface import (
    Constraint,
    Field,
    OwnTerms,
    Solution,
    Targets,
)


class Product(Constraint):
    """Every method hands each factor its part. A source holds those of the factors, end to end."""

    def __init__(self, factors: Sequence[Constraint]) -> None:
        self._factors, self.dim = factors, sum(each.dim for each in factors)
        self._parts = Stack([each.stack.numbering for each in factors])
        self.free = self._parts.join([each.free for each in factors])
        pairs = zip(self.firsts, factors, strict=True)
        self._borders = {first: each for first, each in pairs if isinstance(each, Border)}
        self._shapes = [each.source_of(np.zeros(each.free.size, SCALAR)).shape for each in factors]

    @property
    def factors(self) -> Sequence[Constraint]:
        """The constraint of each unknown."""
        return self._factors

    @property
    def fields(self) -> list[Field]:
        """The fields of all factors, in order."""
        return [field for each in self._factors for field in each.fields]

    def bind(self, source: Sequence[Any], **compiler: Any) -> Callable[[], Targets]:
        """Return a function that gives the targets, given a source for each factor."""
        bound = [each.bind(f, **compiler) for each, f in zip(self._factors, source, strict=True)]

        def targets() -> Targets:
            parts = [each() for each in bound]
            boundary = self._parts.join([part.boundary for part in parts])
            return Targets(boundary, np.concatenate([part.source.ravel() for part in parts]))

        return targets

    def confine(self, u: Array) -> ScalarArray:
        """Project each part."""
        return self._parts.join([each.confine(part) for each, part in self._with(u)])

    def confine_load(self, load: Array) -> ScalarArray:
        """Project each part."""
        return self._parts.join([each.confine_load(part) for each, part in self._with(load)])

    def lift(self, start: Array, targets: Targets) -> ScalarArray:
        """Lift each part."""
        parts = zip(self._with(start), self.split(targets), strict=True)
        return self._parts.join([each.lift(part, its) for (each, part), its in parts])

    def source_of(self, u: Array) -> ScalarArray:
        """Return the source of each part."""
        return np.concatenate([each.source_of(part).ravel() for each, part in self._with(u)])

    def multiplier(
        self, solution: Solution, targets: Targets, block: int | None = None
    ) -> fem.Function:
        """Return the multiplier of one factor."""
        n, split = block or 0, self._parts.split
        part = Solution(split(solution.u)[n], lambda: split(solution.residual())[n])
        return self._factors[n].multiplier(part, self.split(targets)[n])

    def imbalance(self, residual: Array) -> ScalarArray:
        """Return each factor's imbalance for its part of the residual, joined."""
        return self._parts.join([each.imbalance(part) for each, part in self._with(residual)])

    def follow_data(self) -> None:
        """Evaluate each factor's own coefficients anew."""
        for each in self._factors:
            each.follow_data()

    def own_terms(self, diagonal: FloatArray) -> OwnTerms | None:
        """Return the blocks that the factors add, given ``abs(diag(A))`` on the owned dofs."""
        parts = zip(self._factors, self._parts.owned, strict=True)
        terms = [each.own_terms(diagonal[owned]) for each, owned in parts]
        if not (any(terms) or self._borders):
            return None
        matrices = {
            (first + row, first + column): matrix
            for first, own in zip(self.firsts, terms, strict=True)
            for (row, column), matrix in (own.matrices.items() if own else ())
        }
        for place, border in self._borders.items():
            matrices |= border.matrices(place)

        def apply(u: Array) -> ScalarArray:
            pairs = zip(terms, self._parts.split(u), strict=True)
            images = [own.apply(part) if own else 0.0 for own, part in pairs]
            return self._joined(images) + self._border_terms(u)

        return OwnTerms(matrices, apply)

    def own_load(self, targets: Targets) -> ScalarArray:
        """Return the right-hand sides of the factors' own equations, joined."""
        parts = zip(self._factors, self.split(targets), strict=True)
        return self._joined([each.own_load(its) for each, its in parts])

    def own_forces(self, u: Array) -> ScalarArray:
        """Return the forces of the factors' own fields and of the borders, joined."""
        forces = [each.own_forces(part) for each, part in self._with(u)]
        return self._joined(forces) + self._border_terms(u)

    def own_state(self) -> int:
        """Return a hash of those of all factors."""
        return hash(tuple(each.own_state() for each in self._factors))

    def _border_terms(self, u: Array) -> ScalarArray | float:
        if not self._borders:
            return 0.0
        parts, fields = self.stack.split(u), self.fields
        terms = [np.zeros(part.size, dtype=SCALAR) for part in parts]
        for n, border in self._borders.items():
            terms[border.target] += fields[border.target].numbering.extend(border.forces(parts[n]))
            terms[n] += border.residual(parts[border.target], parts[n])
        return self.stack.join(terms)

    def _with(self, values: Array) -> list[tuple[Constraint, Array]]:
        return list(zip(self._factors, self._parts.split(values), strict=True))

    def _joined(self, parts: Sequence[Array | float]) -> ScalarArray:
        pairs = zip(self._factors, parts, strict=True)
        return self._parts.join([np.broadcast_to(part, each.free.size) for each, part in pairs])

    def split(self, targets: Targets) -> list[Targets]:
        """Return the targets of each factor."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes])
        parts = self._parts.split(targets.boundary), np.split(targets.source, ends[:-1])
        return [
            Targets(boundary, source.reshape(shape))
            for boundary, source, shape in zip(*parts, self._shapes, strict=True)
        ]
