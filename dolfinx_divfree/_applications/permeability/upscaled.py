"""The result of an upscaling: a tensor, and the fields that it came from."""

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

type Index = tuple[IntArray, ...]


@dataclass
class Sample:
    """The voxels that conduct, the widths of their layers, and whether the sides are joined."""

    comm: MPI.Comm
    mask: BoolArray
    widths: list[FloatArray]
    periodic: bool

    @property
    def volume(self) -> float:
        """The volume of the whole array, solids included."""
        return float(np.prod([each.sum() for each in self.widths]))

    @cached_property
    def meshed(self) -> tuple[Mesh, Index]:
        """The mesh and each cell's voxel. A slab too thin to join is repeated. Collective."""
        copies, shape = copies_to_join(self.mask, self.periodic), self.mask.shape
        widths = list(map(np.tile, self.widths, copies))
        made, voxels = voxel_mesh(np.tile(self.mask, copies), widths, self.periodic, comm=self.comm)
        return made, tuple(map(np.mod, voxels, shape))


class Column(Protocol):
    """The flow for a unit gradient along one axis. Every method is collective.

    Attributes:
        means: Its mean over the array.
        steps: The iterations that it took.
    """

    means: FloatArray
    steps: int

    def flux(self) -> fem.Function:
        """Return the flux, as a Function on the sample's mesh."""

    def pressure(self) -> fem.Function:
        """Return the pressure, as a Function on the sample's mesh."""

    def pressure_at(self, index: Index) -> FloatArray:
        """Return the mean pressure in some voxels that conduct, which every rank names alike."""


class Permeability:
    """An effective permeability. Reading the mesh and every method are collective.

    Each field is for a unit viscosity, and a pressure that falls by 1 over each unit of length
    along ``axis``. On a periodic array the pressure lacks that linear part.

    Attributes:
        tensor: Entry ``(i, j)`` is the mean flux along ``i`` over the whole array, solids included,
            for a unit gradient along ``j``. The columns that were not asked for are NaN.
        porosity: The share of the volume that conducts, closed pores included.
        iterations: Those that each axis took.
    """

    def __init__(self, sample: Sample, columns: dict[int, Column]) -> None:
        self._sample, self._columns = sample, columns
        self.tensor: FloatArray = np.full((sample.mask.ndim,) * 2, np.nan)
        for axis, column in columns.items():
            self.tensor[:, axis] = column.means
        self.iterations = {axis: column.steps for axis, column in columns.items()}
        share: Any = sample.mask
        for widths in sample.widths:
            share = np.einsum("i,i...->...", widths / widths.sum(), share)
        self.porosity = float(share)

    @property
    def mesh(self) -> Mesh:
        """The mesh of the voxels that conduct.

        It is built when it or a field is first read. On a large scan that takes longer than the
        tensor did. A periodic array of one or two layers is repeated, to three or four.
        """
        return self._sample.meshed[0]

    @property
    def voxel_of_cell(self) -> Index:
        """The voxel of each local cell, as :func:`voxel_mesh` gives it."""
        return self._sample.meshed[1]

    def flux(self, axis: int) -> fem.Function:
        """Return the flux, or Stokes's velocity, as an RT Function that conserves mass."""
        return self._column(axis).flux()

    def pressure(self, axis: int) -> fem.Function:
        """Return the pressure as a DG Function. It is zero in pores with no way in or out."""
        return self._column(axis).pressure()

    def pressure_at(self, axis: int, index: Any) -> FloatArray:
        """Return the pressure in the voxels ``values[index]``, and NaN in solids, with no mesh."""
        column, mask = self._column(axis), self._sample.mask
        grids = np.broadcast_arrays(*np.ix_(*map(np.arange, mask.shape)))
        values, inside = np.full(np.shape(mask[index]), np.nan), mask[index]
        values[inside] = column.pressure_at(
            tuple(np.asarray(grid[index])[inside] for grid in grids)
        )
        return values

    def _column(self, axis: int) -> Column:
        if axis not in self._columns:
            raise ValueError(f"There is no flow along axis {axis!r}. Add it to axes.")
        return self._columns[axis]
