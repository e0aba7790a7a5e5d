"""The effective permeability of an array of voxels."""

import logging
from collections.abc import Iterable
from numbers import Integral

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_divfree._applications.permeability.columns import MeshColumn, voxel_columns
from dolfinx_divfree._applications.permeability.darcy import DarcyVoxels
from dolfinx_divfree._applications.permeability.lattice import Lattice
from dolfinx_divfree._applications.permeability.stokes import StokesVoxels
from dolfinx_divfree._applications.permeability.upscaled import Column, Permeability, Sample
from dolfinx_divfree._errors import log
from dolfinx_divfree._meshes.voxel_mesh import Spacing
from dolfinx_divfree._meshes.voxels import (
    checked_array,
    checked_mask,
    checked_widths,
    labels_and_shares,
)
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._parallel.memory import require_memory

type Axes = int | Iterable[int] | None


@collective
def darcy_permeability(
    values: npt.ArrayLike,
    spacing: Spacing = 1.0,
    axes: Axes = None,
    periodic: bool = False,
    *,
    degree: int = 1,
    rtol: float = 1e-6,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Permeability:
    """Return the effective permeability of a block of voxels, in the unit of theirs. Collective.

    For each axis, the pressure is uniform on the two ends, and the other sides are walls. With no
    path between the ends, the answer is zero. For a mask it is the inverse of the formation factor.

    Args:
        values: A permeability for each voxel, or a mask of the pores. Zero, NaN or a masked entry
            marks a solid. Its axes are x, y and perhaps z; a fourth holds kx, ky and kz. Every rank
            gives it all.
        spacing: A voxel's length: one number, or an entry for each axis. An entry may be an array
            with the length of each layer.
        axes: The directions of flow; by default all.
        periodic: Whether the block repeats in all directions instead. The tensor is then symmetric.
        degree: That of the RT elements. Above 1 a mesh is built, which is far slower.
        rtol: A bound on the flux's relative error in energy. The error of the tensor's diagonal is
            about its square.
        comm: The ranks.
    """
    given = checked_array(comm, values, "values", (2, 3, 4))
    field = given if given.ndim == 4 else given[..., None]
    if field.dtype != bool and ((field < 0) | np.isinf(field)).any():
        raise ValueError(
            "values must be a mask or finite permeabilities, none negative. Mark solids by 0."
        )
    conducts = field > 0
    if (conducts != conducts[..., :1]).any():
        raise ValueError(
            "Some voxels conduct along one axis and not along another. Give those directions a "
            "small permeability, such as a millionth of the others."
        )
    if given.dtype.kind in "iu" and given.itemsize <= 2 and given.max() > 1:
        raise ValueError(
            f"values looks like an image, with {labels_and_shares(given)}, and not like "
            "permeabilities. Pass a mask, such as values == 0; or else values.astype(float)."
        )
    if not isinstance(degree, Integral) or degree < 1:
        raise ValueError(f"degree must be a whole number from 1 up, not {degree!r}.")
    sample, chosen = _checked(comm, conducts[..., 0], spacing, axes, periodic, rtol, 600)
    if degree > 1 and sample.mask.any():
        return _result(sample, chosen, (MeshColumn(sample, field, n, degree, rtol) for n in chosen))

    def build(lattice: Lattice, open_axis: int | None) -> DarcyVoxels:
        return DarcyVoxels(lattice, field[lattice.index], open_axis)

    return _result(sample, chosen, voxel_columns(sample, chosen, build, rtol))


@collective
def stokes_permeability(
    pores: npt.ArrayLike,
    spacing: Spacing = 1.0,
    axes: Axes = None,
    periodic: bool = False,
    *,
    rtol: float = 1e-4,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Permeability:
    """Return the permeability of a pore space, in the square of the spacing's unit. Collective.

    It is that of Stokes flow, by the staggered scheme, with no slip on the solids. For each axis,
    the two ends are open and the other sides are solid. With no path between the ends, it is zero.

    Args:
        pores: A mask with the axes x, y and perhaps z, solid where masked. Every rank gives it.
        spacing: As for :func:`darcy_permeability`.
        axes: The directions of flow; by default all.
        periodic: Whether the block repeats in all directions instead. The tensor is then symmetric.
        rtol: The velocity's estimated relative error in energy. The error of the tensor's diagonal
            is about its square.
        comm: The ranks.
    """
    sample, chosen = _checked(
        comm, checked_mask(comm, pores, "pores"), spacing, axes, periodic, rtol, 2000
    )
    if periodic and sample.mask.all():
        raise ValueError(
            "A periodic array with no solid has no finite permeability. Check that pores is true "
            "in the pores alone, or give it walls with periodic=False."
        )
    return _result(sample, chosen, voxel_columns(sample, chosen, StokesVoxels, rtol))


def _checked(
    comm: MPI.Comm,
    mask: npt.NDArray[np.bool_],
    spacing: Spacing,
    axes: Axes,
    periodic: bool,
    rtol: float,
    size: int,
) -> tuple[Sample, list[int]]:
    """Return the sample and the axes, given too about the bytes that each voxel will take."""
    chosen = (
        list(range(mask.ndim))
        if axes is None
        else list(axes)
        if isinstance(axes, Iterable)
        else [axes]
    )
    if not (chosen and all(isinstance(n, Integral) and 0 <= n < mask.ndim for n in chosen)):
        raise ValueError(f"axes must list some of the numbers 0 to {mask.ndim - 1}, not {axes!r}.")
    if not isinstance(periodic, bool | np.bool_):
        raise ValueError(f"periodic must be True or False, not {periodic!r}.")
    if not 0 < rtol < 1:
        raise ValueError(f"rtol is a relative error and must lie between 0 and 1, not {rtol}.")
    needed = 12.0 * mask.size + size * np.count_nonzero(mask) / comm.size
    require_memory(comm, needed, "The permeability", "Crop the array, or use more machines.")
    sample = Sample(comm, mask, checked_widths(spacing, mask.shape), bool(periodic))
    return sample, list(dict.fromkeys(map(int, chosen)))


def _result(sample: Sample, axes: list[int], columns: Iterable[Column]) -> Permeability:
    found = {}
    for axis, column in zip(axes, columns, strict=True):
        log(sample.comm, logging.INFO, "Solved along axis %d in %d steps", axis, column.steps)
        found[axis] = column
    return Permeability(sample, found)
