"""Refusing a flow that the round-off in its load drives.

A load that is nearly a gradient, such as a fluid's weight or an offset of the pressure, is taken
almost whole by the pressure. Its round-off is no gradient, and drives a flow that no residual can
tell from the true one. That *noise* is measured by solving for random forces of the same size.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._linalg.driver import FLOOR, StallError
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._solvers.choice import ChosenMethod
from dolfinx_divfree._solvers.round_off import LOAD_CURE, SUSPECT
from dolfinx_divfree._spaces.constraints.interface import Constraint, Targets

_ROUND_OFF = 4e-16
"""The relative error of an assembled force."""
_NEAR = 20.0
"""A cell's distance from the origin, over its size, up to which its shape's round-off is less."""
_AT_REST = 100.0
"""A flow within so many times the noise cannot be told from rest. Cells that are alike round
alike, and their errors may add up where random ones do not."""
_COUPLED = 1e-3
"""The share of a flow's forces from which other unknowns are what holds it at rest."""
_INSIDE = 1e-6
"""The load inside the mesh, over that at its boundary, from which it is a weight and no offset."""
_EARLIER = 1e3
"""A Function in the load that is at most so many times the flow is taken for an earlier one."""


@dataclass(frozen=True)
class Flow:
    """A velocity among a problem's fields.

    Attributes:
        dofs: Its space.
        pressure: The place of its pressure among the fields, if that is one.
        stores: Whether the equations have a storage, and so are a step in time.
        functions: The local dofs of each Function of its space in its load, but for the unknown.
    """

    dofs: Dofs
    pressure: int | None
    stores: bool
    functions: list[Array]


@dataclass(frozen=True)
class _Accepted:
    """A flow that was returned: its largest dof, its energy norm, and whether noise showed."""

    largest: float = 0.0
    energy: float = 0.0
    is_noisy: bool = True


class LoadNoise:
    """Judges the flows of one problem, from solve to solve. Every method is collective.

    Noise above the tolerance is refused, unless the fluid is at rest or passes through rest. The
    manual lists the cases, under "Round-off in the load".
    """

    def __init__(
        self, constraint: Constraint, method: ChosenMethod, flows: dict[int, Flow]
    ) -> None:
        """Take the flows, by their place among the fields."""
        self._constraint, self._stack, self._method = constraint, constraint.stack, method
        self._flows, self._last = flows, dict.fromkeys(flows, _Accepted())
        signs = np.random.default_rng(self._stack.comm.rank).choice([-1, 1], constraint.free.size)
        self._signs = self._stack.numbering.update(signs.astype(np.int8))

    def check_residual(self, u: Array, residual: Array, targets: Targets, rtol: float) -> None:
        """Do what :meth:`check` does for a nonlinear problem, given its residual at ``u``."""
        stack, method, sizes = self._stack, self._method, self._stack.largest(u)
        listed = [each.pressure for each in self._flows.values() if each.pressure is not None]
        load = residual
        if listed:
            pressures = self._only(listed, u)
            load = residual - method.apply(pressures) + self._constraint.own_forces(pressures)
        may_show = False
        for n in self._flows:  # Jacobi's guess at the noise.
            stiffness = np.abs(method.apply(self._only([n], self._signs + 0 * u)))
            terms = sum(self._terms(u, load, n)) * self._constraint.free
            guess = _ROUND_OFF * terms / np.where(stiffness > 0, stiffness, np.inf)
            may_show |= stack.largest(guess)[n] > SUSPECT * sizes[n]
        self.check(u, load, targets, rtol, may_show)

    def check(self, u: Array, load: Array, targets: Targets, rtol: float, may_show: bool) -> None:
        """Raise if round-off drives too much of a flow in the local dofs ``u``.

        Args:
            u: The solution.
            load: The linear form.
            targets: Those of the solve.
            rtol: The relative error that was asked for.
            may_show: If this is false, the noise is known to be small.
        """
        sizes, limit = self._stack.largest(u), max(10 * rtol, FLOOR)
        self._last = {
            n: self._judged(n, u, load, targets, limit)
            if may_show and sizes[n]
            else _Accepted(sizes[n], is_noisy=not sizes[n])
            for n in self._flows
        }

    def _judged(self, n: int, u: Array, load: Array, targets: Targets, limit: float) -> _Accepted:
        stack, flow, size = self._stack, self._flows[n], self._stack.largest(u)[n]
        earlier = [largest(stack.comm, each) <= _EARLIER * size for each in flow.functions]
        is_step = flow.stores or any(earlier)
        # A flow that starts or settles under its weight must pass through the noise.
        if is_step and _acts_inside(flow.dofs, stack.split(load)[n]):
            return _Accepted(size, self._energy(n, u))
        given, coupled = self._terms(u, load, n)
        # One that other unknowns hold at rest is as accurate as their own digits allow.
        if stack.largest(coupled)[n] > _COUPLED * stack.largest(given)[n]:
            return _Accepted(size, self._energy(n, u))

        forces = stack.padded(n, _ROUND_OFF * _shape_noise(flow.dofs)) * self._signs * given
        noise = self._method.response(self._constraint.confine_load(forces))
        error, last = stack.largest(noise)[n], self._last[n] if is_step else _Accepted()
        found = _Accepted(size, self._energy(n, u), error > limit * size)
        has_died_down = not last.is_noisy and error <= limit * last.largest
        is_still = found.energy <= _AT_REST * self._energy(n, noise) + last.is_noisy * last.energy
        is_driven = stack.largest(targets.boundary)[n] > error
        if not found.is_noisy or has_died_down or (is_still and not is_driven):
            return found
        share = f"about {error / size:.0e}" if error < 0.3 * size else "all"
        raise StallError(
            f"Round-off in the load drives {share} of this flow, whatever rtol is. {LOAD_CURE}"
        )

    def _terms(self, u: Array, load: Array, n: int) -> tuple[FloatArray, FloatArray]:
        """Return the size of the forces on each local dof of a flow, before they cancel.

        The first are those of the load and of its pressure, and the second those of other unknowns.
        """
        own = [] if (place := self._flows[n].pressure) is None else [place]
        others = [m for m in range(len(self._stack)) if m not in (n, place)]
        pressure, coupled = (
            np.abs(self._method.apply(self._only(group, self._signs * u))) if group else 0 * u.real
            for group in (own, others)
        )
        return self._only([n], np.abs(load) + pressure), self._only([n], coupled)

    def _energy(self, n: int, u: Array) -> float:
        flow = self._only([n], u)
        return float(abs(self._stack.sums(flow.conj() * self._method.apply(flow))[n]) ** 0.5)

    def _only(self, fields: list[int], values: Array) -> ScalarArray:
        """Return local values with zeros but in some fields."""
        return np.asarray(values * self._stack.spread(np.isin(range(len(self._stack)), fields)))


def _acts_inside(dofs: Dofs, load: Array) -> bool:
    """Return whether a load is more than a term on the boundary. Collective."""
    complex = dofs.complex
    outer = complex.on_boundary[complex.cell_facets].any(axis=1)
    inner = ~dofs.numbering.mark(dofs.of_cells[outer])
    return largest(dofs.comm, load[inner]) > _INSIDE * largest(dofs.comm, load)


def _shape_noise(dofs: Dofs) -> FloatArray:
    """Return the factor on each local dof's round-off that the cells' coordinates add. Collective.

    Far from the origin, a split's centre is not quite the mean of its corners, and the Jacobian of
    a box is a sum that cancels. That of an unsplit simplex is a difference, which is exact.
    """
    factors, mesh = np.ones(dofs.numbering.size), dofs.complex.mesh
    if dofs.V.dofmap.bs > 1 or not geometry.is_affine(mesh):
        x = geometry.node_coordinates(mesh, slice(None))
        ratios = np.abs(x).max(axis=(1, 2)) / np.ptp(x, axis=1).max(axis=1)
        np.maximum.at(factors, dofs.of_cells, ratios[:, None] / _NEAR)
    return dofs.numbering.combine(factors, np.maximum)
