"""The fluid, as a function of the solid's displacement and of its own compression."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._constraints.divergence import Divergence
from dolfinx_divfree._data.flux_bc import flux_bc
from dolfinx_divfree._data.traces import FacetRule
from dolfinx_divfree._graphs.entries import Entries
from dolfinx_divfree._graphs.exchange import Layout
from dolfinx_divfree._hooks import geometry
from dolfinx_divfree._hooks.elements import SCALAR
from dolfinx_divfree._hooks.fluxes import FluxDofs
from dolfinx_divfree._hooks.matrices import matrix_from_entries, multiply
from dolfinx_divfree._hooks.numbering import Numbering
from dolfinx_divfree._hydroelastic.parts import Part
from dolfinx_divfree._hydroelastic.solid import Solid
from dolfinx_divfree._problems.projection import factored_mass
from dolfinx_divfree._reference.polynomials import quadrature


class Fluid:
    """RT displacements of unit density that follow the interface. Every method is collective.

    A *state* holds the solid's owned dofs and then, for a compressible fluid, the divergence in
    each owned cell in an L2-orthonormal basis. It fixes the displacement up to a circulation, a
    member of the divergence-free space with no boundary flux. A mode of non-zero frequency is
    orthogonal to all circulations, so they are solved for and never reach the eigensolver.

    Attributes:
        dofs: The displacements.
        size: Number of compression unknowns in a state, on this rank.
    """

    def __init__(
        self, mesh: Mesh, part: Part, solid_part: Part, solid: Solid, basis: str, compressible: bool
    ) -> None:
        V = fem.functionspace(part.mesh, ("RT", solid.space.ufl_element().degree))
        part.mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
        walls = flux_bc(V, exterior_facet_indices(part.mesh.topology))
        constraint = Divergence(FluxDofs(V, "vibration_modes"), [walls], basis)
        self.dofs, self._sweeps, self._solid = constraint.dofs, constraint.sweeps, solid
        self._interface = self._interface_matrix(mesh, part, solid_part)
        self._compression = self._compression_basis(compressible)
        self.size = self._compression.shape[0] * self._compression.shape[2]
        self._system, self._method = factored_mass(constraint, "divfree_fluid_")

    def follow(self, state: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return the displacement of least norm and its momentum, on the local dofs."""
        dofs, split = self.dofs, self._solid.layout.size
        u = dofs.numbering.extend(multiply(self._interface, state))
        cells, _, width = self._compression.shape
        divergence = np.einsum("cij,cj->ci", self._compression, state[split:].reshape(cells, width))
        self._sweeps.correct(u, divergence)
        u = self._method.minimise(u, dofs.zeros())
        return u, self._system.apply(u)

    def potential(self, momentum: Array) -> ScalarArray:
        """Return the ``p`` with ``(p, div v) = momentum(v)`` for ``v`` with no boundary flux."""
        return self._sweeps.pressure(momentum)

    def added_mass(self, state: Array) -> ScalarArray:
        """Return the derivative of the fluid's kinetic energy with respect to the state."""
        momentum = self.follow(state)[1]
        return self._force(momentum, self.potential(momentum))

    def chambers(self) -> tuple[FloatArray, FloatArray]:
        """Return which chamber each cell is in, and the volume that a state adds to each.

        Both have one column for each chamber. An admissible state adds none.
        """
        dofs, roots = self.dofs, self._sweeps.closed_roots
        chambers = Layout.of(dofs.complex.comm, int(roots.sum()))
        number = np.zeros(roots.size)
        number[roots] = chambers.owned
        inside = 1.0 * (self._sweeps.piece_sums(number)[:, None] == np.arange(chambers.total))
        constant = np.eye(1, len(dofs.reference.matrix), dtype=SCALAR)
        volumes = [-self._force(dofs.zeros(), cells[:, None] * constant).real for cells in inside.T]
        return inside, np.column_stack(volumes)

    def _force(self, momentum: Array, potential: Array) -> ScalarArray:
        """Apply the transpose of the lift in :meth:`follow`."""
        on_boundary = momentum - self.dofs.gradient(potential)
        on_cells = np.einsum("cij,ci->cj", self._compression, potential)
        return np.r_[multiply(self._interface, on_boundary, transpose=True), on_cells.ravel()]

    def _interface_matrix(self, mesh: Mesh, part: Part, solid_part: Part) -> PETSc.Mat:
        """Return the matrix that gives wet facets the solid's normal moments."""
        dofs, solid, dim = self.dofs, self._solid, mesh.topology.dim
        # The two sides of a facet may be on different ranks. They meet in the whole mesh's nodes.
        whole = fem.functionspace(mesh, ("Lagrange", dofs.degree))
        numbering = Numbering(mesh.comm, whole.dofmap.index_map)
        solid_node = np.full(numbering.size, -1)
        solid_node[whole.dofmap.list[solid_part.cells]] = solid.nodes.ids[solid.space.dofmap.list]
        numbering.combine(solid_node, np.maximum)

        element, parts = whole.ufl_element().basix_element, []
        degree = 2 * dofs.degree + dim * mesh.geometry.cmaps[0].degree
        for position, closure in enumerate(element.entity_closure_dofs[-2]):
            rule = FacetRule(dofs, np.flatnonzero(part.marked[:, position]), position, degree)
            shapes = element.tabulate(0, rule.points)[0, :, closure, 0].T
            outflow = shapes[:, :, None] * rule.areas[:, :, None, :]
            nodes = solid_node[whole.dofmap.list[part.cells[rule.cells]][:, closure]]
            columns = (dim * nodes[:, :, None] + np.arange(dim)).reshape(-1, 1, dim * len(closure))
            rows = dofs.numbering.ids[dofs.of_facets[rule.facets]][:, :, None]
            values = rule.dofs(outflow.reshape(*outflow.shape[:2], columns.shape[2]))
            parts.append(Entries.of(rows, columns, values))
        matrix = matrix_from_entries(dofs.numbering.layout, solid.layout, Entries.join(parts))
        free = matrix.createVecRight()
        free.array[:] = solid.free
        matrix.diagonalScale(None, free)
        return matrix

    def _compression_basis(self, compressible: bool) -> FloatArray:
        """Return the moments of orthonormal divergences: shape ``(cells, moments, unknowns)``."""
        reference, complex = self.dofs.reference, self.dofs.complex
        if not compressible:
            return np.empty((complex.num_cells, len(reference.matrix), 0))
        points, weights = quadrature(reference.cell.type, 2 * reference.degree + 2)
        values = self.dofs.pressures.polynomials(points)
        values = values / (weights @ values**2)
        jacobian = geometry.jacobians(complex.mesh, slice(complex.num_cells), points)
        weights = weights / np.abs(geometry.determinants(jacobian))
        gram = np.einsum("cq,qi,qj->cij", weights, values, values, optimize=True)
        return np.linalg.inv(np.linalg.cholesky(gram)).transpose(0, 2, 1)
