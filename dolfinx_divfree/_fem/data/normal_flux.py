"""The public function for the boundary condition ``u.n = g``, which picks a class by the element.

On RT and BDM elements the normal flux is given by the facets' dofs, so the condition is an ordinary
Dirichlet one: see ``flux_bc.py``. On vector Lagrange elements it constrains a combination of the
components at each node, which makes it a slip condition: see ``slip_bc.py``.
"""

import numpy.typing as npt
from dolfinx import fem

from dolfinx_divfree._fem.data.flux_bc import FluxBC
from dolfinx_divfree._fem.data.slip_bc import SlipBC
from dolfinx_divfree._fem.data.values import Data
from dolfinx_divfree._fem.hooks.elements import Dofs, family_of
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.hooks.parts import own_space


def flux_bc(V: fem.FunctionSpace, facets: npt.ArrayLike, g: Data = 0.0) -> FluxBC | SlipBC:
    """Return the boundary condition ``u.n = g``, with ``n`` the outward normal. Collective.

    The flux through each facet is the integral of ``g``. On RT and BDM elements of degree ``k``,
    the quadrature rule has degree ``2k + 8``. On Lagrange elements it has degree 10.

    Args:
        V: An RT or BDM space, or a vector Lagrange one. There the tangential part is free, so that
            the fluid slips. It may be a view ``W.sub(i)``.
        facets: Local indices of the facets. Interior facets are barriers.
        g: A number, Constant, Function, UFL expression (which may use ``FacetNormal``), or a
            callable of ``x`` with shape ``(3, points)``. A vector ``g`` means ``u.n = g.n``. An
            interior facet has no outward side, so there a scalar ``g`` must be zero.

    Returns:
        On RT and BDM, a ``DirichletBC`` that DOLFINx's own assemblers take too; before using those
        with changed data, call its ``update()``. On Lagrange elements, a condition for
        :class:`DivFreeSpace` alone.
    """
    V = own_space(V)
    if family_of(V) == "vector Lagrange":
        return SlipBC(Dofs(V, ("vector Lagrange",), "flux_bc"), facets, g)
    return FluxBC(FluxDofs(V, "flux_bc"), facets, g)
