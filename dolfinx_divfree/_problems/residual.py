"""The residual ``F(u)`` of a nonlinear problem, as a function of the dofs, and its weights.

Blocks have units of their own. So each block of equations is divided by the size of its *terms*:
what they sum, before that cancels. The forms are a black box, so those sizes come from the change
in ``F`` when each dof changes by a small random fraction. A single block needs no weights.
"""

from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, Operator, ScalarArray
from dolfinx_divfree._errors import NotFiniteError
from dolfinx_divfree._linalg.norms import euclidean_norm, reciprocal
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._problems.layout import BlockLayout
from dolfinx_divfree._problems.unknowns import Row, Unknowns

PROBE = 1e-5
"""The relative change of the dofs over which the residual's slope is measured."""
_NEGLIGIBLE = 1e-2
"""A block's terms at the start, over those that the first step brings, below which they count as
none. The error that this step is allowed would swamp them, and the line search would refuse it."""
_DRIFT = 3
"""The factor by which the terms may change before the weights follow."""
_LOST_IN_OTHERS, _LOST_IN_OWN = 1e-3, 1e-4
"""The share of an equation's terms below which an unknown's own are taken to be at rest: in the
equation that sees it best, or in its own."""


class Residual:
    """The forms ``F`` and their Functions. Construction and every method are collective.

    An argument ``x`` holds the owned dofs of all fields, and may hold their ghosts too.

    Attributes:
        load: What is taken off the forms: that which holds the levels of weak pieces, if any.
        u: The local dofs that the Functions were last given.
        weights: The factor on each owned equation.
        terms: The norm of the terms in each block of equations.
    """

    def __init__(
        self, F: Row, u: Sequence[fem.Function], unknowns: Unknowns, layout: BlockLayout
    ) -> None:
        self._functions = u
        self._unknowns = unknowns
        self._constraint = layout.constraint
        self._stack = layout.constraint.stack
        self._assemble = unknowns.linear(F, "F")
        self._size = self._stack.numbering.layout.size
        self._pressures = [flow.pressure for flow in layout.flows if flow.pressure is not None]
        self.begin(lambda u: 0.0)

    def begin(self, added_terms: Callable[[Array], ScalarArray | float]) -> None:
        """Start on another solve, given the package's own terms as a function of the local dofs."""
        self.load: ScalarArray | float = 0.0
        self.weights: FloatArray = np.ones(self._size)
        self.terms = self._most_terms = np.zeros(len(self._stack))
        self._added_terms = added_terms
        self._known: list[tuple[ScalarArray, ScalarArray]] = []

    def put(self, x: Array) -> None:
        """Give the Functions these dofs."""
        self.u = self._stack.numbering.extend(x)
        self._unknowns.put(self.u, self._functions)

    def nudge(self) -> None:
        """Move the unknowns by next to nothing, off zero, where ``|u| u`` has a slope of 0/0."""
        nudged = self.u + 1e-50 * np.sin(1.0 + self._stack.numbering.ids)
        self._unknowns.put(nudged, self._functions)

    def __call__(self, x: Array) -> ScalarArray:
        """Return the residual on the local dofs. The Functions are left with ``x``."""
        self.put(x)
        for u, known in self._known:  # Newton's method asks for each iterate's several times.
            if not anywhere(self._stack.comm, not np.array_equal(u, self.u)):
                return known - self.load
        try:
            residual = self._assemble()
        except NotFiniteError:
            self.nudge()
            residual = self._assemble()
            self.put(x)
        residual = residual + self._added_terms(self.u)
        self._known = [(self.u, residual), *self._known[:1]]
        return residual - self.load

    def unbalanced(self, forces: Array) -> ScalarArray:
        """Return the weighted part of a linear form that no multiplier balances, where owned."""
        return self._constraint.imbalance(forces)[: self._size] * self.weights

    def norm(self, values: Array) -> float:
        """Return the Euclidean norm of the owned values."""
        return euclidean_norm(self._stack.comm, values[: self._size])

    def response(self, x: Array, change: float, least: FloatArray | None = None) -> ScalarArray:
        """Return the change in the residual when each owned dof changes by a random fraction.

        Args:
            x: The owned dofs.
            change: The largest such fraction.
            least: A size for each block. One that is smaller changes by a fraction of that.
        """
        stack = self._stack
        sizes = x
        if least is not None:
            is_at_rest = stack.largest(stack.numbering.extend(x)) < least
            sizes = x + stack.spread(least * is_at_rest)[: x.size]
        fractions = np.random.default_rng(stack.comm.rank).uniform(-change, change, x.size)
        step = self._constraint.confine(stack.numbering.extend(sizes * fractions))
        try:
            return self(x + step[: x.size]) - self(x) + self._constraint.border_terms(step)
        except NotFiniteError:
            self.put(x)
            return 0 * step

    def reweigh(self, x: Array, has_moved: bool, jacobian: Operator | None = None) -> bool:
        """Follow the size of each block's terms at owned dofs. Return whether the weights moved.

        Unless the iterate ``has_moved`` far, only a term that has just set in can change them.
        The first iterate may come with its ``jacobian``.
        """
        if len(self._stack) == 1:
            return False
        residuals = self._block_norms(self(x))
        if not has_moved and (residuals <= _DRIFT * self.terms).all():
            return False
        terms = self._block_norms(self.response(x, PROBE) / PROBE) + residuals
        if jacobian is not None:
            terms[terms < _NEGLIGIBLE * self._terms_to_come(x, residuals, jacobian)] = 0
        # A block whose solution is zero keeps a little of the size that it had.
        self._most_terms = np.maximum(self._most_terms, terms)
        terms = np.maximum(terms, 1e-14 * self._most_terms)
        if ((terms <= _DRIFT * self.terms) & (self.terms <= _DRIFT * terms)).all():
            return False
        self.terms = terms
        self.weights = self._stack.spread(reciprocal(terms))[: self._size]
        return True

    def least_sizes(self, jacobian: Operator) -> FloatArray:
        """Return for each unknown a size below which it is lost beside the others' terms.

        That is in every equation, or else in its own, as a dying flow is. A pressure's own equation
        does not count: it is the mass balance, which may store next to nothing.
        """
        if len(self._stack) == 1:
            return np.zeros(1)
        gains = self._gains(jacobian)
        is_seen = (gains > 0) & (self.terms[:, None] > 0)
        # The size at which unknown j would make all the terms of equation i.
        sizes = np.where(is_seen, self.terms[:, None] / np.where(is_seen, gains, 1), np.inf)
        in_any = np.where(is_seen.any(axis=0), _LOST_IN_OTHERS * sizes.min(axis=0), 0)
        in_own = _LOST_IN_OWN * self.terms * reciprocal(gains.diagonal())
        in_own[self._pressures] = 0
        return np.maximum(in_any, in_own)

    def _terms_to_come(self, x: Array, residuals: FloatArray, jacobian: Operator) -> FloatArray:
        """Return about the terms that the unknowns which are still zero will bring to each block.

        Each is expected to grow until it meets its own block of the ``residuals``.
        """
        gains = self._gains(jacobian)
        is_zero = self._stack.largest(x) == 0
        return np.asarray(gains @ (is_zero * residuals * reciprocal(gains.diagonal())))

    def _gains(self, jacobian: Operator) -> FloatArray:
        """Return the norm of the terms in block ``i``, for dofs of size 1 in block ``j``."""
        return self._stack.gains(lambda u: self._block_norms(jacobian(self._constraint.confine(u))))

    def _block_norms(self, forces: Array) -> FloatArray:
        """Return the norm of each block of some forces, without those that the walls take."""
        return self._stack.norms(self._constraint.confine_load(forces))
