"""The velocity smoother's patches on meshes with flat cells: vertex stars, joined along lines.

The *star* of a vertex is the set of unknowns round it. On well-shaped cells, each star is one patch
of the smoother. A flat cell, as in a boundary layer, couples the ends of its short edges strongly,
so the smoother must move those together. The short edges form lines. Each line is cut into runs of
a few vertices, and the stars of a run become one patch. This is a form of line relaxation.
"""

import basix
import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import FloatArray, IntArray
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.forest import Forest
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._parallel.spanning import Graph, spanning_forest

_SHORT = 0.6
"""An edge is short below this fraction of the geometric mean of the edges at each of its ends. The
sides of squares or cubes that are cut into simplices have 0.8 or more, and so are not short."""
_RUN_LENGTH = 6
"""The most vertices in a run, which bounds the size of a patch's dense matrix. The run at the root
of a line may reach both ways, and so have twice as many."""
_TIE_BREAKER = 1e-6
"""The size of the relative perturbation that makes equal lengths differ. It is far above round-off,
and far below any difference that matters."""


def joined_stars(complex: CellComplex, stars: sparse.csr_array) -> sparse.csr_array:
    """Return the smoother's patches. Collective.

    Args:
        complex: The mesh.
        stars: For each owned vertex, a row whose global columns are the nodes in its star.

    Returns:
        The patches, in the same form. The first vertex of a run has the nodes of all its stars, and
        the run's other vertices have empty rows.
    """
    vertices = complex.numbering[0]
    edges = complex.numbering[1]
    short = _short_edges(complex)
    if not anywhere(complex.comm, short.size):
        return stars
    layout = vertices.layout
    tails, heads = vertices.ids[complex.edge_vertices[short]].T
    lines = spanning_forest(Graph(layout, edges.ids[short], tails, heads))

    # A vertex whose depth is a multiple of the length loses its parent, and so begins a run.
    parent = np.where(lines.depth % _RUN_LENGTH == 0, -1, lines.parent)
    first_of_run = Forest.of_parents(layout, parent).spread(layout.owned)
    members = stars.tocoo()
    entries = Entries(first_of_run[members.row], members.col, members.data)
    return entries.owned_rows(layout, stars.shape[1])


def _short_edges(complex: CellComplex) -> IntArray:
    """Return the owned edges that are short, and among the two shortest at both ends. Collective.

    A vertex has at most two such edges, so they form lines.
    """
    vertices = complex.numbering[0]
    edges = complex.numbering[1]
    lengths = _edge_lengths(complex)
    ends = complex.edge_vertices[: lengths.size]

    def at_ends(values: FloatArray, combine: np.ufunc, initial: float) -> FloatArray:
        """Combine the values of all edges at each vertex, and return that at each edge's ends."""
        at_vertices = np.full(vertices.size, initial)
        combine.at(at_vertices, ends.ravel(), np.broadcast_to(values, ends.shape).ravel())
        return vertices.combine(at_vertices, combine)[ends]

    log_lengths = np.log(lengths)[:, None] + _TIE_BREAKER * np.sin(edges.layout.owned)[:, None]
    mean = at_ends(log_lengths, np.add, 0.0) / at_ends(np.ones(1), np.add, 0.0)
    shortest = at_ends(log_lengths, np.minimum, np.inf)
    second = at_ends(np.where(log_lengths > shortest, log_lengths, np.inf), np.minimum, np.inf)
    is_short = (log_lengths < mean + np.log(_SHORT)) & (log_lengths <= second)
    return np.flatnonzero(is_short.all(axis=1))


def _edge_lengths(complex: CellComplex) -> FloatArray:
    """Return the distance between the ends of each owned edge. Collective."""
    edges = complex.numbering[1]
    owned_cells = slice(complex.num_cells)
    corners = geometry.node_coordinates(complex.mesh, owned_cells)
    ends = np.array(basix.topology(complex.reference.type)[1])
    tangents = corners[:, ends[:, 0]] - corners[:, ends[:, 1]]
    lengths = np.zeros(edges.size)
    lengths[complex.cell_entities(1)[owned_cells]] = np.linalg.norm(tangents, axis=2)
    return edges.combine(lengths, np.maximum)[: edges.layout.size]
