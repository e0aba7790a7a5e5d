"""Vector potentials of divergence-free fields."""

import numpy as np
from dolfinx import fem

from dolfinx_divfree._errors import shown
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._linalg.matrices import largest, multiply
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._spaces.bases.curl import Curls
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.membership import MEMBERSHIP, checked_coefficients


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
    dofs, core = constraint.dofs, constraint.core
    values = dofs.values(B, "B")
    c, fluxes = checked_coefficients(constraint, values), dofs.fluxes(values)
    strengths = core.decompose(fluxes)[1]
    scale = largest(dofs.complex.comm, values) * np.abs(dofs.reference.to_modes[0]).max()
    if (blocking := np.flatnonzero(np.abs(strengths) > MEMBERSHIP * scale)).size:
        places = [f"into cavity {n}" for n in core.open_cavities]
        places += ["around a void that touches another boundary"] * strengths.size
        raise ValueError(
            "B is no curl: it has a flux of "
            + ", and of ".join(f"{shown(strengths[n])} {places[n]}" for n in blocking[:10])
            + ". Subtract those multiples of the generators of DivFreeSpace(V) from it."
        )
    curls = Curls(dofs, core, constraint.active, "moments")
    moments = curls.cardinal.dofs.zeros()
    moments[curls.cotree.kept] = c[: curls.cotree.kept.size]
    return curls.cardinal.dofs.function(multiply(curls.cardinal.backward, moments), "A")
