"""Whether a rigid motion slides along slip walls, if their flat facets stand for a curved surface.

A rotation crosses the facets of a sphere a little, and those of an oval too. On the sphere its
normal speed ``w.n`` changes sign within each facet or from one to the next. On the oval it keeps
its sign over wide parts of the wall. So the facets' means of ``w.n`` are projected in L2 onto the
polynomials of low degree, and the wall is round if that *smooth part* is small.
"""

import math
from dataclasses import dataclass
from itertools import product

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._parallel.messages import allreduce, broadcast

_ROUND = 0.0035
"""The smooth part, over the speed, up to which a wall is round: axes that differ by 0.5%."""
_FACETED = 0.25
"""The share of the normal speed that the polynomials may take on a round wall of few facets."""
_MOST_DEGREE = 8
"""The highest degree of the polynomials. A regular polygon of more sides stands for a circle."""
_FACETS_FOR_EACH = {2: 3, 3: 8}
"""By dimension, the facets needed for each monomial, if the degree is to be above 2."""


@dataclass(frozen=True)
class _Facets:
    """The owned cells' facets on walls: their corners' coordinates, outward normals and areas."""

    corners: FloatArray
    normals: FloatArray
    areas: FloatArray


def wall_sides(dofs: Dofs, slipping: BoolArray) -> tuple[IntArray, IntArray]:
    """Return the owned cell and the side of each facet that has a ``slipping`` local dof."""
    complex = dofs.complex
    is_wall = slipping[dofs.of_entities(complex.dim - 1)].any(axis=1)
    cells, sides = np.nonzero(is_wall[complex.cell_facets[: complex.num_cells]])
    return cells, sides


def slides_along(dofs: Dofs, slipping: BoolArray, centre: FloatArray, motion: FloatArray) -> bool:
    """Return whether a rigid motion is tangential to the walls, but for their faceting. Collective.

    Args:
        dofs: The velocity's space.
        slipping: Its local dofs on the walls.
        centre: A point near the middle of the mesh.
        motion: The factors on :func:`rigid_motions` about that point.
    """
    comm = dofs.comm
    dim = dofs.complex.dim
    facets = _wall_facets(dofs, slipping)
    corners = facets.corners - centre
    velocities = (geometry.rigid_motions(corners.reshape(-1, dim)) @ motion).reshape(corners.shape)
    normal_speeds = np.einsum("fci,fi->fc", velocities, facets.normals)
    means = normal_speeds.mean(axis=1)

    # Three L2 norms over the walls: of the velocity, of those means, and of the rest of w.n. The
    # variance of a linear function on a simplex is that of its corners' values, over dim + 1. On
    # a quadrilateral that is a quarter too low, which errs towards an oval.
    speeds_squared = (velocities**2).sum(axis=2).mean(axis=1)
    variances = normal_speeds.var(axis=1) / (dim + 1)
    integrals = np.array([speeds_squared, means**2, variances]) @ facets.areas
    speed, of_means, within_facets = np.sqrt(allreduce(comm, integrals))

    smooth_part = _smooth_part(comm, corners.mean(axis=1), facets.areas, means)
    # The faceting alone gives a rotation no mean on a circle's chords, so in 2D the variation
    # within facets excuses nothing. On a sphere's triangles it gives means as large as that
    # variation.
    faceting = np.hypot(of_means, within_facets) if dim == 3 else of_means
    return bool(broadcast(comm, smooth_part <= max(_ROUND * speed, _FACETED * faceting)))


def _smooth_part(
    comm: MPI.Comm, points: FloatArray, areas: FloatArray, values: FloatArray
) -> float:
    """Return the L2 norm of the polynomial that is nearest to a value at each facet's midpoint."""
    dim = points.shape[1]
    count = allreduce(comm, len(areas))
    degree = _MOST_DEGREE
    while degree > 2 and _FACETS_FOR_EACH[dim] * math.comb(degree + dim, dim) > count:
        degree -= 1
    radius = largest(comm, points)
    powers = [each for each in product(range(degree + 1), repeat=dim) if sum(each) <= degree]
    monomials = np.prod((points / radius)[:, None] ** np.array(powers), axis=2)
    gram = allreduce(comm, monomials.T * areas @ monomials)
    moments = allreduce(comm, monomials.T * areas @ values)
    # On a quadric the monomials depend on each other.
    return float(abs(moments @ np.linalg.pinv(gram, rcond=1e-12, hermitian=True) @ moments) ** 0.5)


def _wall_facets(dofs: Dofs, slipping: BoolArray) -> _Facets:
    complex = dofs.complex
    cells, sides = wall_sides(dofs, slipping)
    nodes = geometry.node_coordinates(complex.mesh, cells)
    corners = nodes[np.arange(cells.size)[:, None], complex.reference.facet_vertices[sides]]
    if complex.dim == 2:
        vectors = (corners[:, 1] - corners[:, 0]) @ [[0, -1], [1, 0]]
    else:  # The diagonals of a quadrilateral, or two sides of a triangle.
        vectors = np.cross(corners[:, -1] - corners[:, 0], corners[:, 2] - corners[:, 1]) / 2
    outward = corners.mean(axis=1) - nodes.mean(axis=1)
    vectors *= np.sign((outward * vectors).sum(axis=1))[:, None]
    areas = np.linalg.norm(vectors, axis=1)
    return _Facets(corners, vectors / areas[:, None], areas)
