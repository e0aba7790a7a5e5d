"""Quadrature, orthogonal polynomials and barycentric coordinates on a reference cell.

The package holds a pressure in each cell as ``p = sum_m p_m q_m``, and a divergence by its moments
``(div u, q_m)``. The ``q_m`` are the orthogonal (Legendre) polynomials here, each with a mean
square of 1, so that ``q_0 = 1``. The first moment of a divergence is then the flux out of the cell.
"""

import basix
import numpy as np

from dolfinx_divfree._arrays import FloatArray


def quadrature(cell: basix.CellType, degree: int) -> tuple[FloatArray, FloatArray]:
    """Return the points and weights of a Gauss-Jacobi rule that is exact up to a degree."""
    points, weights = basix.make_quadrature(cell, degree, basix.QuadratureType.gauss_jacobi)
    return np.asarray(points), np.asarray(weights)


def orthogonal_polynomials(cell: basix.CellType, degree: int, points: FloatArray) -> FloatArray:
    """Return the ``q_m`` up to a degree at reference points: shape ``(points, polynomials)``."""
    kind = basix.PolynomialType.legendre
    values = np.asarray(basix.tabulate_polynomials(kind, cell, degree, points))
    return values.T / values[0, 0]


def barycentric_coordinates(points: FloatArray) -> FloatArray:
    """Return the barycentric coordinates of points in a reference simplex, one point a row."""
    return np.column_stack([1 - points.sum(axis=1), points])
