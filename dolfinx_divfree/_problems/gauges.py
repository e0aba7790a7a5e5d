"""The checks that a problem's solution does not depend on its gauges.

A tree-cotree gauge drops the curl-free fields from a space. That changes nothing only if no form
sees them: they must be in the null space of the bilinear form and of every coupling, and the load
must vanish on them. Otherwise another tree would give another answer, and the problem is refused.
Each check passes where nothing is dropped.

In an A-V form the gradients come with a change of the scalar potential, so the blocks do see them.
There the test is that the solution meets the equations which its gauge has dropped.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, Operator
from dolfinx_divfree._fem.hooks.forms import is_zero
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._problems.statement import ScalarPotential
from dolfinx_divfree._problems.unknowns import Row
from dolfinx_divfree._spaces.constraints.interface import Constraint, DroppedFields

_VISIBLE = 1e-8
"""The effect of a dropped field on another block, over that of any other field, that is refused."""
_ROUND_OFF = 1e-11
"""The same over that block's terms, which the difference of two residuals may leave."""
_MISSED = 1e-6
"""The share of its driving forces by which a dropped equation may be missed, as for a load."""
_SUMMED_ERRORS = 100
"""Such an equation is a sum of many that were solved, and may have so many times their error."""


class GaugeChecks:
    """Construction and every method are collective."""

    def __init__(
        self,
        constraint: Constraint,
        forms: Row,
        u: Sequence[fem.Function | None],
        potentials: Sequence[ScalarPotential] = (),
        **compiler: Any,
    ) -> None:
        """Take each user's unknown's own bilinear form; or its residual, with its Function.

        The ``potentials`` are those of any A-V forms among the unknowns.
        """
        self._constraint = constraint
        self._stack = constraint.stack
        self._potentials = potentials
        self._dropped = [field.dropped for field in constraint.fields]
        for each in potentials:
            if constraint.fields[each.gauge].conducting is None:
                self._dropped[each.gauge] = DroppedFields()
        self._checks = [
            dropped.bind_form(form, unknown, **compiler)
            for dropped, form, unknown in zip(self._dropped, forms, u, strict=False)
            if not is_zero(form)
        ]

    def check_forms(self) -> None:
        """Refuse a block on the diagonal that sees them."""
        for check in self._checks:
            check()

    def check_load(self, load: Callable[[], Array], terms: FloatArray | float) -> None:
        """Refuse a single unknown's load if it sees them, beyond the round-off in ``terms``."""
        if len(self._dropped) == 1:
            self._dropped[0].check_load(load, float(np.max(terms)))

    def check_couplings(self, residual: Operator, u: Array, terms: FloatArray | float) -> None:
        """Refuse a solution with several blocks, if another gauge would have changed it.

        To a gauged block the others are a load. They in turn must not see its dropped fields.

        Args:
            residual: The equations, as a function of the local dofs.
            u: The solution.
            terms: The size of the terms in each block of the equations.
        """
        stack = self._stack
        if len(stack) == 1:
            return
        for n, dropped in enumerate(self._dropped):
            sample = dropped.sample()
            if sample is None:
                continue
            load = stack.split(residual(u * ~stack.mask(n)))[n]
            dropped.check_load(partial(np.asarray, load), np.broadcast_to(terms, len(stack))[n])

            noise = np.random.default_rng(stack.comm.rank).uniform(-1, 1, u.size)
            generic = self._constraint.confine(stack.numbering.update(noise) * stack.mask(n))
            at_solution = residual(u)
            effects = []
            for field in (stack.padded(n, sample), generic):
                scale = stack.largest(u)[n] / (stack.largest(field)[n] or 1.0)
                change = residual(u + scale * field) - at_solution
                effects.append(stack.largest(self._constraint.imbalance(change)))
            round_off = _ROUND_OFF * (terms + stack.largest(at_solution))
            if np.delete(effects[0] > _VISIBLE * effects[1] + round_off, n).any():
                raise ValueError(
                    "The solution would depend on the gauge: another unknown's equation does not "
                    "vanish on the curl-free fields. In the gauged cells it must hold the curl "
                    "alone, or a current that is divergence-free: J = DivFreeSpace(V, "
                    "cells=coil).project(J). Leave conductors out of CotreeGauge(cells=...)."
                )

    def check_potentials(self, residual: Operator, u: Array, error: float) -> None:
        """Refuse a solution of an A-V form that misses a dropped equation.

        Args:
            residual: The equations, as a function of the local dofs.
            u: The solution.
            error: Its relative error.
        """
        stack = self._stack
        inexact = _SUMMED_ERRORS * error
        for each in self._potentials:
            n, m = each.gauge, each.place
            field = self._constraint.fields[n]
            forces = stack.split(residual(u))
            at_rest = residual(0 * u)
            loads = stack.largest(at_rest)
            # Those of the scalar potential do not depend on its level.
            currents = stack.largest(residual(u * stack.mask(m)) - at_rest)
            terms = stack.largest(residual(stack.random_signs() * u) - at_rest)
            if field.conducting is None:
                missed = field.dropped.missed(forces[n])
                allowed = max(_MISSED, inexact) * (loads[n] + currents[n]) + _ROUND_OFF * terms[n]
                cure = (
                    "The currents must be divergence-free, and the curl term alone in the air. "
                    "If the conductors have a term in A itself, gauge the air alone, by "
                    "CotreeGauge(N, bcs, cells=air)."
                )
            else:
                missed = largest(stack.comm, forces[m][each.held])
                allowed = _MISSED * loads[m] + max(_ROUND_OFF, inexact) * terms[m]
                cure = (
                    "The scalar potential's degree may not be above that of A, and its equation "
                    "must be the divergence of the other: feed currents in at terminals."
                )
            if missed > allowed:
                raise ValueError(
                    "The solution would depend on the gauge: this A-V form misses the equations "
                    f"that the gauge drops by {missed:.1e}. {cure}"
                )
