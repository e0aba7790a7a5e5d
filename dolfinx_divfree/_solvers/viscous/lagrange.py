"""Static condensation of a Lagrange velocity onto the boundaries of the parents.

The mesh is a barycentric (Alfeld) split, as for the Scott-Vogelius element. A *parent* is a cell
before the split. Given the dofs ``x`` on its boundary, its inner dofs are a sum of three fields:

- the *extension* of ``x``, which makes the divergence constant in the parent;
- a known field, which has the part of the source that varies within the parent;
- *bubbles*, which are divergence-free and vanish on the parent's boundary.

The first two come from matrices on the reference parent, through the Piola map. Let ``G`` be the
form's matrix on the extended boundary dofs ``r`` and the bubbles ``b``, and let ``f`` be the load.
Eliminating the bubbles in each parent leaves

    (G_rr - G_rb G_bb^-1 G_br) x = f_r - G_rb G_bb^-1 f_b,      bubbles = G_bb^-1 (f_b - G_br x).

So the condensed unknowns are those of the Lagrange space on the unsplit mesh, with other cell
matrices. ``condensation.py`` states the resulting saddle-point system, and ``parents.c`` has the
loop over the parents.

At a node on a slip wall, the unknowns are the velocity's *wall-frame components*. Those are its
coordinates in an orthonormal frame whose axes are each either free or fixed.
"""

from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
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
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.data.walls import Walls
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._linalg.sparse import Entries, multiplied, product, transposed, with_columns
from dolfinx_divfree._meshes.parents import mapped
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._parallel.numbering import GhostedNumbering
from dolfinx_divfree._parallel.spanning import positions
from dolfinx_divfree._solvers.viscous.blocks import BlockMatrix, Pattern
from dolfinx_divfree._solvers.viscous.condensation import Cells, Condensed, Linears
from dolfinx_divfree._solvers.viscous.parent_matrices import ParentMatrices
from dolfinx_divfree._solvers.viscous.stars import joined_stars
from dolfinx_divfree._spaces.bases.parent_fluxes import ParentFluxes
from dolfinx_divfree._spaces.constraints.interface import Targets

_SOURCE_ROUND_OFF = 1e-14
"""A source whose moments in a parent differ by less than this fraction is constant there."""


class ParentCondensation:
    """The condensed unknowns of a Lagrange space. It implements :class:`Condensation`.

    A node of the matrix has the ``dim`` unknowns at one point of the parents' boundaries. Those
    that a condition fixes stay in the matrix. The parents' full matrices would take ten times the
    memory of the condensed one, so they are computed again whenever they are needed.

    Construction and every method are collective.
    """

    _matrices: ParentMatrices

    def __init__(
        self,
        flux_dofs: ParentFluxes,
        free: BoolArray,
        active: BoolArray,
        closed_roots: BoolArray,
        walls: Walls | None,
    ) -> None:
        """Number the unknowns, and build the matrix's pattern and the coarse space.

        Args:
            flux_dofs: The parents, and the fluxes of the Lagrange dofs through their facets.
            free: Which local dofs no Dirichlet condition fixes.
            active: Which owned parents may carry flux.
            closed_roots: Marks one owned parent in each piece that no flux can leave.
            walls: The slip walls, if there are any.
        """
        parents = flux_dofs.parents
        reference = parents.reference
        dim = parents.dim
        self._parents = parents
        self._active = active
        self._walls = walls
        is_free = walls.free_components(free) if walls else free

        # A parent's dofs on its boundary come before those inside it.
        num_boundary = dim * reference.num_boundary_nodes
        self._boundary = slice(num_boundary)
        if walls:
            wall_dofs = parents.ids[:, self._boundary]
            self._wall_rows, self._wall_forward = walls.forward_among(wall_dofs)
        self._inner = slice(num_boundary, None)
        # On the reference parent, the inner dofs of each boundary dof's extension.
        self._extension = -reference.inverse @ reference.divergence[:, self._boundary]

        unknown_of_dof = self._number_unknowns()
        self.free = is_free[self._dof_of_unknown]
        free_unknown_of_dof = np.where(is_free[: unknown_of_dof.size], unknown_of_dof, -1)
        self.cells = self._cells(flux_dofs, free_unknown_of_dof, closed_roots)
        del free_unknown_of_dof
        self.linears = self._linears(self.cells.complex, parents.pull(free)[:, self._boundary])

        pattern, block_positions = _pattern(self._nodes, dim)
        self.matrix = BlockMatrix(pattern, dim, self.linears.patches.indices)
        self._block_positions = self.matrix.positions[block_positions]

        # For each owned parent, these are G_bb^-1, G_bb^-1 G_br and G_rb G_bb^-1.
        num_parents = len(self._nodes.indices)
        num_bubbles = reference.bubbles.shape[1]
        self._bubble_inverses = np.empty((num_parents, num_bubbles, num_bubbles), dtype=SCALAR)
        self._from_boundary = np.empty((num_parents, num_bubbles, num_boundary), dtype=SCALAR)
        self._to_boundary = np.empty((num_parents, num_boundary, num_bubbles), dtype=SCALAR)

    def update(self, a: fem.Form) -> None:
        """Assemble :attr:`matrix` from the form's current data.

        Raises:
            NotApplicableError: If the form is singular on some parent's bubbles.
        """
        comm = self.matrix.layout.comm
        expect_products = hasattr(self, "_matrices") and self._matrices.was_applied
        self._matrices = ParentMatrices(a, self._parents, self._active, expect_products)
        traces = np.zeros((self._active.size, 2))
        is_regular = self._condense_parents(traces)
        if anywhere(comm, not is_regular):
            raise NotApplicableError("the form vanishes on some fields")
        self.matrix.assemble()

        traces_before, traces_after = traces[traces[:, 0] > 0].T
        ratios = traces_after / traces_before
        total, count = allreduce(comm, np.array([ratios.sum(), ratios.size]))
        self.stiffening = float(total / max(count, 1))
        # A bubble with this coefficient has about unit energy.
        inverse_diagonals = np.einsum("pii->pi", self._bubble_inverses)
        self._bubble_scales = np.abs(inverse_diagonals)[..., None] ** 0.5

    def condense(self, targets: Targets, load: Array) -> Condensed:
        """Return the right-hand sides of one solve, given its load on the local dofs."""
        parents = self._parents
        reference = parents.reference
        comm = self.matrix.layout.comm
        moments = parents.moments(targets.source)
        forces, bubble_forces = self._condense_load(load)

        # The known field has three parts. The first is the extension of the boundary values.
        given = self._unknowns_of(targets.boundary)
        coupling = self.matrix.multiply(given) / self.matrix.sign
        energy = np.vdot(given, coupling)

        # The second is the inner field that has the varying part of the source. A constant source
        # has equal Bernstein moments, and needs none.
        inner = np.zeros(parents.ids[:, self._inner].shape, dtype=SCALAR)
        inner_on_bubbles = 0 * bubble_forces
        first = moments[:, :1]
        if anywhere(comm, (np.abs(moments - first) > _SOURCE_ROUND_OFF * np.abs(first)).any()):
            inner = mapped(parents.from_reference, moments @ reference.inverse.T)
            inner_forces = self.forces(parents.push(inner, self._inner))()
            inner_on_unknowns, inner_on_bubbles = self._condense_load(inner_forces)
            inner_energy = np.vdot(inner, parents.pull(inner_forces)[:, self._inner])
            energy += inner_energy + 2 * np.vdot(given, inner_on_unknowns)
            coupling += inner_on_unknowns

        # The inner dofs add nothing to a parent's outflow.
        boundary = mapped(parents.to_reference, parents.pull(targets.boundary)[:, self._boundary])
        given_outflows = boundary @ reference.divergence[:, self._boundary].sum(axis=0)
        sources = moments.sum(axis=1) - given_outflows

        # The third part is the bubbles that the load drives, less those that the second part does.
        bubbles = self._bubble_inverses @ (bubble_forces - inner_on_bubbles)
        energy = allreduce(comm, energy + np.vdot(bubbles, bubble_forces + inner_on_bubbles))
        forces = forces - coupling

        def expand(change: Array) -> ScalarArray:
            return self._to_dofs(given + change, bubbles, inner)

        return Condensed(forces * self.free, sources * self._active, expand, energy, coupling)

    def restrict(self, load: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return a load's forces on the owned unknowns, and the scaled bubbles that it drives."""
        forces, bubble_forces = self._condense_load(load)
        amplitudes = self._bubble_inverses @ bubble_forces / self._bubble_scales
        return forces * self.free, amplitudes.ravel()

    def extend(self, change: Array, amplitudes: Array) -> ScalarArray:
        """Return the local dofs of owned unknowns, plus bubbles scaled as by :meth:`restrict`."""
        bubbles = amplitudes.reshape(self._bubble_scales.shape) * self._bubble_scales
        return self._to_dofs(change, bubbles, 0.0)

    def store_form(self) -> FloatArray:
        """Store the parents' full matrices; return the size of their diagonal on the owned dofs."""
        return self._matrices.keep()[: self._parents.dofs.numbering.layout.size]

    def embed(self, forces: Array) -> ScalarArray:
        """Return the linear form on the local dofs with these values on the owned unknowns.

        It is zero on the dofs inside the parents.
        """
        values = self._parents.dofs.zeros()
        values[self._dof_of_unknown] = forces
        if self._walls:
            values = self._walls.apply_transposed(self._walls.backward, values)
        return self._parents.dofs.numbering.update(values)

    def forces(self, u: Array) -> Callable[[], ScalarArray]:
        """Return a function that gives ``a(u, v)`` on the local dofs.

        Calling it costs an assembly, unless the parents' matrices are stored.
        """
        return partial(self._matrices.apply, u)

    def _number_unknowns(self) -> IntArray:
        """Number the dofs on the parents' boundaries; return each owned dof's global unknown or -1.

        This records the owned dof of each owned unknown. It also records the local numbering of the
        matrix's nodes, whose ``indices`` give the nodes on each owned parent's boundary.
        """
        parents = self._parents
        dim = parents.dim
        dof_layout = parents.dofs.numbering.layout
        marks = np.ones(parents.ids[:, self._boundary].shape, dtype=bool)
        is_on_boundary = parents.push(marks, self._boundary)
        self._dof_of_unknown = np.flatnonzero(is_on_boundary[: dof_layout.size])
        node_layout = Layout.of(dof_layout.comm, self._dof_of_unknown.size // dim)
        unknown_of_dof = np.full(dof_layout.size, -1)
        unknown_of_dof[self._dof_of_unknown] = unrolled(node_layout.owned, dim)
        node_ids = parents.pull(unknown_of_dof)[:, self._boundary][:, ::dim] // dim
        self._nodes = GhostedNumbering(node_layout, node_ids)
        return unknown_of_dof

    def _condense_parents(self, traces: FloatArray) -> bool:
        """Put the owned parents' condensed matrices into the matrix. Not collective.

        Args:
            traces: Receives the size of each one's trace before and after its bubbles are
                eliminated, with the shape ``(owned parents, 2)``.

        Returns:
            Whether ``G_bb`` is regular in all of them.
        """
        parents = self._parents
        reference = parents.reference
        num_boundary = self._boundary.stop
        blocks = self.matrix.arrays.blocks
        blocks[:] = 0
        reference_fields = np.ascontiguousarray(np.c_[self._extension, reference.bubbles])
        workspace = np.empty(4 * parents.ids.shape[1] ** 2, SCALAR)
        for chunk in self._matrices:
            with PETSc.Log.Event("DivFreeReduce"):
                chosen = chunk.parents
                count = chunk.full_index.size
                condensed = np.empty((count, num_boundary, num_boundary), dtype=SCALAR)
                is_regular = self._matrices.library.condense(
                    count,
                    chunk.scalar_matrices,
                    chunk.full_index,
                    chunk.full_matrices,
                    self._active[chosen],
                    reference_fields,
                    parents.to_reference[chosen],
                    parents.from_reference[chosen],
                    condensed,
                    self._bubble_inverses[chosen],
                    self._from_boundary[chosen],
                    self._to_boundary[chosen],
                    traces[chosen],
                    workspace,
                )
                if not is_regular:
                    return False
                if self._walls:
                    _to_wall_frames(condensed, self._wall_rows[chosen], self._wall_forward)
                targets = self._block_positions[chosen]
                self.matrix.library.add_cells(
                    count, reference.num_boundary_nodes, targets, condensed, blocks
                )
        return True

    def _unknowns_of(self, u: Array) -> ScalarArray:
        """Return the owned unknowns of a field, given its local dofs."""
        if self._walls:
            u = self._walls.apply(self._walls.backward, u)
        return u[self._dof_of_unknown]

    def _condense_load(self, load: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return ``f_r - G_rb G_bb^-1 f_b`` and ``f_b``, for a linear form on the local dofs.

        The first is on the owned unknowns. The second is of shape ``(owned parents, bubbles, 1)``.
        """
        parents = self._parents
        # A linear form is mapped by the transposes of the velocity's maps.
        inner = parents.pull(load)[:, self._inner]
        inner = mapped(parents.from_reference.transpose(0, 2, 1), inner)
        inner[~self._active] = 0
        bubble_forces = (inner @ parents.reference.bubbles)[..., None]
        on_extensions = mapped(parents.to_reference.transpose(0, 2, 1), inner @ self._extension)
        on_extensions = on_extensions - (self._to_boundary @ bubble_forces)[..., 0]
        forces = load + parents.push(on_extensions, self._boundary)
        if self._walls:
            forces = self._walls.apply_transposed(self._walls.forward, forces)
        return forces[self._dof_of_unknown], bubble_forces

    def _to_dofs(self, unknowns: Array, bubbles: Array, known: Array | float) -> ScalarArray:
        """Return the local dofs of a field, given its parts.

        Args:
            unknowns: The owned unknowns ``x``.
            bubbles: ``G_bb^-1 f_b``, with the shape ``(owned parents, bubbles, 1)``.
            known: A further field on the inner dofs of each owned parent.
        """
        parents = self._parents
        u = parents.dofs.zeros()
        u[self._dof_of_unknown] = unknowns
        if self._walls:
            u = self._walls.apply(self._walls.forward, u)
        boundary = parents.pull(u)[:, self._boundary]

        # The inner dofs are summed on the reference parent, and then mapped back.
        inner = mapped(parents.to_reference, boundary) @ self._extension.T
        bubbles = (bubbles - self._from_boundary @ boundary[..., None])[..., 0]
        inner += bubbles @ parents.reference.bubbles.T
        inner = (known + mapped(parents.from_reference, inner)) * self._active[:, None]
        return parents.dofs.numbering.extend(u) + parents.push(inner, self._inner)

    def _cells(
        self, flux_dofs: ParentFluxes, unknown_of_dof: IntArray, closed_roots: BoolArray
    ) -> Cells:
        """Return the parents as the cells that keep a pressure.

        Args:
            flux_dofs: The fluxes of the Lagrange dofs.
            unknown_of_dof: The global unknown of each owned dof if that is free, and else -1.
            closed_roots: Marks one owned parent in each closed piece.
        """
        # The fluxes are given as the dofs of a lowest-order RT space on the parents.
        flux_space = flux_dofs.coarse
        complex = flux_space.complex
        dof_layout = self._parents.dofs.numbering.layout
        num_unknowns = self._parents.dim * self._nodes.layout.total
        owned_facets = slice(complex.facets.layout.size)
        carries_flux = (flux_dofs.weak.is_open | flux_dofs.weak.is_weak)[owned_facets]

        def unknowns_to_fluxes(rows: sparse.csr_array) -> sparse.csr_array:
            """Turn a matrix from Lagrange dofs to RT dofs into one from free unknowns to fluxes."""
            if self._walls:
                rows = product(rows, self._walls.on_space(self._walls.forward), dof_layout)
            entries = rows.tocoo()
            used = GhostedNumbering(dof_layout, entries.col)
            columns = used.extend(unknown_of_dof)[used.indices]
            facet_of_row = np.full(flux_space.numbering.size, -1)
            facet_of_row[flux_space.of_facets[:, 0]] = complex.facets.ids
            values = entries.data / flux_space.reference.facet_basis[0, 0]
            entries = Entries(facet_of_row[entries.row], columns, values).where(columns >= 0)
            rows = entries.owned_rows(complex.facets.layout, num_unknowns)
            return multiplied(sparse.diags_array(carries_flux.astype(float)), rows)

        return Cells(
            complex,
            self._active,
            closed_roots,
            is_open=~flux_dofs.fixed[owned_facets],
            fluxes=unknowns_to_fluxes(flux_dofs.fluxes),
            interior_fluxes=unknowns_to_fluxes(flux_dofs.inside),
            openness=flux_dofs.openness[owned_facets] * carries_flux,
        )

    def _linears(self, complex: CellComplex, free: BoolArray) -> Linears:
        """Return the linear elements on the parents, and the smoother's patches.

        Args:
            complex: The mesh of the parents.
            free: Which dofs on each owned parent's boundary no Dirichlet condition fixes.
        """
        parents = self._parents
        dim = complex.dim
        vertices = complex.numbering[0]
        num_owned = vertices.layout.size
        barycentric = parents.reference.boundary_barycentric
        free = free.reshape(len(free), len(barycentric), dim)
        parent_vertices = complex.cell_entities(0)
        points = np.zeros((vertices.size, dim))
        points[parent_vertices] = parents.corners
        is_free_at_vertex = np.zeros((vertices.size, dim), dtype=bool)
        is_free_at_vertex[parent_vertices] = free[:, barycentric.argmax(axis=0)]

        # A vertex's star has the nodes at which its hat function is not zero.
        rows = self._hat_values(complex, free.any(axis=2))
        stars = joined_stars(complex, transposed(rows, self._nodes.layout, vertices.layout))

        # Interpolate each component, from the free ones at the vertices to the free unknowns.
        rows = sparse.kron(rows, sparse.eye_array(dim), "csr")
        used = GhostedNumbering(Layout(complex.comm, dim * vertices.layout.offsets), rows.indices)
        rows.data *= used.extend(is_free_at_vertex[:num_owned].ravel())[used.indices]
        if self._walls:
            # A node's frame acts on its own dofs, which are on the same rank.
            layout = parents.dofs.numbering.layout
            to_frames = self._walls.on_space(self._walls.frames.T)[self._dof_of_unknown]
            to_frames = with_columns(to_frames, lambda ids: ids - layout.start, layout.size)
            rows = multiplied(to_frames[:, self._dof_of_unknown], rows)
        rows.data *= self.free.repeat(np.diff(rows.indptr))
        rows.eliminate_zeros()
        return Linears(vertices.layout, points[:num_owned], rows, stars)

    def _hat_values(self, complex: CellComplex, has_free_dof: BoolArray) -> sparse.csr_array:
        """Return the value of each global vertex's hat function at each owned node of the matrix.

        Args:
            complex: The mesh of the parents.
            has_free_dof: Which nodes on each owned parent's boundary have a free component. The
                others get empty rows.
        """
        nodes = self._nodes
        vertices = complex.numbering[0]
        barycentric = self._parents.reference.boundary_barycentric
        # On each rank, one of a node's parents gives its values.
        occurrence = np.full(nodes.size, -1)
        occurrence[nodes.indices.ravel()] = np.arange(nodes.indices.size)
        is_met = occurrence >= 0
        parent, position = np.divmod(occurrence[is_met], len(barycentric))
        entries = Entries.of(
            nodes.ids[is_met, None],
            vertices.ids[complex.cell_entities(0)[parent]],
            barycentric[position] * has_free_dof[parent, position][:, None],
        )
        entries = entries.where(entries.values != 0)
        rows = entries.owned_rows(nodes.layout, vertices.layout.total)
        # Several ranks may have given the same row, whose true sum is 1.
        rows.data /= rows.sum(axis=1).repeat(np.diff(rows.indptr))
        return rows


def _pattern(nodes: GhostedNumbering, width: int) -> tuple[Pattern, IntArray]:
    """Return the pattern in which each parent couples all its boundary nodes. Collective.

    With it comes the position in that pattern of each block of each owned parent's matrix.

    Args:
        nodes: The local numbering, whose ``indices`` give the nodes of each owned parent.
        width: The size of a block, which selects the compiled kernels.
    """
    comm = nodes.layout.comm
    library = load(comm, "blocks", W=width)
    num_parents, nodes_per_parent = nodes.indices.shape
    occurrences = positions(comm, nodes.indices, nodes.size)
    connectivity = (nodes.size, nodes.indices, nodes_per_parent, *occurrences)

    # The first pass counts the blocks, and the second lists them.
    starts = np.empty(nodes.size + 1, dtype=np.int64)
    library.pattern(*connectivity, starts, None, None, np.full(nodes.size, -1))
    columns = np.empty(starts[-1], dtype=np.int32)
    block_positions = np.empty((num_parents, nodes_per_parent**2), dtype=np.int32)
    library.pattern(*connectivity, starts, columns, block_positions, np.full(nodes.size, -1))
    return Pattern(nodes, starts, columns), block_positions


def _to_wall_frames(matrices: Array, wall_index: IntArray, forward: sparse.csr_array) -> None:
    """Replace each matrix ``A`` by ``T^T A T``, where ``T`` takes the unknowns to the dofs.

    ``T`` is ``forward`` on the dofs of the slip walls, and the identity on the others.

    Args:
        matrices: The parents' matrices, with the shape ``(parents, size, size)``.
        wall_index: For each of their rows, that of ``forward`` or -1: shape ``(parents, size)``.
        forward: The walls' change of basis.
    """
    on_wall = np.flatnonzero((wall_index >= 0).any(axis=1))
    # List each wall dof of those parents, and take its row of forward.
    parent, row = np.nonzero(wall_index[on_wall] >= 0)
    listed = wall_index[on_wall[parent], row]
    entries = forward[listed].tocoo()

    # An entry's column is a wall dof of the same parent. Find it in the list by a key of the two.
    keys = parent * forward.shape[0] + listed
    column_keys = parent[entries.row] * forward.shape[0] + entries.col
    by_key = np.argsort(keys)
    columns = row[by_key[np.searchsorted(keys[by_key], column_keys)]]

    transforms = np.eye(wall_index.shape[1]) * (wall_index[on_wall, None] < 0)
    transforms[parent[entries.row], row[entries.row], columns] = entries.data
    matrices[on_wall] = transforms.transpose(0, 2, 1) @ matrices[on_wall] @ transforms
