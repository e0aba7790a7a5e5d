"""The map from the reference cell to the cells of a mesh."""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray, chunks
from dolfinx_divfree._parallel.loader import Library

type Cells = IntArray | slice


_cell_nodes: WeakKeyDictionary[Mesh, IntArray] = WeakKeyDictionary()


def cell_nodes(mesh: Mesh) -> IntArray:
    """Return the geometry's dofmap, of which DOLFINx makes a whole copy each time it is asked."""
    if mesh not in _cell_nodes:
        _cell_nodes[mesh] = mesh.geometry.dofmaps[0]
    return _cell_nodes[mesh]


def node_coordinates(mesh: Mesh, cells: Cells) -> FloatArray:
    """Return the nodes of local cells, vertices first: shape ``(cells, nodes, dim)``."""
    return np.take(mesh.geometry.x, cell_nodes(mesh)[cells], axis=0)[..., : mesh.geometry.dim]


def physical_points(mesh: Mesh, cells: Cells, points: FloatArray) -> FloatArray:
    """Return the images of reference points: shape ``(cells, points, dim)``."""
    return _shape_functions(mesh, points)[0] @ node_coordinates(mesh, cells)


def jacobians(mesh: Mesh, cells: Cells, points: FloatArray) -> FloatArray:
    """Return ``dx_i / dX_j`` at reference points, with shape ``(i, j, cells, points)``.

    On straight simplices it is constant, and the last axis has length 1.
    """
    nodes = node_coordinates(mesh, cells)
    # Differences first: a mesh far from the origin then loses no more digits than its input has.
    nodes = (nodes[:, 1:] - nodes[:, :1]).transpose(2, 0, 1)
    if is_affine(mesh):
        return nodes.transpose(0, 2, 1)[..., None]
    return nodes[:, None] @ _shape_functions(mesh, points)[1:, :, 1:].transpose(0, 2, 1)


def determinants(jacobian: FloatArray) -> FloatArray:
    """Return the determinants of :func:`jacobians`."""
    if len(jacobian) == 2:
        return jacobian[0, 0] * jacobian[1, 1] - jacobian[0, 1] * jacobian[1, 0]
    a, b, c = jacobian
    return sum(a[i] * (b[i - 2] * c[i - 1] - b[i - 1] * c[i - 2]) for i in range(3))  # type: ignore[return-value]


def cell_determinants(
    library: Library, mesh: Mesh, count: int, points: FloatArray
) -> Iterator[FloatArray]:
    """Yield the determinants at reference points, for the first cells a few at a time."""
    nodes = cell_nodes(mesh)
    points = points[:1] if is_affine(mesh) else points
    table = np.ascontiguousarray(_shape_functions(mesh, points)[1:].transpose(1, 0, 2))
    for cells in chunks(count, len(points)) or [slice(0, 0)]:
        values = np.empty((cells.stop - cells.start, len(points)))
        geometry = nodes[cells], nodes.shape[1], mesh.geometry.x, mesh.geometry.dim
        library.determinants(len(values), *geometry, len(points), table, values)
        yield values


def area_vectors(jacobian: FloatArray, normal: FloatArray) -> FloatArray:
    """Return the image ``det(J) J^-T n`` of a scaled reference normal: ``(cells, points, dim)``."""
    matrices = jacobian.transpose(2, 3, 0, 1)
    return determinants(jacobian)[..., None] * (normal @ np.linalg.inv(matrices))


def bounding_box(mesh: Mesh) -> tuple[FloatArray, FloatArray]:
    """Return the lowest and the highest corner of the whole mesh. Collective."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    ends = mesh.comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)))
    return np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]


def aspect_ratios(mesh: Mesh) -> FloatArray:
    """Return the spread of each owned cell's vertices along its longest axis, over its shortest.

    The ratio is 1 for a regular simplex or a cube, and 2.4 for one of a cube's six tetrahedra.
    """
    dim = mesh.topology.dim
    x = node_coordinates(mesh, slice(mesh.topology.index_map(dim).size_local))
    x = x[:, : mesh.ufl_cell().num_vertices]
    x = x - x.mean(axis=1, keepdims=True)
    moments = np.linalg.eigvalsh(x.transpose(0, 2, 1) @ x)
    return np.sqrt(moments[:, -1] / np.maximum(moments[:, -dim], 1e-15 * moments[:, -1]))


def flatness(mesh: Mesh, marked: BoolArray | slice = slice(None)) -> float:
    """Return the mean square of the aspect ratios of some owned cells. Collective."""
    squares = aspect_ratios(mesh)[marked] ** 2
    total, count = mesh.comm.allreduce(np.array([squares.sum(), squares.size]))
    return float(total / count)


def rigid_motions(arms: FloatArray) -> FloatArray:
    """Return the translations and rotations at some points: shape ``(points, dim, motions)``."""
    dim = arms.shape[1]
    turns = [np.cross(axis, np.pad(arms, ((0, 0), (0, 3 - dim))))[:, :dim] for axis in np.eye(3)]
    shifts = np.broadcast_to(np.eye(dim)[:, None], (dim, *arms.shape))
    return np.stack([*shifts, *turns[2 * (dim == 2) :]], axis=2)


def is_affine(mesh: Mesh) -> bool:
    """Return whether the cells are straight simplices."""
    return bool(mesh.geometry.cmaps[0].dim == mesh.topology.dim + 1)


def _shape_functions(mesh: Mesh, points: FloatArray) -> FloatArray:
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    return element.tabulate(1, points)[..., 0]
