"""The mesh of some voxels."""

from collections.abc import Sequence

from mpi4py import MPI

import basix.ufl
import numpy as np
import numpy.typing as npt
from dolfinx import mesh

from dolfinx_divfree._arrays import IntArray
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._meshes.periodic import periodic_mesh
from dolfinx_divfree._meshes.voxels import checked_mask, checked_widths, copies_to_join, joined_axes
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._parallel.memory import require_memory

type Spacing = float | Sequence[npt.ArrayLike] | npt.NDArray[np.floating]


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
    filled = checked_mask(comm, mask, "mask")
    dim, shape, widths = filled.ndim, np.array(filled.shape), checked_widths(spacing, filled.shape)
    if np.shape(periodic) not in ((), (dim,)):
        raise ValueError(f"periodic must be one truth value or {dim}, not {periodic!r}.")
    if not (voxels := np.flatnonzero(filled)).size:
        raise ValueError(
            "mask is nowhere true, so there is no mesh. True marks the voxels to keep."
        )
    joined = joined_axes(filled, periodic)
    if ((copies := copies_to_join(filled, periodic)) > 1).any():
        raise ValueError(
            "A periodic mesh needs three layers along each joined axis. Repeat the array, "
            f"as np.tile(mask, {copies.tolist()}) does, or leave that axis out of periodic."
        )
    require_memory(comm, 600 * voxels.size / comm.size, "The mesh", "Crop the array.")
    offsets = np.indices((2,) * dim).reshape(dim, -1)[::-1].T
    used = np.zeros(shape + 1, dtype=bool)
    for offset in offsets:
        used[tuple(map(slice, offset, offset + shape))] |= filled
    nodes = np.flatnonzero(used)
    mine = np.unravel_index(np.array_split(voxels, comm.size)[comm.rank], shape)
    steps = np.ravel_multi_index(tuple(offsets.T), used.shape)
    cells = np.searchsorted(nodes, np.ravel_multi_index(mine, used.shape)[:, None] + steps)
    places = np.unravel_index(np.array_split(nodes, comm.size)[comm.rank], used.shape)
    lines = [np.r_[0, np.cumsum(h)] if np.ptp(h) else h[0] * np.arange(h.size + 1) for h in widths]
    points = np.column_stack([line[index] for line, index in zip(lines, places, strict=True)])
    element = basix.ufl.element(
        "Lagrange", ("quadrilateral", "hexahedron")[dim - 2], 1, shape=(dim,)
    )
    made = mesh.create_mesh(comm, cells, element, points, compat.ghosting_partitioner())

    shifts = np.diag([line[-1] for line in lines])[joined]
    made = periodic_mesh(made, shifts) if shifts.size else made
    made.topology.create_connectivity(dim - 1, dim)
    return made, np.unravel_index(voxels[made.topology.original_cell_index], shape)
