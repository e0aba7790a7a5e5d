"""Linear problems on a subspace."""

from collections.abc import Iterable, Sequence
from typing import Any, Unpack

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, ScalarArray
from dolfinx_divfree._errors import METHOD_FAILURES, NotFiniteError, PrecisionError
from dolfinx_divfree._fem.hooks.forms import AnyForm
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._problems.freedoms import Freedoms
from dolfinx_divfree._problems.gauges import GaugeChecks
from dolfinx_divfree._problems.load_noise import LoadNoise
from dolfinx_divfree._problems.nullspaces import Nullspace
from dolfinx_divfree._problems.posing import PerSpace, Posing, Spaces
from dolfinx_divfree._problems.problem import Problem
from dolfinx_divfree._problems.settings import Keywords, Settings
from dolfinx_divfree._problems.unknowns import Grid, Row, Unknowns
from dolfinx_divfree._solvers.choice import ChosenMethod
from dolfinx_divfree._solvers.reduction import ReducedSystem
from dolfinx_divfree._spaces.constraints.interface import Solution
from dolfinx_divfree._spaces.soundness import Soundness


class LinearProblem(Problem):
    """Find ``u`` with ``a(u, v) - (p, div v) = L(v)`` and ``div u + storage p = source``.

    ``u`` takes the values of the subspace's ``bcs``. On the rest of the boundary the pressure is
    given through ``L``, as ``-p_D v.n ds``; it is zero where ``L`` has no such term. Construction
    and every method are collective.

    For further unknowns, ``V0`` is a list of subspaces and plain ``FunctionSpace`` objects. Then
    ``a`` is a list of rows of blocks, any of which may be ``None``, and ``L`` and ``u`` are lists.
    So are ``source`` and ``storage``, unless there is just one :class:`DivFreeSpace`. With
    :attr:`DivFreeSpace.pressure_space` in the list, the forms are the ordinary mixed ones.

    Args:
        a: A bilinear form on ``V`` alone, UFL or compiled.
        L: A linear form on ``V``. ``None`` or 0 is no load.
        V0: The subspace. With a :class:`CotreeGauge`, the problem is ``a(u, v) = L(v)``.
        source: A number, Constant, Function, UFL scalar or callable. The default is zero.
        storage: Data of the same kinds, nowhere negative. It is for RT and BDM elements.
        bcs: Conditions on the plain spaces in a list.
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
        posing, self._rtol = Posing(V0, bcs, source, storage, nullspace, **settings.compiler), rtol
        super().__init__(posing, settings)
        if not 0 < rtol < 1:
            raise ValueError(f"rtol is a relative error and must lie between 0 and 1, not {rtol}.")
        a, constraint, compiler = posing.grid(a, "a"), posing.constraint, settings.compiler
        L, self._targets = posing.row(L, "L"), constraint.bind(posing.source, **compiler)
        unknowns = self._unknowns = Unknowns(constraint, **compiler)
        blocks, self._load = unknowns.bilinear(a, "a"), unknowns.linear(L, "L")
        self._soundness = Soundness(constraint, blocks)
        self._soundness.check()
        own = [row[n] for n, row in enumerate(a)]
        self._gauges = GaugeChecks(constraint, own, [None] * len(a), **compiler)
        self._is_compiled = blocks.get((0, 0)) is a[0][0]
        guides = unknowns.diagonal(None if P is None else posing.grid(P, "P"), a)
        self._method = ChosenMethod(blocks, constraint, method, settings.options, guides)
        self._freedoms = Freedoms(posing, blocks, self._method)
        self._blocks, flows = blocks, posing.flows(blocks, unknowns.functions_in_load)
        self._noise = LoadNoise(constraint, self._method, flows)
        self._u = [
            fem.Function(space.V, name="u", dtype=SCALAR) if given is None else given
            for space, given in zip(unknowns.spaces, posing.row(u, "u"), strict=True)
        ]
        unknowns.check(self._u)

    @collective
    def solve(self) -> Any:
        """Solve with the current data, and return :attr:`u`.

        Matrices, factors and preconditioners are kept while the data of ``a`` do not change.

        Raises:
            ValueError: If the data are not finite, or do not balance in a closed domain.
            RuntimeError: If the form is singular or the solver fails. ``u`` is then unchanged.
        """
        gauges, method = self._gauges, self._method
        with PETSc.Log.Event("DivFreeData"):
            targets, load = self._targets(), self._load()
            self._soundness.check()
        # The test of a compiled form costs an assembly, unless the method has made it on its way.
        if not self._is_compiled:
            gauges.check_forms()
        method.follow_form()
        self._freedoms.follow()

        def residual(u: Array) -> ScalarArray:
            return np.asarray(method.apply(u) - self._constraint.own_forces(u) - load)

        def solve(levels: Array) -> Solution:
            return method.solve(targets, load + self._freedoms.holding_load(levels), self._rtol)

        try:
            with self._freedoms.named():
                solution = self._freedoms.settled(solve, 0 * load, residual, self._rtol, True)
        except (*METHOD_FAILURES, NotFiniteError) as error:
            gauges.check_forms()
            if isinstance(error, PrecisionError):  # What a piece lacks may have been all the load.
                self._freedoms.require_balance(targets.boundary, residual)
            raise
        gauges.check_forms()
        gauges.check_load(lambda: load, solution.terms)
        gauges.check_couplings(lambda u: method.apply(u) - load, solution.u, solution.terms)
        self._freedoms.check(solution.u, residual)
        self._noise.check(solution.u, load, targets, self._rtol, solution.is_noisy)
        self._posing.check_walls(self._blocks, method, solution, targets)
        method.expose()
        self._outcome = solution, targets
        self._last_load = load + self._freedoms.holding_load(solution.u)
        self._unknowns.put(solution.u, self._u)
        return self.u

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP: on :attr:`A` in a direct solve, and on its own unknowns in an iteration.

        After a direct solve, your own solves with it invert ``A``, for the data of that solve or of
        a later reading of :attr:`A`. If older factors have served, your first solve renews them.
        """
        return self._method.solver

    @property
    @collective
    def A(self) -> PETSc.Mat:
        """The reduced matrix ``Z^H A Z``, for the current data. Collective.

        An iteration forms it only if you ask. Each rank holds its rows of one block after the
        other. With a storage, it is the mixed matrix on the free dofs and the pressure. In a sealed
        piece that stores next to nothing, it pins one cell's pressure, which :attr:`x` does not.
        """
        return self._system().matrix

    @property
    @collective
    def b(self) -> PETSc.Vec:
        """``Z^H (L - A lift)``, for the load and the lift of the last solve. Collective."""
        (_, targets), system = self._solved(), self._system()
        load = self._last_load + self._constraint.own_load(targets)
        b = system.matrix.createVecLeft()
        b.array[:] = system.restrict(load - system.apply(self._lift()))
        return b

    @property
    @collective
    def x(self) -> PETSc.Vec:
        """The coefficients of ``u - lift`` in the last solve. Collective."""
        constraint = self._constraint
        parts = constraint.stack.split(self._solved()[0].u - self._lift())
        c = [f.basis().coefficients(u) for f, u in zip(constraint.fields, parts, strict=True)]
        sizes = sum(map(len, c)), constraint.dim
        x = PETSc.Vec().createMPI(sizes, comm=self.solver.comm)
        x.array[:] = np.concatenate(c)
        return x

    def _system(self) -> ReducedSystem:
        """Return the matrices for the current data of the form and of any storage."""
        self._constraint.follow_data()
        self._method.follow_form()
        system = self._method.direct.system(reduced=True)
        self._method.expose()
        return system

    def _lift(self) -> ScalarArray:
        targets = self._solved()[1]
        return self._constraint.lift(targets.boundary, targets)
