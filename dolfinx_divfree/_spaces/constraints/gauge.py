"""The tree-cotree gauge of an N1curl space."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, IntArray, ScalarArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.data.conditions import Conditions
from dolfinx_divfree._fem.data.values import Data
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.mapping.cardinal import CardinalDofs
from dolfinx_divfree._linalg.matrices import matrix_from_entries, multiply
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._spaces.bases.basis import Basis
from dolfinx_divfree._spaces.bases.belted_tree import HighOrderCotree
from dolfinx_divfree._spaces.bases.curl_free import belt_fields
from dolfinx_divfree._spaces.bases.curl_inverse import CurlInverse
from dolfinx_divfree._spaces.bases.edge_trees import EdgeTrees
from dolfinx_divfree._spaces.constraints.curl_free import CurlFreeFields
from dolfinx_divfree._spaces.constraints.interface import Field, Solution, SpaceConstraint, Targets


class Gauge(SpaceConstraint):
    """The fields that vanish on the conditions' dofs and on a belted spanning tree.

    Conductors count as fixed while the tree is grown, and then keep all their dofs. So the gauge
    drops the curl-free fields that vanish on the conditions and the conductors.

    Attributes:
        trees: The tree and the belts.
        cardinal: The moments or weights.
        conducts: Which owned cells are not gauged.
        conducting: Which local dofs are in such a cell.
        has_conductors: Whether there are any.
    """

    membership = "It must vanish on the tree, on the belts and on the dofs of bcs."

    def __init__(
        self,
        dofs: Dofs,
        bcs: Iterable[fem.DirichletBC] | None,
        kind: str,
        gauged: BoolArray | None = None,
    ) -> None:
        """Take the space, its conditions, the kind of dofs, and the owned cells that insulate."""
        self.dofs, self.conditions, complex = dofs, Conditions(dofs, bcs), dofs.complex
        with PETSc.Log.Event("DivFreeBasis"):
            self.cardinal, self._fixed_edges = CardinalDofs(dofs, kind), self._checked_edges()
            self.conducts = np.zeros(complex.num_cells, dtype=bool) if gauged is None else ~gauged
            self.has_conductors = anywhere(complex.comm, self.conducts.any())
            conductors = dofs.of_cells[: complex.num_cells][self.conducts]
            conducting = self.conducting = dofs.numbering.mark(conductors)
            held = self.conditions.fixed | conducting
            self.trees = EdgeTrees(complex, held[dofs.of_entities(1)[:, 0]])
            kept = self.trees.kept
            self._cotree = HighOrderCotree(self.cardinal, self.conditions.fixed, kept, conducting)
        self.dim = self._cotree.layout.total
        whole = partial(Gauge, dofs, self.conditions.bcs, kind) if self.has_conductors else None
        self.dropped: CurlFreeFields = CurlFreeFields(
            self.cardinal, self.trees, self._cotree, self.conditions.fixed, held, whole
        )

    @property
    def fields(self) -> list[Field]:
        """The potential alone."""
        (field,) = super().fields
        return [replace(field, conducting=self.conducting if self.has_conductors else None)]

    @cached_property
    def basis(self) -> Basis:
        """The cardinal functions of the dofs off the belted tree."""
        cardinal, cotree = self.cardinal, self._cotree
        with PETSc.Log.Event("DivFreeBasis"):
            entries = cardinal.images(self.dofs, cotree.columns, lambda each: each.backward)
            matrix = matrix_from_entries(self.dofs.numbering.layout, cotree.layout, entries)
        none = np.empty(0, dtype=np.int64)
        return Basis(matrix, lambda u: multiply(cardinal.forward, u)[cotree.kept], none)

    def bind(self, source: Data | None, **compiler: Any) -> Callable[[], Targets]:
        """Return a function that gives the boundary values. There is no source."""
        if source is not None:
            raise ValueError("A gauge has no divergence constraint. Put the current into L.")
        return lambda: Targets(self.boundary_values(), np.empty(0))

    def multiplier(
        self, solution: Solution, targets: Targets, block: int | None = None
    ) -> fem.Function:
        """Refuse: the residual of a gauged problem vanishes."""
        raise TypeError("A gauged problem has no pressure. Only a DivFreeSpace gives one.")

    def imbalance(self, residual: Array) -> ScalarArray:
        """Return the linear form that is the residual on the basis, and zero on the tree."""
        moments = self.dofs.zeros()
        moments[self._cotree.kept] = multiply(self.basis.matrix, residual, transpose=True)
        return self.dofs.numbering.extend(multiply(self.cardinal.forward, moments, transpose=True))

    def loops(self) -> ScalarArray:
        """Return by row the curl-free fields that meet the conditions and are no gradients.

        They go round a handle of the whole mesh, or from one fixed part of it to another.
        """
        if (found := self._whole_trees) is None:
            return np.empty((0, self.free.size), dtype=SCALAR)
        fixed = self.conditions.fixed
        cotree = HighOrderCotree(self.cardinal, fixed, found.kept)
        inverse = CurlInverse(self.cardinal, found, cotree, fixed)
        return np.array(list(belt_fields(self.cardinal, inverse, found.belts)))

    @cached_property
    def _whole_trees(self) -> EdgeTrees | None:
        """The trees of the gauge on all cells, if it has belts."""
        trees = (
            EdgeTrees(self.dofs.complex, self._fixed_edges) if self.has_conductors else self.trees
        )
        return trees if anywhere(self.dofs.comm, trees.belts.any()) else None

    def closed_faces(self) -> IntArray:
        """Return the owned faces on which the conditions fix the flux of the curl, in 3D."""
        complex = self.dofs.complex
        faces = self.dofs.of_entities(2)[: complex.facets.layout.size]
        closed = self._fixed_edges[complex.curl[0]].all(axis=1)
        return np.flatnonzero(closed & self.conditions.fixed[faces].all(axis=1))

    def _checked_edges(self) -> BoolArray:
        """Return which local edges are fixed, refusing conditions that are no tangential trace."""
        complex, conditions = self.dofs.complex, self.conditions
        fixed = conditions.fixed_entities(self.dofs, 1)
        conditions.fixed_entities(self.dofs, complex.dim)
        if complex.dim == 3:
            faces = conditions.fixed_entities(self.dofs, 2)[: complex.facets.layout.size]
            require(
                complex.comm,
                fixed[complex.curl[0][faces]].all(),
                "A boundary condition fixes a face without its edges. Find its dofs with "
                "fem.locate_dofs_topological(V, 2, facets).",
            )
        return fixed
