"""One column of a Darcy permeability at any degree, by finite elements on the voxels' mesh.

The flux ``u`` is a divergence-free Raviart-Thomas (RT) field with no flow through the walls. For
all such ``v``, it satisfies::

    (k^-1 u, v) = L(v)

where ``k`` is each voxel's diagonal permeability. The load makes the pressure fall by 1 over each
unit of length along the axis ``j``. On a periodic sample it is the body force ``(e_j, v)``.
Otherwise it is the pressure on the inlet, which equals the sample's length; that on the outlet is
zero. The column is the mean of ``u`` over the sample.

At degree 1, ``darcy.py`` solves the same problem far faster, with no mesh.
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_midpoints, exterior_facet_indices, meshtags

from dolfinx_divfree._applications.permeability.upscaled import Index, Sample
from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, IntArray
from dolfinx_divfree._fem.data.normal_flux import flux_bc
from dolfinx_divfree._meshes.voxels import Paths, copies_to_join
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._problems.linear import LinearProblem
from dolfinx_divfree._spaces.divfree import DivFreeSpace

_INLET = 1
"""The tag of the inlet's facets."""


class MeshColumn:
    """One column of the tensor, with its flux and its pressure as Functions.

    It follows the protocol :class:`Column`. Construction and every method are collective.

    Attributes:
        mean_flux: The column itself: the mean of the flux over the whole array.
        iterations: The number of iterations that the solve took.
    """

    def __init__(
        self, sample: Sample, permeability: Array, axis: int, degree: int, rtol: float
    ) -> None:
        """Solve for the flow.

        Args:
            sample: The voxels.
            permeability: The permeability of every voxel, with a last axis of one component or of
                three.
            axis: The direction of the pressure gradient.
            degree: The degree of the RT elements.
            rtol: The flux's relative error in energy.
        """
        self._sample = sample
        mesh, _ = sample.mesh_and_voxels
        V = fem.functionspace(mesh, ("RT", degree))
        resistance = _inverse_permeability(sample, permeability)
        u = ufl.TrialFunction(V)
        v = ufl.TestFunction(V)
        dx = ufl.dx(mesh, degree=2 * degree)
        L, walls = _load_and_walls(sample, axis, v, dx)
        V0 = DivFreeSpace(V, [flux_bc(V, walls)])
        a = ufl.inner(ufl.elem_mult(resistance, u), v) * dx
        problem = LinearProblem(a, L, V0, rtol=rtol)
        self._flux = problem.solve()
        self._pressure = problem.pressure()
        self.iterations: int = problem.solver.getIterationNumber()

        integrals = [
            fem.assemble_scalar(fem.form(component * dx, dtype=SCALAR)).real
            for component in self._flux
        ]
        # With no path the mean is exactly zero, and not the solver's round-off. Adding 0.0 turns a
        # negative zero into a positive one.
        has_path = Paths(sample.comm, sample.mask, sample.periodic).along(axis).any()
        total = has_path * allreduce(sample.comm, np.array(integrals))
        self.mean_flux: FloatArray = total / (sample.volume * _cells_per_voxel(sample)) + 0.0

    def flux(self) -> fem.Function:
        """Return the flux, as an RT Function on the sample's mesh."""
        return self._flux

    def pressure(self) -> fem.Function:
        """Return the pressure, as a DG Function on the sample's mesh."""
        return self._pressure

    def pressure_at(self, index: Index) -> FloatArray:
        """Return the mean of the pressure's dofs in some voxels. All ranks give the same index."""
        mesh, voxels = self._sample.mesh_and_voxels
        shape = self._sample.mask.shape
        num_owned_cells = mesh.topology.index_map(mesh.topology.dim).size_local
        voxel_of_cell = np.ravel_multi_index(voxels, shape)[:num_owned_cells]
        wanted, back_to_index = np.unique(np.ravel_multi_index(index, shape), return_inverse=True)

        cells = np.flatnonzero(np.isin(voxel_of_cell, wanted))
        cell_dofs = self._pressure.function_space.dofmap.list[cells]
        cell_means = self._pressure.x.array.real[cell_dofs].mean(axis=1)
        sums = np.bincount(np.searchsorted(wanted, voxel_of_cell[cells]), cell_means, wanted.size)
        return np.asarray(
            allreduce(mesh.comm, sums)[back_to_index] / _cells_per_voxel(self._sample)
        )


def _inverse_permeability(sample: Sample, permeability: Array) -> fem.Function:
    """Return the diagonal of ``k^-1``, as a vector DG0 Function on the sample's mesh."""
    mesh, voxels = sample.mesh_and_voxels
    dim = sample.mask.ndim
    inverse = fem.Function(fem.functionspace(mesh, ("DG", 0, (dim,))), dtype=SCALAR)
    node_of_cell = inverse.function_space.dofmap.list[:, 0]
    inverse.x.array.reshape(-1, dim)[node_of_cell] = 1 / permeability[voxels].astype(float)
    return inverse


def _load_and_walls(
    sample: Sample, axis: int, v: ufl.Argument, dx: ufl.Measure
) -> tuple[ufl.Form, IntArray]:
    """Return the linear form ``L(v)``, and the local indices of the facets that are walls."""
    mesh, _ = sample.mesh_and_voxels
    boundary = exterior_facet_indices(mesh.topology)
    if sample.periodic:
        return ufl.conj(v[axis]) * dx, boundary

    facet_dim = sample.mask.ndim - 1
    length = sample.widths[axis].sum()
    # A facet that is not on an end has its midpoint at least half a layer away from it.
    tolerance = sample.widths[axis].min() / 4
    x = compute_midpoints(mesh, facet_dim, boundary)[:, axis]
    inlet = meshtags(mesh, facet_dim, boundary[x < tolerance], _INLET)
    ds = ufl.Measure("ds", mesh, subdomain_data=inlet)
    L = fem.Constant(mesh, SCALAR(length)) * ufl.conj(v[axis]) * ds(_INLET)
    return L, boundary[(x > tolerance) & (x < length - tolerance)]


def _cells_per_voxel(sample: Sample) -> int:
    """Return how often the mesh repeats the array, which it does if that is thin and periodic."""
    return int(copies_to_join(sample.mask, sample.periodic).prod())
