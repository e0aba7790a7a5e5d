"""Refusing a flow that the pressure drives along the facets of a curved slip wall.

On Lagrange elements such a wall holds each facet's flux, but not ``v.n`` at every point. So a
pressure that varies along it does the work ``(p, v.n)``, which it would not on the true wall. That
error is of second order in the facets' size, but under a fluid's weight it may be all of the flow.
It is measured by solving for that work as a load.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array
from dolfinx_divfree._fem.hooks.forms import Blocks, assemble_vector, compile_form
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._problems.layout import BlockLayout, Flow
from dolfinx_divfree._problems.round_walls import wall_sides
from dolfinx_divfree._solvers.policy import SolverPolicy
from dolfinx_divfree._spaces.constraints.interface import Solution

_ROUND_OFF = 1e-11
"""The walls take all the force of a uniform pressure. A smaller remainder than this is
round-off."""


class WallChecks:
    """The checks of all a problem's flows with curved slip walls. The check is collective."""

    def __init__(
        self, layout: BlockLayout, a: Blocks, policy: SolverPolicy, **compiler: Any
    ) -> None:
        """Take a problem's fields, its bilinear form or Jacobian, and what solves with that."""
        self._layout = layout
        self._policy = policy
        self._compiler = compiler
        self._flows = [flow for flow in layout.flows if _does_work(flow, a)]
        self._forms: dict[int, tuple[fem.Function, fem.Form]] = {}

    def check(self, solution: Solution) -> None:
        """Raise if a pressure drives much of its flow."""
        for flow in self._flows:
            self._check(flow, solution.u, self._layout.pressure(flow, solution))

    def _check(self, flow: Flow, u: Array, pressure: fem.Function) -> None:
        constraint = self._layout.constraint
        stack = constraint.stack
        n = flow.velocity
        force = stack.padded(n, self._force_on_walls(flow, pressure))
        load = constraint.confine_load(force)
        force_size, load_size, flow_size = (stack.norms(each)[n] for each in (force, load, u))
        if load_size <= _ROUND_OFF * force_size or not flow_size:
            return
        response = self._policy.response(load)
        response_size = stack.norms(response)[n]
        # The response counts only as far as u has a component along it. In a sliver on the wall,
        # viscous forces cancel the pressure's, and u then has none.
        in_flow = abs(stack.sums(response.conj() * u)[n]) / (response_size or 1)
        share = min(response_size, in_flow) / flow_size
        if share > tolerances.MOST_WALL_WORK:
            amount = f"{share:.0%}" if share < 0.9 else "all"
            raise ValueError(
                f"The pressure varies along a curved slip wall, and drives {amount} of this flow "
                "across the wall's flat facets. Take the hydrostatic part out of the load, refine "
                "the wall, or use BDM elements, which hold u.n at every point."
            )

    def _force_on_walls(self, flow: Flow, pressure: fem.Function) -> Array:
        """Return ``(p, v.n)`` over a flow's outer slip walls, on its local dofs."""
        dofs = flow.constraint.dofs
        if flow.velocity not in self._forms:
            complex = dofs.complex
            cells, sides = wall_sides(dofs, flow.constraint.slipping)
            is_outer = complex.on_boundary[complex.cell_facets[cells, sides]]
            entities = np.column_stack([cells, sides])[is_outer].astype(np.int32)
            ds = ufl.Measure("ds", complex.mesh, subdomain_data=[(1, entities.ravel())])(1)
            p = fem.Function(flow.constraint.pressures.space, dtype=SCALAR)
            work = ufl.inner(p * ufl.FacetNormal(complex.mesh), ufl.TestFunction(dofs.V)) * ds
            form = compile_form(work, dofs, 1, "the pressure", **self._compiler)
            self._forms[flow.velocity] = p, form
        p, form = self._forms[flow.velocity]
        p.x.array[:] = pressure.x.array
        return assemble_vector(form, dofs, flow.constraint.ignored)


def _does_work(flow: Flow, a: Blocks) -> bool:
    """Return whether a flow has curved slip walls, and its pressure no term of its own on them."""
    walls = flow.constraint.walls
    gradient = None if flow.pressure is None else a.get((flow.velocity, flow.pressure))
    has_term = gradient is not None and fem.IntegralType.exterior_facet in gradient.integral_types
    return bool(walls and walls.is_curved and not has_term)
