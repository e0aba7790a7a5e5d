"""The checks that a problem does not see the fields that its gauges drop."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, Operator
from dolfinx_divfree._fem.hooks.forms import is_zero
from dolfinx_divfree._problems.unknowns import Row
from dolfinx_divfree._spaces.constraints.interface import Constraint

_VISIBLE = 1e-8
"""The effect of a dropped field on another block, over that of any other field, that is refused."""


class GaugeChecks:
    """Each check passes where nothing is dropped. Construction and every method are collective."""

    def __init__(
        self,
        constraint: Constraint,
        forms: Row,
        u: Sequence[fem.Function | None],
        **compiler: Any,
    ) -> None:
        """Take each unknown's own bilinear form, or its residual and its Function."""
        self._constraint, self._stack = constraint, constraint.stack
        self._dropped = [each.dropped for each in constraint.fields]
        given = (each.dropped for each in constraint.fields if each.space)
        self._checks = [
            dropped.bind_form(form, unknown, **compiler)
            for dropped, form, unknown in zip(given, forms, u, strict=True)
            if not is_zero(form)
        ]

    def check_forms(self) -> None:
        """Refuse a block on the diagonal that sees them."""
        for check in self._checks:
            check()

    def check_load(self, load: Callable[[], Array], terms: FloatArray | float) -> None:
        """Refuse the load of a single unknown, if it sees them."""
        if len(self._dropped) == 1:
            self._dropped[0].check_load(load, float(np.max(terms)))

    def check_couplings(self, residual: Operator, u: Array, terms: FloatArray | float) -> None:
        """Refuse a solution with several blocks, if another gauge would have changed it.

        To a gauged block the others are a load. They in turn must not see its dropped fields.
        """
        stack, count = self._stack, len(self._stack)
        for n, dropped in enumerate(self._dropped if count > 1 else ()):
            if (sample := dropped.sample()) is None:
                continue
            inside = stack.spread(np.arange(count) == n)
            load = stack.split(residual(u * ~inside))[n]
            dropped.check_load(lambda load=load: load, np.broadcast_to(terms, count)[n])  # type: ignore[misc]

            parts = [0 * part for part in stack.split(u)]
            parts[n] = sample
            hidden = stack.join(parts)
            noise = np.random.default_rng(stack.comm.rank).uniform(-1, 1, u.size)
            generic = self._constraint.confine(stack.numbering.update(noise) * inside)
            size, base = stack.largest(u)[n], residual(u)
            effects = [
                stack.largest(self._constraint.imbalance(residual(u + scale * each) - base))
                for each in (hidden, generic)
                for scale in [size / (stack.largest(each)[n] or 1.0)]
            ]
            sees = effects[0] > _VISIBLE * effects[1] + 1e-11 * (terms + stack.largest(base))
            if np.delete(sees, n).any():
                raise ValueError(
                    "The solution would depend on the gauge: another unknown's equation does not "
                    "vanish on the curl-free fields. In the gauged cells it must hold the curl "
                    "alone, or a current that is divergence-free: J = DivFreeSpace(V, "
                    "cells=coil).project(J). Leave conductors out of CotreeGauge(cells=...)."
                )
