"""Whether a rigid motion slides along slip walls, if their flat facets stand for a curved surface.

A rotation crosses the facets of a sphere a little, and those of an oval too. On the sphere its
normal speed changes sign within each facet or from one to the next. On the oval it keeps its sign
over wide parts of the wall, and so has a share in the polynomials of low degree.
"""

import math
from itertools import product

import numpy as np

from dolfinx_divfree._arrays import BoolArray, FloatArray
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.elements import Dofs

_ROUND = 0.0035
"""The normal speed, over the speed, up to which a wall is round: axes that differ by 0.5%."""
_FACETED = 0.25
"""The share of the normal speed that the polynomials may take on a round wall of few facets."""
_MOST_DEGREE = 8
"""That of the polynomials. A regular polygon of more sides stands for a circle."""
_FACETS_FOR_EACH = {2: 3, 3: 8}
"""By dimension, the facets that each polynomial above degree 2 must have."""


def slides_along(dofs: Dofs, slipping: BoolArray, centre: FloatArray, motion: FloatArray) -> bool:
    """Return whether a rigid motion is tangential to the walls, but for their faceting. Collective.

    Args:
        dofs: The velocity's space.
        slipping: Its local dofs on the walls.
        centre: A point near the middle of the mesh.
        motion: The factors on :func:`rigid_motions` about that point.
    """
    comm, dim = dofs.comm, dofs.complex.dim
    corners, normals, areas = _facets(dofs, slipping)
    corners = corners - centre
    speeds = geometry.rigid_motions(corners.reshape(-1, dim)) @ motion
    speeds = speeds.reshape(corners.shape)
    crossing = np.einsum("fci,fi->fc", speeds, normals)
    means, middles = crossing.mean(axis=1), corners.mean(axis=1)
    # The variance of a linear function on a simplex is that of its corners' values, over dim + 1.
    squares = [(speeds**2).sum(axis=2).mean(axis=1), means**2, crossing.var(axis=1) / (dim + 1)]
    speed, mean, variation = np.sqrt(comm.allreduce(np.array(squares) @ areas))

    count, degree = comm.allreduce(len(areas)), _MOST_DEGREE
    while degree > 2 and _FACETS_FOR_EACH[dim] * math.comb(degree + dim, dim) > count:
        degree -= 1
    reach = max(comm.allgather(np.abs(middles).max(initial=0)))
    powers = [each for each in product(range(degree + 1), repeat=dim) if sum(each) <= degree]
    values = np.prod((middles / reach)[:, None] ** np.array(powers), axis=2)
    gram, moments = (comm.allreduce(values.T * areas @ each) for each in (values, means))
    smooth = abs(moments @ np.linalg.pinv(gram, rcond=1e-12, hermitian=True) @ moments) ** 0.5

    # The chord of a circle has no flux at all, but a triangle on a sphere has some.
    faceting = np.hypot(mean, variation) if dim == 3 else mean
    return bool(comm.bcast(smooth <= max(_ROUND * speed, _FACETED * faceting)))


def _facets(dofs: Dofs, slipping: BoolArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the corners, the outward normal and the area of the owned cells' facets on walls."""
    complex, dim = dofs.complex, dofs.complex.dim
    is_wall = slipping[dofs.of_entities(dim - 1)].any(axis=1)
    cells, sides = np.nonzero(is_wall[complex.cell_facets[: complex.num_cells]])
    nodes = geometry.node_coordinates(complex.mesh, cells)
    corners = nodes[np.arange(cells.size)[:, None], complex.reference.facet_vertices[sides]]
    if dim == 2:
        vectors = (corners[:, 1] - corners[:, 0]) @ [[0, -1], [1, 0]]
    else:  # The diagonals of a quadrilateral, or two sides of a triangle.
        vectors = np.cross(corners[:, -1] - corners[:, 0], corners[:, 2] - corners[:, 1]) / 2
    vectors *= np.sign(((corners.mean(axis=1) - nodes.mean(axis=1)) * vectors).sum(axis=1))[:, None]
    areas = np.linalg.norm(vectors, axis=1)
    return corners, vectors / areas[:, None], areas
