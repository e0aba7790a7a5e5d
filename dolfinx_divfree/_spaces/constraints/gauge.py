"""The tree-cotree gauge of an N1curl space, as a constraint for the problems and the solvers.

The form ``(nu curl A, curl v)`` is singular: it vanishes on the curl-free fields. Take as dofs the
*moments* (integrals against Bernstein polynomials) or the *weights* (circulations along small
edges). The gradient is then the incidence matrix of a graph, whose arcs are the dofs. The gauge
sets to zero the dofs on a spanning tree of that graph, which takes out the gradients. It does so
too on a few more arcs, the *belts*, which take out the curl-free fields that are no gradients. The
fields that are left have every curl exactly once.

In a conductor, a term ``(sigma A, v)`` determines the curl-free part, which must then stay. So the
conductors count as fixed while the tree is grown, and then keep all their dofs. The gauge drops
just the curl-free fields that vanish on the conductors and on the boundary conditions' dofs.

See De Los Santos, Alonso Rodriguez and Rapetti, "Construction of a spanning tree for high-order
edge elements".
"""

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
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._spaces.bases.basis import Origin, SubspaceBasis
from dolfinx_divfree._spaces.bases.belted_tree import BeltedTree
from dolfinx_divfree._spaces.bases.cotree import joining_edges
from dolfinx_divfree._spaces.bases.curl_free import belt_fields
from dolfinx_divfree._spaces.bases.curl_inverse import CurlInverse
from dolfinx_divfree._spaces.bases.high_order_cotree import HighOrderCotree
from dolfinx_divfree._spaces.constraints.curl_free import CurlFreeFields
from dolfinx_divfree._spaces.constraints.interface import Field, SpaceConstraint, Targets


class Gauge(SpaceConstraint):
    """The fields that vanish on the conditions' dofs and on a belted spanning tree.

    Construction and the methods are collective. Fields and linear forms are on the local dofs.

    Attributes:
        belted_tree: The tree and the belts among the mesh's edges.
        cardinal: The moments or weights.
        conducts: Which owned cells are conductors, and so are not gauged.
        conducting: Which local dofs are in the closure of such a cell.
        has_conductors: Whether any rank has one.
        dropped: The curl-free fields that the gauge leaves out.
    """

    membership = "It must vanish on the tree, on the belts and on the dofs of bcs."

    def __init__(
        self,
        dofs: Dofs,
        bcs: Iterable[fem.DirichletBC] | None,
        kind: str,
        gauged: BoolArray | None = None,
    ) -> None:
        """Grow the tree, and select the dofs to keep.

        Args:
            dofs: The N1curl space.
            bcs: Conditions on the tangential trace.
            kind: ``"moments"`` or ``"weights"``.
            gauged: Which owned cells do not conduct; by default all.
        """
        complex = dofs.complex
        self.dofs = dofs
        self.conditions = Conditions(dofs, bcs)
        fixed = self.conditions.fixed
        with PETSc.Log.Event("DivFreeBasis"):
            self.cardinal = CardinalDofs(dofs, kind)
            self._fixed_edges = self._checked_fixed_edges()
            self.conducts = np.zeros(complex.num_cells, dtype=bool) if gauged is None else ~gauged
            self.has_conductors = anywhere(complex.comm, self.conducts.any())
            self.conducting = dofs.numbering.mark(dofs.of_cells[: complex.num_cells][self.conducts])

            held = fixed | self.conducting
            self.belted_tree = BeltedTree(complex, fixed=held[dofs.of_entities(1)[:, 0]])
            self._cotree = HighOrderCotree(
                self.cardinal, fixed, self.belted_tree.kept, ungauged=self.conducting
            )
        self.dim = self._cotree.layout.total

        build_full_gauge = None
        if self.has_conductors:
            build_full_gauge = partial(Gauge, dofs, self.conditions.bcs, kind)
        self.dropped: CurlFreeFields = CurlFreeFields(
            self.cardinal, self.belted_tree, self._cotree, fixed, held, build_full_gauge
        )

    @property
    def fields(self) -> list[Field]:
        """The one block of unknowns, the potential, with its dofs in conductors. Not collective."""
        (field,) = super().fields
        return [replace(field, conducting=self.conducting if self.has_conductors else None)]

    @cached_property
    def basis(self) -> SubspaceBasis:
        """The cardinal functions of the kept moments or weights: the basis that is dual to them."""
        cardinal = self.cardinal
        cotree = self._cotree
        with PETSc.Log.Event("DivFreeBasis"):
            entries = cardinal.images(self.dofs, cotree.columns, lambda cells: cells.backward)
            matrix = matrix_from_entries(self.dofs.numbering.layout, cotree.layout, entries)
        dofs = self.dofs

        def load(r: Array) -> ScalarArray:
            on_cardinal_functions = dofs.zeros()
            on_cardinal_functions[cotree.kept] = r
            on_dofs = multiply(cardinal.forward, on_cardinal_functions, transpose=True)
            return dofs.numbering.extend(on_dofs)

        tree = self.belted_tree.tree
        return SubspaceBasis(
            matrix,
            coefficients=lambda u: multiply(cardinal.forward, u)[cotree.kept],
            generators=lambda: np.empty(0, dtype=np.int64),
            load=load,
            origin=lambda n: Origin.of_dof("cotree", dofs, cotree.kept[n], cardinal.of_cells),
            tree=lambda: tree,
        )

    def bind(self, source: Data | None, **compiler: Any) -> Callable[[], Targets]:
        """Return a function that evaluates the boundary values anew. A source is refused."""
        if source is not None:
            raise ValueError("A gauge has no divergence constraint. Put the current into L.")
        return lambda: Targets(self.boundary_values(), np.empty(0))

    def imbalance(self, residual: Array) -> ScalarArray:
        """Return the linear form that is the residual on the basis, and zero on the tree."""
        return self.basis.load(multiply(self.basis.matrix, residual, transpose=True))

    @cached_property
    def num_cohomology_fields(self) -> int:
        """The number of all :meth:`cohomology_fields`."""
        tree = self._full_tree_with_belts
        owned = slice(self.dofs.complex.numbering[1].layout.size)
        return 0 if tree is None else int(allreduce(self.dofs.comm, tree.belts[owned].sum()))

    def cohomology_fields(self, between_patches: bool = True) -> ScalarArray:
        """Return the curl-free fields that vanish on the conditions' dofs, and are no gradients.

        They go round a handle of the whole mesh, conductors included, or from one fixed patch of it
        to another. The shape is ``(fields, local dofs)``.

        Args:
            between_patches: Whether the latter are wanted. They are the gradients of potentials
                that are constant on each patch.
        """
        tree = self._full_tree_with_belts
        if tree is not None and not between_patches:
            complex = self.dofs.complex
            spanning = self._fixed_edges | tree.tree
            tree = BeltedTree(complex, spanning | joining_edges(complex, spanning))
        if tree is None:
            return np.empty((0, self.free.size), dtype=SCALAR)
        fixed = self.conditions.fixed
        cotree = HighOrderCotree(self.cardinal, fixed, tree.kept)
        inverse = CurlInverse(self.cardinal, tree, cotree, fixed)
        return np.array(list(belt_fields(self.cardinal, inverse, tree.belts)))

    def fixed_closure(self) -> list[BoolArray]:
        """Return which local vertices, edges and, in 3D, faces lie where the conditions hold."""
        complex = self.dofs.complex
        vertices = complex.numbering[0].mark(complex.edge_vertices[self._fixed_edges])
        faces = [self.conditions.fixed_entities(self.dofs, 2)] if complex.dim == 3 else []
        return [vertices, self._fixed_edges, *faces]

    def closed_faces(self) -> IntArray:
        """Return the owned faces, in 3D, on which the conditions fix the curl's normal part."""
        complex = self.dofs.complex
        face_edges, _ = complex.curl
        face_dofs = self.dofs.of_entities(2)[: complex.facets.layout.size]
        edges_are_fixed = self._fixed_edges[face_edges].all(axis=1)
        return np.flatnonzero(edges_are_fixed & self.conditions.fixed[face_dofs].all(axis=1))

    @cached_property
    def _full_tree_with_belts(self) -> BeltedTree | None:
        """The tree of the gauge on all cells, conductors too, or ``None`` if it has no belts."""
        tree = self.belted_tree
        if self.has_conductors:
            tree = BeltedTree(self.dofs.complex, self._fixed_edges)
        return tree if anywhere(self.dofs.comm, tree.belts.any()) else None

    def _checked_fixed_edges(self) -> BoolArray:
        """Return which local edges are fixed, refusing conditions that are no tangential trace."""
        complex = self.dofs.complex
        fixed_edges = self.conditions.fixed_entities(self.dofs, 1)
        self.conditions.fixed_entities(self.dofs, complex.dim)  # Refuses fixed dofs inside a cell.
        if complex.dim == 3:
            fixed_faces = self.conditions.fixed_entities(self.dofs, 2)[: complex.facets.layout.size]
            face_edges, _ = complex.curl
            require(
                complex.comm,
                fixed_edges[face_edges[fixed_faces]].all(),
                "A boundary condition fixes a face without its edges. Find its dofs with "
                "fem.locate_dofs_topological(V, 2, facets).",
            )
        return fixed_edges
