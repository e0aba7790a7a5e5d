"""The tree basis: fundamental cycles of the graph whose incidence matrix is the divergence.

The graph has a node for each multi-index of each cell and for each cavity, and an arc for each
moment or weight of the RT space. See Alonso Rodriguez, Camano, De Los Santos and Rapetti, "A graph
approach for the construction of high order divergence-free Raviart-Thomas finite elements".
"""

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, IntArray
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.mapping.cardinal import CardinalDofs
from dolfinx_divfree._fem.reference.functionals import multi_indices
from dolfinx_divfree._linalg.matrices import matrix_from_entries, multiply, require_indexable
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.forest import GROUND, Forest
from dolfinx_divfree._parallel.memory import require_memory
from dolfinx_divfree._parallel.spanning import Graph, shortest_path_forest, spanning_forest
from dolfinx_divfree._spaces.bases.basis import Basis, with_generators
from dolfinx_divfree._spaces.bases.core import Core, cavities_with_a_path, cavity_paths
from dolfinx_divfree._spaces.bases.routes import fundamental_cycles


def tree_basis(dofs: FluxDofs, core: Core, active: BoolArray, kind: str, search: str) -> Basis:
    """Return a cycle for each arc off a spanning tree, then a path for each cavity. Collective."""
    if kind == "weights" and dofs.complex.dim == 3 and dofs.degree > 2:
        raise ValueError(
            "On tetrahedra beyond degree 2, the divergence in weights is not an incidence matrix: "
            "small faces do not pave a facet, and the cycles of their graph are not "
            'divergence-free. Use dofs="moments", or basis="curl".'
        )
    cardinal, layout = CardinalDofs(dofs, kind), dofs.numbering.layout
    graph = _divergence_graph(cardinal, core, active)
    forest = _breadth_first_forest(graph) if search == "bfs" else spanning_forest(graph, "dfs")
    cotree = ~forest.contains(layout)[graph.arcs - layout.start]
    arcs, tails, heads = graph.arcs[cotree], graph.tails[cotree], graph.heads[cotree]
    _require_room(cardinal, forest, tails, heads)

    own = Layout.of(layout.comm, arcs.size)
    cavities = cavities_with_a_path(forest, core.cavities)
    columns, generators = with_generators(own, cavities.size)
    paths = cavity_paths(forest, core.cavities, cavities)
    # The three small faces of a facet at degree 2 cover three quarters of it.
    unit = 0.75 if (kind, dofs.complex.dim, dofs.degree) == ("weights", 3, 2) else 1.0
    flows = Entries.join(
        [
            fundamental_cycles(forest, arcs, tails, heads, own.owned),
            Entries(paths.rows, generators[paths.columns], unit * paths.values),
        ]
    )
    matrix = cardinal.backward.matMult(matrix_from_entries(layout, columns, flows))

    def coefficients(u: Array) -> Array:
        cycles = multiply(cardinal.forward, u)[arcs - layout.start]
        strengths = core.cavity_fluxes(dofs.fluxes(u))[cavities]
        return np.r_[cycles, strengths[columns.owns(generators)]]

    return Basis(matrix, coefficients, generators)


def _breadth_first_forest(graph: Graph) -> Forest:
    """Break ties towards parents with large subtrees: branches meet sooner, and cycles shorten."""
    subtrees = spanning_forest(graph).sweep_to_roots(np.ones(graph.nodes.size))
    ends = Halo(graph.nodes, np.r_[graph.tails, graph.heads]).pull(1 / subtrees).reshape(2, -1)
    return shortest_path_forest(graph, 1 + 1e-6 * ends.sum(axis=0), slack=1 + 1e-5)


def _divergence_graph(cardinal: CardinalDofs, core: Core, active: BoolArray) -> Graph:
    """Return the graph whose arcs are the owned moments or weights that are not fixed."""
    dofs, complex = cardinal.dofs, cardinal.dofs.complex
    dim, owned = complex.dim, slice(complex.num_cells)
    node = {alpha: i for i, alpha in enumerate(multi_indices(dim + 1, dofs.degree - 1))}
    cells = Layout(complex.comm, complex.cells.offsets * len(node))
    first_node = complex.cells.owned[:, None] * len(node)
    ends = np.full((dofs.numbering.size, 2), GROUND)

    # A facet's arc meets the node that has its multi-index, and 0 at the opposite vertex.
    on_facets, inside = cardinal.of_entities(dim - 1), cardinal.of_entities(dim)[owned]
    meets = [
        [node[(*a.eta[:i], 0, *a.eta[i:])] for a in cardinal.labels[-2]] for i in range(dim + 1)
    ]
    for position, facets in enumerate(complex.cell_facets[owned].T):
        side = (complex.outward[:, position, None] < 0).astype(np.int8)
        ends[on_facets[facets], side] = (
            first_node + np.array(meets)[cardinal.ranks[owned, position]]
        )

    # An arc inside joins eta + e_0 to eta + e_i. A small face is oriented by its own vertices.
    ranks = cardinal.ranks[owned]
    swaps = sum(ranks[:, i] > ranks[:, j] for j in range(dim + 1) for i in range(j))
    positive = complex.orientation * (-1) ** swaps > 0
    for arcs, label in zip(inside.T, cardinal.labels[-1], strict=True):
        (i,) = label.across
        pair = first_node + np.array([node[(label.eta[0] + 1, *label.eta[1:])], node[label.alpha]])
        turned = (positive == (i % 2 == 0)) & (cardinal.kind == "weights")
        ends[arcs] = np.where(turned[:, None], pair[:, ::-1], pair)

    dofs.numbering.combine(ends, np.maximum)
    boundary = np.flatnonzero(complex.on_boundary)
    outside = core.cavities.outside(cells, boundary)[:, None, None]
    ends[on_facets[boundary]] = np.where(
        ends[on_facets[boundary]] < 0, outside, ends[on_facets[boundary]]
    )
    free = np.ones(len(ends), dtype=bool)
    free[on_facets[core.fixed]] = free[inside[~active]] = False
    arcs = np.flatnonzero(free[: dofs.numbering.layout.size])
    return Graph(core.cavities.add_nodes(cells), dofs.numbering.ids[arcs], *ends[arcs].T)


def _require_room(cardinal: CardinalDofs, forest: Forest, tails: IntArray, heads: IntArray) -> None:
    """Refuse cycles too long to store. Each is at least the difference of its ends' depths."""
    comm = forest.nodes.comm
    depths = Halo(forest.nodes, np.r_[tails, heads]).pull(forest.depth).reshape(2, -1)
    flows = int(np.abs(depths[0] - depths[1]).sum())
    fill = max(
        (np.count_nonzero(c.backward) / len(c.backward) for c in cardinal.classes), default=0
    )
    require_memory(
        comm,
        flows * (100 + 16 * fill),
        f"A tree basis with {comm.allreduce(flows):,} entries or more",
        'Use search="bfs", or the default basis="local".',
    )
    require_indexable(comm, int(flows * fill), "matrix entries on one rank")
