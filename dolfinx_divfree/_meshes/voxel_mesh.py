"""``voxel_mesh``: the mesh of quadrilaterals or hexahedra whose cells are some voxels of an array.

Voxels and their corners are numbered in the array's own order, skipping those that are not used.
Each rank makes an even share of both, and DOLFINx then partitions the cells.
"""

from collections.abc import Sequence

from mpi4py import MPI

import basix.ufl
import numpy as np
import numpy.typing as npt
from dolfinx import mesh

from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._meshes.periodic import periodic_mesh
from dolfinx_divfree._meshes.voxels import checked_mask, checked_widths, copies_to_join, joined_axes
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._parallel.memory import require_memory

type Spacing = float | Sequence[npt.ArrayLike] | npt.NDArray[np.floating]

_BYTES_PER_CELL = 600
"""An estimate of the memory that DOLFINx takes to build the mesh, for refusing one too large."""


@collective
def voxel_mesh(
    mask: npt.ArrayLike,
    spacing: Spacing = 1.0,
    periodic: bool | Sequence[bool] = False,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> tuple[mesh.Mesh, tuple[IntArray, ...]]:
    """Return a mesh with a box for each true entry of a mask, and with ghost cells. Collective.

    Args:
        mask: Its axes are x, y and perhaps z. Every rank gives all of it.
        spacing: A voxel's length: one number, or an entry for each axis. An entry may be an array
            with the length of each layer.
        periodic: Whether opposite sides are joined, for all axes or for each.
        comm: The ranks.

    Returns:
        The mesh, and for each axis the index of each local cell's voxel. So
        ``values[voxel_of_cell]`` gives the cells their values.
    """
    is_cell = checked_mask(comm, mask, "mask")
    dim = is_cell.ndim
    widths = checked_widths(spacing, is_cell.shape)
    if np.shape(periodic) not in ((), (dim,)):
        raise ValueError(f"periodic must be one truth value or {dim}, not {periodic!r}.")
    voxels = np.flatnonzero(is_cell)
    if not voxels.size:
        raise ValueError(
            "mask is nowhere true, so there is no mesh. True marks the voxels to keep."
        )
    copies = copies_to_join(is_cell, periodic)
    if (copies > 1).any():
        raise ValueError(
            "A periodic mesh needs three layers along each joined axis. Repeat the array, "
            f"as np.tile(mask, {copies.tolist()}) does, or leave that axis out of periodic."
        )
    require_memory(comm, _BYTES_PER_CELL * voxels.size / comm.size, "The mesh", "Crop the array.")

    lines = [_grid_lines(each) for each in widths]
    cells, points = _share_of_mesh(comm, is_cell, voxels, lines)
    cell_type = "quadrilateral" if dim == 2 else "hexahedron"
    element = basix.ufl.element("Lagrange", cell_type, 1, shape=(dim,))
    domain = mesh.create_mesh(comm, cells, element, points, compat.ghosting_partitioner())
    translations = np.diag([line[-1] for line in lines])[joined_axes(is_cell, periodic)]
    if translations.size:
        domain = periodic_mesh(domain, translations)
    domain.topology.create_connectivity(dim - 1, dim)
    return domain, np.unravel_index(voxels[domain.topology.original_cell_index], is_cell.shape)


def _grid_lines(widths: FloatArray) -> FloatArray:
    """Return the coordinates, from 0, of the planes between layers of these widths."""
    if np.ptp(widths) == 0:  # A product gathers no round-off, as a running sum does.
        return widths[0] * np.arange(widths.size + 1)
    return np.r_[0, np.cumsum(widths)]


def _share_of_mesh(
    comm: MPI.Comm, is_cell: BoolArray, voxels: IntArray, lines: list[FloatArray]
) -> tuple[IntArray, FloatArray]:
    """Return the global nodes of this rank's share of the cells, and its share of the points.

    Args:
        comm: The ranks. They do not communicate.
        is_cell: The mask.
        voxels: The flat indices of its true entries.
        lines: The coordinates of the grid along each axis.
    """
    dim = is_cell.ndim
    shape = np.array(is_cell.shape)
    # The corners of a voxel from its lowest, in DOLFINx's order: x runs fastest.
    corner_offsets = np.indices((2,) * dim).reshape(dim, -1)[::-1].T
    is_node = np.zeros(shape + 1, dtype=bool)
    for offset in corner_offsets:
        is_node[tuple(map(slice, offset, offset + shape))] |= is_cell
    nodes = np.flatnonzero(is_node)

    own_voxels = np.unravel_index(np.array_split(voxels, comm.size)[comm.rank], shape)
    lowest_corners = np.ravel_multi_index(own_voxels, is_node.shape)
    flat_offsets = np.ravel_multi_index(tuple(corner_offsets.T), is_node.shape)
    cells = np.searchsorted(nodes, lowest_corners[:, None] + flat_offsets)

    own_nodes = np.unravel_index(np.array_split(nodes, comm.size)[comm.rank], is_node.shape)
    points = np.column_stack([line[index] for line, index in zip(lines, own_nodes, strict=True)])
    return cells, points
