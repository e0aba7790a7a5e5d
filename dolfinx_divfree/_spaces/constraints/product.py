"""The Cartesian product of constraints: several unknowns, each under its own.

Its basis ``Z`` and its equations ``B`` are block diagonal, so every method hands each factor its
block. Only a border of multipliers ties two fields together.
"""

from collections.abc import Callable, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, ScalarArray
from dolfinx_divfree._spaces.constraints.border import Border
from dolfinx_divfree._spaces.constraints.interface import Constraint, Field, Targets


class Product(Constraint):
    """Each factor constrains one field. A source holds those of the factors, flat, end to end."""

    def __init__(self, factors: Sequence[Constraint]) -> None:
        self._factors = factors
        self._borders = {n: each for n, each in enumerate(factors) if isinstance(each, Border)}
        self._source_shapes = [each.no_targets().source.shape for each in factors]
        self.dim = sum(each.dim for each in factors)
        self.free = self.stack.join([each.free for each in factors])

    @property
    def fields(self) -> list[Field]:
        """The field of each factor."""
        return [each.fields[0] for each in self._factors]

    @property
    def factors(self) -> Sequence[Constraint]:
        """The constraint of each field."""
        return self._factors

    def bind(self, source: Sequence[Any], **compiler: Any) -> Callable[[], Targets]:
        """Return a function that gives the targets, given a source for each factor."""
        pairs = zip(self._factors, source, strict=True)
        evaluators = [factor.bind(its_source, **compiler) for factor, its_source in pairs]

        def targets() -> Targets:
            blocks = [evaluate() for evaluate in evaluators]
            boundary = self.stack.join([each.boundary for each in blocks])
            return Targets(boundary, np.concatenate([each.source.ravel() for each in blocks]))

        return targets

    def split(self, targets: Targets) -> list[Targets]:
        """Return the targets of each factor."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._source_shapes])
        boundaries = self.stack.split(targets.boundary)
        sources = np.split(targets.source, ends[:-1])
        blocks = zip(boundaries, sources, self._source_shapes, strict=True)
        return [Targets(boundary, source.reshape(shape)) for boundary, source, shape in blocks]

    def confine(self, u: Array) -> ScalarArray:
        """Project each block."""
        return self.stack.join([factor.confine(block) for factor, block in self._with(u)])

    def confine_load(self, load: Array) -> ScalarArray:
        """Project each block."""
        return self.stack.join([factor.confine_load(block) for factor, block in self._with(load)])

    def source_of(self, u: Array) -> ScalarArray:
        """Return the source of each block."""
        return np.concatenate([factor.source_of(block).ravel() for factor, block in self._with(u)])

    def lift(self, start: Array, targets: Targets) -> ScalarArray:
        """Lift each block."""
        blocks = zip(self._with(start), self.split(targets), strict=True)
        return self.stack.join([factor.lift(block, its) for (factor, block), its in blocks])

    def imbalance(self, residual: Array) -> ScalarArray:
        """Return each factor's imbalance for its block of the residual."""
        return self.stack.join([factor.imbalance(block) for factor, block in self._with(residual)])

    def update_borders(self) -> None:
        """Take the current data of each border."""
        for border in self._borders.values():
            border.update()

    def border_matrices(self) -> dict[tuple[int, int], PETSc.Mat]:
        """Return the blocks of all the borders."""
        matrices: dict[tuple[int, int], PETSc.Mat] = {}
        for place, border in self._borders.items():
            matrices |= border.matrices(place)
        return matrices

    def border_terms(self, u: Array) -> ScalarArray | float:
        """Return the borders' forces on their fields, and their own equations."""
        if not self._borders:
            return 0.0
        blocks = self.stack.split(u)
        terms = [np.zeros(block.size, dtype=SCALAR) for block in blocks]
        for n, border in self._borders.items():
            numbering = self.fields[border.target].numbering
            terms[border.target] += numbering.extend(border.forces(blocks[n]))
            terms[n] += border.residual(blocks[border.target], blocks[n])
        return self.stack.join(terms)

    def border_state(self) -> int:
        """Return a hash of the data of all the borders."""
        return hash(tuple(border.state() for border in self._borders.values()))

    def _with(self, values: Array) -> list[tuple[Constraint, Array]]:
        """Return each factor with its block of a local array."""
        return list(zip(self._factors, self.stack.split(values), strict=True))
