"""The adjoint of a factored system, which shares its matrices and its factors.

``(Z^H A Z)^H`` is the reduced matrix of ``A^H``. So ``refinement.py`` solves the adjoint equations
as it does any others, given these two views.
"""

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, ScalarArray
from dolfinx_divfree._solvers.direct.factors import ReducedFactors
from dolfinx_divfree._solvers.direct.system import ReducedSystem


class AdjointFactors(ReducedFactors):
    """Complete factors, which substitute with their conjugate transpose. All is collective."""

    def __init__(self, factors: ReducedFactors) -> None:
        self.constraint = factors.constraint
        self.system = _AdjointSystem(factors.system)
        self.factor = factors.factor
        self.steps = 0

    def _coefficients(self, reduced: Array) -> ScalarArray:
        return self.factor.precondition(reduced.conj(), transpose=True).conj()


class _AdjointSystem(ReducedSystem):
    """A system as it is now, with ``A^H`` in place of ``A``. Its owner keeps it up to date."""

    def __init__(self, system: ReducedSystem) -> None:
        self._system = system
        self.diagonal = system.diagonal

    def update(self) -> None:
        self._system.update()
        self.diagonal = self._system.diagonal

    def reduce(self) -> None:
        self._system.reduce()

    def apply(self, u: Array, adjoint: bool = False) -> ScalarArray:
        return self._system.apply(u, not adjoint)

    def restrict(self, b: Array) -> ScalarArray:
        return self._system.restrict(b)

    def expand(self, c: Array) -> ScalarArray:
        return self._system.expand(c)

    def gains(self, adjoint: bool = False) -> FloatArray:
        return self._system.gains(not adjoint)

    def unreduced_sizes(self, b: Array) -> FloatArray:
        return self._system.unreduced_sizes(b)

    def moved_by(self, b: Array, adjoint: bool = False) -> BoolArray:
        return self._system.moved_by(b, not adjoint)

    def only(self, c: Array, blocks: BoolArray) -> Array:
        return self._system.only(c, blocks)
