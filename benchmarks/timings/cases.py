"""The Darcy problems that the speed benchmarks solve."""

import os
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from common.unstructured import mesh_arrays, unstructured
from dolfinx import fem, mesh
from helpers.grids import grid_mesh

from timings.spe10 import read_layers


@dataclass(frozen=True)
class Case:
    """Flow driven by the pressure ``1 - x + y^2`` on the whole boundary, in units of the domain.

    Attributes:
        shape: ``"cube"`` or ``"square"``, both unstructured, or ``"spe10"``.
        cells: About how many; for ``"spe10"``, which of its two layers.
        degree: Of the RT space.
        contrast: Of the resistance, between random blocks of side 1/8.
    """

    shape: str
    cells: int
    degree: int
    contrast: float = 1.0

    def mesh(self) -> mesh.Mesh:
        """Return the mesh. Collective."""
        if self.shape == "spe10":
            return grid_mesh([6.096 * np.arange(61), 3.048 * np.arange(221)])
        return unstructured(self.shape, self.cells)

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the points and cells of the same mesh. One rank."""
        if self.shape != "spe10":
            return mesh_arrays(self.shape, self.cells)
        geometry = self.mesh().geometry
        return geometry.x[:, :2].copy(), geometry.dofmaps[0].copy()

    @property
    def extent(self) -> tuple[float, float]:
        """The size of the domain in x and y."""
        return (365.76, 670.56) if self.shape == "spe10" else (1.0, 1.0)

    def resistance(self, x: np.ndarray) -> np.ndarray:
        """Return viscosity over permeability at cell centres ``x[axis, cell]``."""
        if self.shape == "spe10":
            layer = read_layers(Path(os.environ["DIVFREE_DATA"]))[self.cells]
            return 1e-3 / layer[(x[1] / 3.048).astype(int), (x[0] / 6.096).astype(int)]
        blocks = np.where(np.random.default_rng(0).random((8,) * len(x)) < 0.5, 1, self.contrast)
        return blocks[tuple((8 * x).astype(int))]

    def forms(self, V: fem.FunctionSpace) -> tuple[ufl.Form, ufl.Form]:
        """Return ``a`` and ``L``."""
        r = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
        r.interpolate(lambda x: self.resistance(x[: V.mesh.geometry.dim]))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        pressure = 1 - x[0] / self.extent[0] + (x[1] / self.extent[1]) ** 2
        return r * ufl.inner(u, v) * ufl.dx, -ufl.inner(
            pressure * ufl.FacetNormal(V.mesh), v
        ) * ufl.ds
