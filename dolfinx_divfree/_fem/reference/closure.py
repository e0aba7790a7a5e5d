"""Reference matrices between two conforming elements."""

from functools import lru_cache

import basix
import numpy as np

from dolfinx_divfree._arrays import BoolArray, FloatArray

type Element = basix.finite_element.FiniteElement


def within_closures(matrix: FloatArray, rows: Element, columns: Element) -> FloatArray:
    """Remove the round-off from a matrix whose rows depend on their entity's closure alone."""
    size = np.abs(matrix) * _closures(rows, columns)
    scale = np.minimum(size.max(axis=1, keepdims=True), size.max(axis=0, keepdims=True))
    return np.where(size > 1e-13 * scale, matrix, 0.0)


def reference_curl(fluxes: Element, potentials: Element) -> FloatArray:
    """Return the RT dofs of the curls of N1curl functions; in 2D, of ``(d/dy, -d/dx)`` Lagrange."""
    d = potentials.tabulate(1, fluxes.points)[1:]
    if len(d) == 2:
        curl = [d[1, ..., 0], -d[0, ..., 0]]
    else:
        curl = [d[i - 2, ..., i - 1] - d[i - 1, ..., i - 2] for i in range(3)]
    return fluxes.interpolation_matrix @ np.vstack(curl)


@lru_cache(maxsize=64)
def _closures(rows: Element, columns: Element) -> BoolArray:
    allowed = np.zeros((rows.dim, columns.dim), dtype=bool)
    for inside, closures in zip(rows.entity_dofs, columns.entity_closure_dofs, strict=True):
        for dofs, closure in zip(inside, closures, strict=True):
            allowed[np.ix_(dofs, closure)] = True
    return allowed
