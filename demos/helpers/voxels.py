"""The voxels that the flags of the permeability demo name, or a field that is made up."""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from dolfinx_divfree import io
from helpers.console import COMM, Parser, at_least, fail, on_first_rank, refusals

_IMAGES = ".tif", ".tiff", ".raw", ".bin", ".vol", ".mhd", ".mha", ".nrrd", ".nhdr", ".nii"
_ECLIPSE = (".grdecl", ".inc", ".data")


@dataclass(frozen=True)
class Voxels:
    """A mask or permeabilities.

    Attributes:
        values: The array on rank 0, and ``None`` on the others.
        is_mask: Whether it is one.
        widths: Those of its layers along each axis.
        length: Their unit.
        unit: That of the permeabilities.
        meaning: What was taken for the pore space.
    """

    values: np.ndarray | None
    is_mask: bool
    widths: list[np.ndarray]
    length: str
    unit: str
    meaning: str


def voxel_flags(parser: Parser) -> None:
    """Add the flags that choose the voxels."""
    scans = ".tif, a folder of slices, .raw, .mhd, .nrrd, .nii"
    kinds = f"a scan ({scans}), an array (.npy, .npz) or a .grdecl file"
    parser.flag("--voxels", None, kinds, type=Path)
    parser.add_argument("file", nargs="?", type=Path, help="the same as --voxels")
    parser.flag("--key", None, "the array's name, if the file holds several")
    parser.flag(
        "--shape", None, "nx ny nz, for a file that does not say", type=at_least(1), nargs="+"
    )
    parser.flag("--dtype", None, "the numbers of a raw file (default: uint8)", type=np.dtype)
    parser.flag("--pore", None, "the pores' labels, or ranges such as 0:90", type=_range, nargs="+")
    parser.flag(
        "--crop",
        None,
        "voxels to keep, for all axes or each: 128, or 50:150",
        type=_part,
        nargs="+",
    )
    parser.flag("--refine", 1, "split each voxel so many times on each axis", type=at_least(1))
    spacing = "a voxel's length in metres, for all axes or each (default: the file's, or 1)"
    parser.flag("--spacing", None, spacing, type=float, nargs="+")


def chosen_voxels(args: argparse.Namespace) -> Voxels:
    """Return what the flags describe, or end with one line. Collective."""
    path = args.voxels or args.file
    with refusals():
        scan = (
            io.read_voxels(path, args.shape, args.dtype, args.key) if path else _layered(args.size)
        )
    shape = scan.values.shape[:3]
    suffix = _format_suffix(path) if path else ""
    spacing, crop = args.spacing or scan.spacing or [1.0], args.crop or [slice(None)]
    if len(spacing) not in (1, len(shape)) or not all(
        np.all((h > 0) & (h < np.inf)) for h in spacing
    ):
        fail(f"--spacing needs one positive number, or {len(shape)}.")
    spacing, crop = (list(each) * (len(shape) if len(each) == 1 else 1) for each in (spacing, crop))
    if len(crop) != len(shape) or any((c.stop or 0) > n for c, n in zip(crop, shape, strict=True)):
        fail(f"--crop needs one entry or {len(shape)}, within the shape {shape}.")
    widths = [np.broadcast_to(h, n)[c] for h, n, c in zip(spacing, shape, crop, strict=True)]

    def conducting() -> tuple[np.ndarray, str]:
        values, meaning = _pore_space(scan.values[tuple(crop)], args, suffix)
        if not (values > 0).any():
            raise ValueError(f"No voxel conducts, where the pore space is {meaning}.")
        for axis in range(len(shape)):
            values = values.repeat(args.refine, axis) if args.refine > 1 else values
        return values, meaning

    # On every rank, these arrays would each take the scan's size again.
    values, meaning = on_first_rank(conducting) or (None, "")
    is_mask = COMM.bcast(values is not None and values.dtype == bool)
    widths = [each.repeat(args.refine) / args.refine for each in widths]
    length = "m" if args.spacing or scan.unit else "units of the file" if scan.spacing else "voxels"
    unit = "mD" if suffix in _ECLIPSE else "in the unit of the values"
    return Voxels(values, is_mask, widths, length, unit, meaning)


def _format_suffix(path: Path) -> str:
    """Return the suffix that names a file's format, in small letters. A folder holds TIFFs."""
    return ".tif" if path.is_dir() else Path(path.name.lower().removesuffix(".gz")).suffix


def _pore_space(
    values: np.ndarray, args: argparse.Namespace, suffix: str
) -> tuple[np.ndarray, str]:
    """Return a mask or permeabilities, and what conducts in words."""
    if args.pore:
        if values.ndim > 3:
            raise ValueError(
                "--pore is for labels or grey values, and this array has kx, ky and kz."
            )
        words = [f"{low:g}" if low == high else f"{low:g} to {high:g}" for low, high in args.pore]
        pores = np.logical_or.reduce(
            [(values >= low) & (values <= high) for low, high in args.pore]
        )
        return pores, f"the values {', '.join(words)}"
    is_image = suffix in _IMAGES
    if not is_image and (values.dtype == bool or ((values == 0) | (values == 1)).all()):
        return values.astype(bool), "the true values"
    labels, counts = np.unique(values, return_counts=True)
    listed = f"{labels.size} values from {labels[0]:g} to {labels[-1]:g}"
    if labels.size <= 8:
        listed = ", ".join(
            f"{n:g} ({c / values.size:.1%})" for n, c in zip(labels, counts, strict=True)
        )
    if args.stokes and not (args.voxels or args.file):
        return values > 1, "the most permeable half of the layers"
    if is_image or args.stokes:
        raise ValueError(
            f"Say which values are pore, as in --pore 0 or --pore 0:90. The voxels hold {listed}."
        )
    if suffix not in _ECLIPSE and labels.size <= 8 and np.isin(labels, range(256)).all():
        if values.dtype.kind in "iu":
            raise ValueError(
                f"The values {listed} may be labels: give --pore. Save permeabilities as floats."
            )
        warnings.warn(
            f"The values {listed} are taken for permeabilities. For labels, give --pore.",
            stacklevel=1,
        )
    return values.astype(np.result_type(values, np.float32), copy=False), "the values above 0"


def _range(text: str) -> tuple[float, float]:
    low, colon, high = text.partition(":")
    return (float(low or "-inf"), float(high or "inf")) if colon else (float(low),) * 2


def _part(text: str) -> slice:
    start, _, stop = text.rpartition(":")
    if not 0 <= int(start or 0) < int(stop):
        raise argparse.ArgumentTypeError("must be a count, or START:STOP")
    return slice(int(start or 0), int(stop))


def _layered(size: int) -> io.Scan:
    """Return a log-normal field that is smooth within its layers, with sealing lenses."""
    noise = np.random.default_rng(0).standard_normal((size,) * 3)
    field = ndimage.gaussian_filter(noise, np.array([4, 4, 1]) * size / 32)
    field = (field - field.mean()) / field.std()
    return io.Scan(np.where(field > -1.5, np.exp(2 * field), 0))
