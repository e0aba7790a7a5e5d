"""The pressure unknowns on the facets, and the matrix that the cells make on them."""

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, IntArray, ScalarArray
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._linalg.multigrid.cliques import Cliques
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._parallel.exchange import Layout, anywhere, send
from dolfinx_divfree._parallel.numbering import Ghosted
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
        self._cliques = Cliques(self.local, ids)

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

        return self._cliques.assemble(couplings)
