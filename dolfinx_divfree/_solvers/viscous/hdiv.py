"""The condensed unknowns of an RT or BDM velocity, for a form with an interior penalty.

The iteration for viscous flow writes the velocity as ``u = known + E x``, where each column of
``E`` has a constant divergence in each cell; see ``condensation.py``. Here the columns are:

- the basis functions of each free facet, extended into its cells by the interior dofs that make
  their divergence constant. The first has a unit flux through the facet, and the others have none;
- the *bubbles* of each active cell, which are its divergence-free fields with no normal component
  on any facet. The facet integrals couple those of neighbouring cells, so they are not eliminated.

The condensed matrix is ``E^T A E``, for the form's matrix ``A``.
"""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from scipy import sparse

from dolfinx_divfree._arrays import (
    SCALAR,
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    ScalarArray,
    unrolled,
)
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._linalg.matrices import matrix_from_rows, multiply, owned_rows
from dolfinx_divfree._linalg.multigrid.aggregation import smoothed_aggregates
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._linalg.sparse import Entries, Rows, product
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._parallel.numbering import GhostedNumbering
from dolfinx_divfree._solvers.direct.reduction import ReducedSystem, Span, reduced_system
from dolfinx_divfree._solvers.viscous.blocks import BlockMatrix, Pattern
from dolfinx_divfree._solvers.viscous.condensation import Cells, Condensed, Linears
from dolfinx_divfree._solvers.viscous.stars import joined_stars
from dolfinx_divfree._spaces.constraints.interface import Targets

_NEGLIGIBLE_WEIGHT = 1e-11
"""An interpolation weight below this fraction of its row's total is the round-off of a zero."""


class FacetCondensation:
    """The condensed unknowns of an RT or BDM space. It implements :class:`Condensation`.

    A rank's unknowns are those of its free facets, and then the bubbles of its active cells. All of
    them are free. Construction and every method are collective.
    """

    matrix: BlockMatrix
    stiffening = 1.0

    def __init__(
        self, dofs: FluxDofs, fixed: BoolArray, active: BoolArray, closed_roots: BoolArray
    ) -> None:
        """Number the unknowns, and build ``E`` and the coarse space.

        Args:
            dofs: The space.
            fixed: Which local facets have a given normal velocity.
            active: Which owned cells may carry flux.
            closed_roots: Marks one owned cell in each piece that no flux can leave.
        """
        self._dofs = dofs
        self._active = active
        complex = dofs.complex
        num_facets = complex.facets.layout.size
        is_free = ~fixed[:num_facets]
        free_facets = np.flatnonzero(is_free)
        layout, facet_ids, bubble_ids = _number_unknowns(dofs, free_facets, active)
        self._layout = layout
        self.free = np.ones(layout.size, dtype=bool)

        dof_layout = dofs.numbering.layout
        extension, left_inverse = _extension(dofs, fixed, active, facet_ids, bubble_ids)
        self._extension = matrix_from_rows(
            dof_layout, layout, Entries.join(extension).owned_rows(dof_layout, layout.total)
        )
        del extension
        left_inverse_rows = Entries.join(left_inverse).owned_rows(layout, dof_layout.total)
        self._left_inverse = matrix_from_rows(layout, dof_layout, left_inverse_rows)

        # A facet's first unknown is its flux.
        fluxes = sparse.csr_array(
            (np.ones(free_facets.size), (free_facets, facet_ids[free_facets, 0])),
            shape=(num_facets, layout.total),
        )
        self.cells = Cells(
            complex,
            active,
            closed_roots,
            is_open=is_free,
            fluxes=fluxes,
            interior_fluxes=fluxes,
            openness=is_free.astype(float),
        )
        self.linears = self._linears(left_inverse_rows, facet_ids, bubble_ids)
        self._system: ReducedSystem | None = None

    def update(self, a: fem.Form) -> None:
        """Assemble :attr:`matrix` from the form's current data."""
        dofs = self._dofs
        ignored = None
        if anywhere(self._layout.comm, not self._active.all()):
            ignored = dofs.numbering.mark(dofs.of_cells[: self._active.size][~self._active])
        if self._system is None:
            self._system = reduced_system(a, Span(dofs, self._extension, ignored))
        else:
            self._system.update()
            self._system.reduce()

        starts, columns, values = self._system.matrix.getValuesCSR()
        if not hasattr(self, "matrix"):
            nodes = GhostedNumbering(self._layout, columns)
            # PETSc has already summed the ranks' contributions, so the ghosts' rows are empty.
            starts = np.pad(starts, (0, nodes.ghost_ids.size), "edge").astype(np.int64)
            pattern = Pattern(nodes, starts, nodes.indices)
            self.matrix = BlockMatrix(pattern, 1, self.linears.patches.indices)
        self.matrix.arrays.blocks[self.matrix.positions, 0, 0] = values
        self.matrix.assemble()

    def condense(self, targets: Targets, load: Array) -> Condensed:
        """Return the right-hand sides of one solve, given its load on the local dofs."""
        dofs = self._dofs
        known = targets.boundary.copy()
        # The interior dofs make up all moments of the divergence but the first, the outflow.
        missing = targets.source - dofs.divergence(known)
        if dofs.interior.shape[1]:
            moments = missing[:, 1:] * (dofs.complex.orientation * self._active)[:, None]
            known[dofs.interior] += moments @ dofs.reference.interior_inverse.T
            dofs.numbering.update(known)

        known_forces = self.forces(known)()
        coupling = multiply(self._extension, known_forces, transpose=True)
        owned = slice(dofs.numbering.layout.size)
        energy = allreduce(dofs.complex.comm, np.vdot(known[owned], known_forces[owned]))
        del known_forces
        forces, no_amplitudes = self.restrict(load)

        def expand(change: Array) -> ScalarArray:
            return np.asarray(known + self.extend(change, no_amplitudes))

        return Condensed(forces - coupling, missing[:, 0] * self._active, expand, energy, coupling)

    def restrict(self, load: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return ``E^T load`` on the owned unknowns, and no amplitudes: nothing is eliminated."""
        return multiply(self._extension, load, transpose=True), load[:0]

    def extend(self, change: Array, amplitudes: Array) -> ScalarArray:
        """Return the local dofs of ``E change``, for owned unknowns. There are no amplitudes."""
        return self._dofs.numbering.extend(multiply(self._extension, change))

    def store_form(self) -> FloatArray:
        """Return the size of the diagonal of ``A`` on the owned dofs. The form is always stored."""
        assert self._system is not None
        return self._system.diagonal

    def embed(self, forces: Array) -> ScalarArray:
        """Return a linear form on the local dofs that has given values on the owned unknowns."""
        return self._dofs.numbering.extend(multiply(self._left_inverse, forces, transpose=True))

    def forces(self, u: Array) -> Callable[[], ScalarArray]:
        """Return a function that gives ``a(u, v)`` on the local dofs. That is computed at once."""
        assert self._system is not None
        forces = self._system.apply(u)
        return lambda: forces

    def _linears(
        self, left_inverse: sparse.csr_array, facet_ids: IntArray, bubble_ids: IntArray
    ) -> Linears:
        """Return the coarse space and the smoother's patches.

        Args:
            left_inverse: The owned rows of the matrix from the dofs to the unknowns.
            facet_ids: The global unknowns of each local facet, or -1.
            bubble_ids: The global unknowns of each owned cell's bubbles, or -1.
        """
        complex = self._dofs.complex
        vertices = complex.numbering[0]
        interpolation = _interpolation_of_linears(self._dofs, left_inverse)

        cell_vertices = complex.cell_entities(0)
        points = np.zeros((vertices.size, complex.dim))
        coordinates = geometry.node_coordinates(complex.mesh, slice(None))
        points[cell_vertices] = coordinates[:, : cell_vertices.shape[1]]
        del coordinates

        # A vertex's star has the unknowns of the facets and of the cells that touch it.
        owned_cells = slice(complex.num_cells)
        vertex_ids = vertices.ids[cell_vertices[owned_cells]]
        facet_vertex_ids = vertex_ids[:, complex.reference.facet_vertices, None]
        parts = [
            Entries.of(facet_vertex_ids, facet_ids[complex.cell_facets[owned_cells], None], 1.0),
            Entries.of(vertex_ids[:, :, None], bubble_ids[:, None], 1.0),
        ]
        stars = Entries.join(part.where(part.columns >= 0) for part in parts)
        stars = joined_stars(complex, stars.owned_rows(vertices.layout, self._layout.total))

        linears = Linears(vertices.layout, points[: vertices.layout.size], interpolation, stars)
        is_staggered = self._dofs.degree == 1 and not complex.mesh.ufl_cell().is_simplex
        return _aggregated(linears, complex) if is_staggered else linears


def _number_unknowns(
    dofs: FluxDofs, free_facets: IntArray, active: BoolArray
) -> tuple[Layout, IntArray, IntArray]:
    """Number the unknowns of the owned ``free_facets``, and then the active cells'. Collective.

    Returns:
        The layout, the global unknowns of each local facet, and those of each owned cell. A fixed
        facet or an inactive cell has -1 in their place.
    """
    complex = dofs.complex
    facet_width = dofs.reference.facet_basis.shape[1]
    num_bubbles = dofs.reference.bubbles.shape[1]
    num_active = int(active.sum())
    num_on_facets = facet_width * free_facets.size
    layout = Layout.of(complex.comm, num_on_facets + num_bubbles * num_active)
    facet_ids = np.full((complex.facets.layout.size, facet_width), -1)
    facet_ids[free_facets] = layout.owned[:num_on_facets].reshape(-1, facet_width)
    bubble_ids = np.full((active.size, num_bubbles), -1)
    bubble_ids[active] = layout.owned[num_on_facets:].reshape(num_active, num_bubbles)
    return layout, complex.facets.extend(facet_ids), bubble_ids


def _extension(
    dofs: FluxDofs, fixed: BoolArray, active: BoolArray, facet_ids: IntArray, bubble_ids: IntArray
) -> tuple[list[Entries], list[Entries]]:
    """Return this rank's entries of ``E``, and those of a left inverse of it. Not collective.

    Args:
        dofs: The space.
        fixed: Which local facets have a given normal velocity.
        active: Which owned cells may carry flux.
        facet_ids: The global unknowns of each local facet.
        bubble_ids: The global unknowns of each owned cell.
    """
    reference = dofs.reference
    dof_ids = dofs.numbering.ids
    free_facets = np.flatnonzero(~fixed[: dofs.complex.facets.layout.size])
    facet_dofs = dof_ids[dofs.of_facets[free_facets]]
    facet_unknowns = facet_ids[free_facets]
    interior_dofs = dof_ids[dofs.interior[active]]

    bubbles = Entries.of_blocks(interior_dofs, bubble_ids[active], reference.bubbles)
    extension = [Entries.of_blocks(facet_dofs, facet_unknowns, reference.facet_basis), bubbles]
    if interior_dofs.shape[1]:
        # These interior dofs give each facet basis function a constant divergence.
        for cells, facets, interior_values in dofs.interior_corrections():
            is_free = ~fixed[facets]
            rows = dof_ids[dofs.interior[cells[is_free]]]
            extension.append(Entries.of_blocks(rows, facet_ids[facets[is_free]], interior_values))

    # The bubbles are orthonormal, and orthogonal to those interior values. So their transpose
    # recovers their coefficients.
    left_inverse = [
        Entries.of_blocks(facet_unknowns, facet_dofs, reference.to_facet_basis),
        Entries(bubbles.columns, bubbles.rows, bubbles.values),
    ]
    return extension, left_inverse


def _interpolation_of_linears(dofs: FluxDofs, left_inverse: sparse.csr_array) -> sparse.csr_array:
    """Return the owned rows of the matrix from linear velocities to the unknowns. Collective.

    Its global columns count the components at each vertex. ``left_inverse`` has the owned rows of
    the matrix from the dofs to the unknowns.
    """
    complex = dofs.complex
    dim = complex.dim
    vertices = complex.numbering[0]
    cell_vertices = complex.cell_entities(0)
    space = fem.functionspace(complex.mesh, ("Lagrange", 1, (dim,)))
    to_dofs = petsc.interpolation_matrix(space, dofs.V)
    to_dofs.assemble()
    rows = product(left_inverse, owned_rows(to_dofs), dofs.numbering.layout)
    to_dofs.destroy()

    rows.sum_duplicates()
    thresholds = _NEGLIGIBLE_WEIGHT * abs(rows).sum(axis=1).repeat(np.diff(rows.indptr))
    rows.data[np.abs(rows.data) < thresholds] = 0
    del thresholds
    rows.eliminate_zeros()

    # DOLFINx numbers the nodes of that space differently from the vertices.
    vertex_of_node = np.empty(vertices.size, dtype=np.int64)
    vertex_of_node[space.dofmap.list] = vertices.ids[cell_vertices]
    space_layout = Layout.of(complex.comm, dim * space.dofmap.index_map.size_local)
    used = GhostedNumbering(space_layout, rows.indices)
    columns = used.extend(unrolled(vertex_of_node, dim)[: space_layout.size])[used.indices]
    return sparse.csr_array((rows.data, columns, rows.indptr), shape=rows.shape)


def _aggregated(linears: Linears, complex: CellComplex) -> Linears:
    """Return a smaller coarse space, of the fields on aggregates of the vertices. Collective.

    On quadrilaterals and hexahedra, RT of degree 1 has no more unknowns than the linear elements,
    which are therefore not coarse. The aggregates are those of smoothed aggregation for the graph
    Laplacian of the mesh's edges.
    """
    vertices = linears.vertices
    dim = complex.dim
    num_edges = complex.numbering[1].layout.size
    ends = complex.numbering[0].ids[complex.edge_vertices[:num_edges]]
    entries = Entries.of(ends[:, :, None], ends[:, None], np.array([[1.0, -1], [-1, 1]]))
    laplacian = Rows.of(entries.owned_rows(vertices, vertices.total).astype(SCALAR), vertices)
    to_vertices = smoothed_aggregates(laplacian, SymmetricMatrix.of_rows(laplacian))

    # An aggregate lies at the weighted mean of its vertices.
    moments = [to_vertices.restrict(axis.astype(SCALAR)).real for axis in linears.points.T]
    masses = to_vertices.restrict(np.ones(vertices.size, SCALAR)).real
    centres = np.column_stack(moments) / masses[:, None]

    by_component = sparse.kron(to_vertices.owned_rows(), sparse.eye_array(dim), "csr")
    components = Layout(complex.comm, dim * vertices.offsets)
    interpolation = product(linears.interpolation, by_component, components)
    return Linears(to_vertices.coarse.layout, centres, interpolation, linears.patches)
