"""Writing a field in a constraint's basis."""

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._errors import require_finite
from dolfinx_divfree._linalg.matrices import largest, multiply
from dolfinx_divfree._spaces.constraints.interface import SpaceConstraint

MEMBERSHIP = 1e-8
"""A Function is in a subspace if it is this close to it, relative to its largest dof."""


def checked_coefficients(constraint: SpaceConstraint, u: Array) -> Array:
    """Return the owned coefficients of local dofs, which must be in the subspace. Collective."""
    dofs, basis = constraint.dofs, constraint.basis
    require_finite(dofs.complex.comm, u, "u")

    def remainder(c: Array) -> Array:
        return u - dofs.numbering.extend(multiply(basis.matrix, c))

    c = basis.coefficients(u)
    # One step of refinement removes the round-off that builds up along the trees.
    c = c + basis.coefficients(remainder(c))
    distance, size = largest(dofs.complex.comm, remainder(c)), largest(dofs.complex.comm, u)
    if distance > MEMBERSHIP * size:
        raise ValueError(
            f"u is not in the subspace: the basis misses it by {distance / size:.1e} of its "
            f"size. {constraint.membership}"
        )
    return c
