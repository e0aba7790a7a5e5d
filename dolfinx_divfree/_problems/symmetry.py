"""Whether an operator on blocks is its own adjoint, but for a factor on each block of equations.

A user may give a mass balance any sign and scale. So the question is whether ``S K`` is Hermitian,
or complex symmetric as for eddy currents, for some ``S`` that is a number on each block. Then::

    K^H z = b     has the solution     z = S^H K^-1 S^-1 b,     or     conj(S K^-1 S^-1 conj(b)).

The test is Freivalds's: it compares ``y_i . K_ij x_j`` with ``x_j . K_ji y_i``, for random ``x``
and ``y``. Those are scaled by about the diagonal, so that soft cells count as much as stiff ones.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dolfinx_divfree._arrays import IS_COMPLEX, SCALAR, Array, FloatArray, Operator, ScalarArray
from dolfinx_divfree._spaces.constraints.interface import Constraint

_ROUND_OFF = 1e-12
"""The difference of two such products, over the Euclidean norm of their terms, that counts as none.
Among a million dofs, it shows a relative asymmetry of 1e-9 in a single cell."""


@dataclass(frozen=True)
class _Products:
    """The numbers ``y_i . K_ij x_j`` by block, and the Euclidean norms of their terms."""

    values: ScalarArray
    sizes: FloatArray

    def transposed(self, conjugate: bool) -> "_Products":
        """Return those of the transposed blocks, or of the adjoint ones."""
        return _Products(self.values.T.conj() if conjugate else self.values.T, self.sizes.T)

    def scaled(self, factors: Array) -> "_Products":
        """Return those for a factor on each block of equations."""
        return _Products(factors[:, None] * self.values, abs(factors[:, None]) * self.sizes)

    def equal(self, other: "_Products") -> bool:
        """Return whether two sets agree to round-off."""
        allowed = _ROUND_OFF * (self.sizes + other.sizes)
        return bool((abs(self.values - other.values) <= allowed).all())


class Probes:
    """Two random fields that meet the boundary conditions, and are zero on the borders.

    Construction and every method are collective.
    """

    def __init__(self, constraint: Constraint, operator: Operator) -> None:
        """Scale the fields to an operator on the local dofs."""
        stack = self._stack = constraint.stack
        rng = np.random.default_rng([2, stack.comm.rank])
        self._places = [n for n, field in enumerate(constraint.fields) if field.space]

        def random_pair(scale: Array) -> list[ScalarArray]:
            owned = rng.uniform(-1, 1, (2, stack.numbering.layout.size)).astype(SCALAR)
            return [constraint.confine(scale * stack.numbering.extend(each)) for each in owned]

        def image_sizes(scale: Array) -> FloatArray:
            # One image alone is nearly zero here and there.
            return np.asarray(np.hypot(*(np.abs(operator(x)) for x in random_pair(scale))))

        diagonal = np.zeros(stack.numbering.size)
        for n in self._places:
            if not constraint.fields[n].is_pressure:
                diagonal += stack.mask(n) * image_sizes(stack.mask(n))
        lacks_diagonal = stack.largest(diagonal) == 0
        if lacks_diagonal[self._places].any():  # Such a block goes by its Schur complement.
            schur = image_sizes(_inverse_root(diagonal, np.inf)) ** 2
            diagonal += stack.spread(lacks_diagonal) * schur
        largest = stack.largest(diagonal)
        scale = _inverse_root(diagonal, stack.spread(np.where(largest > 0, largest, 1)))
        self._x, self._y = random_pair(scale * stack.mask(*self._places))

    def products(self, operator: Operator, swapped: bool = False) -> _Products:
        """Return ``y_i . K_ij x_j``, or if ``swapped`` the same with ``x`` and ``y`` exchanged."""
        stack = self._stack
        x, y = (self._y, self._x) if swapped else (self._x, self._y)
        values = np.zeros((len(stack), len(stack)), dtype=SCALAR)
        sizes = np.zeros(values.shape)
        for j in self._places:
            terms = y * operator(x * stack.mask(j))
            values[:, j] = stack.sums(terms)
            sizes[:, j] = stack.norms(terms)
        return _Products(values, sizes)

    def are_adjoint(self, first: Operator, second: Operator) -> bool:
        """Return whether one operator is the adjoint of another."""
        return self.products(first).equal(self.products(second, True).transposed(conjugate=True))


@dataclass(frozen=True)
class Symmetry:
    """How an operator's adjoint equations turn into its own.

    Attributes:
        factors: The number that ``S`` is on each block.
        is_hermitian: Whether ``S K`` is Hermitian, and not complex symmetric.
    """

    factors: ScalarArray
    is_hermitian: bool

    @classmethod
    def of(cls, constraint: Constraint, operator: Operator) -> Self | None:
        """Return that of an operator on the local dofs, if it has one. Collective."""
        probes = Probes(constraint, operator)
        products = probes.products(operator)
        swapped = probes.products(operator, swapped=True)
        for is_hermitian in (True, False) if IS_COMPLEX else (True,):
            factors = _fitted_factors(products, swapped, is_hermitian)
            if products.scaled(factors).equal(swapped.scaled(factors).transposed(is_hermitian)):
                return cls(factors, is_hermitian)
        return None

    def flipped(self, values: Array) -> ScalarArray:
        """Return the conjugate of some values, if the operator is complex symmetric."""
        return np.asarray(values if self.is_hermitian else values.conj())

    @property
    def solution_factors(self) -> ScalarArray:
        """The number on each block of ``K^-1 S^-1 b``."""
        return self.factors.conj() if self.is_hermitian else self.factors


def _fitted_factors(products: _Products, swapped: _Products, conjugate: bool) -> ScalarArray:
    """Return factors that make the couplings along a spanning tree of the blocks symmetric."""
    count = len(products.values)
    factors = np.zeros(count, dtype=SCALAR)
    is_coupled = (products.values != 0) & (swapped.values.T != 0)
    for root in range(count):
        if factors[root]:
            continue
        factors[root] = 1
        reached = [root]
        for i in reached:
            for j in np.flatnonzero(is_coupled[i] & (factors == 0)):
                mirrored = factors[i] * products.values[i, j]
                factors[j] = (np.conj(mirrored) if conjugate else mirrored) / swapped.values[j, i]
                reached.append(int(j))
    return factors


def _inverse_root(diagonal: FloatArray, for_zero: FloatArray | float) -> FloatArray:
    return np.asarray(np.where(diagonal > 0, diagonal, for_zero) ** -0.5)
