"""The columns of an effective permeability, from flows that are solved on the voxels' own graph.

Column ``j`` of the tensor is the mean flux over the sample, when the pressure falls by 1 over each
unit of length along axis ``j``. Only the connected components that lead from end to end carry a
flow, or on a periodic sample those that wind round it. So :func:`voxel_columns` drops all other
voxels, and hands the rest to the solver of ``darcy.py`` or ``stokes.py``.

:class:`VoxelColumn` keeps the solution as arrays. It makes DOLFINx Functions only on request.
"""

from collections.abc import Callable, Iterator

import numpy as np
from dolfinx import fem

from dolfinx_divfree._applications.permeability.darcy import DarcyVoxels
from dolfinx_divfree._applications.permeability.lattice import Lattice
from dolfinx_divfree._applications.permeability.network import Flow
from dolfinx_divfree._applications.permeability.stokes import StokesVoxels
from dolfinx_divfree._applications.permeability.upscaled import Index, Sample
from dolfinx_divfree._arrays import SCALAR, BoolArray, FloatArray, IntArray
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._meshes.voxels import Paths
from dolfinx_divfree._parallel.exchange import Halo
from dolfinx_divfree._parallel.messages import allreduce, anywhere

type SolverFactory = Callable[[Lattice, int | None], DarcyVoxels | StokesVoxels]
"""Makes a solver from the voxels and the axis whose ends are open, which is ``None`` if the sample
is periodic."""


def voxel_columns(
    sample: Sample, axes: list[int], new_solver: SolverFactory, rtol: float
) -> Iterator["VoxelColumn"]:
    """Solve for the flow along each of the axes in turn, and yield its column. Collective.

    On a periodic sample, consecutive axes share one solver if the same voxels carry their flows.

    Args:
        sample: The voxels.
        axes: The directions of flow.
        new_solver: Makes the solver for Darcy flow or for Stokes flow.
        rtol: The relative error in energy to which each flow is solved.
    """
    paths = Paths(sample.comm, sample.mask, sample.periodic)
    solver = None
    solver_voxels = np.empty(0, dtype=np.int64)
    for axis in axes:
        lattice = Lattice(sample.comm, paths.along(axis), sample.widths, sample.periodic)
        flow = None
        if lattice.layout.total:
            voxels = lattice.numbers.positions
            has_changed = anywhere(sample.comm, not np.array_equal(voxels, solver_voxels))
            if has_changed or not (solver and sample.periodic):
                # This frees the old solver's memory before the new one takes its own.
                solver = None
                solver = new_solver(lattice, None if sample.periodic else axis)
                solver_voxels = voxels
            flow = solver.solve(axis, rtol)
        nowhere = np.broadcast_to(False, sample.mask.shape)
        reaches_inlet = nowhere if sample.periodic else paths.touching(axis, 0)
        yield VoxelColumn(sample, axis, lattice, flow, reaches_inlet)


class VoxelColumn:
    """One column of the tensor, with the fluxes and pressures of the owned voxels.

    It follows the protocol :class:`Column`. Construction and every method are collective.

    Attributes:
        mean_flux: The column itself: the mean of the flux over the whole array.
        iterations: The number of iterations that the solve took.
    """

    def __init__(
        self,
        sample: Sample,
        axis: int,
        lattice: Lattice,
        flow: Flow | None,
        reaches_inlet: BoolArray,
    ) -> None:
        """Take the solution for one axis.

        Args:
            sample: The voxels.
            axis: The direction of the pressure gradient.
            lattice: The voxels that carry the flow.
            flow: The flow through them, or ``None`` if there are none.
            reaches_inlet: For each voxel of the array, whether it is connected to the inlet, which
                is the lower end on the axis.
        """
        if flow is None:
            flow = Flow(np.zeros((sample.mask.ndim, 2, 0)), np.zeros(0), 0.0, 0)
        self._sample = sample
        self._layout = lattice.layout
        self._numbers = lattice.numbers
        self._fluxes = flow.fluxes
        self.iterations = flow.steps

        # In a voxel, a velocity component's integral is the width times its two faces' mean flux.
        integrals = [
            lattice.width(component) @ face_fluxes.mean(axis=0)
            for component, face_fluxes in enumerate(flow.fluxes)
        ]
        self.mean_flux = allreduce(sample.comm, np.array(integrals)) / sample.volume
        # The diagonal entry comes from the energy instead, which has the square of the error.
        self.mean_flux[axis] = flow.power / sample.volume

        # The solvers leave out the pressure's linear part: the distance of a centre to the outlet.
        widths = sample.widths[axis]
        if sample.periodic:
            linear_part = np.zeros(widths.size)
        else:
            linear_part = np.cumsum(widths[::-1])[::-1] - widths / 2
        self._pressures = flow.pressure + linear_part[lattice.index[axis]]
        self._reaches_inlet = reaches_inlet
        self._inlet_pressure = widths.sum()

    def flux(self) -> fem.Function:
        """Return the flux as an RT Function of degree 1, on the sample's mesh."""
        mesh, voxels = self._sample.mesh_and_voxels
        dofs = FluxDofs(fem.functionspace(mesh, ("RT", 1)), "flux")
        complex = dofs.complex
        u = dofs.zeros()

        # Each facet of the reference cell is the lower (-1) or the upper (+1) face along one axis.
        normals = complex.reference.normals
        facet_axes = np.abs(normals).argmax(axis=1)
        facet_sides = complex.reference.outward * normals.sum(axis=1)
        is_upper = (facet_sides > 0).astype(int)
        cell_voxels = self._voxel_numbers(tuple(each[: complex.num_cells] for each in voxels))
        fluxes = Halo(self._layout, cell_voxels).pull(self._fluxes[facet_axes, is_upper].T)

        # The signs turn a flux along an axis into one out of the cell, and that into one along the
        # facet's own normal. The two cells of an interior facet each give half of it.
        facets = complex.cell_facets[: complex.num_cells]
        cells_at_facet = 2 - complex.on_boundary[facets]
        weights = facet_sides * complex.outward / cells_at_facet
        dof_of_unit_flux = dofs.reference.facet_basis[0, 0]
        np.add.at(u, dofs.of_facets[facets, 0], weights * fluxes * dof_of_unit_flux)
        return dofs.function(dofs.numbering.combine(u), "flux")

    def pressure(self) -> fem.Function:
        """Return the pressure as a DG Function of degree 0, on the sample's mesh."""
        mesh, voxels = self._sample.mesh_and_voxels
        p = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="pressure", dtype=SCALAR)
        p.x.array[p.function_space.dofmap.list[:, 0]] = self.pressure_at(voxels)
        return p

    def pressure_at(self, index: Index) -> FloatArray:
        """Return the pressure in some voxels that conduct.

        A component that carries no flow has the inlet's pressure if it is connected to the inlet.
        Otherwise it has the outlet's, which is zero.
        """
        numbers = self._voxel_numbers(index)
        at_rest = self._inlet_pressure * self._reaches_inlet[index]
        in_flow = Halo(self._layout, numbers).pull(self._pressures)
        return np.where(numbers < 0, at_rest, in_flow)

    def _voxel_numbers(self, index: Index) -> IntArray:
        """Return the lattice's global number of some voxels; -1 for those that carry no flow."""
        return self._numbers.find(np.ravel_multi_index(index, self._sample.mask.shape))
