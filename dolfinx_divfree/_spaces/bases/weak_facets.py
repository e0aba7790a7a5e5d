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
from scipy.spatial import KDTree

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._linalg.matrices import matrix_from_rows, multiply, owned_rows
from dolfinx_divfree._linalg.sparse import Entries, Rows, added, product, with_columns
from dolfinx_divfree._parallel.exchange import Concatenation, Halo, Layout
from dolfinx_divfree._parallel.forest import GROUND, Forest
from dolfinx_divfree._parallel.messages import anywhere, gather
from dolfinx_divfree._parallel.numbering import GhostedNumbering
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

    fluxes: Rows
    partners: Forest


class WeakFacets:
    """Tells open facets from weak ones, and adds the weak ones' columns to a basis.

    Construction and every method are collective.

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

        # On each rank the weak facets' columns come first, so that the generators stay last.
        both = Concatenation(weak, old)
        new = both.layout
        weak_fields = embed_fluxes(dofs, weak_columns.fluxes.with_global_columns())
        rows = with_columns(weak_fields, both.of_first, new.total)
        rows = added(rows, with_columns(owned_rows(open_basis.matrix), both.of_second, new.total))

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

        def generators() -> IntArray:
            return both.of_second(open_basis.generators())

        return SubspaceBasis(matrix, coefficients, generators, load, origin, open_basis.tree)

    def open_part(self, u: Array, dofs: FluxDofs) -> ScalarArray:
        """Return a field less its part in the weak facets' columns, so with no flux through those.

        Args:
            u: The field's local dofs.
            dofs: The lowest-order RT space that it is in.
        """
        if not self._any_weak:
            return u
        fluxes = self._complex.facets.extend(
            self._columns.fluxes.times(self._coefficients(u, dofs))
        )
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

        Where the facets between two pieces are all too weak for that, they are closed. This is
        Boruvka's method: each closed piece opens its strongest facet, and then the pieces are found
        anew, until none can open one.
        """
        complex = self._complex
        while True:
            weak = self._owned_weak()
            forest = spanning_forest(complex.dual_graph(self.is_open))
            # A closed piece is named by its root. The outside, and all that is open to it, is -1.
            names = forest.spread(complex.cells.owned + 1) - 1
            cells = np.r_[complex.tails[weak], complex.heads[weak]]
            ends = Halo(complex.cells, cells).pull(names, -1).reshape(2, -1)
            is_link = ends[0] != ends[1]

            # Each link stands twice, once for the piece at either end. Of equals, the last is best.
            links = np.tile(weak[is_link], 2)
            pieces = GhostedNumbering(complex.cells, ends[:, is_link].ravel())
            strengths = self._strengths[links]
            is_best = strengths == pieces.over_groups(strengths, np.maximum)
            ids = np.where(is_best, complex.facets.ids[links], -1)
            is_best &= ids == pieces.over_groups(ids, np.maximum, -1)
            opened = links[is_best & (strengths > MIN_STRENGTH)]
            if not anywhere(complex.comm, opened.size):
                self.is_weak &= ~complex.facets.mark(links)
                return
            self.is_open |= complex.facets.mark(opened)
            self.is_weak &= ~self.is_open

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
        partners = _choose_partners(layout, self._strengths[weak], self._centres[weak])

        # Column j of this matrix holds the multiples of the cycles that make up column j.
        signs = 1.0 * self._signs[weak]
        to_partners = Entries(partners, layout.owned, -Halo(layout, partners).pull(signs))
        parts = [Entries(layout.owned, layout.owned, signs), to_partners.where(partners >= 0)]
        differences = Entries.join(parts).owned_rows(layout, layout.total)
        # Where two cycles share the way to an opening, it cancels.
        cycle_fluxes = cycles.owned_rows(complex.facets.layout, layout.total)
        fluxes = product(cycle_fluxes, differences, layout)
        fluxes.eliminate_zeros()
        return _WeakColumns(Rows.of(fluxes, layout), Forest.of_parents(layout, partners))


def _choose_partners(layout: Layout, strengths: FloatArray, centres: FloatArray) -> IntArray:
    """Return for each owned facet a near one that is at least about as strong. Collective.

    That is a global index, or -1 for the strongest of all. Only the strongest of each rank has its
    partner on another.
    """
    comm = layout.comm
    # Strengths count in steps of a factor of 4. Within a step the order is random, which keeps the
    # chains of partners short.
    lots = np.random.default_rng(comm.rank).random(strengths.size)
    priorities = np.floor(np.log2(strengths) / 2) + lots
    partners = _nearby_superiors(priorities, centres)
    strongest = np.flatnonzero(partners < 0)
    partners += layout.start

    ids = gather(comm, layout.start + strongest)
    leaders = gather(comm, np.c_[priorities[strongest], centres[strongest]])
    of_leaders = np.append(ids, -1)[_nearby_superiors(leaders[:, 0], leaders[:, 1:])]
    partners[strongest] = of_leaders[layout.owns(ids)]
    return partners


def _nearby_superiors(priorities: FloatArray, points: FloatArray) -> IntArray:
    """Return for each point a near one of a higher priority, or -1 for the highest."""
    superiors = np.full(priorities.size, -1)
    unpaired = np.arange(priorities.size)
    while unpaired.size > 1:
        _, nearest = KDTree(points[unpaired]).query(
            points[unpaired], min(_NEIGHBOURS, unpaired.size)
        )
        neighbours = unpaired[nearest]
        is_higher = priorities[neighbours] > priorities[unpaired, None]
        found = is_higher.any(axis=1)
        superiors[unpaired[found]] = neighbours[found, is_higher[found].argmax(axis=1)]
        unpaired = unpaired[~found]
    return superiors
