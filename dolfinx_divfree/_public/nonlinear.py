"""Nonlinear problems on a subspace."""

from typing import Unpack

from petsc4py import PETSc

from dolfinx import fem

from dolfinx_divfree._arrays import ScalarArray
from dolfinx_divfree._data.values import Data
from dolfinx_divfree._hooks.forms import AnyForm
from dolfinx_divfree._problems.nonlinear import Nonlinear
from dolfinx_divfree._problems.settings import Keywords, Settings
from dolfinx_divfree._public.subspace import Subspace, constraint_of


class NonlinearProblem:
    """Find ``u`` with ``F(u; v) - (p, div v) = 0`` and ``div u = source``, by Newton's method.

    Every iterate has that divergence and the values of the subspace's ``bcs``. If ``u`` lacks them
    at the start, one full step from it gives the first iterate. Construction and every method are
    collective.

    By default, the iteration ends when the estimated relative error is below ``snes_stol``, which
    is 1e-10, and the residual is as small as that implies. ``snes_rtol`` and ``snes_atol`` are
    zero unless you set them.

    Args:
        F: A linear form on ``V`` that depends on ``u``.
        u: A Function in ``V``: the first guess, and then the solution.
        V0: The subspace. With a :class:`CotreeGauge`, the problem is ``F(u; v) = 0``.
        source: A number, Constant, Function, UFL scalar or callable. The default is zero.
        J: The Jacobian, or an approximation such as Picard's. By default it is derived.
        method: That of the steps, as in :class:`LinearProblem`.
        **keywords: As in :class:`LinearProblem`. The options ``snes_*`` reach :attr:`solver`, and
            the others the linear solves. ``snes_type`` must be ``newtonls``.
    """

    def __init__(
        self,
        F: AnyForm,
        u: fem.Function,
        V0: Subspace,
        *,
        source: Data | None = None,
        J: AnyForm | None = None,
        method: str = "auto",
        **keywords: Unpack[Keywords],
    ) -> None:
        self._constraint, self._u = constraint_of(V0), u
        self._constraint.dofs.check_function(u, "u")
        settings = Settings.of("divfree_", keywords)
        settings.require_prefix()
        self._problem = Nonlinear(F, u, J, self._constraint, source, method, settings)
        self._residual: ScalarArray | None = None

    def solve(self) -> fem.Function:
        """Solve with the current data, starting from :attr:`u`, and return that.

        Raises:
            ValueError: If the data are not finite, or do not balance in a closed domain.
            RuntimeError: If the iteration fails. In either case ``u`` keeps its old values.
        """
        self._residual = self._problem.solve()
        return self._u

    def pressure(self) -> fem.Function:
        """Return the pressure of the last solve, as :meth:`LinearProblem.pressure` does."""
        if self._residual is None:
            raise RuntimeError("There is no solution yet. Call solve() first.")
        return self._constraint.multiplier(self._residual)

    @property
    def u(self) -> fem.Function:
        """The solution."""
        return self._u

    @property
    def solver(self) -> PETSc.SNES:
        """The SNES. Its vectors hold the owned dofs of ``V``."""
        return self._problem.solver
