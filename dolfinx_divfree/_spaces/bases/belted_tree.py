"""The high-order belted tree: a belted tree of the mesh's edges, enriched entity by entity.

See De Los Santos, Alonso Rodriguez and Rapetti, "Construction of a spanning tree for high-order
edge elements". The gradient has the same graph in moments as in weights.
"""

import numpy as np

from dolfinx_divfree._arrays import BoolArray, IntArray
from dolfinx_divfree._fem.mapping.cardinal import CardinalDofs
from dolfinx_divfree._parallel.exchange import Layout


class HighOrderCotree:
    """The free moments or weights of a potential that are off the belted tree.

    A ridge's last dof is among them if the ridge is off the mesh's belted tree. For a Lagrange
    potential, the ridges are the vertices, and all other free dofs are kept. Construction is
    collective.

    Attributes:
        off_local_tree: Which of a cell's dofs may be kept.
        on_ridges: The last dof of each local ridge, whose cardinal function has unit circulation.
        kept: Owned index of the kept dofs.
        layout: Their numbering.
        columns: The number of each local dof in ``layout``, or -1.
    """

    def __init__(
        self,
        cardinal: CardinalDofs,
        fixed: BoolArray,
        kept_ridges: BoolArray,
        ungauged: BoolArray | bool = False,
    ) -> None:
        """Select among the local dofs not marked ``fixed``, given the kept local ridges.

        The dofs marked ``ungauged`` are all kept.
        """
        numbering = cardinal.dofs.numbering
        self.off_local_tree = cardinal.by_position(lambda label: not label.in_local_tree)
        self.on_ridges = cardinal.of_entities(int(cardinal.dofs.family == "N1curl"))[:, -1]
        keep = np.zeros(numbering.size, dtype=bool)
        keep[cardinal.slots[:, self.off_local_tree]] = True
        keep[self.on_ridges] = kept_ridges
        self.kept: IntArray = np.flatnonzero(((keep | ungauged) & ~fixed)[: numbering.layout.size])
        self.layout = Layout.of(numbering.layout.comm, self.kept.size)
        self.columns = np.full(numbering.size, -1)
        self.columns[self.kept] = self.layout.owned
        numbering.update(self.columns)
