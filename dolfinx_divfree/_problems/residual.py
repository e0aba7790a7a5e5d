"""A residual as a function of the dofs, with its blocks weighed against each other."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, Operator, ScalarArray
from dolfinx_divfree._errors import NotFiniteError
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._problems.unknowns import Row, Unknowns
from dolfinx_divfree._spaces.constraints.interface import Constraint

_PROBE = 1e-5
_NEGLIGIBLE = 1e-2
"""A block's terms at the start, over those that the first step brings, below which they count as
none. The error that this step is allowed would swamp them, and the line search would refuse it."""


class Residual:
    """The forms ``F`` and their Functions. Construction and every method are collective.

    Blocks have units of their own. So each equation is divided by the size of its terms, and each
    unknown's step is compared with that unknown. A single block needs neither.

    Attributes:
        load: What is taken off the forms: that of the constraint's own equations, if any.
        u: The local dofs that the Functions were last given.
        weights: The factor on each owned equation.
        terms: The norm of the terms in each block of equations.
    """

    def __init__(
        self, F: Row, u: Sequence[fem.Function], unknowns: Unknowns, constraint: Constraint
    ) -> None:
        self._functions, self._unknowns, self._constraint = u, unknowns, constraint
        self._stack, self._assemble = constraint.stack, unknowns.linear(F, "F")
        self._size = self._stack.numbering.layout.size
        self.forget()

    def forget(self) -> None:
        """Start on another solve."""
        self.weights: FloatArray = np.ones(self._size)
        self.load: ScalarArray | float = 0.0
        self._known: list[tuple[ScalarArray, ScalarArray]] = []
        self.terms = self._most = np.zeros(len(self._stack))

    def put(self, x: Array) -> None:
        """Give the Functions these owned dofs."""
        self.u = self._stack.numbering.extend(x)
        self._unknowns.put(self.u, self._functions)

    def nudge(self) -> None:
        """Move the unknowns by next to nothing, off zero, where ``|u| u`` has a slope of 0/0."""
        nudged = self.u + 1e-50 * np.sin(1.0 + self._stack.numbering.ids)
        self._unknowns.put(nudged, self._functions)

    def __call__(self, x: Array) -> ScalarArray:
        """Return the residual on the local dofs, for owned ones that stay in the Functions."""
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
        self._known = [(self.u, residual), *self._known[:1]]
        return residual - self.load

    def unbalanced(self, forces: Array) -> ScalarArray:
        """Return the weighted part of a linear form that no multiplier balances, where owned."""
        return self._constraint.imbalance(forces)[: self._size] * self.weights

    def norm(self, values: Array) -> float:
        """Return the Euclidean norm of the owned values."""
        owned = values[: self._size]
        return float(self._stack.comm.allreduce(np.vdot(owned, owned).real) ** 0.5)

    def response(self, x: Array, change: float, least: FloatArray | None = None) -> ScalarArray:
        """Return the change in the residual when each owned dof changes by a random fraction.

        The dofs of a block at rest change by that fraction of its ``least`` size.
        """
        constraint, sizes = self._constraint, x
        if least is not None:
            at_rest = least * (self._stack.largest(self._stack.numbering.extend(x)) < least)
            sizes = x + self._stack.spread(at_rest)[: x.size]
        noise = np.random.default_rng(self._stack.comm.rank).uniform(-change, change, x.size)
        step = constraint.confine(self._stack.numbering.extend(sizes * noise))
        try:
            return self(x + step[: x.size]) - self(x) + constraint.own_forces(step)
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
        left = self._stack.norms(self._constraint.confine_load(self(x)))
        if not has_moved and (left <= 3 * self.terms).all():
            return False
        parts = self.response(x, _PROBE) / _PROBE, self(x)
        terms = np.sum([self._stack.norms(self._constraint.confine_load(f)) for f in parts], axis=0)
        if jacobian is not None:
            terms[terms < _NEGLIGIBLE * self._terms_to_come(x, left, jacobian)] = 0
        # A block whose solution is zero keeps a little of the size that it had.
        self._most = np.maximum(self._most, terms)
        terms = np.maximum(terms, 1e-14 * self._most)
        if ((terms <= 3 * self.terms) & (self.terms <= 3 * terms)).all():
            return False
        weights = (terms > 0) / np.where(terms > 0, terms, 1)
        self.terms, self.weights = terms, self._stack.spread(weights)[: self._size]
        return True

    def _terms_to_come(self, x: Array, left: FloatArray, jacobian: Operator) -> FloatArray:
        """Return about the terms that the unknowns which are still zero will bring to each block.

        ``left`` is the norm of each block's residual.
        """
        gains = self._gains(jacobian)
        starts = (self._stack.largest(x) == 0) & (gains.diagonal() > 0)
        return np.asarray(gains @ (starts * left / np.where(starts, gains.diagonal(), 1)))

    def _gains(self, jacobian: Operator) -> FloatArray:
        """Return the norm of the terms in block ``i``, for dofs of size 1 in block ``j``."""
        stack, constraint = self._stack, self._constraint
        return stack.gains(
            lambda u: stack.norms(constraint.confine_load(jacobian(constraint.confine(u))))
        )

    def least_sizes(self, jacobian: Operator) -> FloatArray:
        """Return for each unknown a size below which it is lost beside the others' terms.

        That is in every equation, or else in the round-off of its own, as a dying flow is.
        """
        if len(self._stack) == 1:
            return np.zeros(1)
        gains = self._gains(jacobian)
        seen = (gains > 0) & (self.terms[:, None] > 0)
        sizes = np.where(seen, self.terms[:, None] / np.where(seen, gains, 1), np.inf).min(axis=0)
        own = np.where(gains.diagonal() > 0, gains.diagonal(), np.inf)
        return np.maximum(np.where(seen.any(axis=0), 1e-3 * sizes, 0), 1e-4 * self.terms / own)
