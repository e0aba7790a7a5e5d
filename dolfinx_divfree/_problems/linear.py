"""A linear problem under a constraint."""

from dataclasses import dataclass

from petsc4py import PETSc

from dolfinx_divfree._arrays import ScalarArray
from dolfinx_divfree._data.values import Data
from dolfinx_divfree._errors import warn
from dolfinx_divfree._hooks.forms import AnyForm, assemble_vector, compile_form, compile_load
from dolfinx_divfree._interface import Constraint, Solution, Targets
from dolfinx_divfree._methods.choice import ChosenMethod
from dolfinx_divfree._methods.reduction import ReducedSystem
from dolfinx_divfree._problems.settings import Settings


@dataclass(frozen=True)
class Outcome:
    """The data of one solve, and its result. The load is on the local dofs."""

    targets: Targets
    load: ScalarArray
    solution: Solution


class Linear:
    """Compiled forms, a source and a method. Construction and :meth:`solve` are collective.

    Attributes:
        method: What solves it.
    """

    def __init__(
        self,
        a: AnyForm,
        L: AnyForm | None,
        constraint: Constraint,
        source: Data | None,
        method: str,
        settings: Settings,
    ) -> None:
        self._constraint, self._dofs, self._inverted = constraint, constraint.dofs, 0
        self._targets = constraint.bind(source, **settings.compiler)
        self._warn_of_inverted_cells()
        bilinear = compile_form(a, self._dofs, 2, "a", **settings.compiler)
        self._L = compile_load(L, self._dofs, **settings.compiler)
        self._check_form = constraint.dropped.bind_form(a, **settings.compiler)
        self._is_compiled = bilinear is a
        self.method = ChosenMethod(bilinear, constraint, method, settings.options)

    def solve(self, rtol: float) -> Outcome:
        """Evaluate the data anew, and solve."""
        with PETSc.Log.Event("DivFreeData"):
            targets = self._targets()
            load = assemble_vector(self._L, self._dofs, self._constraint.ignored)
            self._warn_of_inverted_cells()
        # The test of a compiled form costs an assembly, unless the method has made it on its way.
        if not self._is_compiled:
            self._check_form()
        self.method.follow_form()
        try:
            solution = self.method.solve(targets, load, rtol)
        except (ValueError, RuntimeError):
            self._check_form()
            raise
        self._check_form()
        self._constraint.dropped.check_load(lambda: load, solution.terms)
        return Outcome(targets, load, solution)

    def reduced_system(self) -> ReducedSystem:
        """Return the matrices for the form's current data."""
        self.method.follow_form()
        return self.method.reduced_system()

    def _warn_of_inverted_cells(self) -> None:
        known, self._inverted = self._inverted, self._dofs.complex.count_inverted()
        if self._inverted > known:
            warn(
                f"{self._inverted} cells of the mesh are inverted, so integrals over them and "
                "their facets are wrong. Repair the mesh."
            )
