"""Reading a file of voxels."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_divfree._meshes.readers import metaimage, tiff, vtk_images
from dolfinx_divfree._meshes.readers.eclipse import fields as eclipse
from dolfinx_divfree._meshes.readers.reading import RefusalError, on_first_rank
from dolfinx_divfree._meshes.readers.scans import Scan, read_numpy, read_raw
from dolfinx_divfree._parallel.memory import require_memory

_RAW = ".raw", ".bin", ".vol"


def read_voxels(
    path: str | PathLike[str],
    shape: Sequence[int] | None = None,
    dtype: npt.DTypeLike | None = None,
    key: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Scan:
    """Return a file's voxels, on every rank. Collective.

    A NumPy array keeps its axes. In every other file x runs fastest, so a TIFF's pages are z.

    Args:
        path: A ``.npy`` or ``.npz`` file; a ``.tif`` stack or a folder of slices; ``.raw``;
            ``.mhd`` or ``.mha``; VTK's ``.vti``, ``.vtr`` or ``.vtk``; or Eclipse's ``.DATA``,
            ``.grdecl`` or ``.inc``, whose inactive cells become zero.
        shape: ``(nx, ny, nz)``, for a raw file or an Eclipse file with no grid.
        dtype: That of a raw file; by default, unsigned bytes.
        key: Which array of a ``.npz`` or VTK file, which image of an OME-TIFF, or which keyword of
            an Eclipse file. For Eclipse the default is the permeability: PERMX and PERMY times
            NTG, and PERMZ, on a fourth axis if the three differ.
        comm: The ranks.
    """
    file, kind = Path(path), None if dtype is None else np.dtype(dtype)
    sizes = None if shape is None else tuple(np.atleast_1d(shape).tolist())
    if sizes is not None and not (
        len(sizes) in (2, 3) and all(isinstance(n, int) and n > 0 for n in sizes)
    ):
        raise ValueError(f"shape must be two or three whole numbers above zero, not {shape}.")
    if kind is not None and kind.kind not in "biuf":
        raise ValueError(f"dtype must be a type of real numbers, such as 'uint16', not {kind}.")
    scan = on_first_rank(comm, file, lambda: _read(file, sizes, kind, key))
    sizes, kind, bare = comm.bcast(
        scan and (scan.values.shape, scan.values.dtype, replace(scan, values=np.empty(0)))
    )
    needed = 0 if scan else np.prod(sizes, dtype=float) * kind.itemsize
    require_memory(comm, needed, f"A copy of {file} on each rank", "Use fewer ranks on a machine.")
    values = np.ascontiguousarray(scan.values) if scan else np.empty(sizes, kind)
    for layer in values if comm.size > 1 else ():
        comm.Bcast([layer, MPI.BYTE])
    return replace(bare, values=values)


def _read(
    path: Path, shape: tuple[int, ...] | None, dtype: np.dtype | None, key: str | None
) -> Scan:
    suffix = path.suffix.lower()
    if key is not None and suffix in (*_RAW, *metaimage.SUFFIXES):
        raise RefusalError("it holds one array; leave the key out")
    if path.is_dir() or suffix in tiff.SUFFIXES:
        scan = tiff.read(path, key)
    elif suffix in _RAW:
        scan = read_raw(path, shape, dtype)
    elif suffix in metaimage.SUFFIXES:
        scan = metaimage.read(path)
    elif suffix in vtk_images.SUFFIXES:
        scan = vtk_images.read(path, key)
    elif suffix in eclipse.SUFFIXES:
        scan = eclipse.read(path, shape, key)
    elif suffix in (".npy", ".npz") or np.fromfile(path, "S2", 1).tobytes() in (b"PK", b"\x93N"):
        scan = read_numpy(path, key)
    else:
        raise RefusalError(
            "its name must end in .npy, .npz, .tif, .raw, .mhd, .mha, .vti, .vtr, .vtk, .data, "
            ".grdecl or .inc"
        )
    found = scan.values.shape[: len(shape or ())], scan.values.dtype
    if found[0] != (shape or ()) or (dtype is not None and found[1] != dtype):
        raise RefusalError(
            f"it says itself that it has {scan.values.shape} of {found[1]}; leave those out"
        )
    return scan
