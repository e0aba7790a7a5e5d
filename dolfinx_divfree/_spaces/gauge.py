"""The public class for the tree-cotree gauge of an N1curl (Nedelec) space.

The magnetostatic problem ``(nu curl A, curl v) = (J, v)`` determines the potential ``A`` only up to
a curl-free field. The gauge makes it unique without a multiplier. It sets to zero the dofs on a
spanning tree of the mesh's edges, which takes out the gradients. It does so too on a few more
edges, the *belts*, which take out the curl-free fields that are no gradients. At higher degrees,
the tree also has arcs inside the edges, faces and cells.

:class:`CotreeGauge` checks its arguments, and leaves the work to the constraint ``Gauge``. See De
Los Santos, Alonso Rodriguez and Rapetti, "Construction of a spanning tree for high-order edge
elements".
"""

from collections.abc import Iterable

import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import BoolArray
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.indices import marked_cells
from dolfinx_divfree._fem.hooks.parts import own_space
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._spaces.constraints.gauge import Gauge
from dolfinx_divfree._spaces.sheets import sheet_load
from dolfinx_divfree._spaces.subspace import Subspace


class CotreeGauge(Subspace):
    """The fields of an N1curl space that vanish on ``bcs`` and on a belted spanning tree.

    They have every curl that the space has, each exactly once, so a curl-curl form is definite on
    them. Each column of :attr:`matrix` is the function with one dof off the tree equal to 1, and
    all other dofs 0. Construction and every method are collective.

    Args:
        V: An N1curl space of any degree, on triangles or tetrahedra. It may be a view, as in
            :class:`DivFreeSpace`.
        bcs: Conditions on the tangential trace, each covering whole facets with their edges.
        dofs: Whether those dofs are the ``"moments"`` or the ``"weights"`` of :class:`DofMapping`.
            The choice changes the potential above degree 1, but not its curl.
        cells: Local indices of the cells to gauge, where a form must have no mass term; by default
            all. The others are conductors, and keep every dof on them and their boundaries.
            Where all cells conduct, the list is empty.

    Attributes:
        tree: Which local edges are in the spanning tree of the mesh.
        belts: Which local edges are belts: left out too, since they close a loop that bounds no
            surface or join two fixed parts of the boundary.
    """

    @collective
    def __init__(
        self,
        V: fem.FunctionSpace,
        bcs: Iterable[fem.DirichletBC] | None = None,
        *,
        dofs: str = "moments",
        cells: npt.ArrayLike | None = None,
    ) -> None:
        space = Dofs(own_space(V), ("N1curl",), "CotreeGauge")
        gauged = marked_cells(space.complex, cells, may_be_empty=True)
        gauge = Gauge(space, bcs, dofs, gauged)
        super().__init__(gauge)
        self.tree: BoolArray = gauge.belted_tree.tree
        self.belts: BoolArray = gauge.belted_tree.belts
        self._gauge = gauge

    def __repr__(self) -> str:
        """Name the element, the dofs and the global dimensions. Not collective; builds nothing."""
        dofs = self._dofs
        conductors = ", with conductors" if self._gauge.has_conductors else ""
        return (
            f"<CotreeGauge of {dofs.family} degree {dofs.degree} on "
            f"{dofs.V.mesh.topology.cell_name()} cells, dofs={self._gauge.cardinal.kind!r}"
            f"{conductors}: dimension {self.dim:,} of {dofs.numbering.layout.total:,} dofs>"
        )

    @collective
    def sheet_current(self, K: ufl.core.expr.Expr, ds: ufl.Measure) -> ufl.Form:
        """Return the load ``inner(K, v) * ds`` of a current on facets, made divergence-free.

        An interpolated current is not exactly divergence-free, and a gauged problem refuses it.
        This takes the nearest one in L2 that is. The current may enter and leave where the facets
        meet ``bcs`` or a conductor. Scale the result by a Constant to change its strength; call
        this again if ``K`` changes.

        Args:
            K: The current per unit of width, as a Function or a UFL vector. Its normal part is
                left out.
            ds: A measure on outer or on interior facets, such as ``ds(port)``.
        """
        return sheet_load(self._gauge, K, ds)
