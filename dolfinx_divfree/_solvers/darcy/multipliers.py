"""The pressure unknowns on the facets, and the matrix that the cells make on them."""

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, IntArray, ScalarArray, chunks
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._parallel.exchange import Layout, anywhere, send
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.numbering import Ghosted
from dolfinx_divfree._parallel.spanning import positions, require_countable
from dolfinx_divfree._solvers.darcy.cells import CellProblems
from dolfinx_divfree._solvers.darcy.clusters import cluster


class Multipliers:
    """Which block of pressure unknowns each facet of each owned cell has. All is collective.

    The cells beside a free facet share one. Each side of a fixed facet has its own, which holds
    that side's flux to its value. An open boundary facet has none: its pressure is in the load.
    Nor has an inactive cell any.

    Attributes:
        layout: The numbering of the blocks.
        local: Its ``indices`` give the local block of each facet of each owned cell, or -1.
        is_numbered: For each block, marks one of those facets.
        heads: The first owned block of each owned block's cluster, if there are clusters.
    """

    def __init__(
        self,
        complex: CellComplex,
        fixed: BoolArray,
        active: BoolArray,
        grades: IntArray,
        planes: bool,
    ) -> None:
        comm, facets = complex.comm, complex.cell_facets[: complex.num_cells]
        # Numbering a shared block with its first cell keeps neighbours close, and ranks apart.
        is_first = np.minimum(complex.tails, complex.heads)[facets] == complex.cells.owned[:, None]
        numbered = self.is_numbered = (is_first | fixed[facets]) & active[:, None]
        self.layout = Layout.of(comm, int(np.count_nonzero(numbered)))
        shared = np.full(complex.facets.size, -1)
        shared[facets[numbered]] = self.layout.owned
        shared[fixed] = -1
        ids = complex.facets.combine(shared, np.maximum)[facets]
        ids[numbered] = self.layout.owned
        self.heads: IntArray | None = None
        if anywhere(comm, grades.any()):
            old = Ghosted(self.layout, ids)
            self.layout, renumbered, self.heads = cluster(self.layout, ids, grades, planes)
            ids = np.append(old.extend(renumbered), -1)[old.indices]
        self.local = Ghosted(self.layout, ids)
        self._find_pattern(ids)

    def to_owners(self, sides: tuple[IntArray, IntArray], values: Array, fill: float) -> Array:
        """Return the owned blocks' values, given at one ``(cell, position)`` of each."""
        blocks = self.local.indices[sides]
        local = np.full((self.local.size, *values.shape[1:]), fill, dtype=values.dtype)
        local[blocks] = values
        owned = local[: self.layout.size]
        far = blocks >= self.layout.size
        ids = self.local.ghost_ids[blocks[far] - self.layout.size]
        ids, arrived = send(self.layout.comm, self.layout.owner(ids), ids, values[far])
        owned[ids - self.layout.start] = arrived
        return owned

    def assemble(self, cells: CellProblems, scale: float) -> SymmetricMatrix:
        """Return ``scale`` times the matrix from the pressures to the mismatch of the fluxes.

        In a closed piece the pressure is free by a constant. A spring on one cell takes that away.
        """

        def couplings(chosen: slice | IntArray) -> ScalarArray:
            blocks = cells.couplings(chosen, scale)
            blocks[cells.springs[chosen], 0, 0, 0, 0] *= 2
            return blocks

        (arrived,) = send(self.layout.comm, self._readers, couplings(self._sent))
        sides, width, size = arrived.shape[2], arrived.shape[3], cells.springs.size
        library = load(self.layout.comm, "symmetric", W=width)
        lower = *self._pattern, np.zeros((self._pattern[1].size, width, width), dtype=SCALAR)
        for part in chunks(size, 4 * (sides * width) ** 2):
            cliques = self._cliques[part]
            library.add(*lower, len(cliques), cliques, sides, couplings(part))
        library.add(*lower, len(arrived), self._cliques[size:], sides, arrived)
        blocks = np.concatenate([couplings(self._split), arrived])
        return SymmetricMatrix(self.layout, lower, (*self._far, blocks[self._far_slots]))

    def _find_pattern(self, ids: IntArray) -> None:
        """Send each cell to the other ranks that own its blocks, and find the entries."""
        layout, indices = self.layout, self.local.indices
        cell, side = np.nonzero(indices >= layout.size)
        self._split = np.unique(cell)
        pairs = np.unique(cell * layout.comm.size + layout.owner(ids[cell, side]))
        self._sent, self._readers = np.divmod(pairs, layout.comm.size)
        (arrived,) = send(layout.comm, self._readers, ids[self._sent])

        shared = np.vstack([ids[self._split], arrived])
        near = layout.owns(shared)
        self._far_slots = np.nonzero(near[:, :, None] & (~near & (shared >= 0))[:, None])
        cell, row, column = self._far_slots
        self._far = shared[cell, row] - layout.start, shared[cell, column]

        self._cliques = indices
        if shared.size:
            theirs = np.where(layout.owns(arrived), arrived - layout.start, -1).astype(np.int32)
            self._cliques = np.vstack([np.where(indices < layout.size, indices, -1), theirs])
        sides = indices.shape[1]
        starts = np.empty(layout.size + 1, dtype=np.int32)
        columns = np.empty(layout.size + self._cliques.size * (sides - 1) // 2, dtype=np.int32)
        require_countable(layout.comm, columns.size)
        by_row = positions(layout.comm, self._cliques, layout.size)
        library = load(layout.comm, "symmetric", W=1)
        library.pattern(layout.size, self._cliques, sides, *by_row, starts, columns)
        self._pattern = starts, columns[: starts[-1]]
