"""Refusing a flow that the round-off in its load drives.

A load that is nearly a gradient, such as a fluid's weight or an offset of the pressure, is taken
almost whole by the pressure. Its round-off is no gradient, and drives a flow that no residual can
tell from the true one. That *noise* is measured by solving for random forces of the same size.

Noise above the tolerance is refused, unless the fluid is at rest or passes through rest. That is so
if the flow

- has no boundary values above the noise, and is within ``AT_REST`` times the noise;
- is held by the forces of other unknowns, as in stable layers of temperature;
- is a time step under a load that acts inside the mesh, as when a fluid settles under its weight;
- is a time step, and has grown by no more than the noise since a last one that was at rest;
- is a time step, and has died down from a last one beside which the noise was small.

A *time step* has a storage, or in its load a Function that may be an earlier flow.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._errors import StallError
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._problems.layout import BlockLayout, Flow
from dolfinx_divfree._solvers.policy import SolverPolicy
from dolfinx_divfree._solvers.round_off import LOAD_CURE, most_noise
from dolfinx_divfree._spaces.constraints.interface import Targets

_NEAR_ORIGIN = 20.0
"""A cell's distance from the origin, over its size, up to which its shape adds no round-off."""
_INSIDE = 1e-6
"""The load inside the mesh, over that at its boundary, from which it is a weight and no offset."""
_EARLIER = 1e3
"""A Function in the load that is at most so many times the flow is taken for an earlier one."""


@dataclass(frozen=True)
class _Accepted:
    """A flow that was returned: its largest dof, its energy norm, and whether noise showed."""

    largest: float = 0.0
    energy: float = 0.0
    is_noisy: bool = True


class LoadNoise:
    """Judges the flows of one problem, from solve to solve. Every method is collective.

    Arrays hold the problem's local dofs.

    Attributes:
        share: The largest share of a flow that the last check has measured as noise, or 0.
    """

    share = 0.0

    def __init__(
        self,
        layout: BlockLayout,
        a: Blocks,
        policy: SolverPolicy,
        flows_in_load: Callable[[int], list[Array]],
    ) -> None:
        """Take a problem.

        Args:
            layout: Its fields.
            a: Its bilinear form, or its Jacobian.
            policy: What solves with that.
            flows_in_load: Gives the dofs of the Functions in a field's load that have its own
                element, but for the unknown.
        """
        self._constraint = layout.constraint
        self._stack = layout.constraint.stack
        self._policy = policy
        self._flows = layout.flows
        self._storing = {flow.velocity for flow in self._flows if (flow.pressure,) * 2 in a}
        self._flows_in_load = flows_in_load
        self._last = {flow.velocity: _Accepted() for flow in self._flows}
        self._signs = self._stack.random_signs().astype(np.int8)

    def check(self, u: Array, load: Array, targets: Targets, rtol: float, may_show: bool) -> None:
        """Raise if round-off drives too much of a flow.

        Args:
            u: The solution.
            load: The linear form.
            targets: The boundary values and the sources of the solve.
            rtol: The relative error that was asked for.
            may_show: If this is false, the noise is known to be small.
        """
        sizes = self._stack.largest(u)
        self.share = 0.0
        accepted = {}
        for flow in self._flows:
            size = sizes[flow.velocity]
            if may_show and size:
                accepted[flow.velocity] = self._judged(flow, u, load, targets, most_noise(rtol))
            else:
                accepted[flow.velocity] = _Accepted(size, is_noisy=not size)
        self._last = accepted

    def check_residual(self, u: Array, residual: Array, targets: Targets, rtol: float) -> None:
        """Do the same for a nonlinear problem, given its residual at ``u``.

        The terms that its pressures balance stand for the load. No linear solver has guessed at
        the noise, so Jacobi's method does.
        """
        stack = self._stack
        load = residual
        places = [flow.pressure for flow in self._flows if flow.pressure is not None]
        if places:
            pressures = u * stack.mask(*places)
            load = (
                residual - self._policy.apply(pressures) + self._constraint.border_terms(pressures)
            )
        sizes = stack.largest(u)
        may_show = False
        for flow in self._flows:
            n = flow.velocity
            diagonal = np.abs(self._policy.apply(stack.mask(n) * self._signs + 0 * u))
            terms = sum(self._terms(flow, u, load)) * self._constraint.free
            guess = tolerances.FORCE_ROUND_OFF * terms / np.where(diagonal > 0, diagonal, np.inf)
            may_show |= stack.largest(guess)[n] > tolerances.SUSPECT_NOISE * sizes[n]
        self.check(u, load, targets, rtol, may_show)

    def _judged(
        self, flow: Flow, u: Array, load: Array, targets: Targets, limit: float
    ) -> _Accepted:
        """Return what is to be remembered of a flow, or raise if its noise is above a ``limit``."""
        stack = self._stack
        n = flow.velocity
        dofs = flow.constraint.dofs
        size = stack.largest(u)[n]
        energy = self._energy_norm(n, u)
        are_earlier = [
            largest(stack.comm, each) <= _EARLIER * size for each in self._flows_in_load(n)
        ]
        is_time_step = n in self._storing or any(are_earlier)
        # A flow that starts or settles under its weight must pass through the noise.
        if is_time_step and _acts_inside(dofs, stack.split(load)[n]):
            return _Accepted(size, energy)
        given, coupled = self._terms(flow, u, load)
        # One that other unknowns hold at rest is as accurate as their own digits allow.
        if stack.largest(coupled)[n] > tolerances.HELD_BY_OTHERS * stack.largest(given)[n]:
            return _Accepted(size, energy)

        round_off = stack.padded(n, tolerances.FORCE_ROUND_OFF * _shape_round_off(dofs))
        noise = self._policy.response(
            self._constraint.confine_load(round_off * self._signs * given)
        )
        error = stack.largest(noise)[n]
        self.share = max(self.share, float(error / size))
        found = _Accepted(size, energy, error > limit * size)
        last = self._last[n] if is_time_step else _Accepted()
        has_died_down = not last.is_noisy and error <= limit * last.largest
        earlier_noise = last.energy if last.is_noisy else 0.0
        is_still = energy <= tolerances.AT_REST * self._energy_norm(n, noise) + earlier_noise
        is_driven = stack.largest(targets.boundary)[n] > error
        if not found.is_noisy or has_died_down or (is_still and not is_driven):
            return found
        share = f"about {error / size:.0e}" if error < 0.3 * size else "all"
        raise StallError(
            f"Round-off in the load drives {share} of this flow, whatever rtol is. {LOAD_CURE}"
        )

    def _terms(self, flow: Flow, u: Array, load: Array) -> tuple[FloatArray, FloatArray]:
        """Return the size of the forces on each local dof of a flow, before they cancel.

        The first are those of the load and of its pressure, and the second those of other unknowns.
        """
        stack = self._stack
        others = [n for n in range(len(stack)) if n not in (flow.velocity, flow.pressure)]
        of_pressure = self._forces_of([] if flow.pressure is None else [flow.pressure], u)
        is_velocity = stack.mask(flow.velocity)
        return is_velocity * (np.abs(load) + of_pressure), is_velocity * self._forces_of(others, u)

    def _forces_of(self, fields: Sequence[int], u: Array) -> FloatArray:
        """Return the size of the terms that some fields of ``u`` put into each equation."""
        if not fields:
            return np.zeros(u.size)
        return np.abs(self._policy.apply(self._stack.mask(*fields) * self._signs * u))

    def _energy_norm(self, n: int, u: Array) -> float:
        field = u * self._stack.mask(n)
        return float(abs(self._stack.sums(field.conj() * self._policy.apply(field))[n]) ** 0.5)


def _acts_inside(dofs: Dofs, load: Array) -> bool:
    """Return whether a load on the local dofs is more than a term on the boundary. Collective."""
    complex = dofs.complex
    outer_cells = complex.on_boundary[complex.cell_facets].any(axis=1)
    is_inner = ~dofs.numbering.mark(dofs.of_cells[outer_cells])
    return largest(dofs.comm, load[is_inner]) > _INSIDE * largest(dofs.comm, load)


def _shape_round_off(dofs: Dofs) -> FloatArray:
    """Return the factor on each local dof's round-off that the cells' coordinates add. Collective.

    Far from the origin, a split's centre is not quite the mean of its corners, and the Jacobian of
    a box is a sum that cancels. That of an unsplit simplex is a difference, which is exact.
    """
    mesh = dofs.complex.mesh
    factors = np.ones(dofs.numbering.size)
    if dofs.V.dofmap.bs > 1 or not geometry.is_affine(mesh):
        x = geometry.node_coordinates(mesh, slice(None))
        distances = np.abs(x).max(axis=(1, 2)) / np.ptp(x, axis=1).max(axis=1)
        np.maximum.at(factors, dofs.of_cells, distances[:, None] / _NEAR_ORIGIN)
    return dofs.numbering.combine(factors, np.maximum)
