"""The curl of an N1curl element on its reference cell."""

import basix
import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, drop_round_off
from dolfinx_divfree._fem.reference.closure import reference_curl
from dolfinx_divfree._fem.reference.divergence import ReferenceDivergence
from dolfinx_divfree._fem.reference.polynomials import orthogonal_polynomials, quadrature


def reference_gradient(
    element: basix.finite_element.FiniteElement, lagrange: basix.finite_element.FiniteElement
) -> FloatArray:
    """Return an N1curl element's dofs of the gradient of each Lagrange function, by column."""
    slopes = lagrange.tabulate(1, element.points)[1:, ..., 0]
    return np.asarray(element.interpolation_matrix @ np.vstack(slopes))


class ReferenceCurl:
    """A curl is held as RT dofs in 3D, and as moments against orthogonal polynomials in 2D.

    Attributes:
        matrix: From the element's dofs to the curl.
        fluxes: From that to the flux out through each facet; in 2D, to the integral.
        gradient: The dofs of a generic field without curl.
    """

    def __init__(self, element: basix.finite_element.FiniteElement) -> None:
        cell, degree = element.cell_type, element.degree
        self._sources: FloatArray | None = None
        if cell == basix.CellType.triangle:
            points, weights = quadrature(cell, 2 * degree)
            _, by_x, by_y = element.tabulate(1, points)
            moments = orthogonal_polynomials(cell, degree - 1, points).T * weights
            self.matrix: FloatArray = drop_round_off(moments @ (by_x[..., 1] - by_y[..., 0]))
            self.fluxes: FloatArray = np.eye(1, len(moments))
            self._potentials = np.linalg.pinv(self.matrix, 1e-10)
        else:
            variant = basix.LagrangeVariant.legendre
            fields = basix.create_element(basix.ElementFamily.RT, cell, degree, variant)
            self.matrix = drop_round_off(reference_curl(fields, element))
            self._complete(ReferenceDivergence(fields))
        generic = np.cos(np.arange(element.dim) ** 2)
        gradient = self.gradient = generic - self._potentials @ (self.matrix @ generic)
        identity = np.eye(element.dim)
        self._on_gradient = np.kron(identity, gradient).T + np.kron(0.7 * gradient, identity).T

    def gradient_leak(self, tensors: Array) -> float:
        """Return the most that a cell's matrix gives on a gradient, relative to its diagonal."""
        size = tensors.shape[1]
        flat, ones = tensors.reshape(-1, size**2), np.ones(size)
        left = np.abs(flat @ self._on_gradient) @ ones
        return float(
            (left / np.maximum(np.abs(flat[:, :: size + 1]) @ ones, 1e-300)).max(initial=0)
        )

    def on_curls(self, tensors: Array) -> Array:
        """Return matrices on the curls that give the element's, if those ignore gradients."""
        count, (size, width) = len(tensors), self._potentials.shape
        half = (tensors.reshape(-1, size) @ self._potentials).reshape(count, size, width)
        whole = half.transpose(0, 2, 1).reshape(-1, size) @ self._potentials
        whole = np.ascontiguousarray(whole.reshape(count, width, width).transpose(0, 2, 1))
        if self._sources is not None:
            whole += (tensors.reshape(count, -1) @ self._source_energy)[
                :, None, None
            ] * self._sources
        return whole

    def _complete(self, divergence: ReferenceDivergence) -> None:
        """Give an energy to the fields with a divergence too, which guides the iteration.

        For a constant coefficient, that of the lowest-order fields is exact.
        """
        self.fluxes = np.zeros((4, len(self.matrix)))
        outflow = divergence.cell.outward[:, None] * divergence.to_modes[0]
        np.put_along_axis(self.fluxes, divergence.facet_dofs, outflow, axis=1)
        sources = np.zeros(divergence.matrix.T.shape)
        sources[:, 0] = divergence.lowest.mean(axis=1)
        sources[divergence.interior_dofs, 1:] = divergence.interior_inverse
        solenoidal = np.eye(len(sources)) - sources @ divergence.matrix
        self._potentials = np.linalg.pinv(self.matrix, 1e-10) @ solenoidal
        uniform = self._potentials @ divergence.lowest
        self._source_energy = (uniform @ uniform.T).ravel() / 20
        self._sources = divergence.matrix.T @ divergence.matrix
