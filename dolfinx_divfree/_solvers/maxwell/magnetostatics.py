"""The solver for a gauge on all cells: find the induction ``B = curl A`` first, and then ``A``.

The problem is ``(nu curl A, curl v) = load(v)``. The load vanishes on gradients, so a sweep gives a
field ``H`` with ``load(v) = (H, curl v)``. Then ``B`` minimises ``(nu B, B) / 2 - (H, B)`` among
the curls. In 3D those are divergence-free RT fields, and this is a Darcy problem, with its bound on
the error. In 2D they are DG scalars, and each cell is on its own. Another sweep gives the gauged
``A``.

A few such fields are no curls: one for each cavity or loop that the conditions leave open. Each
takes one more solve to rule out. Inductions and fields are *broken*: they hold each owned cell's
dofs in its reference frame, as in ``_spaces/bases/curl_inverse.py``.
"""

import weakref
from abc import abstractmethod
from collections.abc import Iterator
from typing import cast

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError, require_finite
from dolfinx_divfree._fem.data.flux_bc import FluxBC
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.fluxes import FacetwiseMap, FluxDofs
from dolfinx_divfree._fem.hooks.tensors import CellMatrices, CellSource, why_no_tensors
from dolfinx_divfree._fem.reference.curl import ReferenceCurl
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.evidence import Evidence, accepted_answer, require_sufficient
from dolfinx_divfree._linalg.matrices import normalising_phase
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._solvers.darcy.iteration import DarcySolver
from dolfinx_divfree._solvers.interface import Solver, SolverContext
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.gauge import Gauge
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets

_NO_CURL = 'The field is nearly one that no potential has. Use method="direct".'
_MOST_LEAK, _NO_LEAK = 1e-9, 1e-13
"""A cell matrix's terms on gradients, over those on curls: from the first it holds more than curls,
and up to the second the gauge need not test the form again."""
_CURLS = weakref.WeakKeyDictionary[Gauge, Divergence]()


def curls_of(gauge: Gauge) -> Divergence | int:
    """Return the space that holds a gauge's curls: a constraint in 3D, and in 2D its dimension.

    Collective. It is built once for each gauge.
    """
    complex = gauge.dofs.complex
    if complex.dim == 2:
        return int(complex.cells.total * len(gauge.dropped.inverse.reference.matrix))
    if gauge not in _CURLS:
        space = fem.functionspace(complex.mesh, ("RT", gauge.dofs.degree))
        fluxes = FluxDofs(space, "CotreeGauge", complex)
        _CURLS[gauge] = Divergence(fluxes, [FluxBC(fluxes, gauge.closed_faces(), 0.0)])
    return _CURLS[gauge]


def magnetostatic_solver(context: SolverContext) -> "Magnetostatics":
    """Return the solver for the dimension of a context's gauge. Collective."""
    curls = curls_of(cast(Gauge, context.constraint))
    return _InPlane(context, curls) if isinstance(curls, int) else _InSpace(context, curls)


class Magnetostatics(Solver):
    """All but the solve for the induction. Every method is collective.

    Attributes:
        diagonal: About the size of the form's diagonal on the owned dofs, after :meth:`update`.
    """

    def __init__(self, context: SolverContext, dim: int) -> None:
        """Take the dimension of the space that holds the curls."""
        gauge = cast(Gauge, context.constraint)
        self._context = context
        self._comm = context.comm
        self._dropped = gauge.dropped
        self._inverse = gauge.dropped.inverse
        self._obstacles = dim - gauge.dim  # The independent inductions that are no curls.

    def update(self, keep: bool) -> None:
        """Take the form's current data."""
        a = self._context.preconditioning_form
        reason = why_no_tensors(a, self._inverse.dofs, cellwise=True)
        if reason:
            raise NotApplicableError(reason)
        cells = _MatricesOnCurls(a, self._inverse.dofs, self._inverse.reference)
        self._take_cells(cells)
        if anywhere(self._comm, cells.leak > _MOST_LEAK):
            raise NotApplicableError("the form does not hold curls alone in every cell")
        if not anywhere(self._comm, cells.leak > _NO_LEAK):
            self._dropped.mark_verified(a)
        self.diagonal = cells.diagonal()
        # Linear forms that vanish on all curls, and the induction that each drives.
        self._probes: list[ScalarArray] = []
        self._responses: list[ScalarArray] = []
        self._response_rtol = 1.0

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return self._inverse.curl_transposed(self._field_of(self._inverse.curl(u)))

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the gauged potential."""
        inverse = self._inverse
        self._steps = 0
        with PETSc.Log.Event("DivFreeSweep"):
            given = inverse.curl(targets.boundary)
            field = inverse.field(load)
        if self._obstacles:
            runs = self._runs(given, field, rtol / 4)
            induction, bound = accepted_answer(runs, rtol, lambda: _NO_CURL)
            error = bound.error()
        else:
            induction, error = self._induction(given, field, rtol)
        with PETSc.Log.Event("DivFreeSweep"):
            potential = inverse.potential(induction - given)
            u = targets.boundary + potential
            residual = self.apply(u) - load
            # The bound is that of the induction, so the potential's curl must be that induction.
            gap = self._norm(given + inverse.curl(potential) - induction)
            is_noise = gap <= tolerances.GRADIENT_CURL * self._norm(given)
        evidence = Evidence(gap, self._norm(induction), is_noise=is_noise)
        require_sufficient(evidence, rtol, lambda: _NO_CURL)
        error += evidence.error()
        return Solution(u, lambda: residual, steps=self._steps, error=error, is_bound=True)

    def approximate(self, load: Array, reduction: float) -> ScalarArray:
        """Return the gauged potential after a ``reduction`` of the inner residual, unjudged."""
        self._steps = 0
        field = self._inverse.field(load)
        induction = self._approximate_induction(field, reduction)
        if self._obstacles:
            induction, _ = self._nearest_curl(induction, 0 * induction, field, reduction)
        return self._inverse.potential(induction)

    # What depends on the dimension

    @abstractmethod
    def _take_cells(self, cells: CellSource) -> None:
        """Take each cell's matrix on the curls."""

    @abstractmethod
    def _field_of(self, induction: Array) -> ScalarArray:
        """Return ``nu B``: the linear form of an induction's energy."""

    @abstractmethod
    def _induction(self, given: Array, field: Array, rtol: float) -> tuple[ScalarArray, float]:
        """Return the induction that a field drives, and a bound on its relative error.

        It has the fixed fluxes of a ``given`` one.
        """

    @abstractmethod
    def _approximate_induction(self, field: Array, reduction: float) -> ScalarArray:
        """Return about the induction that a field drives, with no fixed flux."""

    # Ruling out the inductions that are no curls

    def _runs(self, given: Array, field: Array, rtol: float) -> Iterator[tuple[Array, Evidence]]:
        """Yield inductions that are curls, with the bounds that the solves for them prove.

        A large part that was no curl leaves its error behind. The next run drives none.
        """
        noise = 0.0
        while True:
            induction, _ = self._induction(given, field, rtol)
            size = self._norm(induction)
            noise = noise or 1e-15 * size
            induction, field = self._nearest_curl(induction, given, field, rtol)
            yield induction, Evidence(2 * rtol * size, max(self._norm(induction), noise))

    def _nearest_curl(
        self, induction: Array, given: Array, field: Array, rtol: float
    ) -> tuple[ScalarArray, ScalarArray]:
        """Return the nearest induction that is ``given`` plus a curl, and the field that drives it.

        This is CG on the Lagrange multipliers of the probes, which are found as they are needed.
        """
        inverse = self._inverse
        probes = self._probes
        responses = self._responses
        if rtol < self._response_rtol:
            self._response_rtol = rtol
            responses[:] = [self._induction(0 * given, probe, rtol)[0] for probe in probes]
        while True:
            if probes:
                gram = self._products(probes, responses)
                misfits = self._products(probes, [induction - given])
                multipliers = np.linalg.solve(gram, misfits)[:, 0]
                induction = induction - sum(map(np.multiply, multipliers, responses))
                field = field - sum(map(np.multiply, multipliers, probes))
            if len(probes) == self._obstacles:
                return induction, field
            no_curl = induction - given - inverse.curl(inverse.potential(induction - given))
            if self._norm(no_curl) <= rtol * self._norm(induction):
                return induction, field
            probe = no_curl - inverse.field(inverse.curl_transposed(no_curl))
            probes.append(probe / np.sqrt(abs(self._products([probe], [probe])[0, 0])))
            responses.append(self._induction(0 * given, probes[-1], self._response_rtol)[0])

    def _products(self, left: list[Array], right: list[Array]) -> Array:
        own = np.array([[np.vdot(x, y) for y in right] for x in left])
        return np.asarray(allreduce(self._comm, own))

    def _norm(self, induction: Array) -> float:
        """Return the energy norm."""
        energy = self._products([induction], [self._field_of(induction)])[0, 0]
        return float(abs(energy) ** 0.5)


class _InSpace(Magnetostatics):
    """In 3D, the induction is the flux of a Darcy problem with no source."""

    def __init__(self, context: SolverContext, curls: Divergence) -> None:
        super().__init__(context, curls.dim)
        dofs = curls.dofs
        self._dofs = dofs
        self._darcy = DarcySolver(context, curls)
        self._fixed_dofs = dofs.of_facets[curls.fixed]
        self._cells_of_fixed = 2 - dofs.complex.on_boundary[curls.fixed, None]
        self._from_reference = FacetwiseMap(dofs, np.linalg.inv(dofs.frames).transpose(0, 2, 1))

    def _take_cells(self, cells: CellSource) -> None:
        self._darcy.take_cells(cells)

    def _field_of(self, induction: Array) -> ScalarArray:
        cells = self._darcy.system.cells
        return cells.multiply(induction / cells.sign)

    def _induction(self, given: Array, field: Array, rtol: float) -> tuple[ScalarArray, float]:
        dofs = self._dofs
        sums = dofs.numbering.combine(self._from_reference.push(given, dofs.zeros()))
        boundary = dofs.zeros()
        boundary[self._fixed_dofs] = sums[self._fixed_dofs] / self._cells_of_fixed
        targets = Targets(boundary, np.zeros(dofs.pressures.shape, dtype=boundary.dtype))
        solution = self._darcy.solve(targets, dofs.assemble(field), rtol)
        self._steps += solution.steps
        return dofs.to_reference(solution.u), solution.error

    def _approximate_induction(self, field: Array, reduction: float) -> ScalarArray:
        flux = self._darcy.approximate(self._dofs.assemble(field), reduction)
        return self._dofs.to_reference(flux)


class _InPlane(Magnetostatics):
    """In 2D, each cell's matrix is inverted."""

    def _take_cells(self, cells: CellSource) -> None:
        matrices = cells[slice(0, self._inverse.dofs.complex.num_cells)]
        require_finite(self._comm, matrices, "the bilinear form a")
        positive = normalising_phase(self._comm, matrices[:, 0, 0]) * matrices
        sizes = np.abs(positive).max(axis=(1, 2))
        skew = np.abs(positive - positive.conj().transpose(0, 2, 1)).max(axis=(1, 2))
        lowest = np.linalg.eigvalsh(positive)[:, 0]
        if anywhere(self._comm, ((skew > 1e-11 * sizes) | (lowest <= 1e-13 * sizes)).any()):
            raise NotApplicableError("the form is not symmetric and definite on every cell")
        self._matrices = matrices
        self._inverses = np.linalg.inv(matrices)

    def _field_of(self, induction: Array) -> ScalarArray:
        return np.einsum("cij,cj->ci", self._matrices, induction)

    def _induction(self, given: Array, field: Array, rtol: float) -> tuple[ScalarArray, float]:
        return self._approximate_induction(field, rtol), 0.0

    def _approximate_induction(self, field: Array, reduction: float) -> ScalarArray:
        return np.einsum("cij,cj->ci", self._inverses, field)


class _MatricesOnCurls:
    """Gives each cell's matrix on the curls, and notes what else it sees in the form's own.

    Attributes:
        leak: The most that any matrix which was read has given on gradients, relative to its size.
    """

    def __init__(self, a: fem.Form, dofs: Dofs, reference: ReferenceCurl) -> None:
        self.leak = 0.0
        self._matrices = CellMatrices(a, dofs)
        self._reference = reference
        self._dofs = dofs
        self._diagonals = np.zeros((dofs.complex.num_cells, dofs.element.dim))

    def __getitem__(self, cells: slice) -> ScalarArray:
        matrices = self._matrices[cells]
        self.leak = max(self.leak, self._reference.residual_on_gradient(matrices))
        self._diagonals[cells] = np.abs(np.einsum("cii->ci", matrices))
        return self._reference.on_curls(matrices)

    def diagonal(self) -> FloatArray:
        """Return the size of the form's diagonal on the owned dofs, once all cells are read."""
        return self._dofs.owned_sums(self._diagonals)
