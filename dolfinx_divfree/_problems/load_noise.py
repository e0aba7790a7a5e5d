"""Refusing a flow that the round-off in its load drives.

A load that is nearly a gradient, such as a fluid's weight or an offset of the pressure, is taken
almost whole by the pressure. Its round-off is no gradient, and drives a flow that no residual can
tell from the true one. That *noise* is measured by solving for random forces of the same size.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._linalg.driver import FLOOR, StallError
from dolfinx_divfree._solvers.choice import ChosenMethod
from dolfinx_divfree._solvers.round_off import LOAD_CURE, SUSPECT
from dolfinx_divfree._spaces.constraints.interface import Constraint, Targets

_ROUND_OFF = 4e-16
"""The relative error of an assembled force."""
_AT_REST = 100.0
"""A flow within so many times the noise cannot be told from rest. Cells that are alike round
alike, and their errors may add up where random ones do not."""
_COUPLED = 1e-3
"""The share of a flow's forces from which other unknowns are what holds it at rest."""


@dataclass(frozen=True)
class _Accepted:
    """A flow that was returned: its largest dof, its energy norm, and whether noise showed."""

    largest: float = 0.0
    energy: float = 0.0
    is_noisy: bool = True


class LoadNoise:
    """Judges the flows of one problem, from solve to solve. Every method is collective.

    Noise above the tolerance is refused, unless the flow is at rest. That is so if it has no more
    energy than the noise may have. In a time loop the noise of the steps adds up, and a real flow
    may die down. So a flow is at rest too if it has grown by no more than that since the last
    solve, and the noise is small beside that solve's flow or was there already.
    """

    def __init__(
        self, constraint: Constraint, method: ChosenMethod, flows: dict[int, int | None]
    ) -> None:
        """Take the place of each velocity among the fields, with that of any pressure."""
        self._constraint, self._stack, self._method = constraint, constraint.stack, method
        self._flows, self._last = flows, dict.fromkeys(flows, _Accepted())
        signs = np.random.default_rng(self._stack.comm.rank).choice([-1, 1], constraint.free.size)
        self._signs = self._stack.numbering.update(signs.astype(np.int8))

    def may_show(self, u: Array, load: Array) -> bool:
        """Return whether the noise is worth measuring, by Jacobi's guess at it."""
        stack, sizes = self._stack, self._stack.largest(u)
        for n in self._flows:
            stiffness = np.abs(self._method.apply(self._only([n], self._signs + 0 * u)))
            terms = sum(self._terms(u, load, n)) * self._constraint.free
            guess = _ROUND_OFF * terms / np.where(stiffness > 0, stiffness, np.inf)
            if stack.largest(guess)[n] > SUSPECT * sizes[n]:
                return True
        return False

    def check(self, u: Array, load: Array, targets: Targets, rtol: float, may_show: bool) -> None:
        """Raise if round-off drives too much of a flow in the local dofs ``u``.

        Args:
            u: The solution.
            load: The linear form, or Newton's residual at the solution.
            targets: Those of the solve.
            rtol: The relative error that was asked for.
            may_show: If this is false, the noise is known to be small.
        """
        sizes, limit = self._stack.largest(u), max(10 * rtol, FLOOR)
        self._last = {
            n: self._judged(n, u, load, targets, limit)
            if may_show and sizes[n]
            else _Accepted(sizes[n], is_noisy=not sizes[n])
            for n in self._flows
        }

    def _judged(self, n: int, u: Array, load: Array, targets: Targets, limit: float) -> _Accepted:
        stack, last = self._stack, self._last[n]
        given, coupled = self._terms(u, load, n)
        forces = self._constraint.confine_load(_ROUND_OFF * self._signs * (given + coupled))
        noise = self._method.response(forces + 0 * u)
        size, error = (stack.largest(each)[n] for each in (u, noise))
        flow = _Accepted(size, self._energy(n, u), error > limit * size)
        import os

        os.environ.get("DBG") and print(
            f"   share {error / size:.1e}, energy {self._energy(n, noise) / flow.energy:.1e}"
        )
        if not flow.is_noisy:
            return flow
        # A flow that other unknowns hold at rest is as accurate as their own digits allow.
        if stack.largest(coupled)[n] > _COUPLED * stack.largest(given)[n]:
            return flow
        allowed = _AT_REST * self._energy(n, noise)
        if last.is_noisy:
            allowed += last.energy
        elif error <= limit * last.largest:
            return flow
        if flow.energy <= allowed and not stack.largest(targets.boundary)[n]:
            return flow
        share = f"about {error / size:.0e}" if error < 0.3 * size else "all"
        raise StallError(
            f"Round-off in the load drives {share} of this flow, whatever rtol is. {LOAD_CURE}"
        )

    def _terms(self, u: Array, load: Array, n: int) -> tuple[FloatArray, FloatArray]:
        """Return the size of the forces on each local dof of a flow, before they cancel.

        The first are those of the load and of its pressure, and the second those of other unknowns.
        """
        own = {n, self._flows[n]}
        groups = sorted(own - {n, None}), sorted(set(range(len(self._stack))) - own)
        pressure, others = (
            np.abs(self._method.apply(self._only(group, self._signs * u))) if group else 0 * u.real
            for group in groups
        )
        return self._only([n], np.abs(load) + pressure), self._only([n], others)

    def _energy(self, n: int, u: Array) -> float:
        flow = self._only([n], u)
        return float(abs(self._stack.sums(flow.conj() * self._method.apply(flow))[n]) ** 0.5)

    def _only(self, fields: list[Any], values: Array) -> Array:
        """Return local values with zeros but in some fields."""
        return np.asarray(values * self._stack.spread(np.isin(range(len(self._stack)), fields)))
