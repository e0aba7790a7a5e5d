"""Linear problems on a subspace."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from dolfinx import fem
from dolfinx.mesh import EntityMap

from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._errors import require_choice
from dolfinx_divfree._graphs.exchange import anywhere
from dolfinx_divfree._hooks.elements import SCALAR
from dolfinx_divfree._hooks.forms import AnyForm, assemble_vector, compile_form, fingerprint
from dolfinx_divfree._hooks.matrices import petsc_comm
from dolfinx_divfree._solvers.direct import ReducedSystem
from dolfinx_divfree._solvers.hybrid import NotApplicableError
from dolfinx_divfree._solvers.iterative import IterativeSolver, is_worthwhile
from dolfinx_divfree._solvers.options import Options, new_solver
from dolfinx_divfree._space.data import Data
from dolfinx_divfree._space.divfree import DivFreeSpace
from dolfinx_divfree._space.gauge import CotreeGauge
from dolfinx_divfree._space.source import Source
from dolfinx_divfree._space.subspace import require_subspace


@dataclass(frozen=True)
class _Solution:
    """A solve's data and result on the local dofs; ``residual`` is ``(p, div v)``."""

    boundary: ScalarArray
    source: ScalarArray | None
    load: ScalarArray
    u: ScalarArray
    residual: ScalarArray


class LinearProblem:
    """Find ``u`` with ``a(u, v) - (p, div v) = L(v)`` and ``div u = source``, without ``p``.

    ``u`` takes the values of the subspace's ``bcs``. On the rest of the boundary the pressure is
    given through ``L``, as ``-p_D v.n ds``; it is zero where ``L`` has no such term. Construction
    and every method are collective.

    Args:
        a: A bilinear form on ``V`` alone, UFL or compiled.
        L: A linear form on ``V``.
        V0: The subspace. With a :class:`CotreeGauge`, the problem is ``a(u, v) = L(v)``.
        source: A number, Constant, Function, UFL scalar or callable. The default is zero.
        method: ``"direct"`` factors the reduced matrix. ``"iterative"`` has linear cost, and needs
            a form that is symmetric and definite cell by cell. ``"auto"`` takes it where it applies
            and the problem is large.
        rtol: A bound on an iterative solve's relative error in the energy norm. The divergence
            is exact whatever it is.
        u: A Function in ``V`` to receive the solution.
        petsc_options: Options for :attr:`solver` and the solvers inside it.
        petsc_options_prefix: Their prefix, also on the command line.
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.
        entity_maps: As in DOLFINx.
    """

    def __init__(
        self,
        a: AnyForm,
        L: AnyForm,
        V0: DivFreeSpace | CotreeGauge,
        *,
        source: Data | None = None,
        method: str = "auto",
        rtol: float = 1e-8,
        u: fem.Function | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "divfree_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
    ) -> None:
        require_subspace(V0)
        if isinstance(V0, CotreeGauge) and source is not None:
            raise ValueError("A gauge has no divergence constraint. Put the current into L.")
        require_choice("method", method, ("auto", "direct", "iterative"))
        if not 0 < rtol < 1:
            raise ValueError(f"rtol is a relative error and must lie between 0 and 1, not {rtol}.")
        if not petsc_options_prefix:
            raise ValueError("petsc_options_prefix must not be empty.")
        if isinstance(V0, CotreeGauge) and method == "iterative":
            raise NotApplicableError("it is made for a DivFreeSpace, not for a gauge")
        self._space, self._method, self._rtol, dofs = V0, method, rtol, V0._dofs
        if u is not None:
            dofs.check_function(u, "u")
        if inverted := dofs.complex.count_inverted():
            warnings.warn(
                f"{inverted} cells of the mesh are inverted, so integrals over them and their "
                "facets are wrong. Repair the mesh.",
                stacklevel=2,
            )
        compiler = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
            "entity_maps": entity_maps,
        }
        self._a = compile_form(a, dofs, 2, "a", **compiler)
        self._L = compile_form(L, dofs, 1, "L", **compiler)
        if isinstance(V0, DivFreeSpace):
            self._source = Source(V0._dofs, source, **compiler)
        self._u = fem.Function(dofs.V, name="u", dtype=SCALAR) if u is None else u
        self._options = dict(petsc_options or {})
        self._solver = new_solver(petsc_comm(dofs.complex.comm), petsc_options_prefix)
        self._fingerprint: int | None = None
        self._factored = False
        self._system: ReducedSystem | None = None
        self._iterative: IterativeSolver | None = None
        self._solution: _Solution | None = None

    def solve(self) -> fem.Function:
        """Solve with the current data, and return :attr:`u`.

        Matrices, factors and preconditioners are kept while the data of ``a`` do not change.

        Raises:
            ValueError: If the data are not finite, or do not balance in a closed domain.
            RuntimeError: If the form is singular or the solver fails. ``u`` is then unchanged.
        """
        space, dofs = self._space, self._space._dofs
        with PETSc.Log.Event("DivFreeData"):
            if isinstance(space, CotreeGauge):
                boundary, source = space._conditions.values(), None
            else:
                boundary, source = space._data(self._source)
            load = assemble_vector(self._L, dofs)
        self._follow_form()
        u, residual = self._iterate(boundary, source, load) or self._factor_and_solve(
            boundary, source, load
        )
        self._solution = _Solution(boundary, source, load, u, residual)
        self._u.x.array[:] = u
        return self._u

    def pressure(self) -> fem.Function:
        """Return the pressure of the last solve, as a new DG Function.

        Its mean is zero on each piece of the mesh that has no pressure boundary.
        """
        if isinstance(self._space, CotreeGauge):
            raise TypeError("A gauged problem has no pressure. Only a DivFreeSpace gives one.")
        dofs, sweeps = self._space._dofs, self._space._sweeps
        pressure = sweeps.pressure(self._solved().residual)
        if self._space._core.num_closed_pieces:
            volumes = dofs.volume_moments()
            pressure[:, 0] -= sweeps.piece_means((pressure * volumes).sum(axis=1), volumes[:, 0])
        return dofs.pressure_function(pressure)

    @property
    def u(self) -> fem.Function:
        """The solution."""
        return self._u

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP: on :attr:`A` in a direct solve, on the facet pressures in an iterative one."""
        return self._solver

    @property
    def A(self) -> PETSc.Mat:
        """The reduced matrix ``Z^H A Z``. Collective."""
        return self._reduced().matrix

    @property
    def b(self) -> PETSc.Vec:
        """The reduced right-hand side ``Z^H (L - A lift)`` of the last solve. Collective."""
        solution, system = self._solved(), self._reduced()
        b = system.matrix.createVecLeft()
        b.array[:] = -system.restrict(
            system.residual(self._lift(solution.boundary, solution.source), solution.load)
        )
        return b

    @property
    def x(self) -> PETSc.Vec:
        """The coefficients of ``u - lift`` in the last solve. Collective."""
        solution, x = self._solved(), self._space.matrix.createVecRight()
        x.array[:] = self._space._basis.coefficients(
            solution.u - self._lift(solution.boundary, solution.source)
        )
        return x

    def _iterate(
        self, boundary: Array, source: Array | None, load: Array
    ) -> tuple[ScalarArray, ScalarArray] | None:
        """Return the solution and its residual, or ``None`` to leave them to the direct method."""
        space = self._space
        if not isinstance(space, DivFreeSpace) or source is None or self._factored:
            return None
        if self._method == "direct" or (self._method == "auto" and not is_worthwhile(space)):
            return None
        try:
            if self._iterative is None:
                self._iterative = IterativeSolver(self._a, space, self._new_solver(), self._options)
            return self._iterative.solve(boundary, source, load, self._rtol)
        except NotApplicableError:
            if self._method == "iterative":
                raise
        self._iterative = None
        return None

    def _factor_and_solve(
        self, boundary: Array, source: Array | None, load: Array
    ) -> tuple[ScalarArray, ScalarArray]:
        space, system = self._space, self._reduced()
        if not self._factored:
            system.factor(self._new_solver(), self._options)
            self._factored = True
        with PETSc.Log.Event("DivFreeSolve"):
            u = system.solve(self._lift(boundary, source), load)
        if isinstance(space, CotreeGauge):
            space._require_gauge_invariance(system.full, u, load)
        # The lift's round-off is large beside the solution. One more sweep takes it out.
        u = self._lift(u, source)
        return u, system.residual(u, load)

    def _lift(self, start: Array, source: Array | None) -> ScalarArray:
        """Return a copy of local dofs, changed along the tree to have the source, if any."""
        u = start.copy()
        if isinstance(self._space, DivFreeSpace) and source is not None:
            self._space._sweeps.correct(u, source)
        return u

    def _new_solver(self) -> PETSc.KSP:
        """Return the KSP with a new preconditioner, which frees the old one's memory."""
        self._solver.reset()
        preconditioner = PETSc.PC().create(self._solver.comm)
        preconditioner.setOptionsPrefix(self._solver.getOptionsPrefix())
        self._solver.setPC(preconditioner)
        return self._solver

    def _follow_form(self) -> None:
        """Drop all that was computed from ``a``, if its data have changed on some rank."""
        state = fingerprint(self._a)
        if anywhere(self._space._dofs.complex.comm, state != self._fingerprint):
            self._system = self._iterative = None
            self._fingerprint, self._factored = state, False

    def _reduced(self) -> ReducedSystem:
        self._follow_form()
        if self._system is None:
            self._system = ReducedSystem(self._a, self._space)
        return self._system

    def _solved(self) -> _Solution:
        if self._solution is None:
            raise RuntimeError("There is no solution yet. Call solve() first.")
        return self._solution
