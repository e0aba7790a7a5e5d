"""The lowest eigenvalues of a viscous form on the divergence-free fields, at linear cost.

The problem is ``K u = lambda M u + B^T p`` with ``B u = 0``. Davidson's method runs on the dofs of
the whole space. Its preconditioner is a loose solve of the viscous problem, whose result is exactly
divergence-free. So its search space stays within the subspace, and no basis of that is built.

Neither matrix is assembled. From each product, a sweep takes the gradient of a pressure, which the
subspace does not see. The residual of an eigenpair then vanishes.
"""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, Operator, ScalarArray, by_row, chunks
from dolfinx_divfree._errors import NotApplicableError, PrecisionError
from dolfinx_divfree._fem.hooks.forms import ORIGINS, assemble_vector
from dolfinx_divfree._fem.hooks.tensors import cell_matrices
from dolfinx_divfree._linalg.eigen.davidson import (
    Watch,
    require_search_room,
    softest_pairs,
    stall,
    start_width,
)
from dolfinx_divfree._linalg.eigen.pairs import Pairs, RowPencil, WrongPairsError
from dolfinx_divfree._linalg.krylov import Krylov
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._solvers.interface import SolverContext
from dolfinx_divfree._solvers.viscous.iteration import ViscousIteration
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal

_SOLVE_ERROR = 0.1
"""The relative error of a solve. More accuracy saves no steps of the search."""
_ASYMMETRY = 1e-9
"""The relative asymmetry of a form on the starting vectors that is taken for round-off."""
_DRIFT = 1e-8
"""The most by which a last sweep may change an eigenvector, relatively."""
_MOST_STEPS = 200
"""The steps after which the search has failed. With so good a preconditioner it takes about ten."""


class ViscousModes:
    """Construction and every method are collective. Vectors hold the owned dofs.

    Attributes:
        cycles: The vectors to which the preconditioner has been applied.
    """

    def __init__(self, flow: Solenoidal, a: fem.Form, m: fem.Form, options: Options) -> None:
        """Take the forms, or raise :class:`NotApplicableError`."""
        self.cycles = 0
        self._flow = flow
        self._dofs = flow.dofs
        self._comm = flow.dofs.comm
        self._size = flow.dofs.numbering.layout.size
        self._options = options
        self._K = self._product(a)
        self._M = self._product(m)
        self._require_positive(m)
        krylov = Krylov(self._comm, Options("divfree_modes_flow_"), is_inner=True)
        self._solver = ViscousIteration(SolverContext.alone(flow, a, krylov))
        try:
            self._solver.update(keep=False)
        except PrecisionError:
            raise NotApplicableError("a is singular on the subspace") from None
        self._known = np.empty((0, self._size), dtype=SCALAR)

    def lowest(self, count: int, goal: float) -> Pairs:
        """Return so many lowest pairs to a relative error, with vectors of unit mass."""
        require_search_room(self._comm, self._flow.dim, self._size, count)
        rng = np.random.default_rng([self._comm.rank, count])
        noise = rng.standard_normal((start_width(count) - len(self._known), self._size))
        smooth = by_row(self._solve)(self._M(noise))
        start = np.vstack([self._known, smooth / largest(self._comm, smooth)])

        # Both matrices are scaled to a size of 1 on those vectors, whatever the units.
        stiffness, mass = (self._size_on(start[-2:], product) for product in (self._K, self._M))
        pencil = RowPencil(
            self._comm,
            self._size,
            A=lambda rows: self._K(rows) / stiffness,
            B=lambda rows: self._M(rows) / mass,
            inverse=lambda rows: by_row(self._solve)(rows) * stiffness,
            shift=0.0,
        )
        watch = Watch(lambda step, *_: step > _MOST_STEPS)
        pairs = softest_pairs(pencil, count, start, goal, self._options, watch)
        if pairs is None:
            raise stall()
        if not pairs.values[0] > 0:
            raise NotApplicableError("a is not positive on the subspace")

        self._known = by_row(self._swept)(pairs.vectors)
        drift = largest(self._comm, self._known - pairs.vectors)
        if drift > _DRIFT * largest(self._comm, self._known):
            raise WrongPairsError('The iteration has left the subspace. Use method="direct".')
        return Pairs(pairs.values * stiffness / mass, self._known / mass**0.5, pairs.error)

    def _product(self, form: fem.Form) -> Operator:
        """Return a form's product with vectors by row, less the gradient that suits each."""
        if form not in ORIGINS:
            raise NotApplicableError("it needs a and m as UFL forms, and they are compiled already")
        original, compiler = ORIGINS[form]
        flow = self._flow
        u = fem.Function(flow.dofs.V, dtype=SCALAR)
        action = fem.form(ufl.action(original, u), dtype=SCALAR, **compiler)

        def product(x: Array) -> ScalarArray:
            u.x.array[:] = flow.dofs.numbering.extend(x)
            forces = assemble_vector(action, flow.dofs, flow.ignored, "a or m")
            return flow.imbalance(forces)[: x.size]

        return by_row(product)

    def _solve(self, forces: Array) -> ScalarArray:
        """Return about the flow that some forces drive."""
        self.cycles += 1
        load = self._dofs.numbering.extend(forces)
        return self._solver.approximate(load, _SOLVE_ERROR)[: self._size]

    def _swept(self, x: Array) -> ScalarArray:
        """Return a vector without the round-off in its divergence."""
        flow = self._flow
        return flow.conforming(self._dofs.numbering.extend(x), flow.no_targets())[: self._size]

    def _size_on(self, rows: Array, product: Operator) -> float:
        """Return the size of a form on two vectors, or refuse one that is not Hermitian there."""
        projected = allreduce(self._comm, rows.conj() @ product(rows).T)
        size = float(np.abs(projected).max())
        is_hermitian = np.abs(projected - projected.conj().T).max() <= _ASYMMETRY * size
        if not (is_hermitian and (projected.diagonal().real > 0).all()):
            raise NotApplicableError("a or m is not Hermitian and positive")
        return size

    def _require_positive(self, m: fem.Form) -> None:
        """Refuse a mass form whose matrix on some cell has a trace that is not positive."""
        matrices = cell_matrices(m, self._dofs)
        traces = np.empty(self._dofs.complex.num_cells)
        for cells in chunks(traces.size, self._dofs.of_cells.shape[1] ** 2):
            traces[cells] = np.einsum("cii->c", matrices[cells]).real
        if anywhere(self._comm, not (traces[self._flow.active] > 0).all()):
            raise NotApplicableError("m is not positive in every cell")
