"""The last resort of the direct method: factor the saddle-point system.

A divergence-free basis on very flat cells is so skewed that ``Z^H A Z`` may be singular in double
precision where the problem is not. Then each flow gets its pressure back as a further unknown, as
in ``_spaces/constraints/mixed.py``, and that system is solved by LU and refinement. One pressure
dof in each closed piece is held at zero.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, ScalarArray
from dolfinx_divfree._linalg.evidence import Evidence, require_sufficient
from dolfinx_divfree._solvers.direct.blocked import BlockedSystem
from dolfinx_divfree._solvers.direct.factors import ReducedFactors
from dolfinx_divfree._solvers.direct.refinement import Refinement
from dolfinx_divfree._solvers.interface import Solver, SolverContext
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets
from dolfinx_divfree._spaces.constraints.mixed import (
    MixedVelocity,
    PressureDofs,
    divergence_blocks,
    mixed_pressure,
)
from dolfinx_divfree._spaces.constraints.product import Product
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal


class MixedSolver(Solver):
    """The pressures stand after all the problem's own fields. Every method is collective."""

    def __init__(self, context: SolverContext) -> None:
        self._context = context
        self._stack = context.constraint.stack
        self._blocks = dict(context.a)
        self._flows: dict[int, Solenoidal] = {}
        factors = list(context.constraint.factors)
        for n, factor in enumerate(context.constraint.factors):
            if factor.is_solenoidal:
                flow = self._flows[n] = cast(Solenoidal, factor)
                self._blocks |= divergence_blocks(flow, n, len(factors))
                factors[n] = MixedVelocity(flow)
                factors.append(mixed_pressure(flow, pins=True))
        self._mixed = Product(factors)
        self._refinement: Refinement | None = None

    def update(self, keep: bool) -> None:
        """Factor the form's current data. Only the ordering is ever kept."""
        if self._refinement is None:
            krylov = self._context.krylov
            system = self._system = BlockedSystem(self._blocks, self._mixed)
            factors = ReducedFactors(self._mixed, system, krylov.renew(), krylov.options, False)
            self._refinement = Refinement(factors)
        else:
            self._system.update()
            self._system.reduce()
            self._refinement.factors.update()

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the problem's own dofs."""
        return self._without_pressures(self._system.apply(self._with_pressures(u)))

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution on the problem's own dofs."""
        assert self._refinement is not None
        constraint = self._context.constraint
        sources = [each.source for each in constraint.split(targets)]
        mass_loads: list[Array] = []
        for n, flow in self._flows.items():
            numbering = self._mixed.fields[len(self._stack) + len(mass_loads)].numbering
            mass_loads.append(numbering.extend(PressureDofs(flow).rows(-sources[n])))
        mixed_load = self._mixed.stack.join([*self._stack.split(load), *mass_loads])
        # No other constraint has a source.
        mixed_targets = Targets(self._with_pressures(targets.boundary), np.empty(0))
        found = self._refinement.solve(mixed_targets, mixed_load, rtol)

        unswept = self._without_pressures(found.u)
        pressures = found.u - self._with_pressures(unswept)
        residual = self._without_pressures(found.residual() - self._system.apply(pressures))
        u = constraint.lift(unswept, targets)
        if not found.is_noisy:  # The sweep is to take out round-off, and no more.
            evidence = Evidence(self._stack.largest(u - unswept), self._stack.largest(u))
            require_sufficient(evidence, rtol, lambda: "The cells are too flat. Raise rtol.")
        terms = np.asarray(found.terms)[: len(self._stack)]
        return replace(found, u=u, residual=lambda: residual, terms=terms)

    def _with_pressures(self, u: Array) -> ScalarArray:
        """Return the mixed system's local array, with zeros for the pressures."""
        pressures = self._mixed.fields[len(self._stack) :]
        zeros = [np.zeros(each.numbering.size, dtype=SCALAR) for each in pressures]
        return self._mixed.stack.join([*self._stack.split(u), *zeros])

    def _without_pressures(self, values: Array) -> ScalarArray:
        return self._stack.join(self._mixed.stack.split(values)[: len(self._stack)])
