"""A linear problem under a constraint."""

from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from dolfinx_divfree._arrays import ScalarArray
from dolfinx_divfree._interface import Constraint, Solution, Targets
from dolfinx_divfree._methods.choice import ChosenMethod
from dolfinx_divfree._methods.reduction import ReducedSystem
from dolfinx_divfree._problems.cautions import Cautions
from dolfinx_divfree._problems.gauges import GaugeChecks
from dolfinx_divfree._problems.settings import Settings
from dolfinx_divfree._problems.unknowns import Grid, Row, Unknowns


@dataclass(frozen=True)
class Outcome:
    """The data of one solve, and its result. The load is on the local dofs."""

    targets: Targets
    load: ScalarArray
    solution: Solution


class Linear:
    """Compiled forms, a source and a method. Construction and :meth:`solve` are collective.

    Attributes:
        unknowns: Its spaces.
        method: What solves it.
    """

    def __init__(
        self, a: Grid, L: Row, constraint: Constraint, source: Any, method: str, settings: Settings
    ) -> None:
        self._targets = constraint.bind(source, **settings.compiler)
        self.unknowns = Unknowns(constraint, **settings.compiler)
        blocks, self._load = self.unknowns.bilinear(a, "a"), self.unknowns.linear(L, "L")
        self._cautions = Cautions(constraint, blocks)
        self._cautions.voice()
        own = [row[n] for n, row in enumerate(a)]
        self._gauges = GaugeChecks(constraint, own, [None] * len(a), **settings.compiler)
        self._is_compiled = blocks.get((0, 0)) is a[0][0]
        self.method = ChosenMethod(blocks, constraint, method, settings.options)

    def solve(self, rtol: float) -> Outcome:
        """Evaluate the data anew, and solve."""
        gauges, method = self._gauges, self.method
        with PETSc.Log.Event("DivFreeData"):
            targets, load = self._targets(), self._load()
            self._cautions.voice()
        # The test of a compiled form costs an assembly, unless the method has made it on its way.
        if not self._is_compiled:
            gauges.check_forms()
        method.follow_form()
        try:
            solution = method.solve(targets, load, rtol)
        except (ValueError, RuntimeError):
            gauges.check_forms()
            raise
        gauges.check_forms()
        gauges.check_load(lambda: load, solution.terms)
        gauges.check_couplings(lambda u: method.apply(u) - load, solution.u, solution.terms)
        return Outcome(targets, load, solution)

    def reduced_system(self) -> ReducedSystem:
        """Return the matrices for the form's current data."""
        self.method.follow_form()
        return self.method.reduced_system()
