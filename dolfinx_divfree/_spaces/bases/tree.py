"""The tree basis of the divergence-free Raviart-Thomas fields, ``basis="tree"``.

Take as dofs the *moments* (integrals against Bernstein polynomials) or the *weights* (integrals
over the small simplices of a lattice). In either kind, the divergence is the incidence matrix of a
graph. The graph has an arc for each dof of the RT space of degree ``k``. It has a node for each dof
of the divergence, that is for each multi-index of sum ``k - 1`` in each cell, and one for each
cavity. The rest of the outside is one more node, the ground. At degree 1, this is the dual graph.

A divergence-free field is a flow that is conserved at the nodes of the cells. Given a spanning
tree, a basis of those flows is:

* the fundamental cycle of each arc off the tree, which closes the arc through the tree;
* the path through the tree into each cavity, which is that cavity's *generator*.

See Alonso Rodriguez, Camano, De Los Santos and Rapetti, "A graph approach for the construction of
high order divergence-free Raviart-Thomas finite elements".
"""

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, IntArray
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.mapping.cardinal import CardinalDofs
from dolfinx_divfree._fem.reference.functionals import multi_indices
from dolfinx_divfree._linalg.matrices import matrix_from_entries, multiply, require_indexable
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import Concatenation, Halo, Layout
from dolfinx_divfree._parallel.forest import GROUND, Forest
from dolfinx_divfree._parallel.memory import require_memory
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._parallel.spanning import Graph, shortest_path_forest, spanning_forest
from dolfinx_divfree._spaces.bases.basis import Origin, SubspaceBasis
from dolfinx_divfree._spaces.bases.core import LowestOrderBasis
from dolfinx_divfree._spaces.bases.paths import fundamental_cycles

_SMALL_FACES_SHARE = 0.75
"""At degree 2, the three small faces of a tetrahedron's facet cover three quarters of it."""
_TIE_BREAK = 1e-6
"""The scale of what is added to an arc's unit length: too little to outweigh one more arc."""
_PATH_SLACK = 1 + 1e-5
"""The factor by which a path may be longer than the shortest.

It exceeds what the tie-breaks can add, so that they alone cause no further round between ranks.
"""
_BYTES_PER_FLOW_ENTRY = 100
"""An estimate of the memory for one arc of one cycle: three numbers, in several copies."""
_BYTES_PER_MATRIX_ENTRY = 16
"""An estimate of the memory for one entry of the basis matrix: a value and an index."""

type _NodeNumbers = dict[tuple[int, ...], int]
"""The number, within a cell, of the node that has each multi-index."""


def tree_basis(
    dofs: FluxDofs, core: LowestOrderBasis, active: BoolArray, kind: str, search: str
) -> SubspaceBasis:
    """Return a cycle for each arc off a spanning tree, then a path for each cavity. Collective.

    Args:
        dofs: An RT space on triangles or tetrahedra.
        core: The lowest-order basis on its mesh, for the fixed facets and the cavities.
        active: Which owned cells may carry flux.
        kind: ``"moments"`` or ``"weights"``.
        search: ``"bfs"`` for a breadth-first tree, or ``"dfs"`` for a depth-first one.
    """
    has_small_faces = kind == "weights" and dofs.complex.dim == 3
    if has_small_faces and dofs.degree > 2:
        raise ValueError(
            "On tetrahedra beyond degree 2, the divergence in weights is not an incidence matrix: "
            "small faces do not pave a facet, and the cycles of their graph are not "
            'divergence-free. Use dofs="moments", or basis="curl".'
        )
    cardinal = CardinalDofs(dofs, kind)
    layout = dofs.numbering.layout
    graph = _divergence_graph(cardinal, core, active)
    forest = _breadth_first_forest(graph) if search == "bfs" else spanning_forest(graph, "dfs")

    in_tree = forest.contains(layout)
    off_tree = ~in_tree[graph.arcs - layout.start]
    arcs = graph.arcs[off_tree]
    tails = graph.tails[off_tree]
    heads = graph.heads[off_tree]
    _require_memory_for_cycles(cardinal, forest, tails, heads)

    open_cavities = core.cavities.with_a_path(forest)
    both = Concatenation(*(Layout.of(layout.comm, each.size) for each in (arcs, open_cavities)))
    columns = both.layout
    cycle_columns, path_columns = np.split(columns.owned, [arcs.size])
    paths = core.cavities.paths(forest, path_columns)
    # A generator carries a unit flux, and these are the dofs that it then has.
    unit_flux = _SMALL_FACES_SHARE if has_small_faces and dofs.degree == 2 else 1.0
    flows = Entries.join(
        [
            fundamental_cycles(forest, arcs, tails, heads, cycle_columns),
            Entries(paths.rows, paths.columns, unit_flux * paths.values),
        ]
    )
    # The flows are in moments or weights, and the basis must be in DOLFINx's dofs.
    matrix = cardinal.backward.matMult(matrix_from_entries(layout, columns, flows))

    def coefficients(u: Array) -> Array:
        # An arc off the tree is in its own cycle, and in no other column.
        of_cycles = multiply(cardinal.forward, u)[arcs - layout.start]
        of_generators = core.cavity_fluxes(dofs.fluxes(u))[open_cavities]
        return np.r_[of_cycles, of_generators]

    def load(r: Array) -> Array:
        on_arcs = dofs.zeros()
        on_arcs[arcs - layout.start] = r[: arcs.size]
        of_cycles = dofs.numbering.extend(multiply(cardinal.forward, on_arcs, transpose=True))
        on_fluxes = core.cavity_fluxes_transposed(r[arcs.size :], open_cavities)
        return of_cycles + dofs.fluxes_transposed(on_fluxes)

    def origin(column: int) -> Origin:
        return Origin.of_dof("cycle", dofs, arcs[column] - layout.start, cardinal.of_cells)

    def tree() -> BoolArray:
        facet_arcs = cardinal.of_entities(dofs.complex.dim - 1)
        return np.asarray(dofs.numbering.extend(in_tree)[facet_arcs].any(axis=1))

    def generators() -> IntArray:
        return both.of_second(np.arange(both.second.total))

    return SubspaceBasis(matrix, coefficients, generators, load, origin, tree)


def _breadth_first_forest(graph: Graph) -> Forest:
    """Return a forest that is breadth first across all ranks, and has short cycles. Collective.

    Ties go to the parents that have large subtrees in a first forest. Branches then meet sooner.
    """
    subtree_sizes = spanning_forest(graph).sweep_to_roots(np.ones(graph.nodes.size))
    ends = Halo(graph.nodes, np.r_[graph.tails, graph.heads])
    penalties = ends.pull(1 / subtree_sizes).reshape(2, -1).sum(axis=0)
    return shortest_path_forest(graph, 1 + _TIE_BREAK * penalties, slack=_PATH_SLACK)


def _divergence_graph(cardinal: CardinalDofs, core: LowestOrderBasis, active: BoolArray) -> Graph:
    """Return the graph whose incidence matrix is the divergence. Collective.

    Its arcs are the moments or weights that are neither on a fixed facet nor in an inactive cell.
    Each has its global index as a dof, and is listed by its owner.
    """
    dofs = cardinal.dofs
    complex = dofs.complex
    indices = multi_indices(complex.dim + 1, dofs.degree - 1)
    node_numbers = {alpha: number for number, alpha in enumerate(indices)}
    nodes = Layout(complex.comm, complex.cells.offsets * len(indices))
    first_nodes = complex.cells.owned[:, None] * len(indices)
    facet_arcs = cardinal.of_entities(complex.dim - 1)
    interior_arcs = cardinal.of_entities(complex.dim)[: complex.num_cells]

    # Each local arc has a tail and a head. A rank knows those that are in its own cells.
    ends = np.full((dofs.numbering.size, 2), GROUND)
    _set_facet_ends(ends, facet_arcs, cardinal, node_numbers, first_nodes)
    _set_interior_ends(ends, interior_arcs, cardinal, node_numbers, first_nodes)
    dofs.numbering.combine(ends, np.maximum)

    is_free = np.ones(len(ends), dtype=bool)
    is_free[facet_arcs[core.fixed]] = False
    is_free[interior_arcs[~active]] = False
    arcs = np.flatnonzero(is_free[: dofs.numbering.layout.size])
    tails, heads = ends[arcs].T
    # An end that is in no cell is a cavity, or the ground.
    facet_of_arc = np.full(len(ends), -1)
    facet_of_arc[facet_arcs] = np.arange(len(facet_arcs))[:, None]
    graph = Graph(nodes, dofs.numbering.ids[arcs], tails, heads)
    return core.cavities.added_to(graph, facet_of_arc[arcs])


def _set_facet_ends(
    ends: IntArray,
    arcs: IntArray,
    cardinal: CardinalDofs,
    node_numbers: _NodeNumbers,
    first_nodes: IntArray,
) -> None:
    """Write the ends that the arcs on facets have in the owned cells.

    Such an arc meets the node that has the arc's multi-index on the facet, and 0 at the opposite
    vertex. That node is its tail if the facet points out of the cell, and otherwise its head.

    Args:
        ends: The global tail and head of each local arc, shape ``(arcs, 2)``. Changed in place.
        arcs: The local arcs on each local facet.
        cardinal: The moments or weights.
        node_numbers: The number of each multi-index within a cell.
        first_nodes: The first global node of each owned cell, shape ``(cells, 1)``.
    """
    complex = cardinal.dofs.complex
    owned = slice(complex.num_cells)
    # Multi-indices list the vertices in their global order. Row i is for the facet that is opposite
    # to the vertex with place i in that order.
    nodes_met = np.array(
        [
            [node_numbers[(*label.eta[:i], 0, *label.eta[i:])] for label in cardinal.labels[-2]]
            for i in range(complex.dim + 1)
        ]
    )
    for position, facets in enumerate(complex.cell_facets[owned].T):
        side = (complex.outward[:, position, None] < 0).astype(np.int8)
        opposite_vertex = cardinal.ranks[owned, position]
        ends[arcs[facets], side] = first_nodes + nodes_met[opposite_vertex]


def _set_interior_ends(
    ends: IntArray,
    arcs: IntArray,
    cardinal: CardinalDofs,
    node_numbers: _NodeNumbers,
    first_nodes: IntArray,
) -> None:
    """Write both ends of the arcs inside the owned cells.

    The moment with the multi-index ``eta`` across direction ``i`` goes from the node ``eta + e_0``
    to ``eta + e_i``. A weight joins the same nodes. But its small face is oriented by its own
    vertices, so that the arc may be reversed.

    Args:
        ends: The global tail and head of each local arc, shape ``(arcs, 2)``. Changed in place.
        arcs: The local arcs inside each owned cell.
        cardinal: The moments or weights.
        node_numbers: The number of each multi-index within a cell.
        first_nodes: The first global node of each owned cell, shape ``(cells, 1)``.
    """
    complex = cardinal.dofs.complex
    # Is a cell positively oriented, once its vertices are sorted into their global order?
    places = cardinal.ranks[: complex.num_cells]
    inversions = sum(places[:, i] > places[:, j] for j in range(complex.dim + 1) for i in range(j))
    is_positive = complex.orientation * (-1) ** inversions > 0

    for with_label, label in zip(arcs.T, cardinal.labels[-1], strict=True):
        (i,) = label.across
        tail = node_numbers[(label.eta[0] + 1, *label.eta[1:])]
        head = node_numbers[label.alpha]
        pairs = first_nodes + np.array([tail, head])
        if cardinal.kind == "weights":
            is_reversed = is_positive == (i % 2 == 0)
            pairs = np.where(is_reversed[:, None], pairs[:, ::-1], pairs)
        ends[with_label] = pairs


def _require_memory_for_cycles(
    cardinal: CardinalDofs, forest: Forest, tails: IntArray, heads: IntArray
) -> None:
    """Refuse cycles that are too long to store, before they are built. Collective.

    The cycle of an arc has at least as many arcs as the depths of its global ends, ``tails`` and
    ``heads``, differ.
    """
    comm = forest.nodes.comm
    ends = Halo(forest.nodes, np.r_[tails, heads])
    tail_depths, head_depths = ends.pull(forest.depth).reshape(2, -1)
    flow_entries = int(np.abs(tail_depths - head_depths).sum())
    # Each moment or weight becomes about this many of DOLFINx's dofs.
    fill = max(
        (np.count_nonzero(each.backward) / len(each.backward) for each in cardinal.classes),
        default=0,
    )
    require_memory(
        comm,
        flow_entries * (_BYTES_PER_FLOW_ENTRY + _BYTES_PER_MATRIX_ENTRY * fill),
        f"A tree basis with {allreduce(comm, flow_entries):,} entries or more",
        'Use search="bfs", or the default basis="local".',
    )
    require_indexable(comm, int(flow_entries * fill), "matrix entries on one rank")
