"""Joining the stars of vertices that lie close together, as across a boundary layer."""

import basix
import numpy as np
from scipy import sparse

from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._parallel.forest import Forest
from dolfinx_divfree._parallel.spanning import Graph, spanning_forest

SHORT = 0.6
"""An edge is short below this fraction of the geometric mean of the edges at each of its ends."""
_LINE = 6
"""The most vertices that are joined, but at the root of a line, which may have twice as many."""


def joined_stars(complex: CellComplex, stars: sparse.csr_array) -> sparse.csr_array:
    """Return the patches of the owned vertices, given their stars by row. Collective.

    Flat cells tie the ends of their short edges together, so a smoother must move those as one.
    Lines of short edges are cut into runs, and the first vertex of a run gets all of its stars.
    """
    vertices, edges = complex.numbering[0], complex.numbering[1]
    cells, lengths = slice(complex.num_cells), np.zeros(edges.size)
    corners, pairs = (
        geometry.node_coordinates(complex.mesh, cells),
        np.array(basix.topology(complex.reference.type)[1]),
    )
    arms = corners[:, pairs[:, 0]] - corners[:, pairs[:, 1]]
    lengths[complex.cell_entities(1)[cells]] = np.linalg.norm(arms, axis=2)
    lengths = edges.combine(lengths, np.maximum)[: edges.layout.size]
    ends = complex.edge_vertices[: lengths.size]

    def at_vertices(values: np.ndarray, combine: np.ufunc, start: float) -> np.ndarray:
        result = np.full(vertices.size, start)
        combine.at(result, ends.ravel(), np.broadcast_to(values, ends.shape).ravel())
        return vertices.combine(result, combine)[ends]

    # The noise breaks ties, so that a vertex has at most two of the edges.
    logs = np.log(lengths)[:, None] + 1e-6 * np.sin(edges.layout.owned)[:, None]
    means = at_vertices(logs, np.add, 0.0) / at_vertices(np.ones(1), np.add, 0.0)
    least = at_vertices(logs, np.minimum, np.inf)
    second = at_vertices(np.where(logs > least, logs, np.inf), np.minimum, np.inf)
    short = np.flatnonzero(((logs < means + np.log(SHORT)) & (logs <= second)).all(axis=1))
    if not anywhere(complex.comm, short.size):
        return stars
    layout = vertices.layout
    lines = spanning_forest(Graph(layout, edges.ids[short], *vertices.ids[ends[short]].T))
    above = np.where(lines.depth % _LINE == 0, -1, lines.parent)
    first = Forest(layout, above, above, lines.direction).spread(layout.owned)
    members = stars.tocoo()
    return Entries(first[members.row], members.col, members.data).owned_rows(layout, stars.shape[1])
