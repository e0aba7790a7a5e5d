"""The pressure unknowns on the facets."""

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import BoolArray, IntArray
from dolfinx_divfree._graphs.exchange import Halo, Layout
from dolfinx_divfree._hooks.fluxes import FluxDofs
from dolfinx_divfree._hooks.matrices import petsc_comm, require_indexable


class Multipliers:
    """Which block of pressure unknowns each facet of each owned cell has. Collective to build.

    The cells beside a free facet share one. Each side of a fixed facet has its own, which holds
    that side's flux to its value. An open boundary facet has none: its pressure is in the load.

    Attributes:
        layout: The numbering of the blocks.
        of_cells: Global block of each facet of each owned cell, or -1.
        is_numbered: For each block, marks one of those facets.
        halo: Access to those blocks.
    """

    def __init__(self, dofs: FluxDofs, fixed: BoolArray) -> None:
        complex = dofs.complex
        facets, own = complex.cell_facets[: complex.num_cells], complex.cells.owned[:, None]
        # Numbering a shared block with its first cell keeps neighbours close, and ranks apart.
        is_first = np.minimum(complex.tails, complex.heads)[facets] == own
        numbered = self.is_numbered = is_first | fixed[facets]
        self.layout = Layout.of(complex.comm, int(numbered.sum()))
        shared = np.full(complex.facets.ids.size, -1)
        shared[facets[numbered]] = self.layout.owned
        self.of_cells: IntArray = complex.facets.combine(shared, np.maximum)[facets]
        self.of_cells[numbered] = self.layout.owned
        self.halo = Halo(self.layout, self.of_cells.ravel())

    def new_matrix(self, width: int) -> PETSc.Mat:
        """Return an empty matrix of square blocks, with room for the couplings within each cell."""
        layout, present = self.layout, self.of_cells >= 0
        require_indexable(layout.comm, layout.total * width, "facet unknowns")
        sides = present.shape[1]
        require_indexable(
            layout.comm, layout.size * (2 * sides - 1) * width**2, "entries on one rank"
        )
        split = ~(layout.owns(self.of_cells) | ~present).all(axis=1)
        far = self.halo.push(
            np.repeat(split * (sides - 1), sides), np.zeros(layout.size, dtype=int)
        )
        near = np.full(layout.size, min(2 * sides - 1, layout.size))
        room = [
            count.astype(PETSc.IntType)
            for count in (near, np.minimum(far, layout.total - layout.size))
        ]
        sizes = (width * layout.size, width * layout.total)
        create = PETSc.Mat().createBAIJ if width > 1 else PETSc.Mat().createAIJ
        matrix = create((sizes, sizes), bsize=width, nnz=room, comm=petsc_comm(layout.comm))
        # PETSc sets this by itself only on ranks that own rows; assembly hangs if ranks differ.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        return matrix
