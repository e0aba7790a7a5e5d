"""The flow through a sample along one axis: on the voxels' own graph, or on their mesh."""

from collections.abc import Callable, Iterator

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_divfree._applications.permeability.darcy import DarcyVoxels
from dolfinx_divfree._applications.permeability.lattice import Lattice
from dolfinx_divfree._applications.permeability.network import Flow
from dolfinx_divfree._applications.permeability.stokes import StokesVoxels
from dolfinx_divfree._applications.permeability.upscaled import Index, Sample
from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, IntArray
from dolfinx_divfree._fem.data.normal_flux import flux_bc
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._meshes.voxels import Paths, copies_to_join
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._problems.linear import LinearProblem
from dolfinx_divfree._spaces.divfree import DivFreeSpace

type Solver = Callable[[Lattice, int | None], DarcyVoxels | StokesVoxels]


def voxel_columns(
    sample: Sample, axes: list[int], build: Solver, rtol: float
) -> Iterator["VoxelColumn"]:
    """Yield the flow along each axis, through the voxels that lie on a path. Collective.

    On a periodic sample, one solver serves all axes whose paths are the same.
    """
    paths, solver, known = Paths(sample.mask, sample.periodic), None, sample.mask
    for axis in axes:
        kept = paths.along(axis)
        lattice, flow = Lattice(sample.comm, kept, sample.widths, sample.periodic), None
        if lattice.layout.total:
            if not (solver and sample.periodic and np.array_equal(kept, known)):
                solver = None  # The old one's memory goes first.
                solver, known = build(lattice, None if sample.periodic else axis), kept
            flow = solver.solve(axis, rtol)
        at_inlet = np.zeros_like(kept) if sample.periodic else paths.touching(axis, 0)
        yield VoxelColumn(sample, axis, lattice, flow, at_inlet)


class VoxelColumn:
    """A :class:`Column` that holds the owned voxels' fluxes and pressures."""

    def __init__(
        self, sample: Sample, axis: int, lattice: Lattice, flow: Flow | None, at_inlet: BoolArray
    ) -> None:
        """Take the flow on a lattice if there is any, and the voxels joined to the inlet."""
        dim, widths = sample.mask.ndim, sample.widths[axis]
        self._sample, self._layout, self._kept = (
            sample,
            lattice.layout,
            np.flatnonzero(lattice.numbers >= 0),
        )
        flow = flow or Flow(np.zeros((dim, 2, 0)), np.zeros(0), 0.0, 0)
        sums = [lattice.width(n) @ faces.mean(axis=0) for n, faces in enumerate(flow.fluxes)]
        self.means, self.steps = sample.comm.allreduce(np.array(sums)) / sample.volume, flow.steps
        self.means[axis] = flow.power / sample.volume
        linear = (np.cumsum(widths[::-1])[::-1] - widths / 2) * (not sample.periodic)
        self._fluxes, self._pressures = flow.fluxes, flow.pressure + linear[lattice.index[axis]]
        self._at_inlet, self._inlet_pressure = at_inlet, widths.sum()

    def flux(self) -> fem.Function:
        """Return the RT Function of degree 1."""
        made, voxels = self._sample.meshed
        dofs = FluxDofs(fem.functionspace(made, ("RT", 1)), "flux")
        complex, normals = dofs.complex, dofs.complex.reference.normals
        axes, u = np.abs(normals).argmax(axis=1), dofs.zeros()
        signs = complex.reference.outward * normals.sum(axis=1)
        ids = self._numbers(tuple(each[: complex.num_cells] for each in voxels))
        fluxes = Halo(self._layout, ids).pull(self._fluxes[axes, (signs > 0).astype(int)].T)
        facets = complex.cell_facets[: complex.num_cells]
        shares = signs * complex.outward / (2 - complex.on_boundary[facets])
        np.add.at(u, dofs.of_facets[facets, 0], shares * fluxes * dofs.reference.modes[0, 0])
        return dofs.function(dofs.numbering.combine(u), "flux")

    def pressure(self) -> fem.Function:
        """Return the DG Function of degree 0."""
        made, voxels = self._sample.meshed
        p = fem.Function(fem.functionspace(made, ("DG", 0)), name="pressure", dtype=SCALAR)
        p.x.array[p.function_space.dofmap.list[:, 0]] = self.pressure_at(voxels)
        return p

    def pressure_at(self, index: Index) -> FloatArray:
        """Return the pressure in some voxels. A dead end has that of its opening."""
        ids = self._numbers(index)
        still = self._inlet_pressure * self._at_inlet[index]
        return np.where(ids < 0, still, Halo(self._layout, ids).pull(self._pressures))

    def _numbers(self, index: Index) -> IntArray:
        flat = np.ravel_multi_index(index, self._sample.mask.shape)
        places = np.searchsorted(self._kept, flat)
        return np.where(np.append(self._kept, -1)[places] == flat, places, -1)


class MeshColumn:
    """A :class:`Column` of Darcy flow at any degree, by :class:`LinearProblem`. Collective."""

    def __init__(self, sample: Sample, values: Array, axis: int, degree: int, rtol: float) -> None:
        """Take the permeabilities, with an axis for their components."""
        (made, voxels), dim, self._sample = sample.meshed, sample.mask.ndim, sample
        V = fem.functionspace(made, ("RT", degree))
        resistance = fem.Function(fem.functionspace(made, ("DG", 0, (dim,))), dtype=SCALAR)
        cells = resistance.function_space.dofmap.list[:, 0]
        resistance.x.array.reshape(-1, dim)[cells] = 1 / values[voxels].astype(float)
        u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(made, degree=2 * degree)
        walls, length = mesh.exterior_facet_indices(made.topology), sample.widths[axis].sum()
        L = ufl.conj(v[axis]) * dx
        if not sample.periodic:
            x, near = (
                mesh.compute_midpoints(made, dim - 1, walls)[:, axis],
                sample.widths[axis].min() / 4,
            )
            ds = ufl.Measure(
                "ds", made, subdomain_data=mesh.meshtags(made, dim - 1, walls[x < near], 1)
            )
            L = fem.Constant(made, SCALAR(length)) * ufl.conj(v[axis]) * ds(1)
            walls = walls[(x > near) & (x < length - near)]
        V0 = DivFreeSpace(V, [flux_bc(V, walls)])
        problem = LinearProblem(ufl.inner(ufl.elem_mult(resistance, u), v) * dx, L, V0, rtol=rtol)
        self._flux, self._pressure = problem.solve(), problem.pressure()
        self.steps: int = problem.solver.getIterationNumber()
        sums = [fem.assemble_scalar(fem.form(each * dx, dtype=SCALAR)).real for each in self._flux]
        has_path = Paths(sample.mask, sample.periodic).along(axis).any()
        volume = sample.volume * copies_to_join(sample.mask, sample.periodic).prod()
        self.means: FloatArray = has_path * sample.comm.allreduce(np.array(sums)) / volume + 0.0

    def flux(self) -> fem.Function:
        """Return the RT Function."""
        return self._flux

    def pressure(self) -> fem.Function:
        """Return the DG Function."""
        return self._pressure

    def pressure_at(self, index: Index) -> FloatArray:
        """Return the mean of the pressure's dofs in some voxels."""
        (made, voxels), shape, p = self._sample.meshed, self._sample.mask.shape, self._pressure
        cells = Layout.of(made.comm, made.topology.index_map(made.topology.dim).size_local)
        own = np.ravel_multi_index(voxels, shape)[: cells.size]
        wanted, back = np.unique(np.ravel_multi_index(index, shape), return_inverse=True)
        found = np.flatnonzero(np.isin(own, wanted))
        means = p.x.array.real[p.function_space.dofmap.list[found]].mean(axis=1)
        sums = np.bincount(np.searchsorted(wanted, own[found]), means, wanted.size)
        copies = copies_to_join(self._sample.mask, self._sample.periodic).prod()
        return np.asarray(made.comm.allreduce(sums)[back] / copies)
