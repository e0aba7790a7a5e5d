"""The effective permeability of an array of voxels: the two public functions, and their checks.

The effective permeability ``K`` relates the mean flux through a sample to the mean gradient of the
pressure, at unit viscosity: ``<u> = -K <grad p>``. The means are over the whole sample, solids
included. Column ``j`` of ``K`` is thus the mean flux when the pressure falls by 1 over each unit of
length along axis ``j``, and takes one solve of either problem:

- Darcy flow, ``u = -k grad p`` and ``div u = 0``, where each voxel has its own permeability ``k``;
- Stokes flow, ``-laplace u + grad p = 0`` and ``div u = 0``, in the voxels that are pores.

Either the two ends of the sample have given pressures and its other sides are walls, or the sample
is periodic. ``columns.py`` runs the solves, and ``upscaled.py`` holds the result.
"""

import logging
from collections.abc import Iterable
from numbers import Integral

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_divfree._applications.permeability.columns import voxel_columns
from dolfinx_divfree._applications.permeability.darcy import DarcyVoxels
from dolfinx_divfree._applications.permeability.lattice import Lattice
from dolfinx_divfree._applications.permeability.mesh_column import MeshColumn
from dolfinx_divfree._applications.permeability.stokes import StokesVoxels
from dolfinx_divfree._applications.permeability.upscaled import Column, Permeability, Sample
from dolfinx_divfree._arrays import Array, BoolArray
from dolfinx_divfree._errors import log
from dolfinx_divfree._meshes.voxel_mesh import Spacing
from dolfinx_divfree._meshes.voxels import (
    checked_array,
    checked_mask,
    checked_widths,
    labels_and_shares,
)
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._parallel.machines import machine_of, once_per_machine
from dolfinx_divfree._parallel.memory import require_memory
from dolfinx_divfree._parallel.messages import duplicate_of

type Axes = int | Iterable[int] | None

_BYTES_PER_VOXEL = 12.0
"""An estimate of the memory that each machine takes for each voxel of the whole array: its label as
a connected component, and a few masks."""
_DARCY_BYTES_PER_PORE = 600
_STOKES_BYTES_PER_PORE = 2000
"""Estimates of the two solvers' memory for each voxel that conducts, which the ranks share."""


@collective
def darcy_permeability(
    values: npt.ArrayLike | None,
    spacing: Spacing = 1.0,
    axes: Axes = None,
    periodic: bool = False,
    *,
    degree: int = 1,
    rtol: float = 1e-6,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Permeability:
    """Return the effective permeability of a block of voxels, in the unit of theirs. Collective.

    For each axis, Darcy flow is solved with a uniform pressure on each of the two ends, and with
    walls on the other sides. If no path joins the ends, the answer is zero. For a mask, the answer
    is the inverse of the formation factor.

    Args:
        values: A permeability for each voxel, or a mask of the pores. Zero, NaN or a masked entry
            marks a solid. Its axes are x, y and perhaps z; a fourth holds kx, ky and kz. Every rank
            gives the whole array, or else rank 0 does and the others give ``None``.
        spacing: A voxel's length: one number, or an entry for each axis. An entry may be an array
            with the length of each layer.
        axes: The directions of flow; by default all.
        periodic: Whether the block repeats in all directions, in place of having ends and walls.
            The tensor is then symmetric.
        degree: The degree of the RT elements. Above 1 a mesh is built, which is far slower.
        rtol: A bound on the flux's relative error in energy. The error of the tensor's diagonal is
            about its square.
        comm: The ranks that share the work.
    """
    comm = duplicate_of(comm)
    permeability, conducts = _checked_permeability(comm, values)
    if not isinstance(degree, Integral) or degree < 1:
        raise ValueError(f"degree must be a whole number from 1 up, not {degree!r}.")
    flow_axes = _checked_axes(axes, conducts.ndim)
    sample = _checked_sample(comm, conducts, spacing, periodic, rtol, _DARCY_BYTES_PER_PORE)

    def new_solver(lattice: Lattice, open_axis: int | None) -> DarcyVoxels:
        return DarcyVoxels(lattice, permeability[lattice.index], open_axis)

    columns: Iterable[Column]
    if degree > 1 and sample.mask.any():
        columns = (MeshColumn(sample, permeability, axis, degree, rtol) for axis in flow_axes)
    else:
        columns = voxel_columns(sample, flow_axes, new_solver, rtol)
    return _collect_columns(sample, flow_axes, columns)


@collective
def stokes_permeability(
    pores: npt.ArrayLike | None,
    spacing: Spacing = 1.0,
    axes: Axes = None,
    periodic: bool = False,
    *,
    rtol: float = 1e-4,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Permeability:
    """Return the permeability of a pore space, in the square of the spacing's unit. Collective.

    For each axis, Stokes flow is solved by the staggered scheme, with no slip on the solids. The
    two ends are open and the other sides are solid. If no path joins the ends, the answer is zero.

    Args:
        pores: A mask that is true in the pores, with the axes x, y and perhaps z. A masked entry
            marks a solid. Every rank gives the whole array, or else rank 0 does and the others give
            ``None``.
        spacing: As for :func:`darcy_permeability`.
        axes: The directions of flow; by default all.
        periodic: Whether the block repeats in all directions, in place of having ends and walls.
            The tensor is then symmetric.
        rtol: The velocity's estimated relative error in energy. The error of the tensor's diagonal
            is about its square.
        comm: The ranks that share the work.
    """
    comm = duplicate_of(comm)
    mask = checked_mask(comm, pores, "pores")
    flow_axes = _checked_axes(axes, mask.ndim)
    sample = _checked_sample(comm, mask, spacing, periodic, rtol, _STOKES_BYTES_PER_PORE)
    if periodic and sample.mask.all():
        raise ValueError(
            "A periodic array with no solid has no finite permeability. Check that pores is true "
            "in the pores alone, or give it walls with periodic=False."
        )
    columns = voxel_columns(sample, flow_axes, StokesVoxels, rtol)
    return _collect_columns(sample, flow_axes, columns)


def _checked_permeability(comm: MPI.Comm, values: npt.ArrayLike | None) -> tuple[Array, BoolArray]:
    """Check the argument ``values`` of :func:`darcy_permeability`. Collective.

    Returns:
        The permeabilities, with a last axis of one component or of three; and the mask of the
        voxels that conduct.
    """
    given = checked_array(comm, values, "values", (2, 3, 4))
    permeability = given if given.ndim == 4 else given[..., None]
    if given.dtype == bool and given.ndim < 4:
        return permeability, given
    return permeability, once_per_machine(comm, lambda: _conducting_voxels(permeability))


def _conducting_voxels(permeability: Array) -> BoolArray:
    """Return which voxels conduct, or refuse what are no permeabilities. Not collective."""
    if permeability.dtype != bool and ((permeability < 0) | np.isinf(permeability)).any():
        raise ValueError(
            "values must be a mask or finite permeabilities, none negative. Mark solids by 0."
        )
    conducts = permeability > 0
    if (conducts != conducts[..., :1]).any():
        raise ValueError(
            "Some voxels conduct along one axis and not along another. Give those directions a "
            "small permeability, such as a millionth of the others."
        )
    # Scans come as integers of 8 or 16 bits.
    has_image_type = permeability.dtype.kind in "iu" and permeability.itemsize <= 2
    if has_image_type and permeability.max() > 1:
        raise ValueError(
            f"values looks like an image, with {labels_and_shares(permeability)}, and not like "
            "permeabilities. Pass a mask, such as values == 0; or else values.astype(float)."
        )
    return conducts[..., 0]


def _checked_axes(axes: Axes, dim: int) -> list[int]:
    """Return the directions of flow in an array of ``dim`` dimensions, without repetitions."""
    if axes is None:
        listed = list(range(dim))
    elif isinstance(axes, Iterable):
        listed = list(axes)
    else:
        listed = [axes]
    if not (listed and all(isinstance(axis, Integral) and 0 <= axis < dim for axis in listed)):
        raise ValueError(f"axes must list some of the numbers 0 to {dim - 1}, not {axes!r}.")
    return list(dict.fromkeys(map(int, listed)))


def _checked_sample(
    comm: MPI.Comm,
    mask: BoolArray,
    spacing: Spacing,
    periodic: bool,
    rtol: float,
    bytes_per_pore: int,
) -> Sample:
    """Check the remaining arguments and the memory, and return the sample. Collective.

    Args:
        comm: The communicator.
        mask: Which voxels conduct.
        spacing: The user's argument.
        periodic: The user's argument.
        rtol: The user's argument.
        bytes_per_pore: The memory that the solver will take for each voxel that conducts.
    """
    if not isinstance(periodic, bool | np.bool_):
        raise ValueError(f"periodic must be True or False, not {periodic!r}.")
    if not 0 < rtol < 1:
        raise ValueError(f"rtol is a relative error and must lie between 0 and 1, not {rtol}.")
    needed = bytes_per_pore * np.count_nonzero(mask) / comm.size
    needed += _BYTES_PER_VOXEL * mask.size / machine_of(comm).size
    require_memory(comm, needed, "The permeability", "Crop the array, or use more machines.")
    widths = checked_widths(comm, spacing, mask.shape)
    # The fields are built when they are asked for, and by then the user's array may have changed.
    return Sample(comm, once_per_machine(comm, mask.copy), widths, bool(periodic))


def _collect_columns(sample: Sample, axes: list[int], columns: Iterable[Column]) -> Permeability:
    """Return the result, with a log record as each axis is done.

    Collective, since ``columns`` is lazy: taking its next item runs the solve for the next axis.
    """
    by_axis = {}
    for axis, column in zip(axes, columns, strict=True):
        log(sample.comm, logging.INFO, "Solved along axis %d in %d steps", axis, column.iterations)
        by_axis[axis] = column
    return Permeability(sample, by_axis)
