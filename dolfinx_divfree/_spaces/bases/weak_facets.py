"""Facets that the free components of a velocity hardly cross, as on a slip wall that is not flat.

The *strength* of a facet is the largest part that a free component has in its unit normal. A unit
flux through a facet of strength ``s`` takes dofs of size ``1 / s``, so a basis that sends flux
through it from stronger facets is ill-conditioned by ``1 / s^2``. Here flux only ever goes from a
facet to stronger ones. The trees use strong facets, and weak ones only where nothing stronger
joins two pieces. Every other weak facet gives one more column, which takes its flux away.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._linalg.matrices import matrix_from_rows, owned_rows
from dolfinx_divfree._parallel.exchange import Halo, Layout, anywhere, gather
from dolfinx_divfree._parallel.forest import GROUND, Forest
from dolfinx_divfree._parallel.spanning import spanning_forest
from dolfinx_divfree._spaces.bases.basis import Basis
from dolfinx_divfree._spaces.bases.local import embed_fluxes
from dolfinx_divfree._spaces.bases.routes import fundamental_cycles

_STRONG = 0.02
"""The strength from which a facet may carry any flux. The subspace does not depend on it."""
_ROUND_OFF = 1e-14
SEALED = 1e-9
"""A piece with no stronger opening is closed. Its mixed system is singular in double precision."""


class WeakFacets:
    """Construction and every method are collective. The weak facets, a surface, are gathered.

    Attributes:
        is_open: Which local facets the trees and the lowest-order basis may use.
        is_weak: Which others carry flux.
    """

    def __init__(
        self, complex: CellComplex, strengths: FloatArray, sides: FloatArray, centres: FloatArray
    ) -> None:
        """Take each local facet's strength, the sign of its normal's largest part, and centre."""
        self._complex, self._strengths, self._centres = complex, strengths, centres
        # With these signs, the flows through neighbouring facets cross them the same way.
        self._signs = np.where(complex.on_boundary, np.where(complex.heads == GROUND, 1, -1), sides)
        self.is_open: BoolArray = strengths >= _STRONG
        self.is_weak: BoolArray = ~self.is_open & (strengths > _ROUND_OFF)
        self._any = anywhere(complex.comm, self.is_weak.any())
        if self._any:
            self._join_pieces()

    def extend(self, lowest: Basis, dofs: FluxDofs) -> Basis:
        """Return a basis of the fluxes through all facets, given one for the open facets."""
        if not self._any:
            return lowest
        comm, (flows, partners) = self._complex.comm, self._flows
        old = Layout.of(comm, lowest.matrix.getLocalSize()[1])
        weak, new = partners.nodes, Layout.of(comm, partners.nodes.size + old.size)

        def moved(rows: sparse.csr_array, layout: Layout, starts: IntArray) -> sparse.csr_array:
            ids = rows.indices + (starts - layout.offsets[:-1])[layout.owner(rows.indices)]
            return sparse.csr_array((rows.data, ids, rows.indptr), (rows.shape[0], new.total))

        # On each rank the new columns come first, so that the generators stay last.
        after = new.offsets[:-1] + np.diff(weak.offsets)
        rows = moved(embed_fluxes(dofs, flows), weak, new.offsets[:-1])
        rows += moved(owned_rows(lowest.matrix), old, after)

        def coefficients(u: Array) -> Array:
            return np.r_[self._factors(u, dofs), lowest.coefficients(self.without_flows(u, dofs))]

        matrix = matrix_from_rows(dofs.numbering.layout, new, rows)
        return Basis(matrix, coefficients, lowest.generators + new.total - old.total)

    def without_flows(self, u: Array, dofs: FluxDofs) -> ScalarArray:
        """Return local lowest-order dofs less the columns that match them on the weak facets."""
        if not self._any:
            return u
        flows, partners = self._flows
        fluxes = self._complex.facets.extend(
            flows @ gather(partners.nodes.comm, self._factors(u, dofs))
        )
        u = u.copy()
        u[dofs.of_facets] -= fluxes[:, None] * dofs.reference.modes[:, 0]
        return u

    def _factors(self, u: Array, dofs: FluxDofs) -> Array:
        """Return the owned weak columns' coefficients: all that is handed to a facet passes on."""
        return self._flows[1].sweep_to_roots((self._signs * dofs.fluxes(u))[self._owned()])

    def _owned(self) -> IntArray:
        return np.flatnonzero(self.is_weak[: self._complex.facets.layout.size])

    def _join_pieces(self) -> None:
        """Open a forest of the strongest weak facets between the pieces that strong ones join."""
        complex, comm, mine = self._complex, self._complex.comm, self._owned()
        forest = spanning_forest(complex.dual_graph(self.is_open))
        pieces = forest.spread(complex.cells.owned + 1)  # The outside is piece 0.
        ends = Halo(complex.cells, np.r_[complex.tails[mine], complex.heads[mine]]).pull(pieces)
        ends = np.sort(ends.reshape(2, -1).T)
        mine, ends = mine[ends[:, 0] != ends[:, 1]], ends[ends[:, 0] != ends[:, 1]]
        layout, strengths = Layout.of(comm, mine.size), gather(comm, self._strengths[mine])
        names, ends = np.unique(gather(comm, ends), return_inverse=True)
        if not names.size:
            return
        ends, order = ends.astype(np.int32).reshape(-1, 2), np.argsort(-strengths, kind="stable")
        order = order[strengths[order] > SEALED]
        places = np.unique(ends[order], axis=0, return_index=True)[1]
        graph = sparse.csr_array((1.0 + places, tuple(ends[order[places]].T)), (names.size,) * 2)
        opened = np.zeros(len(ends), dtype=bool)
        opened[order[csgraph.minimum_spanning_tree(graph).data.astype(int) - 1]] = True
        joined = csgraph.connected_components(graph, directed=False)[1][ends]
        sealed = joined[:, 0] != joined[:, 1]
        self.is_open |= complex.facets.mark(mine[opened[layout.owned]])
        self.is_weak &= ~complex.facets.mark(mine[(opened | sealed)[layout.owned]])

    @cached_property
    def _flows(self) -> tuple[sparse.csr_array, Forest]:
        """The columns' fluxes through the owned facets, and the forest of the partners.

        A column carries a unit flux through its facet, and back through a stronger one nearby: its
        *partner*. Taking all to an opening would couple each column with every other.
        """
        complex, comm, mine = self._complex, self._complex.comm, self._owned()
        layout, facets = Layout.of(comm, mine.size), complex.facets
        forest = spanning_forest(complex.dual_graph(self.is_open))
        arcs = facets.ids[mine], complex.tails[mine], complex.heads[mine]
        cycles = fundamental_cycles(forest, *arcs, layout.owned)
        everyone = gather(comm, self._strengths[mine]), gather(comm, self._centres[mine])
        partners = _stronger_neighbours(*everyone)
        paired = np.flatnonzero(partners >= 0)
        handing = sparse.csr_array(
            (np.ones(paired.size), (partners[paired], paired)), (layout.total,) * 2
        )
        differences = sparse.eye_array(layout.total) - handing
        differences = (
            sparse.diags_array(1.0 * gather(comm, self._signs[mine])) @ differences
        ).tocsr()
        flows = cycles.owned_rows(facets.layout, layout.total) @ differences
        flows.eliminate_zeros()
        above = partners[layout.owned]
        return flows, Forest(layout, above, above, np.zeros(mine.size, dtype=np.int8))


def _stronger_neighbours(strengths: FloatArray, centres: FloatArray) -> IntArray:
    """Return for each facet a near one that is at least about as strong; -1 for the strongest."""
    # Random ranks among facets of like strength keep the chains of partners short.
    ranks = np.floor(np.log2(strengths) / 2) + np.random.default_rng(0).random(strengths.size)
    partners, left = np.full(strengths.size, -1), np.arange(strengths.size)
    while left.size > 1:
        near = left[KDTree(centres[left]).query(centres[left], min(8, left.size))[1]]
        stronger = ranks[near] > ranks[left, None]
        found = stronger.any(axis=1)
        partners[left[found]] = near[found, stronger[found].argmax(axis=1)]
        left = left[~found]
    return partners
