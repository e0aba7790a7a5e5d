"""Refusing a flow that the pressure drives along the facets of a curved slip wall.

On Lagrange elements such a wall holds each facet's flux, but not ``v.n`` at every point. So a
pressure that varies along it does the work ``(p, v.n)``, which it would not on the true wall. That
error is of second order in the facets' size, but under a fluid's weight it may be all of the flow.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array
from dolfinx_divfree._fem.hooks.forms import assemble_vector, compile_form
from dolfinx_divfree._solvers.choice import ChosenMethod
from dolfinx_divfree._spaces.constraints.interface import Constraint
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal

_MOST = 0.3
"""The share of a flow that this work may drive. A coarse mesh has other errors as large."""
_ROUND_OFF = 1e-11
"""The work, over the pressure's force on the walls, that a uniform pressure's round-off may do."""


class WallWork:
    """The check of one flow with curved slip walls. Construction and the check are collective."""

    def __init__(self, flow: Solenoidal, place: int, **compiler: Any) -> None:
        """Take the flow's own constraint, and the place of its velocity among the fields."""
        self._flow, self._place, dofs, complex = flow, place, flow.dofs, flow.dofs.complex
        is_wall = flow.slipping[dofs.of_entities(complex.dim - 1)].any(axis=1) & complex.on_boundary
        sides = np.argwhere(is_wall[complex.cell_facets[: complex.num_cells]]).astype(np.int32)
        ds = ufl.Measure("ds", complex.mesh, subdomain_data=[(1, sides.ravel())])(1)
        self._p = fem.Function(flow.pressures.space, dtype=SCALAR)
        work = ufl.inner(self._p * ufl.FacetNormal(complex.mesh), ufl.TestFunction(dofs.V)) * ds
        self._form = compile_form(work, dofs, 1, "the pressure", **compiler)
        self._compliance = np.inf  # The flow that the last measured work drove, over its size.

    def check(
        self, constraint: Constraint, method: ChosenMethod, u: Array, p: fem.Function
    ) -> None:
        """Raise if the pressure ``p`` drives much of the velocity in the problem's dofs ``u``."""
        stack, n, self._p.x.array[:] = constraint.stack, self._place, p.x.array
        force = stack.padded(n, assemble_vector(self._form, self._flow.dofs, self._flow.ignored))
        work = constraint.confine_load(force)
        whole, size, flow = (stack.norms(each)[n] for each in (force, work, u))
        if size <= _ROUND_OFF * whole or not flow or self._compliance * size < _MOST / 10 * flow:
            return
        response = method.response(work)
        self._compliance = (length := stack.norms(response)[n]) / size
        # In a sliver on the wall, viscous forces cancel the pressure's: u then holds none of this.
        driven = min(length, abs(stack.sums(response.conj() * u)[n]) / (length or 1))
        if driven > _MOST * flow:
            share = f"{driven / flow:.0%}" if driven < 0.9 * flow else "all"
            raise ValueError(
                f"The pressure varies along a curved slip wall, and drives {share} of this flow "
                "across the wall's flat facets. Take the hydrostatic part out of the load, refine "
                "the wall, or use BDM elements, which hold u.n at every point."
            )
