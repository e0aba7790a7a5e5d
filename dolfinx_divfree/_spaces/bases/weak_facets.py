"""A well-conditioned basis of the fluxes, where boundary conditions nearly close some facets.

Let a condition fix ``u_y`` alone, on a wall that is nearly but not quite ``y = 0``. The free
components can then carry flux through the wall, but hardly. Call the largest free component of a
facet's unit normal its *strength* ``s``. A unit flux through the facet takes dofs of size
``1 / s``, so a basis that sends flux to it from stronger facets has a condition number like
``1 / s^2``.

Here flux only ever goes from a facet to stronger ones. There are three kinds of facets:

* *Open* facets are the strong ones, and the strongest of the others where nothing else joins two
  pieces of the mesh. The spanning trees and the lowest-order basis use these alone.
* *Weak* facets carry flux too. Each gives one more column: a unit flux through the facet, which
  returns through a stronger weak facet nearby, its *partner*. A tree of open facets joins the two.
  Returning all flux through a real opening instead would couple each column with every other.
* The rest are closed.

This serves the basis of Lagrange velocities. Its mesh is that of the cells before the barycentric
split, and its fluxes are the dofs of the lowest-order Raviart-Thomas space there.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._linalg.matrices import matrix_from_rows, multiply, owned_rows
from dolfinx_divfree._parallel.exchange import Halo, Layout, anywhere, gather
from dolfinx_divfree._parallel.forest import GROUND, Forest
from dolfinx_divfree._parallel.spanning import spanning_forest
from dolfinx_divfree._spaces.bases.basis import Origin, SubspaceBasis
from dolfinx_divfree._spaces.bases.local import embed_fluxes
from dolfinx_divfree._spaces.bases.paths import fundamental_cycles

_STRONG = 0.02
"""The strength from which a facet is open. It changes the conditioning, but not the subspace."""
_ROUND_OFF = 1e-14
"""A strength up to this is round-off in the normal of a flat wall, and the facet is closed."""
MIN_STRENGTH = 1e-9
"""A piece of the mesh with no stronger opening counts as closed.

The square of such a strength is below the machine precision, so the mixed system is singular too.
The tests of rough walls have slopes on each side of all three thresholds.
"""
_NEIGHBOURS = 8
"""Among how many near facets a partner is sought in one round. The subspace is the same for any."""


@dataclass(frozen=True)
class _WeakColumns:
    """The columns that the weak facets add to the basis, one for each.

    Attributes:
        fluxes: Their fluxes, with a row for each owned facet.
        partners: The forest whose nodes are the weak facets, and in which each one's parent is its
            partner. The layout of its nodes is that of the columns.
    """

    fluxes: sparse.csr_array
    partners: Forest


class WeakFacets:
    """Tells open facets from weak ones, and adds the weak ones' columns to a basis.

    Construction and every method are collective. They gather the weak facets, which form a surface.

    Attributes:
        is_open: Which local facets the trees and the lowest-order basis may use.
        is_weak: Which other local facets carry flux.
    """

    def __init__(
        self,
        complex: CellComplex,
        strengths: FloatArray,
        directions: FloatArray,
        centres: FloatArray,
    ) -> None:
        """Classify the facets.

        Args:
            complex: The mesh.
            strengths: The strength of each local facet.
            directions: The sign of the largest component of its normal.
            centres: The coordinates of its centre, shape ``(facets, dim)``.
        """
        self._complex = complex
        self._strengths = strengths
        self._centres = centres
        # With these signs, the flows through neighbouring facets cross them the same way.
        outward = np.where(complex.heads == GROUND, 1, -1)
        self._signs = np.where(complex.on_boundary, outward, directions)

        self.is_open: BoolArray = strengths >= _STRONG
        self.is_weak: BoolArray = ~self.is_open & (strengths > _ROUND_OFF)
        self._any_weak = anywhere(complex.comm, self.is_weak.any())
        if self._any_weak:
            self._join_pieces()

    def complete_basis(self, open_basis: SubspaceBasis, dofs: FluxDofs) -> SubspaceBasis:
        """Return a basis of the divergence-free fluxes through the open and the weak facets.

        Args:
            open_basis: A basis of those through the open facets alone.
            dofs: The lowest-order RT space that both are in.
        """
        if not self._any_weak:
            return open_basis
        comm = self._complex.comm
        weak_columns = self._columns
        weak = weak_columns.partners.nodes
        old = Layout.of(comm, open_basis.matrix.getLocalSize()[1])
        new = Layout.of(comm, weak.size + old.size)

        # On each rank the weak facets' columns come first, so that the generators stay last.
        weak_starts = new.offsets[:-1]
        old_starts = weak_starts + np.diff(weak.offsets)
        rows = _shift_columns(embed_fluxes(dofs, weak_columns.fluxes), weak, weak_starts, new.total)
        rows += _shift_columns(owned_rows(open_basis.matrix), old, old_starts, new.total)

        def coefficients(u: Array) -> Array:
            of_weak = self._coefficients(u, dofs)
            return np.r_[of_weak, open_basis.coefficients(self.open_part(u, dofs))]

        matrix = matrix_from_rows(dofs.numbering.layout, new, rows)

        def load(r: Array) -> Array:
            of_open = open_basis.load(r[weak.size :])
            # The open columns pass no weak facet, so a form on those fluxes makes up the rest.
            rest = (r - multiply(matrix, of_open, transpose=True))[: weak.size]
            factors = np.zeros(self._signs.size, dtype=r.dtype)
            factors[self._owned_weak()] = weak_columns.partners.sweep_from_roots(rest)
            return of_open + dofs.fluxes_transposed(self._signs * factors)

        def origin(column: int) -> Origin:
            if column >= weak.size:
                return open_basis.origin(column - weak.size)
            return Origin("cycle", self._complex, self._complex.dim - 1, self._owned_weak()[column])

        generators = open_basis.generators + new.total - old.total
        return SubspaceBasis(matrix, coefficients, generators, load, origin, open_basis.tree)

    def open_part(self, u: Array, dofs: FluxDofs) -> ScalarArray:
        """Return a field less its part in the weak facets' columns, so with no flux through those.

        Args:
            u: The field's local dofs.
            dofs: The lowest-order RT space that it is in.
        """
        if not self._any_weak:
            return u
        columns = self._columns
        coefficients = gather(self._complex.comm, self._coefficients(u, dofs))
        fluxes = self._complex.facets.extend(columns.fluxes @ coefficients)
        u = u.copy()
        u[dofs.of_facets] -= fluxes[:, None] * dofs.reference.facet_basis[:, 0]
        return u

    def _coefficients(self, u: Array, dofs: FluxDofs) -> Array:
        """Return the coefficients of the owned weak facets' columns in the local dofs ``u``.

        A column carries its facet's own flux, and makes up for all that other columns return
        through that facet. So its coefficient is a sum over a subtree of the partners.
        """
        partners = self._columns.partners
        return partners.sweep_to_roots((self._signs * dofs.fluxes(u))[self._owned_weak()])

    def _owned_weak(self) -> IntArray:
        """Return the owned index of the weak facets. Not collective."""
        return np.flatnonzero(self.is_weak[: self._complex.facets.layout.size])

    def _join_pieces(self) -> None:
        """Open the strongest weak facets between the pieces that the strong facets leave apart.

        Where the facets between two pieces are all too weak for that, they are closed.
        """
        complex = self._complex
        comm = complex.comm
        weak = self._owned_weak()
        forest = spanning_forest(complex.dual_graph(self.is_open))
        # A closed piece is labelled by its root. The outside, and all that is open to it, is 0.
        labels = forest.spread(complex.cells.owned + 1)
        ends = Halo(complex.cells, np.r_[complex.tails[weak], complex.heads[weak]]).pull(labels)
        ends = np.sort(ends.reshape(2, -1).T)
        is_link = ends[:, 0] != ends[:, 1]
        links = weak[is_link]

        layout = Layout.of(comm, links.size)
        strengths = gather(comm, self._strengths[links])
        all_ends = gather(comm, ends[is_link])
        if not all_ends.size:
            return
        in_forest, stays_apart = _maximum_spanning_forest(all_ends, strengths)
        self.is_open |= complex.facets.mark(links[in_forest[layout.owned]])
        self.is_weak &= ~complex.facets.mark(links[(in_forest | stays_apart)[layout.owned]])

    @cached_property
    def _columns(self) -> _WeakColumns:
        """The column of each weak facet: its cycle through the open facets, less its partner's."""
        complex = self._complex
        comm = complex.comm
        weak = self._owned_weak()
        layout = Layout.of(comm, weak.size)
        forest = spanning_forest(complex.dual_graph(self.is_open))
        cycles = fundamental_cycles(
            forest, complex.facets.ids[weak], complex.tails[weak], complex.heads[weak], layout.owned
        )
        strengths = gather(comm, self._strengths[weak])
        centres = gather(comm, self._centres[weak])
        partners = _choose_partners(strengths, centres)

        paired = np.flatnonzero(partners >= 0)
        to_partner = sparse.csr_array(
            (np.ones(paired.size), (partners[paired], paired)), (layout.total, layout.total)
        )
        signs = sparse.diags_array(1.0 * gather(comm, self._signs[weak]))
        differences = (signs @ (sparse.eye_array(layout.total) - to_partner)).tocsr()
        # Where two cycles share the way to an opening, it cancels.
        fluxes = cycles.owned_rows(complex.facets.layout, layout.total) @ differences
        fluxes.eliminate_zeros()

        # Only sums over subtrees are taken in this forest, which read neither arcs nor directions.
        parent = partners[layout.owned]
        no_direction = np.zeros(weak.size, dtype=np.int8)
        return _WeakColumns(fluxes, Forest(layout, parent, parent, no_direction))


def _shift_columns(
    rows: sparse.csr_array, layout: Layout, starts: IntArray, width: int
) -> sparse.csr_array:
    """Return rows with each rank's global columns moved, as one block, into a wider matrix.

    Args:
        rows: The rows.
        layout: The layout of their columns.
        starts: For each rank, the new index of its first column.
        width: The new number of columns.
    """
    shifts = starts - layout.offsets[:-1]
    columns = rows.indices + shifts[layout.owner(rows.indices)]
    return sparse.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], width))


def _maximum_spanning_forest(ends: IntArray, strengths: FloatArray) -> tuple[BoolArray, BoolArray]:
    """Span a graph with its strongest arcs, of those that are above :data:`MIN_STRENGTH`.

    Args:
        ends: The labels of each arc's nodes, the lower one first. Shape ``(arcs, 2)``.
        strengths: The strength of each arc.

    Returns:
        Which arcs are in the forest, and which have their ends in different trees of it.
    """
    labels, ends = np.unique(ends, return_inverse=True)
    ends = ends.astype(np.int32).reshape(-1, 2)
    by_strength = np.argsort(-strengths, kind="stable")
    by_strength = by_strength[strengths[by_strength] > MIN_STRENGTH]

    # Of parallel arcs, the strongest stays. An arc's weight is its place in the order, counted from
    # 1, so that the weights in a minimum spanning forest say which arcs it has.
    _, places = np.unique(ends[by_strength], axis=0, return_index=True)
    tails, heads = ends[by_strength[places]].T
    graph = sparse.csr_array((1.0 + places, (tails, heads)), (labels.size, labels.size))
    chosen_places = csgraph.minimum_spanning_tree(graph).data.astype(int) - 1
    in_forest = np.zeros(len(ends), dtype=bool)
    in_forest[by_strength[chosen_places]] = True

    _, components = csgraph.connected_components(graph, directed=False)
    return in_forest, components[ends[:, 0]] != components[ends[:, 1]]


def _choose_partners(strengths: FloatArray, centres: FloatArray) -> IntArray:
    """Return for each facet a near one that is at least about as strong, or -1 for the strongest.

    The result is the same on all ranks, given the same arrays.
    """
    # Strengths count in steps of a factor of 4. Within a step the order is random, which keeps the
    # chains of partners short.
    priorities = np.floor(np.log2(strengths) / 2) + np.random.default_rng(0).random(strengths.size)
    partners = np.full(strengths.size, -1)
    unpaired = np.arange(strengths.size)
    while unpaired.size > 1:
        points = centres[unpaired]
        _, nearest = KDTree(points).query(points, min(_NEIGHBOURS, unpaired.size))
        neighbours = unpaired[nearest]
        is_stronger = priorities[neighbours] > priorities[unpaired, None]
        found = is_stronger.any(axis=1)
        partners[unpaired[found]] = neighbours[found, is_stronger[found].argmax(axis=1)]
        unpaired = unpaired[~found]
    return partners
