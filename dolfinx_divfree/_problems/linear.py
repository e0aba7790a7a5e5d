"""Linear problems on a subspace: ``a(u, v) = L(v)`` for all its ``v``, with ``u`` in its lift.

A solve evaluates the data, has ``_solvers/policy.py`` solve, and then refuses an answer that is
right for the matrix but not for what the user meant: one that depends on a gauge or on a null
space, or that round-off or a faceted wall drives.
"""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Unpack

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import ScalarArray
from dolfinx_divfree._errors import METHOD_FAILURES, NotFiniteError, PrecisionError
from dolfinx_divfree._fem.hooks.forms import AnyForm
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._problems.gauges import GaugeChecks
from dolfinx_divfree._problems.load_noise import LoadNoise
from dolfinx_divfree._problems.notations import Spaces, notation_of
from dolfinx_divfree._problems.nullspaces import Nullspace
from dolfinx_divfree._problems.problem import Problem
from dolfinx_divfree._problems.settings import Keywords, Settings
from dolfinx_divfree._problems.statement import PerSpace, Statement
from dolfinx_divfree._problems.unknowns import Grid, Row
from dolfinx_divfree._problems.wall_work import WallChecks
from dolfinx_divfree._solvers.direct.system import ReducedSystem
from dolfinx_divfree._spaces.constraints.interface import Solution


class LinearProblem(Problem):
    """Find ``u`` with ``a(u, v) - (p, div v) = L(v)`` and ``div u + storage p = source``.

    ``u`` takes the values of the subspace's ``bcs``. On the rest of the boundary the pressure is
    given through ``L``, as ``-p_D v.n ds``; it is zero where ``L`` has no such term. Construction
    and every method are collective.

    For further unknowns, ``V0`` is a list of subspaces and plain ``FunctionSpace`` objects. Then
    ``a`` is a list of rows of blocks, any of which may be ``None``, and ``L`` and ``u`` are lists.
    So are ``source`` and ``storage``, unless there is just one :class:`DivFreeSpace`. With a DG
    space for the pressure in the list, the forms are the ordinary mixed ones.

    For a mixed element, ``V0`` is a subspace of ``W.sub(i)``, or a list of such. The forms and the
    solution are then on ``W``.

    Args:
        a: A bilinear form on ``V`` alone, UFL or compiled.
        L: A linear form on ``V``. ``None`` or 0 is no load.
        V0: The subspace. With a :class:`CotreeGauge`, the problem is ``a(u, v) = L(v)``.
        source: A number, Constant, Function, UFL scalar or callable. The default is zero.
        storage: Data of the same kinds, nowhere negative. It is for RT and BDM elements.
        bcs: Conditions on the plain spaces. Those of a subspace may be listed again.
        nullspace: Fields that the problem leaves free, to which the solution is then orthogonal in
            L2: a list of Functions, or ``"rigid"`` for the rigid motions that the boundary
            conditions leave free or nearly so.
        P: Forms from which an iteration builds its preconditioner, laid out like ``a``. Only the
            blocks on the diagonal are read, and one that is ``None`` is taken from ``a``. The
            solution does not depend on them.
        method: ``"direct"`` factors the reduced matrix. ``"iterative"`` has linear cost, for Darcy
            flow, viscous flow, magnetostatics, eddy currents, and lists of those and of plain
            spaces. ``"auto"`` takes the faster.
        rtol: The relative error in the energy norm. For Darcy flow and magnetostatics by iteration
            it is a proven bound; otherwise an estimate, which the true residual must confirm. If
            round-off ends a solve above it, the result is accepted up to ``max(10 rtol, 1e-10)``,
            or a factorisation's up to 1e-5 if its residual is round-off. A larger error from
            round-off in the load raises, unless the fluid is about at rest. Mass is always
            conserved.
        u: A Function in ``V`` to receive the solution.
        **keywords: As in DOLFINx: ``petsc_options``, ``petsc_options_prefix`` (by default
            ``"divfree_"``), ``form_compiler_options``, ``jit_options`` and ``entity_maps``.
    """

    @collective
    def __init__(
        self,
        a: AnyForm | Grid,
        L: AnyForm | Row | None,
        V0: Spaces,
        *,
        source: PerSpace = None,
        storage: PerSpace = None,
        bcs: Iterable[fem.DirichletBC] | None = None,
        nullspace: Nullspace = None,
        P: AnyForm | Grid | None = None,
        method: str = "auto",
        rtol: float = 1e-8,
        u: fem.Function | Sequence[fem.Function] | None = None,
        **keywords: Unpack[Keywords],
    ) -> None:
        settings = Settings.of("divfree_", keywords)
        if not 0 < rtol < 1:
            raise ValueError(f"rtol is a relative error and must lie between 0 and 1, not {rtol}.")
        notation = notation_of(V0, a, u, self._function_class)
        data: Any = {"bcs": bcs, "source": source, "storage": storage, "nullspace": nullspace}
        statement = Statement.of(notation, L, a, P, is_linear=True, **data)
        super().__init__(notation, statement, method, settings)
        self._rtol = rtol
        layout = self._layout
        statement = self._statement
        compiler = settings.compiler
        blocks = self._equations.blocks
        unknowns = self._equations.unknowns
        policy = self._policy = self._equations.policy
        self._evaluate_targets = self._constraint.bind(layout.source, **compiler)
        self._assemble_load = unknowns.linear(statement.L, "L")
        self._is_compiled = blocks.get((0, 0)) is statement.a[0][0]
        own = [row[n] for n, row in enumerate(statement.a)]
        self._gauges = GaugeChecks(
            self._constraint, own, [None] * layout.count, statement.potentials, **compiler
        )
        self._noise = LoadNoise(layout, blocks, policy, unknowns.flows_in_load)
        self._walls = WallChecks(layout, blocks, policy, **compiler)

    @collective
    def solve(self) -> Any:
        """Solve with the current data, and return :attr:`u`.

        Matrices, factors and preconditioners are kept while the data of ``a`` do not change.

        Raises:
            ValueError: If the data are not finite, or do not balance in a closed domain.
            RuntimeError: If the form is singular or the solver fails. ``u`` is then unchanged.
        """
        started = time.perf_counter()
        gauges = self._gauges
        policy = self._policy
        equations = self._equations
        null_spaces = equations.null_spaces
        policy.begin_report()
        with PETSc.Log.Event("DivFreeData"):
            self._begin()
            equations.storages.update()
            targets = self._evaluate_targets()
            load = self._assemble_load() + equations.storages.load(targets)
            equations.checks.check()
        # The test of a compiled form costs an assembly, unless the solver has made it on its way.
        if not self._is_compiled:
            gauges.check_forms()
        policy.update()
        null_spaces.update()
        residual = equations.residual(load)
        try:
            solution = equations.solve(targets, load, self._rtol)
        except (*METHOD_FAILURES, NotFiniteError) as error:
            gauges.check_forms()
            if isinstance(error, PrecisionError):  # What a piece lacks may have been all the load.
                null_spaces.require_balance(targets.boundary, residual)
            raise

        gauges.check_forms()
        gauges.check_load(lambda: load, solution.terms)
        gauges.check_couplings(lambda u: policy.apply(u) - load, solution.u, solution.terms)
        gauges.check_potentials(residual, solution.u, solution.error)
        null_spaces.check(solution.u, residual)
        self._noise.check(solution.u, load, targets, self._rtol, solution.is_noisy)
        self._walls.check(solution)

        policy.expose()
        self._last_load = load + null_spaces.holding_load(solution.u)
        equations.unknowns.put(solution.u, self._statement.u)
        self._finish(solution, targets)
        self._report = policy.report(time.perf_counter() - started, self._noise.share)
        return self.u

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP: on :attr:`A` in a direct solve, and on its own unknowns in an iteration.

        After a direct solve, your own solves with it invert ``A``, for the data of that solve or of
        a later reading of :attr:`A`. If older factors have served, your first solve renews them.
        """
        return self._policy.ksp

    @property
    @collective
    def A(self) -> PETSc.Mat:
        """The reduced matrix ``Z^H A Z``, for the current data. Collective.

        An iteration forms it only if you ask. Each rank holds its rows of one block after the
        other. With a storage, it is the mixed matrix on the free dofs and the pressure, as if you
        had listed that last. Each closed piece then has a further row, for its mean pressure.
        """
        return self._system().matrix

    @property
    @collective
    def b(self) -> PETSc.Vec:
        """``Z^H (L - A lift)``, for the load and the lift of the last solve. Collective."""
        lift = self._lift()
        system = self._system()
        b = system.matrix.createVecLeft()
        b.array[:] = system.restrict(self._last_load - system.apply(lift))
        return b

    @property
    @collective
    def x(self) -> PETSc.Vec:
        """The coefficients of ``u - lift`` in the last solve. Collective."""
        constraint = self._constraint
        solution, _ = self._solved()
        blocks = zip(
            constraint.fields, constraint.stack.split(solution.u - self._lift()), strict=True
        )
        owned = np.concatenate([field.basis().coefficients(u) for field, u in blocks])
        x = PETSc.Vec().createMPI((owned.size, constraint.dim), comm=self.solver.comm)
        x.array[:] = owned
        return x

    def _linearised(self, solve: Callable[[float], Solution]) -> Solution:
        self._equations.checks.check()
        self._gauges.check_forms()
        solution = solve(self._rtol)
        self._policy.expose()
        return solution

    def _system(self) -> ReducedSystem:
        """Return the matrices for the current data of the form and of any storage."""
        self._equations.update()
        system = self._policy.direct.system(reduced=True)
        self._policy.expose()
        return system

    def _lift(self) -> ScalarArray:
        _, targets = self._solved()
        return self._constraint.lift(targets.boundary, targets)
