"""The change of basis that imposes slip conditions on a vector Lagrange velocity.

A slip condition ``u.n = g`` holds a direction at each node of the wall, or several directions at a
sharp corner, and Dirichlet conditions may hold some components there too. So each node gets an
orthonormal *wall frame*, whose axes are either free or held. The velocity's coordinates in it are
its *wall-frame components* ``s``. With ``Q`` the block-diagonal matrix of the frames, ``u = Q s``.

On a curved wall the nodes' normals are not the facets', so a free component would carry some flux
through the wall. The nodes inside each facet therefore also move along the normal, all by one
amount, so that the facet's flux is exactly as given. Let ``B`` give the flux through each facet,
let ``P`` give those moves for a unit flux, so that ``B P = I``, and let ``E`` keep the free
components. Then the change of basis is

    u = (Q - P B Q E) s.

On a flat wall ``B Q E`` is zero, and this is the usual rotation of the nodes' dofs.

Where conditions overlap at a node, they take precedence in this order: the Dirichlet conditions
that come later in the user's list than the wall, the wall, and the earlier Dirichlet conditions.
Each holds as far as those before it leave room.
"""

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import (
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    ScalarArray,
    accumulate,
    unrolled,
)
from dolfinx_divfree._fem.data.conditions import Conditions
from dolfinx_divfree._fem.data.slip_bc import WallFacets
from dolfinx_divfree._fem.data.wall_normals import FLAT, wall_normals
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._linalg.sparse import Entries, product, with_columns, with_ghost_rows
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._parallel.numbering import GhostedNumbering

_PARALLEL_TOLERANCE = 1e-8
"""The squared angle below which two directions that are held at a node count as one.

It bounds an eigenvalue of a sum of projectors, and is about the root of the machine precision.
"""

_MIN_FREE_NORMAL = 0.02
"""A facet is no wall if later Dirichlet conditions leave at most this part of its unit normal free.

Its nodes would otherwise have to move over 50 times as fast as ``g`` to give it its flux.
"""

_AFTER_ALL_CONDITIONS = 2**30
"""A position beyond the end of any list of conditions. Ignored dofs take it, and so stay zero."""


class Walls:
    """The change of basis on all slip walls of a space.

    A rank has the matrices' rows for its local dofs. Their columns are local too, since a row
    reaches no further than one facet. Construction is collective, and so are :meth:`values`,
    :meth:`apply` and :meth:`apply_transposed`.

    Attributes:
        ids: The global index of each local dof on the walls. The matrices act on vectors of these.
        on_wall: Which local dofs are among them.
        is_curved: Whether some facets stand for a curved surface, and so share their normals.
        is_free: Which wall-frame components are free: the diagonal of ``E``.
        frames: The matrix ``Q``.
        forward: The matrix ``Q - P B Q E``, from the wall-frame components to the dofs.
        backward: Its inverse.
    """

    def __init__(self, dofs: Dofs, conditions: Conditions, ignored: BoolArray | None) -> None:
        """Build the frames on the mesh where it is now.

        Args:
            dofs: The vector Lagrange space.
            conditions: Its conditions, of which at least one is a slip condition.
            ignored: Marks on the local dofs that are held at zero, or ``None``.
        """
        self._numbering = dofs.numbering
        self._slips = conditions.slips
        self._dim = dofs.complex.dim
        parts = [bc.facets() for bc in self._slips.values()]
        facets = WallFacets.join(parts)
        # These positions in the user's list of conditions decide which condition holds.
        slip_positions = np.repeat(list(self._slips), [part.ids.size for part in parts])
        dirichlet_positions = conditions.last
        if ignored is not None:
            dirichlet_positions = np.where(ignored, _AFTER_ALL_CONDITIONS, dirichlet_positions)

        dirichlet_positions = self._numbering.extend(dirichlet_positions)
        self._is_kept = self._facets_in_force(facets, slip_positions, dirichlet_positions)
        facets = facets.where(self._is_kept)
        slip_positions = slip_positions[self._is_kept]
        self._number_nodes(facets)
        self._mark_dirichlet_components(slip_positions, dirichlet_positions)

        self._normals = wall_normals(facets, dofs.complex.numbering[0].layout)
        facet_normals = facets.areas / np.linalg.norm(facets.areas, axis=1, keepdims=True)
        is_turned = np.abs(self._normals - facet_normals[:, None]) > FLAT
        self.is_curved = anywhere(dofs.comm, is_turned.any())

        self._build_frames()
        self._build_flux_correction(facets)
        keep_free = sparse.diags_array(1.0 * self.is_free)
        correction = self._completed(
            self._flux_moves @ self._facet_fluxes @ self.frames @ keep_free
        )
        self.forward: sparse.csr_array = self.frames - correction
        # The moves lie along held axes, so E Q^T P = 0, and the inverse just adds them back.
        self.backward: sparse.csr_array = self.frames.T @ (self.frames + correction) @ self.frames.T

    def values(self, given: Array) -> ScalarArray:
        """Return local dofs that meet all conditions, for the current data. Collective.

        Args:
            given: Local dofs that meet the Dirichlet conditions. Those off the walls are copied.
        """
        data_by_bc, outflows_by_bc = zip(*[bc.values() for bc in self._slips.values()], strict=True)
        data = np.concatenate(data_by_bc)[self._is_kept]
        outflows = np.concatenate(outflows_by_bc)[self._is_kept]
        vector_data = data[..., :-1]
        scalar_data = data[..., -1]
        dirichlet_values = self._numbering.extend(given)[self.on_wall].reshape(
            self._fixed_later.shape
        )

        # Each step moves u only in directions that the steps before it have left free.
        u = dirichlet_values * self._fixed_later
        shortfall = ((vector_data - u[self._facet_nodes]) * self._normals).sum(axis=2) + scalar_data
        wall_residual = self._mean_at_nodes(shortfall[..., None] * self._normals)
        u = u + _matvec(self._wall_inverses, wall_residual)
        earlier_residual = (dirichlet_values - u) * self._fixed_earlier
        u = (u + _matvec(self._earlier_inverses, earlier_residual)).ravel()

        u = u + self._combined(self._flux_moves @ (outflows - self._facet_fluxes @ u))
        return self._with_wall_values(given, u)

    def apply(self, matrix: sparse.sparray, values: Array) -> Array:
        """Return a copy of local values, with a matrix applied on the walls. Collective."""
        return self._with_wall_values(values, matrix @ self._numbering.extend(values)[self.on_wall])

    def apply_transposed(self, matrix: sparse.sparray, values: Array) -> Array:
        """Do as :meth:`apply`, with the transpose of the matrix. Collective."""
        owned_values = values[self.on_wall] * self._numbering.layout.owns(self.ids)
        return self._with_wall_values(values, self._combined(matrix.T @ owned_values))

    def on_space(self, matrix: sparse.sparray) -> sparse.csr_array:
        """Extend a matrix on :attr:`ids` to the whole space by the identity.

        The result has this rank's owned rows, and global columns.
        """
        layout = self._numbering.layout
        entries = matrix.tocoo()
        is_owned = layout.owns(self.ids[entries.row])
        off_wall = layout.owned[~self.on_wall[: layout.size]]
        rows = np.r_[self.ids[entries.row[is_owned]], off_wall]
        columns = np.r_[self.ids[entries.col[is_owned]], off_wall]
        values = np.r_[entries.data[is_owned], np.ones(off_wall.size)]
        shape = (layout.size, layout.total)
        return sparse.csr_array((values, (rows - layout.start, columns)), shape)

    def free_components(self, free: BoolArray) -> BoolArray:
        """Return which local unknowns are free after the change of basis.

        On the walls, the unknowns are wall-frame components. Elsewhere they are the dofs, for which
        the marks ``free`` are copied.
        """
        return self._with_wall_values(free, self.is_free)

    def forward_among(self, ids: IntArray) -> tuple[IntArray, sparse.csr_array]:
        """Return :attr:`forward` on those of some global dofs that are on walls. Collective.

        The dofs need not be local, but must make up whole facets.

        Returns:
            The row of each of the dofs, in their shape, and -1 for one on no wall. And the matrix.
        """
        layout = self._numbering.layout
        is_on_wall = GhostedNumbering(layout, ids).read(self.on_wall[: layout.size])
        listed = np.unique(ids[is_on_wall])
        picked = (np.ones(listed.size), listed, np.arange(listed.size + 1))
        selection = sparse.csr_array(picked, shape=(listed.size, layout.total))
        rows = product(selection, self.on_space(self.forward), layout)
        matrix = with_columns(rows, listed.searchsorted, listed.size)
        return np.where(is_on_wall, listed.searchsorted(ids), -1), matrix

    def _number_nodes(self, facets: WallFacets) -> None:
        """Number the local nodes that are on any rank's facets, and find their dofs. Collective."""
        self.on_wall: BoolArray = self._numbering.mark(unrolled(facets.nodes, self._dim))
        nodes = np.flatnonzero(self.on_wall[:: self._dim])
        self._facet_nodes: IntArray = np.searchsorted(nodes, facets.nodes)
        self.ids = self._numbering.ids[self.on_wall]

    def _facets_in_force(
        self, facets: WallFacets, slip_positions: IntArray, dirichlet_positions: IntArray
    ) -> BoolArray:
        """Return the facets whose slip condition no later condition replaces.

        Args:
            facets: This rank's facets of all slip conditions.
            slip_positions: The position of each facet's condition in the user's list.
            dirichlet_positions: The position of the last Dirichlet condition on each local dof, or
                -1.
        """
        num_facets = facets.ids.size
        # A node inside a facet has just those conditions that cover the facet itself.
        inner_nodes = facets.nodes[np.arange(num_facets), facets.is_interior_node.argmax(axis=1)]
        at_nodes = dirichlet_positions.reshape(-1, self._dim)
        free_part = facets.areas * (at_nodes[inner_nodes] < slip_positions[:, None])
        areas = np.linalg.norm(facets.areas, axis=1)
        has_free_normal = np.linalg.norm(free_part, axis=1) > _MIN_FREE_NORMAL * areas

        # Of several slip conditions on one facet, the last holds.
        _, first_from_the_end = np.unique(facets.ids[::-1], return_index=True)
        is_last = np.zeros(num_facets, dtype=bool)
        is_last[num_facets - 1 - first_from_the_end] = True
        return has_free_normal & is_last

    def _mark_dirichlet_components(
        self, slip_positions: IntArray, dirichlet_positions: IntArray
    ) -> None:
        """Mark each node's components that are fixed after its last wall, or before it.

        Collective. The arguments are as for :meth:`_facets_in_force`, on the facets that are kept.
        """
        dirichlet = dirichlet_positions[self.on_wall].reshape(-1, self._dim)
        last_wall = np.zeros(dirichlet.shape, dtype=int)
        np.maximum.at(last_wall, self._facet_nodes, slip_positions[:, None, None])
        last_wall = self._combined(last_wall, np.maximum)
        self._fixed_later = dirichlet > last_wall
        self._fixed_earlier = (dirichlet >= 0) & (dirichlet < last_wall)

    def _build_frames(self) -> None:
        """Compute ``Q`` and ``E``, by taking held directions away from each node in turn."""
        identity = np.eye(self._dim)
        normals = self._normals
        free_projectors: FloatArray = identity * ~self._fixed_later[:, None]
        held_by_wall = self._mean_at_nodes(normals[..., None] * normals[..., None, :])
        self._wall_inverses, free_projectors = _impose(held_by_wall, free_projectors)
        held_earlier = identity * self._fixed_earlier[:, None]
        self._earlier_inverses, free_projectors = _impose(held_earlier, free_projectors)

        # A projector's eigenvalues are 1 on the free axes and 0 on the held ones.
        eigenvalues, frames = np.linalg.eigh(free_projectors)
        self.is_free: BoolArray = eigenvalues.ravel() > 0.5
        # Those axes are not unique, so all ranks take the owner's.
        is_owned = self._numbering.layout.owns(self.ids).reshape(-1, self._dim, 1)
        frames = self._combined(frames * is_owned)
        num_nodes = len(frames)
        block_diagonal = (frames, np.arange(num_nodes), np.arange(num_nodes + 1))
        self.frames = sparse.bsr_array(block_diagonal, shape=(self.ids.size, self.ids.size)).tocsr()

    def _build_flux_correction(self, facets: WallFacets) -> None:
        """Compute ``B``, which gives each facet's flux, and its right inverse ``P``."""
        nodes = self._facet_nodes
        flux_of_each_dof = facets.weights[..., None] * facets.areas[:, None]
        # The inner nodes move along the normal, as far as the Dirichlet conditions let them.
        moves = _matvec(self._wall_inverses[nodes], self._normals)
        moves = moves * facets.is_interior_node[..., None]
        moves -= _matvec(self._earlier_inverses[nodes], moves * self._fixed_earlier[nodes])
        moves /= (moves * flux_of_each_dof).sum(axis=(1, 2), keepdims=True)

        facet_indices = np.indices(self._normals.shape)[0].ravel()
        dof_indices = unrolled(nodes, self._dim).ravel()
        self._facet_fluxes = sparse.csr_array(
            (flux_of_each_dof.ravel(), (facet_indices, dof_indices)), (len(nodes), self.ids.size)
        )
        self._flux_moves = sparse.csr_array(
            (moves.ravel(), (dof_indices, facet_indices)), (self.ids.size, len(nodes))
        )
        self._flux_moves.eliminate_zeros()

    def _mean_at_nodes(self, values: Array) -> Array:
        """Return each node's mean over the facets of all ranks. Collective.

        The values have the shape ``(facets, nodes of a facet, dim, ...)``.
        """
        nodes = self._facet_nodes.ravel()
        value_shape = values.shape[2:]
        sums = np.zeros((len(self._fixed_later), *value_shape), values.dtype)
        accumulate(sums, nodes, values.reshape(-1, *value_shape))
        facets_per_node = np.bincount(nodes, minlength=len(sums)).repeat(self._dim)
        return (self._combined(sums).T / self._combined(facets_per_node)[:: self._dim]).T

    def _combined(self, values: Array, combine: np.ufunc = np.add) -> Array:
        """Return the combination of all ranks' values at each dof of :attr:`ids`. Collective.

        ``values`` is a vector on those dofs, or has the shape ``(nodes, dim, ...)``.
        """
        local = np.zeros((self._numbering.size, *values.shape[2:]), values.dtype)
        local[self.on_wall] = values.reshape(-1, *values.shape[2:])
        return self._numbering.combine(local, combine)[self.on_wall].reshape(values.shape)

    def _completed(self, matrix: sparse.sparray) -> sparse.csr_array:
        """Return the local rows of the sum of all ranks' matrices on :attr:`ids`. Collective."""
        numbering = self._numbering
        own = matrix.tocoo()
        entries = Entries(self.ids[own.row], self.ids[own.col], own.data)
        owned = entries.owned_rows(numbering.layout, numbering.layout.total)
        local = with_ghost_rows(owned, numbering.ghosts, numbering.ghost_ids.size)
        by_id = np.argsort(self.ids)
        return with_columns(
            local[self.on_wall],
            lambda ids: by_id[self.ids.searchsorted(ids, sorter=by_id)],
            by_id.size,
        )

    def _with_wall_values(self, values: Array, on_walls: Array) -> Array:
        """Return a copy of local values, with those on the walls taken from a vector on ``ids``."""
        values = values.copy()
        values[self.on_wall] = on_walls
        return values


def _impose(held: FloatArray, free_projectors: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Impose one more condition at each node, within the directions that are still free.

    Args:
        held: For each node, the matrix ``N`` of the condition's normal equations: a sum or a mean
            of ``n n^T`` over the directions ``n`` that it holds: shape ``(nodes, dim, dim)``.
        free_projectors: For each node, the orthogonal projector ``F`` onto the free directions.

    Returns:
        The pseudo-inverses of ``F N F``, which meet the condition by least squares, and the
        projectors onto the directions that remain free.
    """
    eigenvalues, axes = np.linalg.eigh(free_projectors @ held @ free_projectors)
    held_axes = axes * (eigenvalues > _PARALLEL_TOLERANCE)[:, None]
    scaled_axes = held_axes / np.maximum(eigenvalues, _PARALLEL_TOLERANCE)[:, None]
    inverses = scaled_axes @ held_axes.transpose(0, 2, 1)
    return inverses, free_projectors - held_axes @ held_axes.transpose(0, 2, 1)


def _matvec(matrices: FloatArray, vectors: Array) -> Array:
    """Return the product of each matrix in a stack with its own vector."""
    return np.asarray((matrices @ vectors[..., None])[..., 0])
