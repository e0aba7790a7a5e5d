"""The curl of an N1curl element on its reference cell, and cell matrices in terms of that curl.

Let ``C`` be the matrix from the element's dofs to their curl. A cell matrix ``A`` of a form such as
``(nu curl u, curl v)`` vanishes on gradients, and so factors as ``A = C^T M C``. The magnetostatic
iteration solves for the curl itself, and needs ``M``. It is ``P^T A P``, where ``P`` is a right
inverse of ``C``: a matrix that gives each curl a potential.
"""

import basix
import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, drop_round_off
from dolfinx_divfree._fem.reference.closure import reference_curl
from dolfinx_divfree._fem.reference.divergence import ReferenceDivergence
from dolfinx_divfree._fem.reference.polynomials import orthogonal_polynomials, quadrature

_RANK_TOLERANCE = 1e-10
"""A singular value of ``C`` below this fraction of the largest is the round-off of a zero."""

_TRANSPOSE_FACTOR = 0.7
"""The ``t`` in ``(A + t A^T) g``, which tests both sides of ``A`` on a gradient ``g`` at once.

Its value is arbitrary, except that 1 would hide the skew part of ``A`` and -1 its symmetric part.
"""

_SECOND_MOMENT_DIVISOR = 20
"""On a tetrahedron with vertices ``x_i`` and centre ``c``, the mean of ``(x - c) (x - c)^T`` is the
sum of ``(x_i - c) (x_i - c)^T`` divided by this."""

_TINY = 1e-300
"""A floor on a divisor, which keeps a zero matrix from giving 0 / 0."""


def reference_gradient(
    element: basix.finite_element.FiniteElement, lagrange: basix.finite_element.FiniteElement
) -> FloatArray:
    """Return an N1curl element's dofs of the gradient of each Lagrange function, by column."""
    gradients = lagrange.tabulate(1, element.points)[1:, ..., 0]
    return np.asarray(element.interpolation_matrix @ np.vstack(gradients))


class ReferenceCurl:
    """The curl ``C`` of an N1curl element on a triangle or a tetrahedron.

    In 3D a curl is held as the dofs of an RT element of the same degree. In 2D it is a scalar, and
    is held as its moments against the orthogonal polynomials.

    Attributes:
        matrix: ``C``, with shape ``(entries of a curl, dofs)``.
        fluxes: The matrix from a curl to its flux out through each facet. In 2D it has one row,
            which gives the curl's integral over the cell.
        gradient: The dofs of one curl-free field that has no special direction or symmetry.
    """

    def __init__(self, element: basix.finite_element.FiniteElement) -> None:
        self._divergence_product: FloatArray | None = None
        if element.cell_type == basix.CellType.triangle:
            self._set_up_triangle(element)
        else:
            self._set_up_tetrahedron(element)

        # These dofs follow no pattern, as random ones would not, yet are the same on all ranks.
        generic = np.cos(np.arange(element.dim) ** 2)
        self.gradient = generic - self._right_inverse @ (self.matrix @ generic)
        identity = np.eye(element.dim)
        from_the_right = np.kron(identity, self.gradient).T
        from_the_left = np.kron(_TRANSPOSE_FACTOR * self.gradient, identity).T
        self._times_gradient = from_the_right + from_the_left

    def residual_on_gradient(self, tensors: Array) -> float:
        """Return how far some cell matrices are from vanishing on gradients.

        That is the largest ratio, over the cells, of the 1-norm of ``(A + t A^T) gradient`` to
        that of the diagonal of ``A``. It is round-off for a pure curl-curl form.

        Args:
            tensors: The matrices ``A``, with shape ``(cells, dofs, dofs)``.
        """
        num_dofs = tensors.shape[1]
        flat = tensors.reshape(-1, num_dofs**2)
        ones = np.ones(num_dofs)
        image_norms = np.abs(flat @ self._times_gradient) @ ones
        diagonal_norms = np.abs(flat[:, :: num_dofs + 1]) @ ones
        ratios = image_norms / np.maximum(diagonal_norms, _TINY)
        return float(ratios.max(initial=0))

    def on_curls(self, tensors: Array) -> Array:
        """Return the matrices ``M`` with ``A = C^T M C``, for matrices that vanish on gradients.

        In 3D, ``P^T A P`` is zero on the RT fields that are no curls. So ``M`` also has a multiple
        of ``D^T D``, with ``D`` the divergence. That changes nothing on curls, and guides the
        iteration.

        Args:
            tensors: The matrices ``A``, with shape ``(cells, dofs, dofs)``.
        """
        num_cells = len(tensors)
        num_dofs, curl_size = self._right_inverse.shape
        # Each factor P is one large product for all cells, which is faster than many small ones.
        AP = tensors.reshape(-1, num_dofs) @ self._right_inverse
        AP = AP.reshape(num_cells, num_dofs, curl_size)
        M = AP.transpose(0, 2, 1).reshape(-1, num_dofs) @ self._right_inverse
        M = np.ascontiguousarray(M.reshape(num_cells, curl_size, curl_size).transpose(0, 2, 1))
        if self._divergence_product is not None:
            energies = tensors.reshape(num_cells, -1) @ self._to_radial_energy
            M += energies[:, None, None] * self._divergence_product
        return M

    def _set_up_triangle(self, element: basix.finite_element.FiniteElement) -> None:
        """Compute ``C`` and ``P`` in 2D, where every polynomial is a curl."""
        points, weights = quadrature(element.cell_type, 2 * element.degree)
        _, d_dx, d_dy = element.tabulate(1, points)
        polynomials = orthogonal_polynomials(element.cell_type, element.degree - 1, points)
        to_moments = polynomials.T * weights
        self.matrix: FloatArray = drop_round_off(to_moments @ (d_dx[..., 1] - d_dy[..., 0]))
        self.fluxes: FloatArray = np.eye(1, len(to_moments))
        self._right_inverse = np.linalg.pinv(self.matrix, _RANK_TOLERANCE)

    def _set_up_tetrahedron(self, element: basix.finite_element.FiniteElement) -> None:
        """Compute ``C`` and ``P`` in 3D, and the energy of the RT fields with a divergence."""
        raviart_thomas = basix.create_element(
            basix.ElementFamily.RT,
            element.cell_type,
            element.degree,
            basix.LagrangeVariant.legendre,
        )
        self.matrix = drop_round_off(reference_curl(raviart_thomas, element))
        divergence = ReferenceDivergence(raviart_thomas)

        self.fluxes = np.zeros((len(divergence.facet_dofs), len(self.matrix)))
        outflow = divergence.cell.outward[:, None] * divergence.to_facet_basis[0]
        np.put_along_axis(self.fluxes, divergence.facet_dofs, outflow, axis=1)

        # P first removes a field's divergence: its mean by the radial field, which is the multiple
        # of x - c with unit outflow, and its other moments by the interior dofs.
        divergence_inverse = np.zeros(divergence.matrix.T.shape)
        divergence_inverse[:, 0] = divergence.lowest.mean(axis=1)
        divergence_inverse[divergence.interior_dofs, 1:] = divergence.interior_inverse
        projector = np.eye(len(divergence_inverse)) - divergence_inverse @ divergence.matrix
        self._right_inverse = np.linalg.pinv(self.matrix, _RANK_TOLERANCE) @ projector

        # The lowest-order fields are the multiples of x - x_i, and project to those of c - x_i.
        # For a constant coefficient, the energies of these give that of the radial field exactly.
        potentials = self._right_inverse @ divergence.lowest
        self._to_radial_energy = (potentials @ potentials.T).ravel() / _SECOND_MOMENT_DIVISOR
        self._divergence_product = divergence.matrix.T @ divergence.matrix
