"""The coefficients ``c`` of a field ``u = Z c`` in a basis ``Z``, and the test that there are any.

Each basis comes with a left inverse ``Y``, which takes substitution along trees and no linear
solve. For a field in the subspace, ``c = Y u``. For any other, ``Z Y u`` differs from ``u``, which
is the test. ``Subspace.coefficients`` and ``vector_potential`` use this.
"""

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._errors import require_finite
from dolfinx_divfree._linalg.matrices import largest, multiply
from dolfinx_divfree._spaces.constraints.interface import SpaceConstraint

MEMBERSHIP_TOLERANCE = 1e-8
"""A field is in a subspace if ``u - Z Y u`` is within this share of its largest dof.

That is about the square root of the machine precision, and the public docstrings promise it.
"""


def checked_coefficients(constraint: SpaceConstraint, u: Array) -> Array:
    """Return the owned coefficients, in a constraint's basis, of the local dofs ``u``. Collective.

    Raises:
        ValueError: If ``u`` is not finite, or not in the span of the basis.
    """
    dofs = constraint.dofs
    basis = constraint.basis
    comm = dofs.complex.comm
    require_finite(comm, u, "u")

    def residual(c: Array) -> Array:
        return u - dofs.numbering.extend(multiply(basis.matrix, c))

    c = basis.coefficients(u)
    # One step of iterative refinement removes the round-off that builds up along the trees.
    c = c + basis.coefficients(residual(c))
    distance = largest(comm, residual(c))
    size = largest(comm, u)
    if distance > MEMBERSHIP_TOLERANCE * size:
        raise ValueError(
            f"u is not in the subspace: the basis misses it by {distance / size:.1e} of its "
            f"size. {constraint.membership}"
        )
    return c
