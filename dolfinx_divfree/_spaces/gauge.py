"""The tree-cotree gauge of an N1curl space."""

from collections.abc import Iterable

import numpy.typing as npt
from dolfinx import fem

from dolfinx_divfree._arrays import BoolArray
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.indices import marked_cells
from dolfinx_divfree._spaces.constraints.gauge import Gauge
from dolfinx_divfree._spaces.subspace import Subspace


class CotreeGauge(Subspace):
    """The fields of an N1curl space that vanish on ``bcs`` and on a belted spanning tree.

    They have every curl that the space has, each exactly once, so a curl-curl form is definite on
    them. The columns of :attr:`matrix` are the cardinal functions of the dofs to keep.
    Construction and every method are collective.

    Args:
        V: An N1curl space of any degree, on triangles or tetrahedra.
        bcs: Conditions on the tangential trace, each covering whole facets with their edges.
        dofs: Whether the tree's arcs are ``"moments"`` or ``"weights"``.
        cells: Local indices of the cells to gauge, where a form must hold curls alone; by default
            all. The others are conductors, and keep every dof on them and their boundaries.

    Attributes:
        tree: Which local edges are in the spanning tree of the mesh.
        belts: Which local edges are belts: left out too, since they close a loop that bounds no
            surface or join two fixed parts of the boundary.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        bcs: Iterable[fem.DirichletBC] | None = None,
        *,
        dofs: str = "moments",
        cells: npt.ArrayLike | None = None,
    ) -> None:
        space = Dofs(V, ("N1curl",), "CotreeGauge")
        gauge = Gauge(space, bcs, dofs, marked_cells(space.complex, cells))
        super().__init__(gauge)
        self.tree: BoolArray = gauge.trees.tree
        self.belts: BoolArray = gauge.trees.belts
