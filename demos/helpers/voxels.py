"""Arrays of voxels: reading one, making one up, and meshing the voxels that conduct."""

from pathlib import Path

import basix.ufl
import numpy as np
from dolfinx import mesh
from scipy import ndimage

from helpers.console import COMM, fail, on_first_rank
from helpers.grids import share


def read_voxels(path: Path, key: str | None) -> np.ndarray:
    """Return a 2D or 3D array from a ``.npy`` or ``.npz`` file, with 0 for NaN. Collective."""

    def load() -> np.ndarray:
        try:
            content = np.load(path)
            arrays = dict(content) if isinstance(content, np.lib.npyio.NpzFile) else {key: content}
        except Exception as error:  # A damaged file raises whatever its damage leads to.
            raise ValueError(f"Cannot read {path} as .npy or .npz: {error}") from None
        fields = [name for name in arrays if np.squeeze(arrays[name]).ndim in (2, 3)]
        if not fields:
            raise ValueError(f"{path} holds no array with two or three axes. Reshape its data.")
        if key not in fields and (key is not None or len(fields) > 1):
            raise ValueError(f"Choose one of the arrays in {path} with --key: {', '.join(fields)}.")
        values = arrays[key or fields[0]]
        values = values if values.ndim <= 3 else np.squeeze(values)
        if values.dtype.kind not in "biuf" or (values < 0).any() or np.isinf(values).any():
            raise ValueError(
                f"{path} must hold a pore mask or finite permeabilities, none negative. Mark "
                "inactive voxels with 0 or NaN."
            )
        return np.nan_to_num(values)

    values = COMM.bcast(on_first_rank(load))
    if not values.any():
        fail(f"No voxel of {path} conducts. True, or a positive number, marks those that do.")
    return values


def layered_field(size: int) -> np.ndarray:
    """Return a log-normal field that is smooth within its layers, with sealing lenses."""
    noise = np.random.default_rng(0).standard_normal((size,) * 3)
    field = ndimage.gaussian_filter(noise, np.array([4, 4, 1]) * size / 32)
    field = (field - field.mean()) / field.std()
    return np.where(field > -1.5, np.exp(2 * field), 0)


def voxel_mesh(conducts: np.ndarray, spacing: np.ndarray) -> tuple[mesh.Mesh, tuple]:
    """Return a box for each true entry, and the entry of each local cell. Collective.

    The array's axes are x, y and z.
    """
    dim, shape = conducts.ndim, np.array(conducts.shape)
    offsets = np.indices((2,) * dim).reshape(dim, -1)[::-1].T
    used = np.zeros(shape + 1, dtype=bool)
    for offset in offsets:
        used[tuple(map(slice, offset, offset + shape))] |= conducts
    nodes, voxels = np.flatnonzero(used), np.flatnonzero(conducts)
    mine = np.unravel_index(voxels[share(voxels.size, COMM)], shape)
    steps = np.ravel_multi_index(tuple(offsets.T), used.shape)
    cells = np.searchsorted(nodes, np.ravel_multi_index(mine, used.shape)[:, None] + steps)
    points = np.column_stack(np.unravel_index(nodes[share(nodes.size, COMM)], used.shape)) * spacing
    cell = ("quadrilateral", "hexahedron")[dim - 2]
    msh = mesh.create_mesh(
        COMM, cells, basix.ufl.element("Lagrange", cell, 1, shape=(dim,)), points
    )
    return msh, np.unravel_index(voxels[msh.topology.original_cell_index], shape)
