"""The vector potential ``A`` of a divergence-free Raviart-Thomas field ``B``, with no linear solve.

The curl basis writes each such field as ``B = sum_i c_i curl(w_i) + sum_n g_n G_n``. The ``w_i``
are N1curl functions (in 2D, Lagrange ones) that are dual to the moments off a spanning tree. The
``G_n`` are the *generators*, flows that are no curls, such as one into a cavity.

Substitution along the trees gives the coefficients. If all ``g_n`` are zero, then
``A = sum_i c_i w_i``. Otherwise ``B`` has no potential.
"""

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._errors import shown
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._linalg.matrices import largest, multiply
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._parallel.messages import gather
from dolfinx_divfree._spaces.bases.curl import GaugedPotentials
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.membership import MEMBERSHIP_TOLERANCE, checked_coefficients

_MAX_FLUXES_NAMED = 10
"""The most generators that an error message lists."""


@collective
def vector_potential(B: fem.Function) -> fem.Function:
    """Return an ``A`` with ``curl A = B``, by substitution along the trees. Collective.

    Args:
        B: A divergence-free RT Function on triangles or tetrahedra.

    Returns:
        An N1curl Function of the same degree, in the tree-cotree gauge. In 2D, the Lagrange stream
        function with ``B = (dA/dy, -dA/dx)``.

    Raises:
        ValueError: If ``B`` has a divergence, or a flux through the boundary of a cavity.
    """
    if not isinstance(B, fem.Function):
        raise TypeError(f"B must be a dolfinx.fem.Function, not {type(B).__name__}.")
    constraint = Divergence(FluxDofs(B.function_space, "vector_potential"), basis="curl")
    values = constraint.dofs.values(B, "B")
    coefficients = checked_coefficients(constraint, values)
    _require_no_generators(constraint, values)

    potentials = GaugedPotentials(constraint.dofs, constraint.core, constraint.active, "moments")
    space = potentials.cardinal.dofs
    kept = potentials.cotree.kept
    moments = space.zeros()
    moments[kept] = coefficients[: kept.size]
    return space.function(multiply(potentials.cardinal.backward, moments), "A")


def _require_no_generators(constraint: Divergence, values: Array) -> None:
    """Raise unless all ``g_n`` of a divergence-free field's local dofs are tiny. Collective."""
    dofs = constraint.dofs
    core = constraint.core
    flux_per_dof = np.abs(dofs.reference.to_facet_basis[0]).max()
    scale = largest(dofs.complex.comm, values) * flux_per_dof
    _, owned_fluxes = core.decompose(dofs.fluxes(values))
    if largest(dofs.comm, owned_fluxes) <= MEMBERSHIP_TOLERANCE * scale:
        return
    fluxes = constraint.generator_coefficients(values)
    nonzero = np.flatnonzero(np.abs(fluxes) > MEMBERSHIP_TOLERANCE * scale)
    # The cavities' generators come first.
    open_cavities = gather(dofs.comm, core.cavities.layout.start + core.open_cavities)
    places = [f"into cavity {n}" for n in open_cavities]
    places += ["around a void that touches another boundary"] * fluxes.size
    listed = [f"{shown(fluxes[n])} {places[n]}" for n in nonzero[:_MAX_FLUXES_NAMED]]
    raise ValueError(
        f"B is no curl: it has a flux of {', and of '.join(listed)}. "
        "Subtract those multiples of the generators of DivFreeSpace(V) from it."
    )
