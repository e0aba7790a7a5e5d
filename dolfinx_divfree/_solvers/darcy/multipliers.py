"""The numbering of the Lagrange multipliers in the hybridised mixed method, and their assembly.

The method lets each cell have its own flux through a facet. The multipliers, which are pressures on
the facets, enforce the conditions on those fluxes. They come in blocks, with one multiplier for
each basis function of a facet. A *side* is a facet as seen from one of its cells.

- The two sides of a free interior facet share one block, which makes their fluxes agree.
- Each side of a facet with a given flux has a block of its own, which enforces that flux.
- A free boundary facet has none. Its pressure is given, and is part of the load.
- The sides of an inactive cell have none.
"""

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, IntArray, ScalarArray
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._linalg.multigrid.assembly import CellAssembler
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.messages import anywhere, send
from dolfinx_divfree._parallel.numbering import GhostedNumbering
from dolfinx_divfree._solvers.darcy.cells import CellProblems
from dolfinx_divfree._solvers.darcy.facet_patches import renumber_by_patch


class Multipliers:
    """Which block of multipliers each side of each owned cell has.

    Construction and every method are collective.

    Attributes:
        layout: The global numbering of the blocks.
        local: Their local numbering. Its ``indices`` give the local block of each side, or -1,
            with the shape ``(owned cells, facets of a cell)``.
        is_representative: Marks exactly one side of each block, over all ranks, in that shape.
        first_of_patch: For each owned block, the first owned block of its smoother patch. It is
            ``None`` if no cell on any rank calls for patches.
    """

    def __init__(
        self,
        complex: CellComplex,
        fixed: BoolArray,
        active: BoolArray,
        grades: IntArray,
        allow_planes: bool,
    ) -> None:
        """Number the blocks, so that those of each smoother patch are consecutive.

        Args:
            complex: The mesh.
            fixed: Which local facets have a given flux.
            active: Which owned cells may carry flux.
            grades: The grade of stiffness of each side, from which the patches are made.
            allow_planes: Whether a patch may be wider than a line.
        """
        comm = complex.comm
        facets = complex.cell_facets[: complex.num_cells]
        # A shared block is numbered with the lower of its two cells, which keeps neighbours close
        # and ranks apart. On the boundary the lower one is the ground, so a free facet gets none.
        lower_cell = np.minimum(complex.tails, complex.heads)[facets]
        is_lower = lower_cell == complex.cells.owned[:, None]
        del lower_cell
        self.is_representative = (is_lower | fixed[facets]) & active[:, None]
        self.layout = Layout.of(comm, int(np.count_nonzero(self.is_representative)))

        # The other side of a free facet learns the number through the facet.
        shared_ids = np.full(complex.facets.size, -1)
        shared_ids[facets[self.is_representative]] = self.layout.owned
        shared_ids[fixed] = -1
        ids = complex.facets.combine(shared_ids, np.maximum)[facets]
        ids[self.is_representative] = self.layout.owned

        self.first_of_patch: IntArray | None = None
        if anywhere(comm, grades.any()):
            old = GhostedNumbering(self.layout, ids)
            self.layout, new_ids, self.first_of_patch = renumber_by_patch(
                self.layout, ids, grades, allow_planes
            )
            # An index of -1 picks the appended -1.
            ids = np.append(old.extend(new_ids), -1)[old.indices]
        self.local = GhostedNumbering(self.layout, ids)
        self._assembler = CellAssembler(self.local, ids)

    def to_owners(self, sides: tuple[IntArray, IntArray], values: Array, fill: float) -> Array:
        """Return a value for each owned block, given those at some sides on any rank.

        Args:
            sides: The owned cell and the position in it of each side. A block has at most one.
            values: A value, or a row of values, for each of those sides.
            fill: The value of a block that has none of them.
        """
        num_owned = self.layout.size
        blocks = self.local.indices[sides]
        local = np.full((self.local.size, *values.shape[1:]), fill, dtype=values.dtype)
        local[blocks] = values
        owned = local[:num_owned]

        is_ghost = blocks >= num_owned
        ids = self.local.ghost_ids[blocks[is_ghost] - num_owned]
        owners = self.layout.owner(ids)
        received_ids, received = send(self.layout.comm, owners, ids, values[is_ghost])
        owned[received_ids - self.layout.start] = received
        return owned

    def assemble(self, cells: CellProblems, scale: float) -> SymmetricMatrix:
        """Return ``scale`` times the matrix from the multipliers to the mismatch of the fluxes.

        In a closed piece the pressure is free by a constant. A pinning term removes that: in one
        cell, the diagonal entry for the mean pressure on the first facet is doubled.
        """

        def pinned_couplings(chosen: slice | IntArray) -> ScalarArray:
            blocks = cells.couplings(chosen, scale)
            blocks[cells.is_pinned[chosen], 0, 0, 0, 0] *= 2
            return blocks

        return self._assembler.assemble(pinned_couplings)
