"""Matrices from one conforming element to another on the reference cell, and their sparsity.

The *closure* of a vertex, edge or face is that entity with its boundary. The trace of a conforming
function on an entity depends only on the dofs in the entity's closure. So in the matrix of a
gradient, a curl or a change of dofs, the row of a dof on an entity is zero outside that closure.
With exact zeros there, every cell round the entity gives the same row of the global matrix.
"""

from functools import lru_cache

import basix
import numpy as np

from dolfinx_divfree._arrays import BoolArray, FloatArray

type Element = basix.finite_element.FiniteElement

_ROUND_OFF = 1e-13
"""An entry is round-off if it is this small beside the largest both of its row and of its column.

This is some hundreds of times the machine precision.
"""


def within_closures(matrix: FloatArray, rows: Element, columns: Element) -> FloatArray:
    """Return a matrix with exact zeros outside the closures, and in place of other round-off.

    Args:
        matrix: A matrix in which each row depends only on the closure of that dof's entity.
        rows: The element whose dofs number the rows.
        columns: The element whose dofs number the columns.
    """
    magnitudes = np.abs(matrix) * _closure_pattern(rows, columns)
    row_maxima = magnitudes.max(axis=1, keepdims=True)
    column_maxima = magnitudes.max(axis=0, keepdims=True)
    scale = np.minimum(row_maxima, column_maxima)
    return np.where(magnitudes > _ROUND_OFF * scale, matrix, 0.0)


def reference_curl(fluxes: Element, potentials: Element) -> FloatArray:
    """Return the matrix of the curl, with shape ``(dofs of fluxes, dofs of potentials)``.

    Args:
        fluxes: An RT element.
        potentials: In 3D, an N1curl element. In 2D, a Lagrange element, whose curl is the rotated
            gradient ``(d/dy, -d/dx)``.
    """
    # The axes are the direction of the derivative, the point, the function and its component.
    derivatives = potentials.tabulate(1, fluxes.points)[1:]
    if len(derivatives) == 2:
        d_dx, d_dy = derivatives
        curl = [d_dy[..., 0], -d_dx[..., 0]]
    else:
        d_dx, d_dy, d_dz = derivatives
        curl = [
            d_dy[..., 2] - d_dz[..., 1],
            d_dz[..., 0] - d_dx[..., 2],
            d_dx[..., 1] - d_dy[..., 0],
        ]
    return fluxes.interpolation_matrix @ np.vstack(curl)


@lru_cache(maxsize=64)
def _closure_pattern(rows: Element, columns: Element) -> BoolArray:
    """Return whether each dof of ``columns`` is in the closure of each row dof's entity."""
    pattern = np.zeros((rows.dim, columns.dim), dtype=bool)
    for entities, closures in zip(rows.entity_dofs, columns.entity_closure_dofs, strict=True):
        for entity_dofs, closure_dofs in zip(entities, closures, strict=True):
            pattern[np.ix_(entity_dofs, closure_dofs)] = True
    return pattern
