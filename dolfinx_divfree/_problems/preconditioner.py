"""The cycles for Darcy flow and for curl-curl forms, in a user's own PETSc solver."""

from functools import partial
from typing import Any, cast

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, ScalarArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.data.values import Data
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.forms import AnyForm, compile_form, fingerprint
from dolfinx_divfree._fem.hooks.tensors import why_no_tensors
from dolfinx_divfree._linalg.krylov import Krylov
from dolfinx_divfree._linalg.matrices import multiply
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._solvers.blocks.mass_rows import MassRows
from dolfinx_divfree._solvers.budget import FactorisationBudget
from dolfinx_divfree._solvers.darcy.storage import StorageIteration
from dolfinx_divfree._solvers.iteration import Means
from dolfinx_divfree._solvers.maxwell.cycle import CurlCycle
from dolfinx_divfree._solvers.maxwell.edges import EdgeBlocks
from dolfinx_divfree._solvers.maxwell.system import CurlSystem
from dolfinx_divfree._solvers.table import iteration_for
from dolfinx_divfree._spaces.constraints.gauge import Gauge
from dolfinx_divfree._spaces.constraints.storage import Storage
from dolfinx_divfree._spaces.soundness import require_valid_cells
from dolfinx_divfree._spaces.subspace import Subspace, constraint_of, with_storage

_MISFIT = (
    "The matrix is not that of a flux in V and a pressure in V0.pressure_space, in this order. "
    "Assemble it from blocks, and not on a mixed element; with more unknowns, give this "
    "preconditioner to a split that holds those two."
)


class Preconditioner:
    """The context of a PETSc preconditioner that applies one of the package's multigrid cycles.

    Use it by ``pc.setType("python")`` and ``pc.setPythonContext(Preconditioner(a, V0))``. The data
    of ``a`` and ``storage`` are read anew at each of PETSc's set-ups. All is collective.

    With a :class:`DivFreeSpace`, it is for the mixed matrix of ``a(u, v) - (p, div v)`` and
    ``div u + storage p``. That matrix has the owned dofs of ``V`` and then those of
    ``V0.pressure_space`` on each rank, as DOLFINx's blocked and nested matrices do. Its equations
    may have any sign and scale, and further terms. The cycle is not definite, so take GMRES.

    With a :class:`CotreeGauge`, it is for the matrix of ``a`` on all of ``V``, with no gauge. That
    may be singular, if the load is consistent. Take CG if it is real and symmetric, or else GMRES.
    The curl and the currents of the result are right, but it is not gauged.

    Args:
        a: The flux's own block, symmetric and positive on each cell; or a curl-curl form with any
            real or imaginary mass. It has no interior facet term.
        V0: A :class:`DivFreeSpace` on RT or BDM elements, or a :class:`CotreeGauge`, with the
            matrix's boundary conditions.
        storage: As in :class:`LinearProblem`.
        **compiler: ``form_compiler_options``, ``jit_options`` and ``entity_maps``, as in DOLFINx.
    """

    @collective
    def __init__(
        self, a: AnyForm, V0: Subspace, *, storage: Data | None = None, **compiler: Any
    ) -> None:
        constraint = self._constraint = constraint_of(V0)
        self._comm, self._jit_options = constraint.dofs.comm, compiler.get("jit_options")
        self._context: _OnFlux | _OnPotential = (
            _OnFlux(a, V0, storage, **compiler)
            if constraint.is_solenoidal or storage is not None
            else _OnPotential(a, cast(Gauge, constraint), **compiler)
        )

    @collective
    def setUp(self, pc: PETSc.PC) -> None:
        """Follow the data, and find the factors on the matrix's equations."""
        require_valid_cells(self._constraint)
        self._context.set_up(pc.getOperators()[1])

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y`` to the cycle's solution for the right-hand side ``x``."""
        y.array[:] = self._context.apply(x.array_r)


def _cellwise(a: AnyForm, dofs: Dofs, **compiler: Any) -> fem.Form:
    form = compile_form(a, dofs, 2, "a", **compiler)
    if reason := why_no_tensors(form, dofs, cellwise=True):
        raise ValueError(
            f"Preconditioner is for Darcy flow and curl-curl forms, and {reason}. Leave those "
            "terms out of a."
        )
    return form


def _factor(comm: MPI.Comm, ours: Array, theirs: Array) -> tuple[complex, float]:
    """Return the multiple of our image that is nearest to the matrix's, and their cosine."""
    pairs = (ours, theirs), (ours, ours), (theirs, theirs)
    both, own, other = comm.allreduce(np.array([np.vdot(x, y) for x, y in pairs]))
    return (both / own, abs(both) / abs(own * other) ** 0.5) if own and other else (1, not own)


class _OnPotential:
    def __init__(self, a: AnyForm, gauge: Gauge, **compiler: Any) -> None:
        self._a, self._gauge, self._state = _cellwise(a, gauge.dofs, **compiler), gauge, 0
        self._blocks = EdgeBlocks(gauge.cardinal, ~gauge.free)

    def set_up(self, matrix: PETSc.Mat) -> None:
        comm, order = self._gauge.dofs.comm, self._blocks.order
        free = self._gauge.free[: self._gauge.dofs.numbering.layout.size]
        misfit = (
            "The matrix is not that of a on V, with the gauge's boundary conditions. Assemble it "
            "so; with more unknowns, give this preconditioner to a split that holds that block."
        )
        require(comm, matrix.getLocalSize() == (free.size, free.size), misfit)
        if anywhere(comm, (state := fingerprint(self._a)) != self._state):
            system = self._system = CurlSystem(self._blocks, self._a)
            self._cycle = CurlCycle(
                self._blocks, system.matrix, system.masses > 0, self._gauge.loops
            )
            self._state = state
        u = np.random.default_rng(comm.rank).uniform(-1, 1, free.size) * free
        self._scale, likeness = _factor(
            comm, self._system.multiply(u[order]), multiply(matrix, u)[order]
        )
        require(comm, likeness > 0.5, misfit)
        diagonal = multiply(matrix, ~free)
        self._diagonal = np.where(free | (diagonal == 0), 1, diagonal)

    def apply(self, b: Array) -> ScalarArray:
        x = b / self._diagonal
        x[self._blocks.order] = self._cycle(b[self._blocks.order]) / self._scale
        return x


class _OnFlux:
    def __init__(self, a: AnyForm, V0: Subspace, storage: Data | None, **compiler: Any) -> None:
        self._constraint = cast(
            Storage, with_storage(V0, 0.0 if storage is None else storage, **compiler)
        )
        flow = self._flow = self._constraint.flow
        self._a = _cellwise(a, flow.dofs, **compiler)
        krylov = Krylov(flow.dofs.comm, Options("divfree_preconditioner_"))
        means = Means(krylov, FactorisationBudget(self._constraint, {(0, 0): self._a}))
        self._iteration = cast(StorageIteration, iteration_for(self._constraint, self._a, means))
        self._size, self._state = flow.dofs.numbering.layout.size, 0
        self._rows = MassRows(flow)

    def set_up(self, matrix: PETSc.Mat) -> None:
        flow, comm, factor = (
            self._flow,
            self._flow.dofs.comm,
            partial(_factor, self._flow.dofs.comm),
        )
        dofs, size, count = flow.dofs, self._size, self._size + np.prod(flow.pressures.shape)
        require(comm, matrix.getLocalSize() == (count, count), _MISFIT)
        self._constraint.follow_data()
        state = hash((fingerprint(self._a), self._constraint.own_state()))
        if anywhere(comm, state != self._state):
            self._iteration.update(self._a)
            self._state = state

        rng, free, pair = np.random.default_rng(comm.rank), flow.free[:size], self._constraint.pair
        u = dofs.numbering.extend(rng.uniform(-1, 1, size) * free).astype(SCALAR)
        p = rng.uniform(-1, 1, flow.pressures.shape) * flow.active[:, None]
        of_u, of_p, of_fixed = (
            multiply(matrix, self._vector(*each))
            for each in ((u, 0 * p), (0 * u, p), (~free, 0 * p))
        )
        forces = pair.split(self._iteration.apply(pair.join(u, 0 * p)))[0]
        self._momentum = factor(forces[:size] * free, of_u[:size] * free)[0]
        self._gradient = factor(-dofs.gradient(p)[:size] * free, of_p[:size] * free)[0]
        self._mass, likeness = factor(dofs.divergence(u), self._moments(of_u))
        require(comm, likeness > 0.5, _MISFIT)
        self._diagonal = np.where(free | (of_fixed[:size] == 0), 1, of_fixed[:size])

    def apply(self, b: Array) -> ScalarArray:
        flow, size = self._flow, self._size
        forces = flow.dofs.numbering.extend(b[:size] * flow.free[:size]) / self._momentum
        u, p = self._iteration.cycle(forces, self._moments(b) / self._mass)
        u = np.where(flow.free[:size], u[:size], b[:size] / self._diagonal)
        return self._vector(u, p * (self._momentum / self._gradient))

    def _vector(self, u: Array, p: Array) -> ScalarArray:
        """Return the owned entries for a flux, and for a pressure by its polynomials' factors."""
        return np.r_[u[: self._size], self._rows.values(p)]

    def _moments(self, vector: Array) -> ScalarArray:
        """Return the moments in each active cell of a vector's mass equations."""
        return self._rows.moments(vector[self._size :])
