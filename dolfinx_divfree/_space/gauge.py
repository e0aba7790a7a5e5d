"""The tree-cotree gauge of an N1curl space."""

from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, BoolArray
from dolfinx_divfree._bases.basis import Basis
from dolfinx_divfree._bases.belted_tree import HighOrderCotree
from dolfinx_divfree._bases.cotree import cotree_edges
from dolfinx_divfree._errors import require
from dolfinx_divfree._graphs.exchange import Halo
from dolfinx_divfree._graphs.peeling import Peeling
from dolfinx_divfree._graphs.remainder import Remainder
from dolfinx_divfree._hooks.elements import Dofs
from dolfinx_divfree._hooks.matrices import largest, matrix_from_entries, multiply
from dolfinx_divfree._mapping.cardinal import CardinalDofs
from dolfinx_divfree._space.conditions import Conditions
from dolfinx_divfree._space.subspace import Subspace


class CotreeGauge(Subspace):
    """The fields of an N1curl space that vanish on ``bcs`` and on a belted spanning tree.

    They have every curl that the space has, each exactly once, so a curl-curl form is definite on
    them. The columns of :attr:`matrix` are the cardinal functions of the dofs to keep.
    Construction and every method are collective.

    Args:
        V: An N1curl space of any degree, on triangles or tetrahedra.
        bcs: Conditions on the tangential trace, each covering whole facets with their edges.
        dofs: Whether the tree's arcs are ``"moments"`` or ``"weights"``.

    Attributes:
        tree: Which local edges are in the spanning tree of the mesh.
        belts: Which local edges are belts: left out too, since they close a loop that bounds no
            surface or join two fixed parts of the boundary.
    """

    _membership = "It must vanish on the tree, on the belts and on the dofs of bcs."

    def __init__(
        self,
        V: fem.FunctionSpace,
        bcs: Iterable[fem.DirichletBC] | None = None,
        *,
        dofs: str = "moments",
    ) -> None:
        self._dofs = Dofs(V, ("N1curl",), "CotreeGauge")
        self._conditions = Conditions(self._dofs, bcs)
        cardinal = CardinalDofs(self._dofs, dofs)
        cotree = HighOrderCotree(cardinal, self._conditions.fixed, self._kept_edges())
        entries = cardinal.images(self._dofs, cotree.columns, lambda each: each.backward)
        self._basis = Basis(
            matrix_from_entries(self._dofs.numbering.layout, cotree.layout, entries),
            lambda u: multiply(cardinal.forward, u)[cotree.kept],
            np.empty(0, dtype=np.int64),
        )

    def _kept_edges(self) -> BoolArray:
        """Find the tree and the belts, and return which local edges are free and in neither."""
        complex, conditions = self._dofs.complex, self._conditions
        fixed = conditions.fixed_entities(1)
        conditions.fixed_entities(complex.dim)
        if complex.dim == 3:
            faces, (edges, signs) = complex.facets.layout, complex.curl
            require(
                complex.comm,
                fixed[edges[conditions.fixed_entities(2)[: faces.size]]].all(),
                "A boundary condition fixes a face without its edges. Find its dofs with "
                "fem.locate_dofs_topological(V, 2, facets).",
            )
        else:
            faces, edges, signs = (
                complex.cells,
                complex.cell_facets[: complex.num_cells],
                complex.outward,
            )
        cotree = cotree_edges(complex, fixed)
        peeling = Peeling(faces, cotree.layout, cotree.ids[edges], signs)
        belts = np.zeros(cotree.layout.size, dtype=bool)
        belts[Remainder(peeling, faces, ~peeling.is_pivot).dependent_columns] = True
        self.tree: BoolArray = ~fixed & (cotree.ids < 0)
        self.belts: BoolArray = Halo(cotree.layout, cotree.ids).pull(belts)
        return ~(fixed | self.tree | self.belts)

    def _require_gauge_invariance(self, A: PETSc.Mat, u: Array, load: Array) -> None:
        """Refuse a solution that misses the equations which the gauge leaves out."""
        comm = self._dofs.complex.comm
        residual = (self._dofs.numbering.extend(multiply(A, u)) - load)[~self._conditions.fixed]
        missed, size = largest(comm, residual), largest(comm, load)
        if missed > 1e-6 * size + 1e-11 * A.norm(PETSc.NormType.INFINITY) * largest(comm, u):
            raise ValueError(
                f"The solution would depend on the gauge: the equations on the tree are missed by "
                f"{missed:.1e}, for a load of {size:.1e}. The forms must vanish on curl-free "
                "fields. So a must hold curls alone, and the current in L must be divergence-free: "
                "raise its quadrature degree, or pass it through DivFreeSpace.project."
            )
