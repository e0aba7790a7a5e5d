"""RT and BDM velocities with a constant divergence in each cell, under an interior penalty."""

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
from dolfinx_divfree._linalg.multigrid.cycle import smoothed_aggregates
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._linalg.sparse import Entries, Rows, product
from dolfinx_divfree._parallel.exchange import Layout, anywhere
from dolfinx_divfree._parallel.numbering import Ghosted
from dolfinx_divfree._solvers.direct.reduction import ReducedSystem, Span, reduced_system
from dolfinx_divfree._solvers.viscous.blocks import BlockMatrix, Pattern
from dolfinx_divfree._solvers.viscous.condensation import Cells, Condensed, Linears
from dolfinx_divfree._solvers.viscous.stars import joined_stars
from dolfinx_divfree._spaces.constraints.interface import Targets


class FacetCondensation:
    """The unknowns are the modes of the free facets, and the divergence-free bubbles of the cells.

    The first mode of a facet is its flux. Construction and every method are collective.
    """

    matrix: BlockMatrix
    stiffening = 1.0

    def __init__(
        self, dofs: FluxDofs, fixed: BoolArray, active: BoolArray, closed_roots: BoolArray
    ) -> None:
        """Take the fixed local facets, the active owned cells, and one in each closed piece."""
        self._dofs, self._active, complex, reference = dofs, active, dofs.complex, dofs.reference
        facets, width = complex.facets.layout, reference.modes.shape[1]
        free, count = np.flatnonzero(~fixed[: facets.size]), reference.bubbles.shape[1]
        layout = self._layout = Layout.of(
            complex.comm, width * free.size + count * int(active.sum())
        )
        modes, bubbles = np.full((facets.size, width), -1), np.full((active.size, count), -1)
        modes[free] = layout.owned[: width * free.size].reshape(-1, width)
        bubbles[active] = layout.owned[width * free.size :].reshape(int(active.sum()), count)
        self.free, modes = np.ones(layout.size, dtype=bool), complex.facets.extend(modes)

        ids, inner = dofs.numbering.ids, dofs.numbering.ids[dofs.interior[active]]
        on_facets = ids[dofs.of_facets[free]], modes[free]
        inside = Entries.of_blocks(inner, bubbles[active], reference.bubbles)
        parts = [Entries.of_blocks(*on_facets, reference.modes), inside]
        for cells, theirs, follow in dofs.facet_groups() if inner.shape[1] else ():
            rows = ids[dofs.interior[cells[~fixed[theirs]]]]
            parts.append(Entries.of_blocks(rows, modes[theirs[~fixed[theirs]]], follow))
        fine = dofs.numbering.layout
        self._fields = matrix_from_rows(
            fine, layout, Entries.join(parts).owned_rows(fine, layout.total)
        )
        # The dofs that follow a facet are orthogonal to the bubbles, so this is a left inverse.
        parts = [Entries.of_blocks(*on_facets[::-1], reference.to_modes)]
        parts.append(Entries(inside.columns, inside.rows, inside.values))
        coefficients = Entries.join(parts).owned_rows(layout, fine.total)
        self._coefficients = matrix_from_rows(layout, fine, coefficients)

        fluxes = sparse.csr_array(
            (np.ones(free.size), (free, modes[free, 0])), shape=(facets.size, layout.total)
        )
        is_open = ~fixed[: facets.size]
        self.cells = Cells(complex, active, closed_roots, is_open, fluxes, fluxes, 1.0 * is_open)
        self.linears = self._linears(coefficients, modes, bubbles)
        self._system: ReducedSystem | None = None

    def update(self, a: fem.Form) -> None:
        """Take the form's current data."""
        ignored = None
        if anywhere(self._layout.comm, not self._active.all()):
            ignored = self._dofs.numbering.mark(
                self._dofs.of_cells[: self._active.size][~self._active]
            )
        if self._system is None:
            self._system = reduced_system(a, Span(self._dofs, self._fields, ignored))
        else:
            self._system.update()
            self._system.reduce()
        starts, columns, values = self._system.matrix.getValuesCSR()
        if "matrix" not in vars(self):
            nodes = Ghosted(self._layout, columns)
            starts = np.pad(starts, (0, nodes.ghost_ids.size), "edge").astype(np.int64)
            pattern = Pattern(nodes, starts, nodes.indices)
            self.matrix = BlockMatrix(pattern, 1, self.linears.patches.indices)
        self.matrix.arrays[2][self.matrix.places, 0, 0] = values
        self.matrix.assemble()

    def condense(self, targets: Targets, load: Array) -> Condensed:
        """Return the data of a solve, given the load on the local dofs."""
        dofs, known = self._dofs, targets.boundary.copy()
        lack = targets.source - dofs.divergence(known)
        if dofs.interior.shape[1]:
            moments = lack[:, 1:] * (dofs.complex.orientation * self._active)[:, None]
            known[dofs.interior] += moments @ dofs.reference.interior_inverse.T
            dofs.numbering.update(known)
        forces, owned = self.forces(known)(), slice(dofs.numbering.layout.size)
        coupling = multiply(self._fields, forces, transpose=True)
        size = dofs.complex.comm.allreduce(np.vdot(known[owned], forces[owned]))

        forces, none = self.restrict(load)

        def expand(change: Array) -> ScalarArray:
            return np.asarray(known + self.extend(change, none))

        return Condensed(forces - coupling, lack[:, 0] * self._active, expand, size, coupling)

    def restrict(self, load: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return a load's forces on the owned unknowns. No fields are eliminated."""
        return multiply(self._fields, load, transpose=True), load[:0]

    def extend(self, change: Array, amplitudes: Array) -> ScalarArray:
        """Return the local dofs of owned unknowns."""
        return self._dofs.numbering.extend(multiply(self._fields, change))

    def keep_form(self) -> FloatArray:
        """Return the size of the diagonal on the owned dofs. The form is always kept."""
        assert self._system is not None
        return self._system.diagonal

    def embed(self, forces: Array) -> ScalarArray:
        """Return the linear form on the local dofs that sees the modes and the bubbles alone."""
        return self._dofs.numbering.extend(multiply(self._coefficients, forces, transpose=True))

    def forces(self, u: Array) -> Callable[[], ScalarArray]:
        """Return what gives ``a(u, v)`` on the local dofs. It is computed at once."""
        assert self._system is not None
        forces = self._system.apply(u)
        return lambda: forces

    def _linears(
        self, coefficients: sparse.csr_array, modes: IntArray, bubbles: IntArray
    ) -> Linears:
        """Return the interpolants of the linear fields, given the unknowns of facets and cells."""
        dofs, complex, layout = self._dofs, self._dofs.complex, self._layout
        dim, vertices, owned = complex.dim, complex.numbering[0], slice(complex.num_cells)
        corners, space = (
            complex.cell_entities(0),
            fem.functionspace(complex.mesh, ("Lagrange", 1, (dim,))),
        )
        (interpolation := petsc.interpolation_matrix(space, dofs.V)).assemble()
        rows = product(coefficients, owned_rows(interpolation), dofs.numbering.layout)
        interpolation.destroy()
        rows.sum_duplicates()
        rows.data[
            np.abs(rows.data) < 1e-11 * abs(rows).sum(axis=1).repeat(np.diff(rows.indptr))
        ] = 0
        rows.eliminate_zeros()
        vertex = np.empty(vertices.size, dtype=np.int64)
        vertex[space.dofmap.list] = vertices.ids[corners]
        used = Ghosted(
            Layout.of(complex.comm, dim * space.dofmap.index_map.size_local), rows.indices
        )
        columns = used.extend(unrolled(vertex, dim)[: used.layout.size])[used.indices]
        rows = sparse.csr_array((rows.data, columns, rows.indptr), shape=rows.shape)

        points = np.zeros((vertices.size, dim))
        points[corners] = geometry.node_coordinates(complex.mesh, slice(None))[
            :, : corners.shape[1]
        ]
        corners = vertices.ids[corners[owned]]
        on_facets = corners[:, complex.reference.facet_vertices, None]
        parts = [
            Entries.of(on_facets, modes[complex.cell_facets[owned], None], 1.0),
            Entries.of(corners[:, :, None], bubbles[:, None], 1.0),
        ]
        stars = Entries.join(each.where(each.columns >= 0) for each in parts)
        stars = joined_stars(complex, stars.owned_rows(vertices.layout, layout.total))
        linears = Linears(vertices.layout, points[: vertices.layout.size], rows, stars)
        is_staggered = dofs.degree == 1 and not complex.mesh.ufl_cell().is_simplex
        return _aggregated(linears, complex) if is_staggered else linears


def _aggregated(linears: Linears, complex: CellComplex) -> Linears:
    """Return the fields on aggregates of vertices. On boxes, degree 1 has no more than the linears.

    Collective.
    """
    vertices, dim = linears.vertices, complex.dim
    ends = complex.numbering[0].ids[complex.edge_vertices[: complex.numbering[1].layout.size]]
    entries = Entries.of(ends[:, :, None], ends[:, None], np.array([[1.0, -1], [-1, 1]]))
    graph = Rows.of(entries.owned_rows(vertices, vertices.total).astype(SCALAR), vertices)
    transfer = smoothed_aggregates(graph, SymmetricMatrix.of_rows(graph))
    weights, layout = transfer.owned_rows(), transfer.coarse.layout
    sums = [transfer.restrict(each.astype(SCALAR)).real for each in linears.points.T]
    centres = (
        np.column_stack(sums) / transfer.restrict(np.ones(vertices.size, SCALAR)).real[:, None]
    )
    weights = sparse.kron(weights, sparse.eye_array(dim), "csr")
    rows = product(linears.interpolation, weights, Layout(complex.comm, dim * vertices.offsets))
    return Linears(layout, centres, rows, linears.patches)
