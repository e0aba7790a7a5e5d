"""The lowest-order core: divergence-free facet fluxes on any topology.

1. Take out the fixed facets with their ridges, and in 3D a spanning forest of the edges.
2. Peel the curl matrix, facets x remaining ridges.
3. Span the dual graph with facets that are not pivots. That loses no connection, because the
   rows of a cut sum to zero while the pivot rows are independent.
4. Eliminate exactly the few facets and symbols that are left. Dependent symbols are the *belts*,
   which are left out. Dependent facets close the dual cycles that are the *generators*.

Each cavity is a node of the dual graph, and its path to the outside is one more generator.
"""

from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh
from scipy import sparse

from dolfinx_divfree._arrays import Array, BoolArray, IntArray
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import Halo, Layout, gather
from dolfinx_divfree._parallel.forest import GROUND, Forest
from dolfinx_divfree._parallel.peeling import Peeling
from dolfinx_divfree._parallel.remainder import Remainder
from dolfinx_divfree._parallel.spanning import Graph, spanning_forest
from dolfinx_divfree._spaces.bases.cavities import Cavities, find_cavities
from dolfinx_divfree._spaces.bases.cotree import cotree_edges, free_vertices
from dolfinx_divfree._spaces.bases.routes import fundamental_cycles, routes


class Core:
    """Kept ridges and generators, whose fluxes are a basis. Construction is collective.

    Attributes:
        complex: The mesh.
        fixed: Which local facets carry no flux.
        cavities: The mesh's cavities.
        cotree: The free ridges off the tree.
        kept: Which of them, owned in ``cotree.layout``, are not belts.
        num_belts: Number of belts on all ranks.
        forest: A spanning forest of the dual graph: the cells, then the cavities.
        open_cavities: The cavities that have a generator, which come first.
        num_generators: Number of generators on all ranks.
    """

    def __init__(self, complex: CellComplex, fixed: BoolArray) -> None:
        self.complex, self.fixed = complex, fixed
        comm, facets = complex.comm, complex.facets.layout
        ridges, signs = complex.curl
        fixed_ridges = complex.numbering[-3].mark(ridges[fixed[: facets.size]])
        self.cotree = (cotree_edges if complex.dim == 3 else free_vertices)(complex, fixed_ridges)
        peeling = Peeling(facets, self.cotree.layout, self.cotree.ids[ridges], signs)

        self.cavities = find_cavities(complex)
        spare = ~fixed[: facets.size] & ~peeling.is_pivot
        self.forest = spanning_forest(self._dual_graph(spare))
        self._remainder = Remainder(peeling, facets, spare & ~self.forest.contains(facets))
        self.kept = self.cotree.off_tree.copy()
        self.kept[self._remainder.dependent_columns] = False
        self.num_belts = comm.allreduce(self._remainder.dependent_columns.size)

        self._loops = self._dual_graph(self._remainder.dependent_rows)
        self._loop_layout = Layout.of(comm, self._loops.arcs.size)
        self.open_cavities = cavities_with_a_path(self.forest, self.cavities)
        self.num_generators = self.open_cavities.size + self._loop_layout.total

    @cached_property
    def generators(self) -> sparse.csr_array:
        """The fluxes of the generators through the owned facets. Collective."""
        loops = self._loops
        columns = self.open_cavities.size + self._loop_layout.owned
        cycles = fundamental_cycles(self.forest, loops.arcs, loops.tails, loops.heads, columns)
        paths = cavity_paths(self.forest, self.cavities, self.open_cavities)
        facets = self.complex.facets.layout
        return Entries.join([paths, cycles]).owned_rows(facets, self.num_generators)

    @cached_property
    def num_closed_pieces(self) -> int:
        """Number of pieces of the mesh that no flux can leave. Collective."""
        roots = self.forest.parent_arc[: self.complex.num_cells] < 0
        return int(self.complex.comm.allreduce(int(roots.sum())))

    def on_ridges(self, values: Array, fill: float = 0) -> Array:
        """Return for each local ridge its value, given for the owned kept ridges. Collective."""
        owned = np.full(self.kept.size, fill, dtype=values.dtype)
        owned[self.kept] = values
        return Halo(self.cotree.layout, self.cotree.ids).pull(owned, fill)

    def cavity_fluxes(self, fluxes: Array) -> Array:
        """Return the flux out of the mesh into each cavity, from facet fluxes. Collective."""
        facets = np.flatnonzero(self.cavities.of_facet[: self.complex.facets.layout.size] >= 0)
        outflow = np.where(self.complex.heads[facets] == GROUND, 1, -1) * fluxes[facets]
        totals = np.zeros(self.cavities.count, dtype=fluxes.dtype)
        np.add.at(totals, self.cavities.of_facet[facets], outflow)
        return np.asarray(self.complex.comm.allreduce(totals))

    def decompose(self, fluxes: Array) -> tuple[Array, Array]:
        """Return the coefficients of the owned kept ridges and of all generators. Collective.

        ``fluxes``, through the local or owned facets, must be divergence-free.
        """
        fluxes = fluxes[: self.complex.facets.layout.size]
        paths = self.cavity_fluxes(fluxes)[self.open_cavities]
        fluxes = fluxes - self.generators[:, : paths.size] @ paths
        potential = self._remainder.solve(fluxes)[self.kept]
        ridges, signs = self.complex.curl
        rows = self._remainder.dependent_rows
        loops = fluxes[rows] - (self.on_ridges(potential)[ridges[rows]] * signs[rows]).sum(axis=1)
        return potential, np.r_[paths, gather(self.complex.comm, loops)]

    def generator_loads(self) -> list[Array]:
        """Return linear forms on the owned facets' fluxes that tell the generators apart.

        Collective. They vanish on all curls.
        """
        facets, (ridges, signs) = self.complex.facets.layout, self.complex.curl
        outward = np.where(self.complex.heads[: facets.size] == GROUND, 1.0, -1.0)
        loads = [outward * (self.cavities.of_facet[: facets.size] == n) for n in self.open_cavities]
        on_ridges = Halo(self.cotree.layout, self.cotree.ids[ridges].ravel())
        for arc in gather(facets.comm, self._loops.arcs):
            unit = 1.0 * (facets.owned == arc)
            rim = on_ridges.push((signs * unit[:, None]).ravel(), np.zeros(self.kept.size))
            loads.append(unit - self._remainder.solve_transposed(rim))
        return loads

    def _dual_graph(self, marked: BoolArray) -> Graph:
        """Return the dual graph on the marked owned facets, with a node for each cavity."""
        graph = self.complex.dual_graph(marked)
        outside = self.cavities.outside(graph.nodes, graph.arcs - self.complex.facets.layout.start)
        tails, heads = (np.where(end == GROUND, outside, end) for end in (graph.tails, graph.heads))
        return Graph(self.cavities.add_nodes(graph.nodes), graph.arcs, tails, heads)


def cavities_with_a_path(forest: Forest, cavities: Cavities) -> IntArray:
    """Return the cavities that are not roots of a forest whose last nodes they are. Collective.

    A root takes the flux of the others in its piece, whose outer boundary is then closed.
    """
    number = forest.nodes.owned - (forest.nodes.total - cavities.count)
    return gather(forest.nodes.comm, number[(number >= 0) & (forest.parent_arc >= 0)])


def cavity_paths(forest: Forest, cavities: Cavities, chosen: IntArray) -> Entries:
    """Return, in column ``n``, a unit flow from the root into cavity ``chosen[n]``. Collective."""
    sinks = forest.nodes.total - cavities.count + chosen
    columns = np.flatnonzero(forest.nodes.owns(sinks))
    return routes(forest, np.full(columns.size, GROUND), sinks[columns], columns)


def betti_numbers(mesh: Mesh) -> tuple[int, ...]:
    """Return the Betti numbers of a mesh. Collective.

    Returns:
        In 2D, the number of pieces and of holes. In 3D, that of pieces, handles and cavities.
        Cells that share as little as a vertex are in one piece.
    """
    complex = CellComplex(mesh)
    core = Core(complex, np.zeros(complex.facets.size, dtype=bool))
    if complex.dim == 2:
        return core.num_belts, core.num_generators
    euler = sum((-1) ** dim * each.layout.total for dim, each in enumerate(complex.numbering))
    # A piece without boundary, as of a periodic mesh, adds to the last Betti number.
    pieces = euler + core.num_belts - core.num_generators + core.num_closed_pieces
    return pieces, core.num_belts, core.num_generators
