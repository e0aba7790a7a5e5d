"""The fluid of a vibrating tank, as an added mass on the solid and on its own few unknowns.

The fluid's displacement ``u`` is in an RT space. Its normal trace follows the solid and the free
surface, and its divergence is its compression. Those leave a divergence-free *circulation* open,
which stores no potential energy. So in a mode, ``u`` is the field of least kinetic energy
``(rho u, u)`` among those with the given trace and divergence: one Darcy solve, which
``least_energy.py`` makes. The derivative of that energy is the added mass.
"""

from copy import copy
from dataclasses import dataclass
from typing import Self

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_divfree._applications.hydroelastic.least_energy import FluidUse, least_energy_solver
from dolfinx_divfree._applications.hydroelastic.materials import FluidMaterial, as_function
from dolfinx_divfree._applications.hydroelastic.parts import Part
from dolfinx_divfree._applications.hydroelastic.solid import Solid
from dolfinx_divfree._applications.hydroelastic.traces import (
    interface_matrix,
    surface_matrix,
    upward_direction,
)
from dolfinx_divfree._arrays import (
    SCALAR,
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    ScalarArray,
    by_row,
)
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.data.flux_bc import FluxBC
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs, divergence_entries
from dolfinx_divfree._fem.hooks.forms import assemble_matrix, assemble_vector
from dolfinx_divfree._fem.reference.polynomials import quadrature
from dolfinx_divfree._linalg.matrices import matrix_from_entries, multiply
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.interface import Targets


@dataclass(frozen=True)
class MixedForm:
    """The fluid's equations on all its dofs.

    Attributes:
        mass: The mass matrix of the displacements.
        traces: From the solid's dofs, if any, and from the elevation, to those on the boundary.
        divergence: From the displacements to its moments.
        compression: From a state's divergence to those moments.
        free: Which owned dofs are on no wall, and on no surface that gravity holds.
        roots: Which owned moments follow from the others, one in each closed chamber.
    """

    mass: PETSc.Mat
    traces: list[PETSc.Mat]
    divergence: PETSc.Mat
    compression: PETSc.Mat
    free: BoolArray
    roots: BoolArray


class Fluid:
    """RT displacements that follow the interface. Every method is collective.

    A *state* holds the solid's owned dofs; then, under gravity, the elevation of the free surface;
    and then, for a compressible fluid, the divergence in each owned cell. Those two are in
    L2-orthonormal bases. A state fixes the displacement up to a circulation, which costs no energy.
    A mode of non-zero frequency is orthogonal to all circulations, so they are solved for and never
    reach the eigensolver. With no gravity, they may pass through the free surface.

    Attributes:
        dofs: The displacements.
        stiffness: The stiffness of each of the fluid's own unknowns in a state.
        up: Under gravity, the unit normal of the free surface.
        cell_masses: The mass of each of its owned cells.
        solver: Makes the Darcy solves.
        solid: The solid whose dofs lead a state. It is ``None`` until :meth:`wetting` gives one.
    """

    def __init__(
        self,
        mesh: Mesh,
        part: Part,
        liquid: FluidMaterial,
        basis: str,
        degree: int,
        use: FluidUse,
    ) -> None:
        """Set the fluid up between rigid walls.

        Args:
            mesh: The whole mesh.
            part: The fluid's submesh.
            liquid: Its constants.
            basis: The kind of divergence-free basis, if the fluid is factored.
            degree: That of its RT elements.
            use: What its solver is chosen for.
        """
        self._mesh = mesh
        self._part = part
        self.cell_masses: FloatArray = liquid.density * part.volumes
        self.solid: Solid | None = None
        V = fem.functionspace(part.mesh, ("RT", degree))
        dofs = self.dofs = FluxDofs(V, "vibration_modes", part.complex)
        facets = dofs.complex.cell_facets
        held = part.surface & (liquid.gravity > 0)  # Gravity gives a free surface its stiffness.
        walls = facets[dofs.complex.on_boundary[facets] & (held | ~part.surface)]
        constraint = self._constraint = Divergence(dofs, [FluxBC(dofs, walls, 0.0)], basis)
        self._sweeps = constraint.sweeps
        self._on_held_surface = dofs.of_facets[dofs.complex.facets.mark(facets[held])]
        self.up = upward_direction(dofs, held) if liquid.gravity else None
        if liquid.gravity:
            self._require_uniform_chambers(liquid.density)

        surface, cells = surface_matrix(dofs, held)
        self._traces = [surface]
        self._compression = self._compression_basis(liquid.sound_speed is not None)
        bulk_moduli = liquid.density * (0 if liquid.sound_speed is None else liquid.sound_speed**2)
        of_compression = np.repeat(bulk_moduli, self._compression.shape[2])
        self.stiffness: FloatArray = np.r_[liquid.gravity * liquid.density[cells], of_compression]

        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self._density = as_function(part, liquid.density)
        self._mass = fem.form(self._density * ufl.inner(u, v) * ufl.dx, dtype=SCALAR)
        self.solver = least_energy_solver(self._mass, constraint, use)

    def wetting(self, solid: Solid | None) -> Self:
        """Return the same fluid against a solid. The two share their solver."""
        if solid is self.solid or solid is None:
            return self
        fluid = copy(self)
        fluid.solid = solid
        interface = interface_matrix(self._mesh, self.dofs, self._part, solid)
        fluid._traces = [interface, self._traces[-1]]
        return fluid

    def follow(self, states: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return the displacements of least kinetic energy and their momenta, on the local dofs.

        Each has one row for each state.
        """
        return self.solver.minimise([self._targets(state) for state in states])

    def targets_like(self, lower: fem.Function, solid_dofs: Array) -> Targets:
        """Return the trace and the divergence of a displacement of a lower degree.

        On the interface the trace is taken anew, from the solid's owned dofs.
        """
        u = fem.Function(self.dofs.V, dtype=SCALAR)
        u.interpolate(lower)
        u.x.scatter_forward()
        boundary = self.dofs.zeros()
        if self.solid:
            boundary = self.dofs.numbering.extend(multiply(self._traces[0], solid_dofs))
        boundary[self._on_held_surface] = u.x.array[self._on_held_surface]
        is_compressible = self._compression.shape[2] > 0
        return Targets(boundary, is_compressible * self.dofs.divergence(u.x.array))

    def kinetic_energies(self, displacements: Array, momenta: Array) -> FloatArray:
        """Return ``(rho u, u)`` for each row of :meth:`follow`."""
        owned = slice(self.dofs.numbering.layout.size)
        products = (displacements[:, owned].conj() * momenta[:, owned]).real.sum(axis=1)
        return np.asarray(allreduce(self.dofs.comm, products))

    def surface_energies(self, states: Array) -> FloatArray:
        """Return the part of ``x^H K x`` that gravity stores in the surface, for each state."""
        start, stop = np.r_[0, self._ends][-2:]
        energies = np.abs(states[:, start:stop]) ** 2 @ self.stiffness[: stop - start]
        return np.asarray(allreduce(self.dofs.comm, energies))

    def potential(self, momentum: Array) -> ScalarArray:
        """Return the ``p`` with ``(p, div v) = momentum(v)`` for ``v`` with no given flux."""
        return self._sweeps.pressure(momentum)

    def added_mass(self, states: Array) -> ScalarArray:
        """Return the derivative of the fluid's kinetic energy at each state, by row."""
        return by_row(self.force)(self.follow(states)[1])

    def force(self, momentum: Array) -> ScalarArray:
        """Return the fluid's force on the state's unknowns, given the momentum that follows it."""
        return self._force(momentum, self.potential(momentum))

    def load_on_solid(self, momentum: Array, pressure: Array) -> ScalarArray:
        """Return the force of a mode's pressure on the solid's owned dofs.

        Args:
            momentum: The mode's momentum on the local dofs, times ``omega^2``.
            pressure: The factors of its pressure in each owned cell.
        """
        return self._force(momentum, -pressure)[: self._ends[0]]

    def chambers(self) -> tuple[FloatArray, FloatArray]:
        """Return which closed chamber each cell is in, and the volume that a state adds to each.

        Both have one column for each chamber. An admissible state adds none.
        """
        dofs = self.dofs
        roots = self._sweeps.closed_roots
        chambers = Layout.of(dofs.complex.comm, int(roots.sum()))
        number = np.zeros(roots.size)
        number[roots] = 1 + chambers.owned
        inside = 1.0 * (self._sweeps.piece_sums(number)[:, None] == 1 + np.arange(chambers.total))
        constant = np.eye(1, len(dofs.reference.matrix), dtype=SCALAR)
        volumes = np.empty((self._ends[-1] + self._compression[:, 0].size, chambers.total))
        for column, cells in zip(volumes.T, inside.T, strict=True):
            column[:] = -self._force(dofs.zeros(), cells[:, None] * constant).real
        return inside, volumes

    def pushes(self) -> ScalarArray:
        """Return the momentum of a unit translation along each axis, by row on the local dofs."""
        V = self.dofs.V
        axes = np.eye(self.dofs.complex.dim, dtype=SCALAR)
        axis = fem.Constant(V.mesh, axes[0].copy())
        form = fem.form(self._density * ufl.inner(axis, ufl.TestFunction(V)) * ufl.dx, dtype=SCALAR)
        momenta = []
        for direction in axes:
            axis.value = direction
            momenta.append(assemble_vector(form, self.dofs, None))
        return np.array(momenta)

    def mixed_form(self) -> MixedForm:
        """Return the sparse matrices that :meth:`follow` stands for."""
        dofs = self.dofs
        fluxes = dofs.numbering.layout
        pressures = Layout(dofs.comm, dofs.pressures.shape[1] * dofs.complex.cells.offsets)
        cells, _, width = self._compression.shape
        own = Layout.of(dofs.comm, cells * width)
        rows = pressures.owned.reshape(dofs.pressures.shape)
        compression = Entries.of(
            rows[..., None], own.owned.reshape(cells, 1, width), self._compression
        )
        return MixedForm(
            assemble_matrix(self._mass, dofs, None, "the fluid's mass"),
            self._traces,
            matrix_from_entries(pressures, fluxes, divergence_entries(dofs, pressures)),
            matrix_from_entries(pressures, own, compression),
            self._constraint.free[: fluxes.size],
            np.isin(pressures.owned, rows[self._sweeps.closed_roots, 0]),
        )

    @property
    def _ends(self) -> IntArray:
        """Where the part of a state that each of the traces reads has its end."""
        return np.cumsum([matrix.getLocalSize()[1] for matrix in self._traces])

    def _targets(self, state: Array) -> Targets:
        """Return the normal trace and the divergence that a state gives the fluid."""
        *boundary, compression = np.split(state, self._ends)
        traces = [multiply(*pair) for pair in zip(self._traces, boundary, strict=True)]
        cells, _, width = self._compression.shape
        moments = np.einsum("cij,cj->ci", self._compression, compression.reshape(cells, width))
        return Targets(self.dofs.numbering.extend(np.sum(traces, axis=0)), moments.astype(SCALAR))

    def _force(self, momentum: Array, potential: Array) -> ScalarArray:
        """Apply the transpose of :meth:`_targets`."""
        on_boundary = momentum - self.dofs.gradient(potential)
        forces = [multiply(matrix, on_boundary, transpose=True) for matrix in self._traces]
        return np.concatenate(
            [*forces, np.einsum("cij,ci->cj", self._compression, potential).ravel()]
        )

    def _require_uniform_chambers(self, density: FloatArray) -> None:
        means = self._sweeps.piece_means(density, np.ones(density.size))
        require(
            self.dofs.complex.comm,
            np.allclose(density, means, rtol=1e-9, atol=0),
            "fluid_density varies within a chamber, and the waves between layers under gravity "
            "are not modelled. Give each chamber one density, or leave gravity at 0.",
        )

    def _compression_basis(self, compressible: bool) -> FloatArray:
        """Return the moments of orthonormal divergences: shape ``(cells, moments, unknowns)``."""
        reference = self.dofs.reference
        complex = self.dofs.complex
        if not compressible:
            return np.empty((complex.num_cells, len(reference.matrix), 0))
        points, weights = quadrature(reference.cell.type, 2 * reference.degree + 2)
        values = self.dofs.pressures.polynomials(points)
        values = values / (weights @ values**2)
        jacobian = geometry.jacobians(complex.mesh, slice(complex.num_cells), points)
        weights = weights / np.abs(geometry.determinants(jacobian))
        gram = np.einsum("cq,qi,qj->cij", weights, values, values, optimize=True)
        return np.linalg.inv(np.linalg.cholesky(gram)).transpose(0, 2, 1)
