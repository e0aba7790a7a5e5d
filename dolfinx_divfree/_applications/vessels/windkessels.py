"""What lies beyond the outlets of a vessel: a small circuit for each, or a given share of the flow.

A *Windkessel* is a resistance ``r`` that leads to a capacity ``C``, which drains through a
resistance ``R``. With ``Q`` the outlet's flow and ``S`` the pressure in the capacity::

    P = r Q + S,    C dS/dt + S / R = Q

A backward difference turns that into ``P = Z Q + P0``, where ``P0`` holds the earlier values of
``S``. An outlet with a given share ``s`` has the equation ``Q = s sum(Q)`` in its place. Either way
``P`` is a real unknown of the step's own system, so the coupling is implicit, and stable for any
resistance. See Westerhof, Lankhaar and Westerhof, "The arterial Windkessel".
"""

import math
from collections.abc import Sequence

import basix.ufl
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfinx_divfree._applications.vessels import measures
from dolfinx_divfree._applications.vessels.scalars import finite, positive
from dolfinx_divfree._arrays import SCALAR, BoolArray, FloatArray
from dolfinx_divfree._parallel.calls import collective

_BACKWARD_DIFFERENCES = {1: [1, -1], 2: [3 / 2, -2, 1 / 2], 3: [11 / 6, -3, 3 / 2, -1 / 3]}
"""The weights of each order, the newest value's first."""
_ROUNDED_SHARES = 2e-3
"""By so much the shares of all outlets may miss 1, as thirds with three digits do."""


class Windkessels:
    """The outlets' pressures, each tied to its outlet's flow. Collective.

    Args:
        V: The velocity's vector Lagrange space.
        outlets: The measure of each, such as ``[ds(3), ds(4)]``.
        circuits: For each outlet ``(r, C, R)``: a resistance that leads to a capacity, which drains
            through another resistance. ``(r, 0, 0)`` is a plain resistance. By default all are
            zero, which leaves the outlets with no stress.
        shares: For each outlet, its share of the flow out of all, or ``None`` to keep its circuit.
            If all have one, they must sum to 1, and the last outlet's circuit sets the level of
            the pressure. The other circuits of outlets with a share are not used.
        dt: The length of all time steps. By default the flow is steady.
        order: That of the backward difference, from 1 to 3.
        mean_flow: The mean flow out of all outlets, by which the capacities start charged.

    Attributes:
        space: The real space of the outlets' pressures.
        pressures: A Function in it, for a solver to fill.
    """

    @collective
    def __init__(
        self,
        V: fem.FunctionSpace,
        outlets: Sequence[ufl.Measure],
        circuits: npt.ArrayLike | None = None,
        shares: Sequence[float | None] | None = None,
        *,
        dt: float | None = None,
        order: int = 2,
        mean_flow: float = 0.0,
    ) -> None:
        measures.require_velocities(V, "Windkessels")
        mesh = V.mesh
        measures.require_apart(mesh, measures.facets_of_outlets(mesh, outlets))
        count = len(outlets)
        self._V = V
        self._comm = mesh.comm
        self._outlets = outlets
        r, self._C, R = _checked_circuits(circuits, count).T
        given_shares = _checked_shares(shares, count)
        self._has_circuit: BoolArray = np.isnan(given_shares)
        self._given_dt, self._dt = dt, None if dt is None else positive(dt, "dt")
        self._weights = _difference_weights(self._dt, order)
        # A step's S is gain (Q - C (its earlier terms)).
        self._gain = R / (1 + R * self._C * self._weights[0])

        # Row i of the equations is has_circuit[i] P[i] - slopes[i] . Q = offsets[i].
        of_circuits = np.diag(r + self._gain)
        of_shares = np.eye(count) - given_shares[:, None]
        slopes = np.where(self._has_circuit[:, None], of_circuits, of_shares)
        self._slopes = fem.Constant(mesh, slopes.astype(SCALAR))
        self._offsets = fem.Constant(mesh, np.zeros(count, dtype=SCALAR))
        one = fem.Constant(mesh, SCALAR(1))
        areas = measures.integrals(fem.form([one * ds for ds in outlets], dtype=SCALAR))
        self._per_area = fem.Constant(mesh, (self._has_circuit / areas).astype(SCALAR))

        self.space = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), (count,)))
        self.pressures = fem.Function(self.space, name="outlet_pressures", dtype=SCALAR)
        self._u = fem.Function(V, dtype=SCALAR)
        outflow = ufl.dot(self._u, ufl.FacetNormal(mesh))
        self._flow_forms = fem.form([outflow * ds for ds in outlets], dtype=SCALAR)
        charged = finite(mean_flow, "mean_flow") * _mean_shares(r + R, given_shares) * R
        self.stored = np.tile(charged, (order, 1))

    @property
    def stored(self) -> FloatArray:
        """The pressure in each capacity at the last ``order`` steps, with the newest row first.

        It is the same on all ranks. To restart a run, save it and assign it.
        """
        return self._stored.copy()

    @stored.setter
    def stored(self, values: npt.ArrayLike) -> None:
        shape = self._weights.size - 1, len(self._outlets)
        pressures = np.array(values, dtype=float)
        if pressures.shape not in (shape, (math.prod(shape),)) or not np.isfinite(pressures).all():
            raise ValueError(f"stored takes finite numbers of the shape {shape}: steps by outlets.")
        self._stored: FloatArray = pressures.reshape(shape)
        self._offsets.value[:] = -self._gain * self._C * (self._weights[1:] @ self._stored)

    def blocks(self, a: ufl.Form, L: ufl.Form) -> tuple[list[list[ufl.Form]], list[ufl.Form]]:
        """Return the forms of a ``LinearProblem`` on ``[V0, space]``. Not collective.

        ``a`` and ``L`` are those of the momentum equation, with no term for the outlets' pressure.
        That equation must be in units of force, with the density in its inertia.
        """
        u, P = ufl.TrialFunction(self._V), ufl.TrialFunction(self.space)
        rows = [[a, self._pushes(P)], [self._of_flows(u), self._of_pressures(P)]]
        return rows, [L, self._of_pressures(self._offsets)]

    def residuals(self, F: ufl.Form, u: fem.Function) -> list[ufl.Form]:
        """Return the forms of a ``NonlinearProblem`` for ``[u, pressures]``. Not collective.

        ``F`` is the residual of the momentum equation, as for :meth:`blocks`.
        """
        P = self.pressures
        return [F + self._pushes(P), self._of_flows(u) + self._of_pressures(P - self._offsets)]

    @collective
    def flows(self, u: fem.Function) -> FloatArray:
        """Return a velocity's flow out of each outlet."""
        if u.function_space != self._V:
            raise ValueError("u must be in the space that the Windkessels were given.")
        self._u.x.array[:] = u.x.array
        return measures.integrals(self._flow_forms)

    def advance(self, u: fem.Function) -> None:
        """End a time step whose solution is ``u``. Collective."""
        if self._dt and finite(self._given_dt, "dt") != self._dt:
            raise ValueError(
                f"dt has changed, but these Windkessels take equal steps of {self._dt:g}. Keep it "
                "at that, or make new ones for the new step."
            )
        newest = self._offsets.value.real + self._gain * self.flows(u)
        self.stored = np.vstack([newest, self._stored[:-1]])

    def _pushes(self, P: ufl.core.expr.Expr) -> ufl.Form:
        """Return the force of some pressures on the outlets."""
        n, v = ufl.FacetNormal(self._V.mesh), ufl.TestFunction(self._V)
        return sum(ufl.inner(P[i] * n, v) * ds for i, ds in enumerate(self._outlets))

    def _of_flows(self, u: ufl.core.expr.Expr) -> ufl.Form:
        """Return the term of a velocity in the outlets' equations."""
        outflow = ufl.dot(u, ufl.FacetNormal(self._V.mesh))
        T = ufl.TestFunction(self.space)
        terms = (
            ufl.inner(self._slopes[:, i] * outflow, T) * ds for i, ds in enumerate(self._outlets)
        )
        return -sum(terms)

    def _of_pressures(self, P: ufl.core.expr.Expr) -> ufl.Form:
        """Return that of some pressures."""
        T = ufl.TestFunction(self.space)
        return sum(
            ufl.inner(self._per_area[i] * P[i], T[i]) * ds for i, ds in enumerate(self._outlets)
        )


def _checked_circuits(circuits: npt.ArrayLike | None, count: int) -> FloatArray:
    """Return ``r, C, R`` by row."""
    try:
        rows = np.zeros((count, 3)) if circuits is None else np.array(circuits, dtype=float)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.shape != (count, 3) or not (np.isfinite(rows) & (rows >= 0)).all():
        raise ValueError(
            f"Give a circuit (r, C, R) for each of the {count} outlet(s), with nothing negative. A "
            "plain resistance is (r, 0, 0)."
        )
    return rows


def _checked_shares(shares: Sequence[float | None] | None, count: int) -> FloatArray:
    """Return each outlet's share, with NaN for those that follow a circuit. At least one does."""
    try:
        given = np.array([None] * count if shares is None else shares, dtype=float)
    except (TypeError, ValueError):
        given = np.empty(0)
    if given.shape != (count,) or (given < 0).any():
        raise ValueError(
            f"Give a share, or None, for each of the {count} outlet(s), with nothing negative."
        )
    total = np.nansum(given)
    has_all = not np.isnan(given).any()
    if total > 1 + _ROUNDED_SHARES or (has_all and total < 1 - _ROUNDED_SHARES):
        raise ValueError(
            f"The outlets' shares sum to {total:g}. They are parts of 1, and unless some outlet "
            "has none they must make up all of it."
        )
    if has_all:
        given /= total
        given[-1] = np.nan  # That outlet gets its share since the others do.
    return given


def _difference_weights(dt: float | None, order: int) -> FloatArray:
    """Return the weights of ``d/dt`` on a value and its earlier ones; zeros for a steady flow."""
    if order not in _BACKWARD_DIFFERENCES:
        raise ValueError(f"order must be 1, 2 or 3, not {order!r}.")
    return np.array(_BACKWARD_DIFFERENCES[order]) / (dt or math.inf)


def _mean_shares(resistances: FloatArray, given: FloatArray) -> FloatArray:
    """Return each outlet's share of a steady flow, as if the vessel itself had no resistance."""
    has_circuit = np.isnan(given)
    shares = np.nan_to_num(given)
    if resistances[has_circuit].all():
        conductances = 1 / resistances[has_circuit]
        shares[has_circuit] = (1 - shares.sum()) * conductances / conductances.sum()
    return shares
