"""The result of an upscaling: an effective permeability, and the flows that it came from.

The tensor ``K`` gives the mean flux through a :class:`Sample` from the mean gradient of the
pressure: ``<u> = -K <grad p>``. Each :class:`Column` of it comes from the flow along one axis.
:class:`Permeability` joins the columns, and is what the public functions in ``tensors.py`` return.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray
from dolfinx_divfree._meshes.voxel_mesh import voxel_mesh
from dolfinx_divfree._meshes.voxels import copies_to_join
from dolfinx_divfree._parallel.machines import once_per_machine

type Index = tuple[IntArray, ...]
"""Some voxels, as an index into the array: one array of positions for each axis."""


@dataclass
class Sample:
    """The geometry of an array of voxels. Every rank sees all of it.

    Attributes:
        comm: The communicator.
        mask: Which voxels conduct.
        widths: For each axis, the width of each layer of voxels.
        periodic: Whether opposite sides of the array are joined.
    """

    comm: MPI.Comm
    mask: BoolArray
    widths: list[FloatArray]
    periodic: bool

    @property
    def volume(self) -> float:
        """The volume of the whole array, solids included."""
        return float(np.prod([widths.sum() for widths in self.widths]))

    @property
    def porosity(self) -> float:
        """The share of that volume that conducts."""
        # Each pass averages over the first remaining axis, so no array of volumes is formed.
        mean: Any = self.mask
        for widths in self.widths:
            mean = np.einsum("i,i...->...", widths / widths.sum(), mean)
        return float(mean)

    @cached_property
    def mesh_and_voxels(self) -> tuple[Mesh, Index]:
        """The mesh of the voxels that conduct, and the voxel of each local cell.

        The first reading is collective. A periodic mesh needs three layers or more, so an array
        with fewer is repeated, and several cells then have the same voxel.
        """
        copies = copies_to_join(self.mask, self.periodic)
        widths = [np.tile(layers, count) for layers, count in zip(self.widths, copies, strict=True)]
        mask = once_per_machine(self.comm, lambda: np.tile(self.mask, copies))
        mesh, voxels = voxel_mesh(mask, widths, self.periodic, comm=self.comm)
        return mesh, tuple(
            positions % length for positions, length in zip(voxels, self.mask.shape, strict=True)
        )


class Column(Protocol):
    """One column of the tensor, with the flow for a unit pressure gradient along its axis.

    Every method is collective.

    Attributes:
        mean_flux: The column itself: the mean of the flux over the whole array.
        iterations: The number of iterations that the solve took.
    """

    mean_flux: FloatArray
    iterations: int

    def flux(self) -> fem.Function:
        """Return the flux, as a Function on the sample's mesh."""

    def pressure(self) -> fem.Function:
        """Return the pressure, as a Function on the sample's mesh."""

    def pressure_at(self, index: Index) -> FloatArray:
        """Return the mean pressure in some voxels that conduct. All ranks give the same index."""


class Permeability:
    """An effective permeability, with the flow along each axis that was asked for.

    Each flow is for a unit viscosity, and a pressure that falls by 1 over each unit of length along
    ``axis``. On a periodic array the pressure lacks that linear part. Reading :attr:`mesh` or
    :attr:`voxel_of_cell` is collective, and so is every method. Printing the object is not.

    Attributes:
        tensor: Entry ``(i, j)`` is the mean flux along ``i`` over the whole array, solids included,
            for a unit gradient along ``j``. The columns that were not asked for are NaN.
        porosity: The share of the volume that conducts, closed pores included.
        iterations: The number of iterations that each axis took, by axis.
    """

    def __init__(self, sample: Sample, columns: dict[int, Column]) -> None:
        self._sample = sample
        self._columns = columns
        dim = sample.mask.ndim
        self.tensor: FloatArray = np.full((dim, dim), np.nan)
        for axis, column in columns.items():
            self.tensor[:, axis] = column.mean_flux
        self.iterations = {axis: column.iterations for axis, column in columns.items()}
        self.porosity = sample.porosity

    def __repr__(self) -> str:
        """Return the tensor, the porosity and the shape of the array."""
        rows = ", ".join(
            "[" + ", ".join(f"{entry:.6g}" for entry in row) + "]" for row in self.tensor
        )
        shape = " x ".join(map(str, self._sample.mask.shape))
        kind = "periodic voxels" if self._sample.periodic else "voxels"
        return f"<Permeability of {shape} {kind}: tensor=[{rows}], porosity={self.porosity:.4g}>"

    @property
    def mesh(self) -> Mesh:
        """The mesh of the voxels that conduct.

        It is built when it or a field is first read. On a large scan that takes longer than the
        tensor did. A periodic array of one or two layers is repeated, to three or four.
        """
        mesh, _ = self._sample.mesh_and_voxels
        return mesh

    @property
    def voxel_of_cell(self) -> Index:
        """The voxel of each local cell, as :func:`voxel_mesh` gives it."""
        _, voxels = self._sample.mesh_and_voxels
        return voxels

    def flux(self, axis: int) -> fem.Function:
        """Return the flux, or Stokes's velocity, as an RT Function that conserves mass."""
        return self._column(axis).flux()

    def pressure(self, axis: int) -> fem.Function:
        """Return the pressure as a DG Function. It is zero in pores with no way in or out."""
        return self._column(axis).pressure()

    def pressure_at(self, axis: int, index: Any) -> FloatArray:
        """Return the pressure in some voxels, and NaN in those that are solid, with no mesh.

        Args:
            axis: The direction of the flow.
            index: Any NumPy index into the array of voxels, such as ``np.s_[:, :, 0]``. All ranks
                give the same one.
        """
        column = self._column(axis)
        mask = self._sample.mask
        conducts = mask[index]
        # These views give each voxel's position along each axis, and take no memory.
        positions = np.broadcast_arrays(*np.ix_(*map(np.arange, mask.shape)))
        voxels = tuple(np.asarray(along_axis[index])[conducts] for along_axis in positions)
        pressures = np.full(np.shape(conducts), np.nan)
        pressures[conducts] = column.pressure_at(voxels)
        return pressures

    def _column(self, axis: int) -> Column:
        if axis not in self._columns:
            raise ValueError(f"There is no flow along axis {axis!r}. Add it to axes.")
        return self._columns[axis]
