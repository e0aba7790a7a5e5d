"""The map from the reference cell to the cells of a mesh, and measures of the cells' shapes.

A cell with geometry nodes ``x_n`` is the image of ``x(X) = sum_n x_n N_n(X)``, where ``X`` is a
point of the reference cell and ``N_n`` are the shape functions of the coordinate element. Its
Jacobian is ``J[i, j] = dx_i / dX_j``. Everything here reads the mesh's current coordinates, and
nothing is collective unless it says so.
"""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray, chunks
from dolfinx_divfree._parallel.loader import Library
from dolfinx_divfree._parallel.messages import allreduce

type Cells = IntArray | slice
"""Some local cells."""

_FLAT_HEIGHT = {2: 0.06, 3: 0.023}
"""By dimension, the height over the longest edge below which a simplex is flat.

Flat thus means about 1 to 15 or more. The height is the Jacobian determinant, divided by the
longest edge to the power ``dim - 1``.
"""

_SLIVER_HEIGHT = 0.2
"""A flat simplex is a sliver if its height is also below this fraction of its shortest edge.

In a layer of thin cells, by contrast, the shortest edge is about as long as the height.
"""

_EIGENVALUE_FLOOR = 1e-15
"""Below this fraction of a matrix's largest eigenvalue, another is round-off of either sign."""

_cell_nodes: WeakKeyDictionary[Mesh, IntArray] = WeakKeyDictionary()


def cell_nodes(mesh: Mesh) -> IntArray:
    """Return the local geometry nodes of each local cell, one cell a row.

    The array is cached, since DOLFINx makes a whole copy each time that it is asked.
    """
    if mesh not in _cell_nodes:
        _cell_nodes[mesh] = mesh.geometry.dofmaps[0]
    return _cell_nodes[mesh]


def node_coordinates(mesh: Mesh, cells: Cells) -> FloatArray:
    """Return the nodes of local cells, vertices first: shape ``(cells, nodes, dim)``."""
    return np.take(mesh.geometry.x, cell_nodes(mesh)[cells], axis=0)[..., : mesh.geometry.dim]


def physical_points(mesh: Mesh, cells: Cells, points: FloatArray) -> FloatArray:
    """Return the images of reference points in local cells: shape ``(cells, points, dim)``."""
    return _shape_functions(mesh, points)[0] @ node_coordinates(mesh, cells)


def jacobians(mesh: Mesh, cells: Cells, points: FloatArray) -> FloatArray:
    """Return ``J[i, j]`` at reference points of local cells: shape ``(i, j, cells, points)``.

    On straight simplices it is constant, and the last axis has length 1.
    """
    nodes = node_coordinates(mesh, cells)
    # Differences first: a mesh far from the origin then loses no more digits than its input has.
    nodes = (nodes[:, 1:] - nodes[:, :1]).transpose(2, 0, 1)
    if is_affine(mesh):
        return nodes.transpose(0, 2, 1)[..., None]
    derivatives = _shape_functions(mesh, points)[1:, :, 1:]
    return nodes[:, None] @ derivatives.transpose(0, 2, 1)


def determinants(jacobian: FloatArray) -> FloatArray:
    """Return the determinants of :func:`jacobians`, with shape ``(cells, points)``."""
    if len(jacobian) == 2:
        return jacobian[0, 0] * jacobian[1, 1] - jacobian[0, 1] * jacobian[1, 0]
    a, b, c = jacobian
    return (
        a[0] * (b[1] * c[2] - b[2] * c[1])
        + a[1] * (b[2] * c[0] - b[0] * c[2])
        + a[2] * (b[0] * c[1] - b[1] * c[0])
    )


def cell_determinants(
    library: Library, mesh: Mesh, num_cells: int, points: FloatArray
) -> Iterator[FloatArray]:
    """Yield the Jacobian determinants for a few cells at a time, without storing the Jacobians.

    Args:
        library: The compiled ``tabulate.c``.
        mesh: The mesh.
        num_cells: The number of local cells to visit, from the first on.
        points: Reference points. On straight simplices only the first is used.

    Yields:
        Arrays of shape ``(cells, points)``. With no cells, there is one empty array.
    """
    nodes = cell_nodes(mesh)
    if is_affine(mesh):
        points = points[:1]
    derivatives = np.ascontiguousarray(_shape_functions(mesh, points)[1:].transpose(1, 0, 2))
    for cells in chunks(num_cells, len(points)) or [slice(0, 0)]:
        values = np.empty((cells.stop - cells.start, len(points)))
        library.determinants(
            len(values),
            nodes[cells],
            nodes.shape[1],
            mesh.geometry.x,
            mesh.geometry.dim,
            len(points),
            derivatives,
            values,
        )
        yield values


def area_vectors(jacobian: FloatArray, normal: FloatArray) -> FloatArray:
    """Return ``det(J) J^-T n``, the image of a reference normal ``n`` by Nanson's formula.

    Args:
        jacobian: What :func:`jacobians` returns for points on a facet.
        normal: That facet's normal on the reference cell, times its area element.

    Returns:
        The physical normal times its area element, with shape ``(cells, points, dim)``.
    """
    matrices = jacobian.transpose(2, 3, 0, 1)
    return determinants(jacobian)[..., None] * (normal @ np.linalg.inv(matrices))


def bounding_box(mesh: Mesh) -> tuple[FloatArray, FloatArray]:
    """Return the lowest and the highest corner of the whole mesh. Collective."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    lowest = x.min(axis=0, initial=np.inf)
    highest = x.max(axis=0, initial=-np.inf)
    return allreduce(mesh.comm, lowest, np.minimum), allreduce(mesh.comm, highest, np.maximum)


def aspect_ratios(mesh: Mesh) -> FloatArray:
    """Return the spread of each owned cell's vertices along its longest axis, over its shortest.

    The axes are the principal ones of the vertices' second moments. The ratio is 1 for a regular
    simplex or a cube, and 2.4 for one of a cube's six tetrahedra.
    """
    dim = mesh.topology.dim
    x = node_coordinates(mesh, slice(mesh.topology.index_map(dim).size_local))
    x = x[:, : mesh.ufl_cell().num_vertices]
    x = x - x.mean(axis=1, keepdims=True)
    second_moments = np.linalg.eigvalsh(x.transpose(0, 2, 1) @ x)
    largest = second_moments[:, -1]
    smallest = np.maximum(second_moments[:, -dim], _EIGENVALUE_FLOOR * largest)
    return np.sqrt(largest / smallest)


def diameters(corners: FloatArray) -> FloatArray:
    """Return the greatest distance within each row of points, of shape ``(rows, points, dim)``."""
    first, second = np.triu_indices(corners.shape[1], 1)
    return np.asarray(np.linalg.norm(corners[:, first] - corners[:, second], axis=2).max(axis=1))


def flatness(mesh: Mesh, marked: BoolArray | slice = slice(None)) -> float:
    """Return the mean square of the aspect ratios of the marked owned cells. Collective."""
    squares = aspect_ratios(mesh)[marked] ** 2
    total, count = allreduce(mesh.comm, np.array([squares.sum(), squares.size]))
    return float(total / count)


def are_slivers(mesh: Mesh, cells: Cells) -> BoolArray:
    """Return which of some local simplices are flat although they have no short edge."""
    dim = mesh.topology.dim
    corners = node_coordinates(mesh, cells)[:, : dim + 1]
    starts, ends = np.triu_indices(dim + 1, 1)
    edge_lengths = np.linalg.norm(corners[:, starts] - corners[:, ends], axis=2)
    longest = edge_lengths.max(axis=1)
    shortest = edge_lengths.min(axis=1)
    heights = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / longest ** (dim - 1)
    is_flat = heights < _FLAT_HEIGHT[dim] * longest
    return is_flat & (heights < _SLIVER_HEIGHT * shortest)


def rigid_motions(arms: FloatArray) -> FloatArray:
    """Return the unit translations, and then the rotations about the axes, at some points.

    Args:
        arms: The points less the centre of rotation, with shape ``(points, dim)``.

    Returns:
        The displacements, with shape ``(points, dim, motions)``.
    """
    dim = arms.shape[1]
    translations = np.broadcast_to(np.eye(dim)[:, None], (dim, *arms.shape))
    axes = np.eye(3)[2:] if dim == 2 else np.eye(3)
    padding = ((0, 0), (0, 3 - dim))
    rotations = [np.cross(axis, np.pad(arms, padding))[:, :dim] for axis in axes]
    return np.stack([*translations, *rotations], axis=2)


def is_affine(mesh: Mesh) -> bool:
    """Return whether the cells are straight simplices."""
    return bool(mesh.geometry.cmaps[0].dim == mesh.topology.dim + 1)


def _shape_functions(mesh: Mesh, points: FloatArray) -> FloatArray:
    """Return the ``N_n``, and then their derivatives: shape ``(1 + dim, points, nodes)``."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    return element.tabulate(1, points)[..., 0]
