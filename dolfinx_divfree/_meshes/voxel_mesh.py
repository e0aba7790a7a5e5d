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
from dolfinx_divfree._meshes.voxel_numbers import VoxelNumbers
from dolfinx_divfree._meshes.voxels import checked_mask, checked_widths, copies_to_join, joined_axes
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._parallel.exchange import Halo
from dolfinx_divfree._parallel.machines import once_per_machine
from dolfinx_divfree._parallel.memory import require_memory
from dolfinx_divfree._parallel.messages import duplicate_of

type Spacing = float | Sequence[npt.ArrayLike] | npt.NDArray[np.floating]

_BYTES_PER_CELL = 600
"""An estimate of the memory that DOLFINx takes to build the mesh, for refusing one too large."""


@collective
def voxel_mesh(
    mask: npt.ArrayLike | None,
    spacing: Spacing = 1.0,
    periodic: bool | Sequence[bool] = False,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> tuple[mesh.Mesh, tuple[IntArray, ...]]:
    """Return a mesh with a box for each true entry of a mask, and with ghost cells. Collective.

    Args:
        mask: Its axes are x, y and perhaps z. Every rank gives all of it, or else rank 0 does and
            the others give ``None``.
        spacing: A voxel's length: one number, or an entry for each axis. An entry may be an array
            with the length of each layer.
        periodic: Whether opposite sides are joined, for all axes or for each.
        comm: The ranks.

    Returns:
        The mesh, and for each axis the index of each local cell's voxel. So
        ``values[voxel_of_cell]`` gives the cells their values.
    """
    comm = duplicate_of(comm)
    is_cell = checked_mask(comm, mask, "mask")
    dim = is_cell.ndim
    widths = checked_widths(comm, spacing, is_cell.shape)
    if np.shape(periodic) not in ((), (dim,)):
        raise ValueError(f"periodic must be one truth value or {dim}, not {periodic!r}.")
    num_cells = np.count_nonzero(is_cell)
    if not num_cells:
        raise ValueError(
            "mask is nowhere true, so there is no mesh. True marks the voxels to keep."
        )
    copies = copies_to_join(is_cell, periodic)
    if (copies > 1).any():
        raise ValueError(
            "A periodic mesh needs three layers along each joined axis. Repeat the array, "
            f"as np.tile(mask, {copies.tolist()}) does, or leave that axis out of periodic."
        )
    require_memory(comm, _BYTES_PER_CELL * num_cells / comm.size, "The mesh", "Crop the array.")

    lines = [_grid_lines(each) for each in widths]
    voxels = VoxelNumbers(comm, is_cell)
    cells, points = _share_of_mesh(comm, is_cell, voxels.positions, lines)
    cell_type = "quadrilateral" if dim == 2 else "hexahedron"
    element = basix.ufl.element("Lagrange", cell_type, 1, shape=(dim,))
    domain = mesh.create_mesh(comm, cells, element, points, compat.ghosting_partitioner())
    translations = np.diag([line[-1] for line in lines])[joined_axes(is_cell, periodic)]
    if translations.size:
        domain = periodic_mesh(domain, translations)
    domain.topology.create_connectivity(dim - 1, dim)
    positions = Halo(voxels.layout, domain.topology.original_cell_index).pull(voxels.positions)
    return domain, np.unravel_index(positions, is_cell.shape)


def _grid_lines(widths: FloatArray) -> FloatArray:
    """Return the coordinates, from 0, of the planes between layers of these widths."""
    if np.ptp(widths) == 0:  # A product gathers no round-off, as a running sum does.
        return widths[0] * np.arange(widths.size + 1)
    return np.r_[0, np.cumsum(widths)]


def _share_of_mesh(
    comm: MPI.Comm, is_cell: BoolArray, voxels: IntArray, lines: list[FloatArray]
) -> tuple[IntArray, FloatArray]:
    """Return the global nodes of this rank's share of the cells, and its share of the points.

    Collective.

    Args:
        comm: The ranks.
        is_cell: The mask.
        voxels: The flat indices of this rank's share of its true entries.
        lines: The coordinates of the grid along each axis.
    """
    dim = is_cell.ndim
    shape = np.array(is_cell.shape)
    # The corners of a voxel from its lowest, in DOLFINx's order: x runs fastest.
    corner_offsets = np.indices((2,) * dim).reshape(dim, -1)[::-1].T

    def is_node() -> BoolArray:
        marks = np.zeros(shape + 1, dtype=bool)
        for offset in corner_offsets:
            marks[tuple(map(slice, offset, offset + shape))] |= is_cell
        return marks

    nodes = VoxelNumbers(comm, once_per_machine(comm, is_node))
    lowest_corners = np.ravel_multi_index(np.unravel_index(voxels, shape), shape + 1)
    flat_offsets = np.ravel_multi_index(tuple(corner_offsets.T), shape + 1)
    cells = np.column_stack([nodes.find(lowest_corners + offset) for offset in flat_offsets])

    own_nodes = np.unravel_index(nodes.positions, shape + 1)
    points = np.column_stack([line[index] for line, index in zip(lines, own_nodes, strict=True)])
    return cells, points
