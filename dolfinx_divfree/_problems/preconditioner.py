"""The package's iterations as a preconditioner, in a user's own PETSc or SLEPc solver.

It serves three matrices: the reduced one of any subspace, by ``reduced_inverse.py``; the mixed one
of Darcy flow; and a curl-curl matrix with no gauge. The last two get one multigrid cycle.

The user's matrix has signs, scales and rows for boundary conditions of its own. So at each set-up
random vectors show the factor by which each of its blocks differs from the standard one, and the
inverse is applied with those factors taken out. A fixed dof is divided by its diagonal entry.
"""

from typing import Any, cast

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, ScalarArray
from dolfinx_divfree._errors import require, require_choice
from dolfinx_divfree._fem.data.storage import Storage
from dolfinx_divfree._fem.data.values import Data
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.forms import AnyForm, compile_form
from dolfinx_divfree._fem.hooks.tensors import cell_matrices, why_no_tensors
from dolfinx_divfree._linalg.krylov import Krylov
from dolfinx_divfree._linalg.matrices import multiply
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._parallel.changes import ChangeDetector
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._problems.reduced_inverse import ReducedInverse
from dolfinx_divfree._solvers.budget import FactorisationBudget
from dolfinx_divfree._solvers.darcy.storage import StoringCG
from dolfinx_divfree._solvers.interface import SolverContext
from dolfinx_divfree._solvers.maxwell.edges import EdgeBlocks
from dolfinx_divfree._solvers.maxwell.system import CurlSystem
from dolfinx_divfree._solvers.maxwell.ungauged import conductor_cycle
from dolfinx_divfree._solvers.policy import METHODS
from dolfinx_divfree._solvers.report import Report
from dolfinx_divfree._solvers.reuse import state_of
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.gauge import Gauge
from dolfinx_divfree._spaces.constraints.interface import SpaceConstraint
from dolfinx_divfree._spaces.constraints.mixed import PressureDofs
from dolfinx_divfree._spaces.problem_checks import require_valid_cells
from dolfinx_divfree._spaces.reduced_matrices import REDUCED
from dolfinx_divfree._spaces.subspace import Subspace, constraint_of, storing_flow

_LEAST_COSINE = 0.5
"""That between the matrix's image of a random vector and ours, below which it is another matrix."""
_REDUCED_MISFIT = (
    "The matrix is not V0.reduce(A) for the matrix A of the form a, nor near a multiple of it. "
    "Reduce by this very subspace, and put any large shift into a too."
)
_GAUGE_MISFIT = (
    "The matrix is neither V0.reduce(A), nor that of a on V with the gauge's boundary conditions. "
    "Assemble it so; with more unknowns, give this preconditioner to a split that holds that block."
)
_MISFIT = (
    "The matrix is neither V0.reduce(A), nor that of a flux in V and a pressure in "
    "V0.pressure_space, in this order. Assemble it from blocks, and not on a mixed element; with "
    "more unknowns, give this preconditioner to a split that holds those two."
)


class Preconditioner:
    """The context of a PETSc preconditioner that applies the package's own iterations.

    Use it by ``pc.setType("python")`` and ``pc.setPythonContext(Preconditioner(a, V0))``. The data
    of ``a`` and ``storage`` are read anew at each of PETSc's set-ups. All is collective. It tells
    by the size which of three matrices it has been given:

    - ``V0.reduce(A)``, for any subspace and basis. Each application is a solve as by
      :class:`LinearProblem`. It is a loose one under ``fgmres``, ``gcr`` and ``fcg``, which are the
      fastest; and otherwise accurate, so that even ``preonly`` is right if ``A`` is the matrix of
      ``a`` or a multiple of it.
    - The mixed matrix of ``a(u, v) - (p, div v)`` and ``div u + storage p``, for Darcy flow. It has
      the owned dofs of ``V`` and then those of ``V0.pressure_space`` on each rank, as DOLFINx's
      blocked and nested matrices do. Its equations may have any sign and scale, and further terms.
      It gets one multigrid cycle, which is not definite, so take GMRES.
    - With a :class:`CotreeGauge`, the matrix of ``a`` on all of ``V``. That may be singular, if the
      load is consistent. It gets one cycle: take CG if it is real and symmetric, or else GMRES. The
      curl and the currents of the result are right, but it is not gauged.

    Args:
        a: The form on ``V``. For the last two matrices it has no interior facet term, and is
            symmetric and positive on each cell, or a curl-curl form with a real or imaginary mass.
        V0: A :class:`DivFreeSpace` or a :class:`CotreeGauge`, with the matrix's conditions.
        storage: For the mixed matrix, as in :class:`LinearProblem`.
        method: For the reduced matrix, as in :class:`LinearProblem`. Its options have the prefix
            ``divfree_preconditioner_``.
        **compiler: ``form_compiler_options``, ``jit_options`` and ``entity_maps``, as in DOLFINx.
    """

    @collective
    def __init__(
        self,
        a: AnyForm,
        V0: Subspace,
        *,
        storage: Data | None = None,
        method: str = "auto",
        **compiler: Any,
    ) -> None:
        constraint = self._constraint = constraint_of(V0)
        require_choice("method", method, METHODS)
        self._comm = constraint.dofs.comm
        self._jit_options = compiler.get("jit_options")
        self._compiler = compiler
        self._method = method
        self._given_form = a
        self._a = compile_form(a, constraint.dofs, 2, "a", **compiler)
        self._unreduced: _OnFlux | _OnPotential | None = None
        self._reduced: _OnCoefficients | None = None
        self._context: _OnFlux | _OnPotential | _OnCoefficients | None = None
        self._has_storage = storage is not None
        if self._has_storage:
            self._unreduced = _OnFlux(self._a, storing_flow(V0), storage, **compiler)

    def __repr__(self) -> str:
        kind = "a flow" if self._constraint.is_solenoidal else "a curl-curl form"
        dofs = self._constraint.dofs
        return f"<Preconditioner for {kind} on {dofs.family} of degree {dofs.degree}>"

    @property
    def report(self) -> Report:
        """What the last application to a reduced matrix did."""
        if self._reduced is None or self._reduced.inverse.report is None:
            raise RuntimeError("It has not been applied to a reduced matrix yet.")
        return self._reduced.inverse.report

    @collective
    def setUp(self, pc: PETSc.PC) -> None:
        """Follow the data, and find the factors on the matrix's equations."""
        require_valid_cells(self._constraint)
        matrix = pc.getOperators()[1]
        self._context = self._context_for(matrix)
        self._context.set_up(matrix)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Note which Krylov method is about to run."""
        if self._reduced:
            self._reduced.inverse.follow(ksp)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y`` to about the solution for the right-hand side ``x``."""
        assert self._context is not None
        y.array[:] = self._context.apply(x.array_r)

    def _context_for(self, matrix: PETSc.Mat) -> "_OnFlux | _OnPotential | _OnCoefficients":
        constraint = self._constraint
        dofs = constraint.dofs
        is_reduced = matrix.getSize()[0] == constraint.dim
        if constraint.dim == dofs.numbering.layout.total:  # A gauge with all cells conducting.
            is_reduced = bool(matrix.getAttr(REDUCED))
        if is_reduced:
            if self._has_storage:
                raise ValueError("The reduced matrix has no pressure to store. Leave storage out.")
            if self._reduced is None:
                inverse = ReducedInverse(
                    self._given_form, constraint, self._method, **self._compiler
                )
                self._reduced = _OnCoefficients(inverse, constraint)
            return self._reduced
        if dofs.family == "vector Lagrange":
            raise ValueError(
                f"On Lagrange elements, Preconditioner serves V0.reduce(A) alone, which has "
                f"{constraint.dim} rows. This matrix has {matrix.getSize()[0]}."
            )
        if self._unreduced is None and constraint.is_solenoidal:
            self._unreduced = _OnFlux(self._a, cast(Divergence, constraint), None, **self._compiler)
        elif self._unreduced is None:
            self._unreduced = _OnPotential(self._a, cast(Gauge, constraint))
        return self._unreduced


def _cellwise(a: fem.Form, dofs: Dofs) -> fem.Form:
    """Return a form, and refuse one that has no matrix for each cell."""
    reason = why_no_tensors(a, dofs, cellwise=True)
    if reason:
        raise ValueError(
            f"On this matrix, Preconditioner is for Darcy flow and curl-curl forms, and {reason}. "
            "Leave those terms out of a, or solve with V0.reduce(A)."
        )
    return a


def _fitted_factor(comm: MPI.Comm, ours: Array, theirs: Array) -> tuple[complex, float]:
    """Return the multiple of our image that is nearest to the matrix's, and their cosine."""
    pairs = (ours, theirs), (ours, ours), (theirs, theirs)
    product, our_square, their_square = allreduce(comm, np.array([np.vdot(x, y) for x, y in pairs]))
    if not (our_square and their_square):
        return 1, float(not our_square)
    return product / our_square, abs(product) / abs(our_square * their_square) ** 0.5


class _OnCoefficients:
    """Solves with a multiple of the reduced matrix. All is collective."""

    def __init__(self, inverse: ReducedInverse, constraint: SpaceConstraint) -> None:
        self.inverse = inverse
        self._comm = constraint.dofs.comm
        self._size = constraint.basis.matrix.getLocalSize()[1]

    def set_up(self, matrix: PETSc.Mat) -> None:
        comm = self._comm
        require(comm, matrix.getLocalSize() == (self._size, self._size), _REDUCED_MISFIT)
        self.inverse.update()
        c = np.random.default_rng(comm.rank).uniform(-1, 1, self._size)
        self._factor, cosine = _fitted_factor(comm, self.inverse.multiply(c), multiply(matrix, c))
        require(comm, cosine > _LEAST_COSINE, _REDUCED_MISFIT)

    def apply(self, b: Array) -> ScalarArray:
        return self.inverse.solve(b) / self._factor


class _OnPotential:
    """The auxiliary-space cycle for a curl-curl matrix, on the owned dofs. All is collective."""

    def __init__(self, a: fem.Form, gauge: Gauge) -> None:
        self._a = _cellwise(a, gauge.dofs)
        self._gauge = gauge
        self._edges = EdgeBlocks(gauge.cardinal, ~gauge.free)
        self._changes = ChangeDetector(gauge.dofs.comm)

    def set_up(self, matrix: PETSc.Mat) -> None:
        gauge = self._gauge
        comm = gauge.dofs.comm
        free = gauge.free[: gauge.dofs.numbering.layout.size]
        require(comm, matrix.getLocalSize() == (free.size, free.size), _GAUGE_MISFIT)
        if self._changes.has_changed(state_of([self._a])):
            system = self._system = CurlSystem(
                self._edges, cell_matrices(self._a, self._edges.dofs)
            )
            self._cycle = conductor_cycle(system, gauge)
            self._changes.confirm()

        order = self._edges.order
        u = np.random.default_rng(comm.rank).uniform(-1, 1, free.size) * free
        ours = self._system.multiply(u[order])
        self._factor, cosine = _fitted_factor(comm, ours, multiply(matrix, u)[order])
        require(comm, cosine > _LEAST_COSINE, _GAUGE_MISFIT)
        of_fixed = multiply(matrix, ~free)
        self._diagonal = np.where(free | (of_fixed == 0), 1, of_fixed)

    def apply(self, b: Array) -> ScalarArray:
        order = self._edges.order
        x = b / self._diagonal
        x[order] = self._cycle(b[order]) / self._factor
        return x


class _OnFlux:
    """One cycle of the hybridised method, on the owned flux and pressure. All is collective."""

    def __init__(
        self, a: fem.Form, flow: Divergence, storage: Data | None, **compiler: Any
    ) -> None:
        comm = flow.dofs.comm
        self._flow = flow
        self._storage = Storage(
            flow.pressures, 0.0 if storage is None else storage, flow.active, **compiler
        )
        self._a = _cellwise(a, flow.dofs)
        blocks = {(0, 0): self._a}
        krylov = Krylov(comm, Options("divfree_preconditioner_"))
        context = SolverContext(flow, blocks, {}, krylov, FactorisationBudget(flow, blocks))
        self._iteration = StoringCG(flow, context)
        self._pressure_dofs = PressureDofs(flow)
        self._size = flow.dofs.numbering.layout.size
        self._free = flow.free[: self._size]
        self._changes = ChangeDetector(comm)

    def set_up(self, matrix: PETSc.Mat) -> None:
        size = self._size + self._pressure_dofs.of_cells.size
        require(self._flow.dofs.comm, matrix.getLocalSize() == (size, size), _MISFIT)
        matrices = self._storage.update()
        if self._changes.has_changed(state_of([self._a, self._storage.form])):
            self._iteration.levels.update(matrices)
            self._iteration.take_form(self._a)
            self._changes.confirm()
        self._find_factors(matrix)

    def apply(self, b: Array) -> ScalarArray:
        size = self._size
        forces = self._flow.dofs.numbering.extend(b[:size] * self._free) / self._form_factor
        u, p = self._iteration.cycle(forces, self._moments(b) / self._divergence_factor)
        u = np.where(self._free, u[:size], b[:size] / self._diagonal)
        return self._vector(u, p * (self._form_factor / self._gradient_factor))

    def _find_factors(self, matrix: PETSc.Mat) -> None:
        """Find the matrix's factors on ``a(u, v)``, on ``-(p, div v)`` and on ``(div u, q)``."""
        flow = self._flow
        dofs = flow.dofs
        comm = dofs.comm
        free = self._free
        owned = slice(self._size)
        rng = np.random.default_rng(comm.rank)
        u = dofs.numbering.extend(rng.uniform(-1, 1, self._size) * free).astype(SCALAR)
        p = rng.uniform(-1, 1, flow.pressures.shape) * flow.active[:, None]
        of_u = multiply(matrix, self._vector(u, 0 * p))
        of_p = multiply(matrix, self._vector(0 * u, p))
        of_fixed = multiply(matrix, self._vector(~free, 0 * p))[owned]

        forces = self._iteration.forces(u)[owned]
        self._form_factor, _ = _fitted_factor(comm, forces * free, of_u[owned] * free)
        gradient = -dofs.gradient(p)[owned]
        self._gradient_factor, _ = _fitted_factor(comm, gradient * free, of_p[owned] * free)
        self._divergence_factor, cosine = _fitted_factor(
            comm, dofs.divergence(u), self._moments(of_u)
        )
        require(comm, cosine > _LEAST_COSINE, _MISFIT)
        self._diagonal = np.where(free | (of_fixed == 0), 1, of_fixed)

    def _vector(self, u: Array, p: Array) -> ScalarArray:
        """Return the owned entries for a flux, and for a pressure by its polynomials' factors."""
        return np.r_[u[: self._size], self._pressure_dofs.values(p)]

    def _moments(self, vector: Array) -> ScalarArray:
        """Return the moments in each active cell of a vector's mass equations."""
        return self._pressure_dofs.moments(vector[self._size :])
