"""The tree-cotree gauge at any degree: which dofs of a potential have independent curls.

Take as dofs the *moments* (integrals against Bernstein polynomials) or the *weights* (circulations
along the small edges of a lattice). In either kind, the gradient from Lagrange to N1curl elements
is the incidence matrix of one and the same graph, with a node for each Lagrange dof and an arc for
each N1curl dof. A gauge sets the dofs on a spanning tree of that graph to zero.

The tree needs no new search. Inside each edge, face and cell, a fixed pattern of arcs reaches every
node once: that is the *local tree*. It leaves out one arc of each edge, the last. That arc is in
the tree, or is a belt, if the edge is so in the belted tree of the mesh.

See De Los Santos, Alonso Rodriguez and Rapetti, "Construction of a spanning tree for high-order
edge elements".
"""

import numpy as np

from dolfinx_divfree._arrays import BoolArray, IntArray
from dolfinx_divfree._fem.mapping.cardinal import CardinalDofs
from dolfinx_divfree._parallel.exchange import Layout


class HighOrderCotree:
    """The free moments or weights that are off the belted tree. Construction is collective.

    The potential may also be a Lagrange stream function, in 2D. Its vertices then take the place of
    the edges, and there is no local tree. *Ridges* stands for the edges or the vertices.

    Attributes:
        off_local_tree: Which of the dofs of one cell are not in the local tree.
        on_ridges: Local index of the last dof of each local ridge. Its cardinal function, the one
            that is dual to it, has a unit circulation along an edge or a unit value at a vertex.
        kept: Owned index of the dofs that are kept.
        layout: The global numbering of those.
        columns: The global index in ``layout`` of each local dof, or -1 if it is not kept.
    """

    def __init__(
        self,
        cardinal: CardinalDofs,
        fixed: BoolArray,
        kept_ridges: BoolArray,
        ungauged: BoolArray | bool = False,
    ) -> None:
        """Select the dofs.

        Args:
            cardinal: The moments or weights of the potential.
            fixed: Which local dofs are never kept.
            kept_ridges: Which local ridges are off the belted tree of the mesh.
            ungauged: Which local dofs are kept even on the tree, as those of a conductor are.
        """
        numbering = cardinal.dofs.numbering
        ridge_dim = 1 if cardinal.dofs.family == "N1curl" else 0
        self.off_local_tree = cardinal.by_position(lambda label: not label.in_local_tree)
        self.on_ridges = cardinal.of_entities(ridge_dim)[:, -1]

        is_kept = np.zeros(numbering.size, dtype=bool)
        is_kept[cardinal.of_cells[:, self.off_local_tree]] = True
        is_kept[self.on_ridges] = kept_ridges
        is_kept = (is_kept | ungauged) & ~fixed
        self.kept: IntArray = np.flatnonzero(is_kept[: numbering.layout.size])

        self.layout = Layout.of(numbering.layout.comm, self.kept.size)
        self.columns = np.full(numbering.size, -1)
        self.columns[self.kept] = self.layout.owned
        numbering.update(self.columns)
