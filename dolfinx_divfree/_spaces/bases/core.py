"""A basis of the divergence-free facet fluxes, on a mesh of any topology.

A lowest-order Raviart-Thomas field is one flux for each facet: a flow on the dual graph, whose
nodes are the cells and whose arcs are the facets. Let ``D`` be the cells x facets incidence matrix
(the divergence), and ``C`` the facets x ridges one (the curl). A ridge is an edge in 3D and a
vertex in 2D. Since ``D C = 0``, the fluxes with ``D q = 0`` that vanish on the fixed facets are::

    q = C[:, kept] a + G g

The *kept* ridges have independent curls, and ``a`` is a potential on them. The columns of ``G`` are
the *generators*, the flows that are no curls. Both come from a tree-cotree decomposition:

1. Take out the fixed facets with their ridges, and in 3D a spanning forest of the other edges.
2. *Peel* ``C``, which orders it for substitution: a facet with one unknown ridge left is that
   ridge's pivot row. When there is no such facet, one ridge is carried on as a symbolic unknown.
3. Span the dual graph with facets that are no pivot rows. That loses no connection, because the
   rows of a cut sum to zero while the pivot rows are independent.
4. Eliminate the few facets and symbolic unknowns that are left, in exact arithmetic. Dependent
   unknowns are the *belts*, ridges that are not kept. Each dependent facet closes a cycle of the
   dual graph, which is a generator.

Each cavity is a node of the dual graph, and its path to the outside is one more generator.

The bases of higher degree start from :class:`LowestOrderBasis`, and :func:`betti_numbers` counts
its belts and generators. For belts and generators, see Alonso Rodriguez, Camano, De Los Santos and
Rapetti, "A tree-cotree splitting for the construction of divergence-free finite elements: the high
order case".
"""

from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, IntArray
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._linalg.sparse import Rows, added
from dolfinx_divfree._parallel.exchange import Concatenation, Halo, Layout
from dolfinx_divfree._parallel.forest import GROUND
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._parallel.numbering import GhostedNumbering
from dolfinx_divfree._parallel.peeling import Peeling
from dolfinx_divfree._parallel.remainder import Remainder
from dolfinx_divfree._parallel.spanning import Graph, spanning_forest
from dolfinx_divfree._spaces.bases.cavities import find_cavities
from dolfinx_divfree._spaces.bases.cotree import cotree_edges, free_vertices
from dolfinx_divfree._spaces.bases.paths import fundamental_cycles


class LowestOrderBasis:
    """The kept ridges and the generators in ``q = C[:, kept] a + G g``. Construction is collective.

    A rank's generators are its paths into cavities, and then its cycles of the dual graph.

    Attributes:
        complex: The mesh.
        fixed: Which local facets carry no flux.
        cavities: The cavities of the mesh.
        cotree: The ridges that are neither on a fixed facet nor in the spanning forest of edges.
        kept: Which owned ridges of ``cotree.layout`` are in the cotree and are no belts.
        num_belts: The number of belts on all ranks.
        forest: A spanning forest of the dual graph, whose nodes are a rank's cells, then its
            cavities.
        open_cavities: The owned indices of the cavities that have a generator.
        generator_layout: The layout of the generators.
    """

    def __init__(self, complex: CellComplex, fixed: BoolArray) -> None:
        self.complex = complex
        self.fixed = fixed
        facets = complex.facets.layout
        ridges, signs = complex.curl

        # Step 1: take out the fixed ridges and the tree.
        fixed_ridges = complex.numbering[-3].mark(ridges[fixed[: facets.size]])
        if complex.dim == 3:
            self.cotree = cotree_edges(complex, fixed_ridges)
        else:
            self.cotree = free_vertices(complex, fixed_ridges)

        # Step 2: order the curl matrix for substitution.
        peeling = Peeling(facets, self.cotree.layout, self.cotree.ids[ridges], signs)

        # Step 3: span the dual graph with the facets that peeling has not used.
        self.cavities = find_cavities(complex)
        unused = ~fixed[: facets.size] & ~peeling.is_pivot
        self.forest = spanning_forest(self._dual_graph(unused))

        # Step 4: tell the belts and the generators' facets from what is left.
        leftover = unused & ~self.forest.contains(facets)
        self._remainder = Remainder(peeling, facets, leftover)
        belts = self._remainder.dependent_columns
        self.kept = self.cotree.off_tree.copy()
        self.kept[belts] = False
        self.num_belts = allreduce(complex.comm, belts.size)

        self._closing_facets = self._dual_graph(self._remainder.dependent_rows)
        self.open_cavities = self.cavities.with_a_path(self.forest)
        self._paths_and_cycles = Concatenation(
            Layout.of(complex.comm, self.open_cavities.size),
            Layout.of(complex.comm, self._closing_facets.arcs.size),
        )
        self.generator_layout = self._paths_and_cycles.layout

    @cached_property
    def generators(self) -> sparse.csr_array:
        """``G``, with a row for each owned facet and a column for each generator. Collective."""
        closing = self._closing_facets
        columns = self.generator_layout.owned[self.open_cavities.size :]
        cycles = fundamental_cycles(
            self.forest, closing.arcs, closing.tails, closing.heads, columns
        )
        facets = self.complex.facets.layout
        return added(cycles.owned_rows(facets, self.generator_layout.total), self._paths)

    def generator_order(self) -> IntArray:
        """Return all generators: the paths in the cavities' order, then the cycles.

        Not collective.
        """
        both = self._paths_and_cycles
        paths = both.of_first(np.arange(both.first.total))
        return np.r_[paths, both.of_second(np.arange(both.second.total))]

    @cached_property
    def num_closed_pieces(self) -> int:
        """The number of pieces of the mesh that no flux can leave. Collective."""
        is_root = self.forest.parent_arc[: self.complex.num_cells] < 0
        return int(allreduce(self.complex.comm, int(is_root.sum())))

    def on_ridges(self, values: Array, fill: float = 0) -> Array:
        """Return a value for each local ridge, given one for each owned kept ridge. Collective.

        The ridges that are not kept get ``fill``.
        """
        owned = np.full(self.kept.size, fill, dtype=values.dtype)
        owned[self.kept] = values
        return Halo(self.cotree.layout, self.cotree.ids).pull(owned, fill)

    def of_kept_ridges(self, values: Array) -> Array:
        """Return the inverse of :meth:`on_ridges`. Not collective."""
        layout = self.cotree.layout
        is_owned = layout.owns(self.cotree.ids)
        owned = np.zeros(self.kept.size, dtype=values.dtype)
        owned[self.cotree.ids[is_owned] - layout.start] = values[is_owned]
        return np.asarray(owned[self.kept])

    def cavity_fluxes(self, fluxes: Array) -> Array:
        """Return the flux out of the mesh into each owned cavity. Collective.

        Args:
            fluxes: The flux through each owned or local facet.
        """
        facets, outward, cavities = self._cavity_walls
        return cavities.totals(outward * fluxes[facets])

    def cavity_fluxes_transposed(self, factors: Array, cavities: IntArray) -> Array:
        """Return the factors on the owned facets' fluxes, given those on some cavities' fluxes.

        Collective. This is the transpose of :meth:`cavity_fluxes`, for owned indices ``cavities``.
        """
        facets, outward, numbering = self._cavity_walls
        of_cavities = np.zeros(numbering.layout.size, dtype=factors.dtype)
        of_cavities[cavities] = factors
        load = np.zeros(self.complex.facets.layout.size, dtype=factors.dtype)
        load[facets] = outward * numbering.read(of_cavities)
        return load

    def decompose(self, fluxes: Array) -> tuple[Array, Array]:
        """Solve ``q = C[:, kept] a + G g`` for the coefficients. Collective.

        Args:
            fluxes: ``q``, on the owned or the local facets. It must be divergence-free.

        Returns:
            The potential ``a`` on the owned kept ridges, and the owned part of ``g``.
        """
        fluxes = fluxes[: self.complex.facets.layout.size]
        # Neither a curl nor a cycle has a net flux into a cavity.
        of_paths = self.cavity_fluxes(fluxes)[self.open_cavities]
        num_cycles = self.generator_layout.size - of_paths.size
        fluxes = fluxes - self._path_rows.times(np.pad(of_paths, (0, num_cycles)))

        # The cycles pass no independent row of the curl matrix, so those rows give the potential.
        potential = self._remainder.solve(fluxes)[self.kept]

        # What its curl leaves on the facet that closes a cycle is that cycle's coefficient.
        ridges, signs = self.complex.curl
        closing = self._remainder.dependent_rows
        curl = (self.on_ridges(potential)[ridges[closing]] * signs[closing]).sum(axis=1)
        return potential, np.r_[of_paths, fluxes[closing] - curl]

    def decompose_transposed(self, of_ridges: Array, of_generators: Array) -> Array:
        """Return the linear form that has given values on the curls and the generators. Collective.

        This is the transpose of :meth:`decompose`, whose steps it takes in the reverse order.

        Args:
            of_ridges: Its value on the curl of each owned kept ridge.
            of_generators: Its value on each owned generator.

        Returns:
            Its factor on the flux through each owned facet.
        """
        of_paths, of_cycles = np.split(of_generators, [self.open_cavities.size])
        ridges, signs = self.complex.curl
        closing = self._remainder.dependent_rows
        load = np.zeros(closing.size, SCALAR)
        load[closing] = of_cycles

        on_potential = np.zeros(self.kept.size, SCALAR)
        on_potential[self.kept] = of_ridges
        if self._paths_and_cycles.second.total:
            to_ridges = Halo(self.cotree.layout, self.cotree.ids[ridges[closing]].ravel())
            to_ridges.push((-signs[closing] * load[closing, None]).ravel(), on_potential)
        load += self._remainder.solve_transposed(on_potential)

        on_paths = self._path_rows.transposed_times(load)[: of_paths.size]
        return load + self.cavity_fluxes_transposed(of_paths - on_paths, self.open_cavities)

    def generator_loads(self) -> list[Array]:
        """Return for each generator the linear form that is 1 on it, and 0 on the other columns.

        Collective. Each is given by its factor for the flux through each owned facet.
        """
        on_curls = np.zeros(self.kept.sum())
        units = (1.0 * (self.generator_layout.owned == each) for each in self.generator_order())
        return [self.decompose_transposed(on_curls, unit) for unit in units]

    def tree_facets(self) -> BoolArray:
        """Return which local facets are in the forest of the dual graph. Collective."""
        facets = self.complex.facets
        return facets.extend(self.forest.contains(facets.layout))

    def _dual_graph(self, marked: BoolArray) -> Graph:
        """Return the dual graph on the marked owned facets, with a node for each cavity."""
        graph = self.complex.dual_graph(marked)
        return self.cavities.added_to(graph, graph.arcs - self.complex.facets.layout.start)

    @cached_property
    def _paths(self) -> sparse.csr_array:
        """:attr:`generators`, with zeros in the columns of the cycles."""
        columns = self.generator_layout.owned[: self.open_cavities.size]
        paths = self.cavities.paths(self.forest, columns)
        return paths.owned_rows(self.complex.facets.layout, self.generator_layout.total)

    @cached_property
    def _path_rows(self) -> Rows:
        """The same, ready for products."""
        return Rows.of(self._paths, self.generator_layout)

    @cached_property
    def _cavity_walls(self) -> tuple[IntArray, IntArray, GhostedNumbering]:
        """The owned facets on cavities, their signs out of the mesh, and those cavities."""
        of_facet = self.cavities.of_facet[: self.complex.facets.layout.size]
        facets = np.flatnonzero(of_facet >= 0)
        outward = np.where(self.complex.heads[facets] == GROUND, 1, -1)
        return facets, outward, GhostedNumbering(self.cavities.layout, of_facet[facets])


def betti_numbers(mesh: Mesh) -> tuple[int, ...]:
    """Return the Betti numbers of a mesh. Collective.

    Returns:
        In 2D, the number of pieces and of holes. In 3D, that of pieces, handles and cavities.
        Cells that share as little as a vertex are in one piece.
    """
    complex = CellComplex(mesh)
    core = LowestOrderBasis(complex, fixed=np.zeros(complex.facets.size, dtype=bool))
    num_generators = core.generator_layout.total
    if complex.dim == 2:
        # A stream function is free by a constant on each piece, so one vertex there is dependent.
        return core.num_belts, num_generators

    # The Euler characteristic is b0 - b1 + b2 - b3, where b3 counts the pieces without a boundary,
    # as a periodic mesh may have.
    counts = [numbering.layout.total for numbering in complex.numbering]
    euler_characteristic = counts[0] - counts[1] + counts[2] - counts[3]
    pieces = euler_characteristic + core.num_belts - num_generators + core.num_closed_pieces
    return pieces, core.num_belts, num_generators
