"""Nonlinear problems on a subspace: ``F(u; v) = 0`` for all its ``v``, with ``u`` in its lift.

This is the public face. ``newton.py`` has the solve.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Unpack

from petsc4py import PETSc

from dolfinx import fem

from dolfinx_divfree._fem.hooks.forms import AnyForm
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._problems.newton import NewtonSolver
from dolfinx_divfree._problems.notations import Spaces, notation_of
from dolfinx_divfree._problems.nullspaces import Nullspace
from dolfinx_divfree._problems.problem import Problem
from dolfinx_divfree._problems.settings import Keywords, Settings
from dolfinx_divfree._problems.statement import PerSpace, Statement
from dolfinx_divfree._problems.unknowns import Grid, Row
from dolfinx_divfree._spaces.constraints.interface import Solution


class NonlinearProblem(Problem):
    """Find ``u`` with ``F(u; v) - (p, div v) = 0`` and ``div u + storage p = source``.

    Every iterate of Newton's method meets the ``bcs``, and with no storage the second equation. If
    ``u`` does not at the start, one full step from it gives the first iterate. Construction and
    every method are collective. Lists and mixed elements are as in :class:`LinearProblem`.

    By default, the iteration ends when the estimated relative error is below ``snes_stol``, which
    is 1e-10, and the residual is as small as that implies. ``snes_rtol`` and ``snes_atol`` are
    zero unless you set them.

    Args:
        F: A linear form on ``V`` that depends on ``u``.
        u: A Function in ``V``: the first guess, and then the solution.
        V0: The subspace. With a :class:`CotreeGauge`, the problem is ``F(u; v) = 0``.
        source: A number, Constant, Function, UFL scalar or callable. The default is zero. It must
            not hold an unknown: for that, list :attr:`DivFreeSpace.pressure_space`.
        storage: Data of the same kinds, nowhere negative. It is for RT and BDM elements.
        bcs: Conditions on the plain spaces.
        nullspace: As in :class:`LinearProblem`.
        J: The Jacobian, or an approximation such as Picard's. By default it is derived.
        P: Forms to precondition it with, as in :class:`LinearProblem`.
        method: The method of the steps, as in :class:`LinearProblem`.
        **keywords: As in :class:`LinearProblem`. The options ``snes_*`` reach :attr:`solver`, and
            the others the linear solves. ``snes_type`` must be ``newtonls``.
    """

    @collective
    def __init__(
        self,
        F: AnyForm | Row,
        u: fem.Function | Sequence[fem.Function],
        V0: Spaces,
        *,
        source: PerSpace = None,
        storage: PerSpace = None,
        bcs: Iterable[fem.DirichletBC] | None = None,
        nullspace: Nullspace = None,
        J: AnyForm | Grid | None = None,
        P: AnyForm | Grid | None = None,
        method: str = "auto",
        **keywords: Unpack[Keywords],
    ) -> None:
        settings = Settings.of("divfree_", keywords)
        if u is None or (isinstance(u, Sequence) and any(each is None for each in u)):
            raise TypeError("u must be the dolfinx.fem.Function that F is written with, not None.")
        notation = notation_of(V0, F, u, self._function_class)
        data: Any = {"bcs": bcs, "source": source, "storage": storage, "nullspace": nullspace}
        statement = Statement.of(notation, F, J, P, is_linear=False, **data)
        super().__init__(notation, statement, method, settings)
        self._newton = NewtonSolver(self._equations, settings)

    @collective
    def solve(self) -> Any:
        """Solve with the current data, starting from :attr:`u`, and return that.

        Raises:
            ValueError: If the data are not finite, or do not balance in a closed domain.
            RuntimeError: If the iteration fails. In either case ``u`` keeps its old values.
        """
        self._begin()
        solution, targets, self._report = self._newton.solve()
        self._finish(solution, targets)
        return self.u

    @property
    def solver(self) -> PETSc.SNES:
        """The SNES. Its vectors hold the owned dofs of ``V``, or of one space after the other.

        The pressure of any ``storage`` follows those, and then any multipliers.
        """
        return self._newton.iteration.snes

    def _linearised(self, solve: Callable[[float], Solution]) -> Solution:
        return self._newton.linearised(solve)
