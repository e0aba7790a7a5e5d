"""The derivative of a functional by the data ``g`` of a ``flux_bc``, given its reactions.

The condition gives ``u.n`` the moments of ``g`` on each reference facet. With ``w`` the facet's
Jacobian determinant, that is ``(w u.n, v.n) = (w g, v.n)`` on the boundary. So if the field ``l``
has ``(w l.n, v.n) = reaction(v)``, the derivative by anything in ``g`` is that of ``(w g, l.n)``.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.data.flux_bc import FINE_RULE_MARGIN
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._problems.linear import LinearProblem


class FluxData:
    """One condition on outer facets. Construction and every method are collective.

    Attributes:
        form: The functional ``(w g, l.n)``, for the last reactions.
    """

    def __init__(self, V: fem.FunctionSpace, g: Any, holds: BoolArray, **compiler: Any) -> None:
        """Take the space, the UFL data, and the local dofs that have their values from those."""
        dofs = FluxDofs(V, "flux_bc")
        require(
            dofs.comm,
            not holds[dofs.of_facets[~dofs.complex.on_boundary]].any(),
            "The tape cannot differentiate a flux_bc on interior facets. Give those their own.",
        )
        n = ufl.FacetNormal(V.mesh)
        w = abs(ufl.classes.FacetJacobianDeterminant(V.mesh))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        ds = ufl.ds(V.mesh, degree=2 * dofs.degree + FINE_RULE_MARGIN)
        mass = w * ufl.dot(u, n) * ufl.dot(v, n) * ds
        elsewhere = fem.dirichletbc(fem.Function(V), np.flatnonzero(~holds).astype(np.int32))
        self._projection = LinearProblem(
            [[mass]], [None], [V], bcs=[elsewhere], petsc_options_prefix="divfree_tape_", **compiler
        )
        self._multiplier = fem.Function(V, dtype=SCALAR)
        self.form = w * (ufl.dot(g, n) if g.ufl_shape else g) * ufl.dot(self._multiplier, n) * ds

    def take(self, reactions: Array) -> None:
        """Find ``l`` for the reactions on the local dofs."""
        self._multiplier.x.array[:] = reactions
        (found,) = self._projection.solve_adjoint([self._multiplier.x])
        self._multiplier.x.array[:] = found.x.array
