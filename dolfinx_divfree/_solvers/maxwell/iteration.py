"""The iterative method for a gauge: find ``B = curl A`` first, and then ``A`` along the trees.

The load is ``H(curl v)`` for a field ``H`` that a sweep gives. ``B`` then has the least energy
among the divergence-free fields that are curls. The others are few, one for each cavity or loop
that the conditions leave open, and each takes one more solve to rule out.
"""

from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.tensors import CellMatrices, why_no_tensors
from dolfinx_divfree._fem.reference.curl import ReferenceCurl
from dolfinx_divfree._linalg.driver import Evidence, drive
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._solvers.maxwell.induction import Induction
from dolfinx_divfree._spaces.constraints.curl_free import CurlFreeFields
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets

_NO_CURL = 'The field is nearly one that no potential has. Use method="direct".'
_ROUND_OFF = 1e-10
"""The share of the boundary values' own curl that may be left where they are a gradient's."""


class CurlIteration:
    """Every method is collective.

    Attributes:
        diagonal: About the size of the form's diagonal on the owned dofs, once there is one.
    """

    has_bound, is_stale = True, False

    def __init__(self, dropped: CurlFreeFields, induction: Induction, obstacles: int) -> None:
        """Take the gauge, a solver for the curl, and how many of that one's fields are no curls."""
        self._inverse, self._vouch = dropped.inverse, dropped.vouch
        self._induction, self._obstacles = induction, obstacles
        self._comm = dropped.inverse.dofs.comm

    def expected_seconds(self) -> float:
        """Return the cost of a first solve."""
        return self._induction.expected_seconds() * (1.5 + 0.6 * min(self._obstacles, 40))

    def update(self, a: fem.Form, keep: bool = False) -> None:
        """Take the form's current data."""
        if reason := why_no_tensors(a, self._inverse.dofs, cellwise=True):
            raise NotApplicableError(reason)
        cells = _OnCurls(a, self._inverse.dofs, self._inverse.reference)
        self._induction.take(cells, keep)
        if anywhere(self._comm, cells.leak > 1e-9):
            raise NotApplicableError("the form does not hold curls alone in every cell")
        if not anywhere(self._comm, cells.leak > 1e-13):
            self._vouch(a)
        self.diagonal = cells.diagonal()
        self._probes: list[ScalarArray] = []
        self._responses: list[ScalarArray] = []
        self._response_rtol = 1.0

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the gauged potential."""
        inverse, induction = self._inverse, self._induction
        with PETSc.Log.Event("DivFreeSweep"):
            given, field = inverse.curl(targets.boundary), inverse.field(load)
        if self._obstacles:
            found = drive(self._runs(given, field, rtol / 4), rtol, lambda: _NO_CURL)[0]
        else:
            found = induction.solve(given, field, rtol)
        with PETSc.Log.Event("DivFreeSweep"):
            potential = inverse.potential(found - given)
            u = targets.boundary + potential
            residual = self.apply(u) - load
            # The bound is that of the induction, so the potential's curl must be that induction.
            gap = self._norm(given + inverse.curl(potential) - found)
            is_noise = gap <= _ROUND_OFF * self._norm(given)
        evidence = Evidence(gap, self._norm(found), is_noise=is_noise)
        drive(iter([(u, evidence)]), rtol, lambda: _NO_CURL)
        return Solution(u, lambda: residual)

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return self._inverse.curl_transposed(self._induction.field(self._inverse.curl(u)))

    def approximate(self, load: Array, fall: float) -> ScalarArray:
        """Return the gauged potential of the induction that a few steps give."""
        found = self._induction.approximate(field := self._inverse.field(load), fall)
        if self._obstacles:
            found = self._to_curl(found, 0 * found, field, fall)[0]
        return self._inverse.potential(found)

    def _runs(self, given: Array, field: Array, rtol: float) -> Iterator[tuple[Array, Evidence]]:
        """Yield inductions that are curls, with the bounds that the solver for them proves.

        A large part that was no curl leaves its error behind. The next run drives none.
        """
        noise = 0.0
        while True:
            found = self._induction.solve(given, field, rtol)
            size = self._norm(found)
            found, field = self._to_curl(found, given, field, rtol)
            noise, error = noise or 1e-15 * size, 2 * rtol * size
            yield found, Evidence(error, max(self._norm(found), noise))

    def _to_curl(
        self, found: Array, given: Array, field: Array, rtol: float
    ) -> tuple[ScalarArray, ScalarArray]:
        """Return the nearest induction that is a curl, and the field that drives it.

        This is CG on the multipliers. Each *probe* is a linear form that vanishes on all curls.
        """
        inverse, probes, responses = self._inverse, self._probes, self._responses
        if rtol < self._response_rtol:
            responses[:] = [self._induction.solve(0 * given, probe, rtol) for probe in probes]
            self._response_rtol = rtol
        while True:
            if probes:
                gram = self._products(probes, responses)
                factors = np.linalg.solve(gram, self._products(probes, [found - given]))[:, 0]
                found = found - sum(map(np.multiply, factors, responses))
                field = field - sum(map(np.multiply, factors, probes))
            if len(probes) == self._obstacles:
                return found, field
            rest = found - given - inverse.curl(inverse.potential(found - given))
            if self._norm(rest) <= rtol * self._norm(found):
                return found, field
            probe = rest - inverse.field(inverse.curl_transposed(rest))
            probes.append(probe / np.sqrt(abs(self._products([probe], [probe])[0, 0])))
            responses.append(self._induction.solve(0 * given, probes[-1], self._response_rtol))

    def _products(self, left: list[Array], right: list[Array]) -> Array:
        return np.asarray(
            self._comm.allreduce(np.array([[np.vdot(x, y) for y in right] for x in left]))
        )

    def _norm(self, induction: Array) -> float:
        return float(
            abs(self._products([induction], [self._induction.field(induction)])[0, 0]) ** 0.5
        )


class _OnCurls:
    """Each cell's matrix on the curls, and the most that any which was read gave on gradients."""

    def __init__(self, a: fem.Form, dofs: Dofs, reference: ReferenceCurl) -> None:
        self._matrices, self._reference, self.leak = CellMatrices(a, dofs), reference, 0.0
        self._dofs, self._diagonals = dofs, np.zeros((dofs.complex.num_cells, dofs.element.dim))

    def __getitem__(self, cells: slice) -> ScalarArray:
        tensors = self._matrices[cells]
        self.leak = max(self.leak, self._reference.gradient_leak(tensors))
        self._diagonals[cells] = np.abs(np.einsum("cii->ci", tensors))
        return self._reference.on_curls(tensors)

    def diagonal(self) -> FloatArray:
        return self._dofs.owned_sums(self._diagonals)
