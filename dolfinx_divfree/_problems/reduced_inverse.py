"""The inverse of the reduced matrix ``Z^H A Z``, by the package's own solvers.

For a reduced residual ``r``, take any load ``f`` with ``Z^H f = r``: the basis gives one by a
sweep. Let ``u`` solve ``a(u, v) = f(v)`` on the subspace. The coefficients of ``u`` are then
``(Z^H A Z)^-1 r``. A solve to a relative error ``e`` leaves that error in the energy norm, however
ill-conditioned the basis is.

Such a solve is not quite linear in ``r``. A flexible Krylov method allows for that, and gets loose
solves. Any other would take their error for none, and so gets accurate ones.
"""

import time
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._fem.hooks.forms import AnyForm, compile_form
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.matrices import multiply
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._problems.gauges import GaugeChecks
from dolfinx_divfree._solvers.policy import SolverPolicy
from dolfinx_divfree._solvers.report import Report
from dolfinx_divfree._spaces.constraints.interface import SpaceConstraint

_FLEXIBLE = ("fgmres", "gcr", "fcg", "pipefgmres", "pipegcr", "pipefcg")
"""PETSc's methods that take a preconditioner which varies from step to step."""
_LOOSE = 1e-3
"""The error of a solve under those. Each solve has a fixed cost of some steps."""
_MARGIN = 0.1
"""The error of a solve under another method, over that method's own ``rtol``."""


class ReducedInverse:
    """Vectors hold the owned coefficients. Construction and every method are collective.

    Attributes:
        report: What the last solve did.
    """

    def __init__(
        self, a: AnyForm, constraint: SpaceConstraint, method: str, **compiler: Any
    ) -> None:
        """Take a form, a subspace's constraint, and a problem's ``method``."""
        self.report: Report | None = None
        self._constraint = constraint
        blocks = {(0, 0): compile_form(a, constraint.dofs, 2, "a", **compiler)}
        self._policy = SolverPolicy(blocks, constraint, method, Options("divfree_preconditioner_"))
        self._gauges = GaugeChecks(constraint, [a], [None], **compiler)
        self._rtol = tolerances.TIGHTEST

    def update(self) -> None:
        """Take the form's current data."""
        self._constraint.require_current_basis()
        self._gauges.check_forms()
        self._policy.update()

    def follow(self, outer: PETSc.KSP) -> None:
        """Choose the accuracy of the solves, for the Krylov method that is about to run."""
        kind = outer.getType()
        if kind in _FLEXIBLE:
            self._rtol = _LOOSE
        elif kind == "preonly":
            self._rtol = tolerances.TIGHTEST
        else:
            self._rtol = float(np.clip(_MARGIN * outer.rtol, tolerances.TIGHTEST, _LOOSE))

    def multiply(self, c: Array) -> ScalarArray:
        """Return ``Z^H A Z c``."""
        Z = self._constraint.basis.matrix
        u = self._constraint.dofs.numbering.extend(multiply(Z, c))
        return multiply(Z, self._policy.apply(u, sets_up=True), transpose=True)

    def solve(self, r: Array) -> ScalarArray:
        """Return about ``(Z^H A Z)^-1 r``."""
        started = time.perf_counter()
        constraint = self._constraint
        basis = constraint.basis
        load = basis.load(r)
        if constraint.ignored is not None:
            load[constraint.ignored] = 0
        self._policy.begin_report()
        u = self._policy.solve(constraint.no_targets(), load, self._rtol).u
        self.report = self._policy.report(time.perf_counter() - started)
        return np.asarray(basis.coefficients(u))
