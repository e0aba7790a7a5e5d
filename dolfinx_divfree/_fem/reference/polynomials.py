"""Quadrature and orthogonal polynomials on a reference cell."""

import basix
import numpy as np

from dolfinx_divfree._arrays import FloatArray


def quadrature(cell: basix.CellType, degree: int) -> tuple[FloatArray, FloatArray]:
    """Return the points and weights of a rule."""
    points, weights = basix.make_quadrature(cell, degree, basix.QuadratureType.gauss_jacobi)
    return np.asarray(points), np.asarray(weights)


def orthogonal_polynomials(cell: basix.CellType, degree: int, points: FloatArray) -> FloatArray:
    """Return their values, with shape ``(points, polynomials)``. The first is 1."""
    kind = basix.PolynomialType.legendre
    values = np.asarray(basix.tabulate_polynomials(kind, cell, degree, points))
    return values.T / values[0, 0]
