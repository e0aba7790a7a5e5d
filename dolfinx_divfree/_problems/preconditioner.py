"""The Darcy iteration as a preconditioner in a user's own PETSc solver."""

from typing import Any, cast

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, ScalarArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.data.values import Data
from dolfinx_divfree._fem.hooks.forms import AnyForm, compile_form, fingerprint
from dolfinx_divfree._fem.hooks.tensors import why_no_tensors
from dolfinx_divfree._linalg.krylov import Krylov
from dolfinx_divfree._linalg.matrices import multiply
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._solvers.blocks.mass_rows import MassRows
from dolfinx_divfree._solvers.budget import FactorisationBudget
from dolfinx_divfree._solvers.darcy.storage import StorageIteration
from dolfinx_divfree._solvers.iteration import Means
from dolfinx_divfree._solvers.table import iteration_for
from dolfinx_divfree._spaces.constraints.storage import Storage
from dolfinx_divfree._spaces.subspace import Subspace, constraint_of, with_storage

_MISFIT = (
    "The matrix is not that of a flux in V and a pressure in V0.pressure_space, in this order. "
    "Assemble it from blocks, and not on a mixed element; with more unknowns, give this "
    "preconditioner to a split that holds those two."
)


class Preconditioner:
    """The context of a PETSc preconditioner for the mixed matrix of a flux and its pressure.

    Use it by ``pc.setType("python")`` and ``pc.setPythonContext(Preconditioner(a, V0))``. It
    applies one multigrid cycle for ``a(u, v) - (p, div v)`` and ``div u + storage p``. That is
    linear but not definite, so take GMRES. Construction and use are collective.

    The matrix has the owned dofs of ``V`` and then those of ``V0.pressure_space`` on each rank, as
    DOLFINx's blocked and nested matrices do. Its equations may have any sign and scale, and further
    terms. The data of ``a`` and ``storage`` are read anew at each of PETSc's set-ups.

    Args:
        a: The flux's own block: symmetric and positive on each cell, with no interior facet term.
        V0: A :class:`DivFreeSpace` on RT or BDM elements, with the matrix's boundary conditions.
        storage: As in :class:`LinearProblem`.
        **compiler: ``form_compiler_options``, ``jit_options`` and ``entity_maps``, as in DOLFINx.
    """

    def __init__(
        self, a: AnyForm, V0: Subspace, *, storage: Data | None = None, **compiler: Any
    ) -> None:
        constraint_of(V0)
        self._constraint = cast(
            Storage, with_storage(V0, 0.0 if storage is None else storage, **compiler)
        )
        flow = self._flow = self._constraint.flow
        self._a = compile_form(a, flow.dofs, 2, "a", **compiler)
        if reason := why_no_tensors(self._a, flow.dofs, cellwise=True):
            raise ValueError(
                f"Preconditioner is for Darcy flow, and {reason}. Leave those terms out of a."
            )
        krylov = Krylov(flow.dofs.comm, Options("divfree_preconditioner_"))
        means = Means(krylov, FactorisationBudget(self._constraint, {(0, 0): self._a}))
        self._iteration = cast(StorageIteration, iteration_for(self._constraint, self._a, means))
        self._size, self._state = flow.dofs.numbering.layout.size, 0
        self._rows = MassRows(flow)

    def setUp(self, pc: PETSc.PC) -> None:
        """Follow the data, and find the factors on the matrix's equations and on its pressure."""
        matrix, flow, comm = pc.getOperators()[1], self._flow, self._flow.dofs.comm
        dofs, size, count = flow.dofs, self._size, self._size + np.prod(flow.pressures.shape)
        require(comm, matrix.getLocalSize() == (count, count), _MISFIT)
        self._constraint.follow_data()
        state = hash((fingerprint(self._a), self._constraint.own_state()))
        if anywhere(comm, state != self._state):
            self._iteration.update(self._a)
            self._state = state

        def factor(ours: Array, theirs: Array) -> tuple[complex, float]:
            """Return the multiple of our image nearest to the matrix's, and their cosine."""
            pairs = (ours, theirs), (ours, ours), (theirs, theirs)
            both, own, other = comm.allreduce(np.array([np.vdot(x, y) for x, y in pairs]))
            return (
                (both / own, abs(both) / abs(own * other) ** 0.5) if own and other else (1, not own)
            )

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

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y`` to the cycle's solution for the right-hand side ``x``."""
        flow, b, size = self._flow, x.array_r, self._size
        forces = flow.dofs.numbering.extend(b[:size] * flow.free[:size]) / self._momentum
        u, p = self._iteration.cycle(forces, self._moments(b) / self._mass)
        u = np.where(flow.free[:size], u[:size], b[:size] / self._diagonal)
        y.array[:] = self._vector(u, p * (self._momentum / self._gradient))

    def _vector(self, u: Array, p: Array) -> ScalarArray:
        """Return the owned entries for a flux, and for a pressure by its polynomials' factors."""
        return np.r_[u[: self._size], self._rows.values(p)]

    def _moments(self, vector: Array) -> ScalarArray:
        """Return the moments in each active cell of a vector's mass equations."""
        return self._rows.moments(vector[self._size :])
