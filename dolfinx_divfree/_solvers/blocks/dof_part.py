"""The parts of the block iteration whose unknowns are plain dofs, and their norms."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._linalg.estimate import PLAIN_SLACK, energy_norm, residual_units
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._solvers.blocks.part import Part, Plan
from dolfinx_divfree._spaces.constraints.interface import Targets


class DofPart(Part):
    """A part whose unknowns are the owned dofs of its fields, less the boundary values."""

    _weights: FloatArray
    """The factor that gives each unknown the units of an energy's root."""
    _judged = 1
    """How many of the fields have their errors judged."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._constraint, self._numbering = plan.constraint, self.stack.numbering
        self.size = self._numbering.layout.size

    def begin(self, targets: Targets, load: Array) -> ScalarArray:
        """Return the load less the forces of the boundary values."""
        self._start = targets.boundary[: self.size]
        self.known = self.dofs(self._start)
        if largest(self.stack.comm, self._start):
            load = load - self.forces(targets.boundary)
        return self._equations(load)

    def dofs(self, x: Array) -> list[Array]:
        """Return views of the vector."""
        return [x[owned] for owned in self.stack.owned]

    def restrict(self, loads: Sequence[Array]) -> ScalarArray:
        """Return the forces end to end, without those that the walls take."""
        return self._equations(self._numbering.extend(np.concatenate(loads)))

    def multiply(self, x: Array) -> ScalarArray:
        """Return the :meth:`forces` of a vector."""
        return self._equations(self.forces(self._numbering.extend(x)))

    def norms(self, x: Array) -> FloatArray:
        """Return the first field's energy by its own form, and the others' by their diagonal."""
        norms = self._by_diagonal(x)
        if norms[0, 0]:
            norms[0, 0] = energy_norm(self._energy(x), norms[0, 0])
        return norms

    def force_norms(self, residual: Array) -> FloatArray:
        """Return the norms of the scaled equations, and of the dofs that Jacobi's method gives."""
        scaled = residual * self.scale
        return self._by_diagonal(scaled / np.where(self._weights > 0, self._weights, 1))

    def sizes(self, x: Array) -> FloatArray:
        """Return the norms of the whole fields."""
        return PLAIN_SLACK * self.norms(self._start + x)

    def units(self, x: Array) -> FloatArray:
        """Return the :func:`residual_units` of each field."""
        whole, weights = self._start + x, self._weights
        softest = self.stack.largest((weights > 0) / np.where(weights > 0, weights, 1))
        fields = zip(self.norms(whole), self._by_diagonal(whole), softest, strict=False)
        return np.array([residual_units(*each, self.flatness) for each in fields])

    def mobility(self, field: int) -> FloatArray:
        """Return the inverse diagonal, and zero on the fixed dofs."""
        return self.dofs(self.scale**2 * self._constraint.free[: self.size])[field]

    def _equations(self, forces: Array) -> ScalarArray:
        return self._constraint.confine_load(forces)[: self.size]

    def _energy(self, x: Array) -> complex:
        """Return ``a(x, x)`` for a vector's first field."""
        first = self._numbering.extend(x) * self._is_first
        return complex(self.stack.sums(first.conj() * self.forces(first))[0])

    @cached_property
    def _is_first(self) -> Array:
        return self.stack.spread(np.arange(len(self.stack)) == 0)

    def _by_diagonal(self, x: Array) -> FloatArray:
        return np.c_[self.stack.norms(x * self._weights), self.stack.norms(x)][: self._judged]
