"""Linear problems on a subspace."""

from typing import Unpack

from petsc4py import PETSc

from dolfinx import fem

from dolfinx_divfree._arrays import ScalarArray
from dolfinx_divfree._data.values import Data
from dolfinx_divfree._hooks.elements import SCALAR
from dolfinx_divfree._hooks.forms import AnyForm
from dolfinx_divfree._problems.linear import Linear, Outcome
from dolfinx_divfree._problems.settings import Keywords, Settings
from dolfinx_divfree._public.subspace import Subspace, constraint_of


class LinearProblem:
    """Find ``u`` with ``a(u, v) - (p, div v) = L(v)`` and ``div u = source``, without ``p``.

    ``u`` takes the values of the subspace's ``bcs``. On the rest of the boundary the pressure is
    given through ``L``, as ``-p_D v.n ds``; it is zero where ``L`` has no such term. Construction
    and every method are collective.

    Args:
        a: A bilinear form on ``V`` alone, UFL or compiled.
        L: A linear form on ``V``. ``None`` or 0 is no load.
        V0: The subspace. With a :class:`CotreeGauge`, the problem is ``a(u, v) = L(v)``.
        source: A number, Constant, Function, UFL scalar or callable. The default is zero.
        method: ``"direct"`` factors the reduced matrix. ``"iterative"`` has linear cost, for Darcy
            flow, viscous flow and magnetostatics. ``"auto"`` takes the faster.
        rtol: A bound on the relative error in the energy norm, whatever the method and options.
            The divergence is exact whatever it is.
        u: A Function in ``V`` to receive the solution.
        **keywords: As in DOLFINx: ``petsc_options``, ``petsc_options_prefix`` (by default
            ``"divfree_"``), ``form_compiler_options``, ``jit_options`` and ``entity_maps``.
    """

    def __init__(
        self,
        a: AnyForm,
        L: AnyForm | None,
        V0: Subspace,
        *,
        source: Data | None = None,
        method: str = "auto",
        rtol: float = 1e-8,
        u: fem.Function | None = None,
        **keywords: Unpack[Keywords],
    ) -> None:
        self._constraint, self._rtol = constraint_of(V0), rtol
        dofs, settings = self._constraint.dofs, Settings.of("divfree_", keywords)
        if not 0 < rtol < 1:
            raise ValueError(f"rtol is a relative error and must lie between 0 and 1, not {rtol}.")
        settings.require_prefix()
        if u is not None:
            dofs.check_function(u, "u")
        self._problem = Linear(a, L, self._constraint, source, method, settings)
        self._u = fem.Function(dofs.V, name="u", dtype=SCALAR) if u is None else u
        self._outcome: Outcome | None = None

    def solve(self) -> fem.Function:
        """Solve with the current data, and return :attr:`u`.

        Matrices, factors and preconditioners are kept while the data of ``a`` do not change.

        Raises:
            ValueError: If the data are not finite, or do not balance in a closed domain.
            RuntimeError: If the form is singular or the solver fails. ``u`` is then unchanged.
        """
        self._outcome = self._problem.solve(self._rtol)
        self._u.x.array[:] = self._outcome.solution.u
        return self._u

    def pressure(self) -> fem.Function:
        """Return the pressure of the last solve, as a new DG Function.

        Its mean is zero on each piece of the mesh that has no pressure boundary.
        """
        return self._constraint.multiplier(self._solved().solution.residual())

    @property
    def u(self) -> fem.Function:
        """The solution."""
        return self._u

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP: on :attr:`A` in a direct solve, and on its own unknowns in an iteration."""
        return self._problem.method.solver

    @property
    def A(self) -> PETSc.Mat:
        """The reduced matrix ``Z^H A Z``. An iteration forms it only if you ask. Collective."""
        return self._problem.reduced_system().matrix

    @property
    def b(self) -> PETSc.Vec:
        """The reduced right-hand side ``Z^H (L - A lift)`` of the last solve. Collective."""
        load, system = self._solved().load, self._problem.reduced_system()
        b = system.matrix.createVecLeft()
        b.array[:] = system.restrict(load - system.apply(self._lift()))
        return b

    @property
    def x(self) -> PETSc.Vec:
        """The coefficients of ``u - lift`` in the last solve. Collective."""
        u, basis = self._solved().solution.u, self._constraint.basis
        x = basis.matrix.createVecRight()
        x.array[:] = basis.coefficients(u - self._lift())
        return x

    def _lift(self) -> ScalarArray:
        targets = self._solved().targets
        return self._constraint.lift(targets.boundary, targets)

    def _solved(self) -> Outcome:
        if self._outcome is None:
            raise RuntimeError("There is no solution yet. Call solve() first.")
        return self._outcome
