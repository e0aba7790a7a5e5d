"""The tree-cotree gauge of an N1curl space."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, BoolArray, ScalarArray
from dolfinx_divfree._bases.basis import Basis
from dolfinx_divfree._bases.belted_tree import HighOrderCotree
from dolfinx_divfree._bases.cotree import cotree_edges
from dolfinx_divfree._data.conditions import Conditions
from dolfinx_divfree._data.values import Data
from dolfinx_divfree._errors import require
from dolfinx_divfree._graphs.exchange import Halo
from dolfinx_divfree._graphs.peeling import Peeling
from dolfinx_divfree._graphs.remainder import Remainder
from dolfinx_divfree._hooks.elements import Dofs
from dolfinx_divfree._hooks.matrices import largest, matrix_from_entries, multiply
from dolfinx_divfree._interface import Constraint, Iteration, NotApplicableError, Solution, Targets
from dolfinx_divfree._mapping.cardinal import CardinalDofs


class Gauge(Constraint):
    """The fields that vanish on the conditions' dofs and on a belted spanning tree.

    Attributes:
        tree: Which local edges are in the spanning tree of the mesh.
        belts: Which local edges are belts.
    """

    membership = "It must vanish on the tree, on the belts and on the dofs of bcs."

    def __init__(self, dofs: Dofs, bcs: Iterable[fem.DirichletBC] | None, kind: str) -> None:
        self.dofs, self.conditions = dofs, Conditions(dofs, bcs)
        cardinal = CardinalDofs(dofs, kind)
        cotree = HighOrderCotree(cardinal, self.conditions.fixed, self._kept_edges())
        entries = cardinal.images(self.dofs, cotree.columns, lambda each: each.backward)
        self._basis = Basis(
            matrix_from_entries(self.dofs.numbering.layout, cotree.layout, entries),
            lambda u: multiply(cardinal.forward, u)[cotree.kept],
            np.empty(0, dtype=np.int64),
        )
        self._cardinal, self._kept = cardinal, cotree.kept
        self.dim = cotree.layout.total

    @property
    def basis(self) -> Basis:
        """The cardinal functions of the dofs off the belted tree."""
        return self._basis

    def bind(self, source: Data | None, **compiler: Any) -> Callable[[], Targets]:
        """Return a function that gives the boundary values. There is no source."""
        if source is not None:
            raise ValueError("A gauge has no divergence constraint. Put the current into L.")
        return lambda: Targets(self.conditions.values(), np.empty(0))

    def lift(self, start: Array, targets: Targets) -> ScalarArray:
        """Return the dofs as they are."""
        return start

    def source_of(self, u: Array) -> ScalarArray:
        """Return none."""
        return np.empty(0)

    def multiplier(self, residual: Array) -> fem.Function:
        """Refuse: the residual of a gauged problem vanishes."""
        raise TypeError("A gauged problem has no pressure. Only a DivFreeSpace gives one.")

    def imbalance(self, residual: Array) -> ScalarArray:
        """Return the linear form that is the residual on the basis, and zero on the tree."""
        moments = self.dofs.zeros()
        moments[self._kept] = multiply(self.basis.matrix, residual, transpose=True)
        return self.dofs.numbering.extend(multiply(self._cardinal.forward, moments, transpose=True))

    def iteration(self) -> Iteration:
        """Refuse: there is none."""
        raise NotApplicableError("it is made for a DivFreeSpace, not for a gauge")

    def _kept_edges(self) -> BoolArray:
        """Find the tree and the belts, and return which local edges are free and in neither."""
        complex, conditions = self.dofs.complex, self.conditions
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

    def check_solution(self, solution: Solution, load: Array) -> None:
        """Refuse a solution that misses the equations which the gauge leaves out."""
        comm = self.dofs.complex.comm
        residual = solution.residual[~self.conditions.fixed]
        missed, scale = largest(comm, residual), largest(comm, load)
        if missed > 1e-6 * scale + 3e-11 * solution.terms:
            raise ValueError(
                f"The solution would depend on the gauge: the equations on the tree are missed by "
                f"{missed:.1e}, for a load of {scale:.1e}. The forms must vanish on curl-free "
                "fields. So a must hold curls alone, and the current in L must be divergence-free: "
                "raise its quadrature degree, or pass it through DivFreeSpace.project."
            )
