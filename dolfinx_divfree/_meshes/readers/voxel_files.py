"""``read_voxels``: rank 0 reads a file by the reader of its suffix, and each machine gets it."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_divfree._meshes.readers import metaimage, nifti, nrrd, plain_arrays, tiff, vtk_images
from dolfinx_divfree._meshes.readers.eclipse import fields as eclipse
from dolfinx_divfree._meshes.readers.reading import RefusalError, on_first_rank
from dolfinx_divfree._meshes.readers.scans import Scan
from dolfinx_divfree._parallel.machines import from_first_rank, machine_of
from dolfinx_divfree._parallel.memory import require_memory
from dolfinx_divfree._parallel.messages import broadcast

_WITH_ONE_ARRAY = (*plain_arrays.RAW_SUFFIXES, *metaimage.SUFFIXES, *nrrd.SUFFIXES, *nifti.SUFFIXES)


def read_voxels(
    path: str | PathLike[str],
    shape: Sequence[int] | None = None,
    dtype: npt.DTypeLike | None = None,
    key: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Scan:
    """Return a file's voxels, on every rank. Collective.

    The ranks of a machine share one copy of the values, but for what a rank changes.

    A NumPy array keeps its axes. In every other file x runs fastest, so a TIFF's pages are z,
    unless the file gives the directions of its axes.

    Args:
        path: A ``.npy`` or ``.npz`` file; a ``.tif`` stack or a folder of slices; ``.raw``;
            ``.mhd`` or ``.mha``; ``.nrrd`` or ``.nhdr``; ``.nii`` or ``.nii.gz``; VTK's ``.vti``,
            ``.vtr`` or ``.vtk``; or Eclipse's ``.DATA``, ``.grdecl`` or ``.inc``, whose inactive
            cells become zero.
        shape: ``(nx, ny, nz)``, for a raw file or an Eclipse file with no grid.
        dtype: The number type of a raw file; by default, unsigned bytes.
        key: Which array of a ``.npz`` or VTK file, which image of an OME-TIFF, or which keyword of
            an Eclipse file. For Eclipse the default is the permeability: PERMX and PERMY times
            NTG, and PERMZ, on a fourth axis if the three differ.
        comm: The ranks.
    """
    file = Path(path)
    given_type = None if dtype is None else np.dtype(dtype)
    given_shape = None if shape is None else _checked_shape(shape)
    if given_type is not None and given_type.kind not in "biuf":
        raise ValueError(
            f"dtype must be a type of real numbers, such as 'uint16', not {given_type}."
        )
    scan = on_first_rank(comm, file, lambda: _read(file, given_shape, given_type, key))
    return _broadcast(comm, scan, file)


def _checked_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """Return the user's ``shape`` as a tuple, or raise ``ValueError``."""
    sizes = tuple(np.atleast_1d(shape).tolist())
    if len(sizes) not in (2, 3) or not all(isinstance(n, int) and n > 0 for n in sizes):
        raise ValueError(f"shape must be two or three whole numbers above zero, not {shape}.")
    return sizes


def _read(
    path: Path, shape: tuple[int, ...] | None, dtype: np.dtype | None, key: str | None
) -> Scan:
    """Return a file's scan, which must have any ``shape`` and ``dtype`` that the user gives."""
    suffix = ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()
    if key is not None and suffix in _WITH_ONE_ARRAY:
        raise RefusalError("it holds one array; leave the key out")
    if path.is_dir() or suffix in tiff.SUFFIXES:
        scan = tiff.read(path, key)
    elif suffix in plain_arrays.RAW_SUFFIXES:
        scan = plain_arrays.read_raw(path, shape, dtype)
    elif suffix in metaimage.SUFFIXES:
        scan = metaimage.read(path)
    elif suffix in nrrd.SUFFIXES:
        scan = nrrd.read(path)
    elif suffix in nifti.SUFFIXES:
        scan = nifti.read(path)
    elif suffix in vtk_images.SUFFIXES:
        scan = vtk_images.read(path, key)
    elif suffix in eclipse.SUFFIXES:
        scan = eclipse.read(path, shape, key)
    elif suffix in plain_arrays.NUMPY_SUFFIXES or plain_arrays.starts_like_numpy(path):
        scan = plain_arrays.read_numpy(path, key)
    else:
        raise RefusalError(
            "its name must end in .npy, .npz, .tif, .raw, .mhd, .mha, .nrrd, .nhdr, .nii, .nii.gz, "
            ".vti, .vtr, .vtk, .data, .grdecl or .inc"
        )
    values = scan.values
    has_other_shape = shape is not None and values.shape[: len(shape)] != shape
    has_other_type = dtype is not None and values.dtype != dtype
    if has_other_shape or has_other_type:
        raise RefusalError(
            f"it says itself that it has {values.shape} of {values.dtype}; leave those out"
        )
    return scan


def _broadcast(comm: MPI.Comm, scan: Scan | None, path: Path) -> Scan:
    """Return on every rank the scan that rank 0 has read from ``path``. Collective."""
    description = (scan.values.nbytes, replace(scan, values=np.empty(0))) if scan else None
    num_bytes, without_values = broadcast(comm, description)
    needed = num_bytes * (machine_of(comm).rank == 0 and comm.size > 1)
    require_memory(comm, needed, f"A copy of {path} on each machine", "Crop the file.")
    return replace(without_values, values=from_first_rank(comm, scan.values if scan else None))
