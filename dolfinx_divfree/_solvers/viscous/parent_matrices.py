"""A form's dense matrix on each parent of a barycentrically split mesh.

A *parent* is a cell before the split. Its matrix is the sum of its children's, on all the Lagrange
dofs that it contains. Together those matrices take far more memory than the condensed system, so by
default they are computed a few at a time, used, and dropped.

Terms such as mass, diffusion and transport act on each component of the velocity alike. They give a
*scalar* matrix on the parent's nodes, which has ``dim^2`` times fewer entries and is kept apart.
Only the other terms need a *full* matrix on the dofs. The loops are in ``parents.c``.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import (
    SCALAR,
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    ScalarArray,
    chunks,
)
from dolfinx_divfree._fem.hooks.children import ChildMatrices
from dolfinx_divfree._meshes.parents import Parents
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.memory import require_memory

_SCALAR_CHUNK_RATIO = 3
"""Scalar matrices are smaller than full ones, so a chunk takes this many times as many parents."""


@dataclass(frozen=True)
class ParentChunk:
    """The matrices of a range of parents, each the sum of a scalar matrix and a full one.

    Attributes:
        parents: The range of the owned parents.
        scalar_matrices: The part that acts on each component alike, with the shape
            ``(parents, nodes, nodes)``. It is ``None`` if the form has no such part.
        full_index: Each parent's index in ``full_matrices``, or -1 if it has no full matrix.
        full_matrices: The other part, with the shape ``(parents that have one, dofs, dofs)``.
    """

    parents: slice
    scalar_matrices: ScalarArray | None
    full_index: IntArray
    full_matrices: ScalarArray

    def times(self, values: Array) -> ScalarArray:
        """Return each parent's matrix times its row of ``values``, of shape ``(parents, dofs)``."""
        images = np.zeros_like(values)
        has_full = self.full_index >= 0
        images[has_full] = (self.full_matrices @ values[has_full, :, None])[..., 0]
        if self.scalar_matrices is not None:
            by_node = values.reshape(*self.scalar_matrices.shape[:2], -1)
            images += (self.scalar_matrices @ by_node).reshape(values.shape)
        return images

    def diagonals(self) -> ScalarArray:
        """Return the diagonal of each parent's matrix, with the shape ``(parents, dofs)``."""
        num_dofs = self.full_matrices.shape[1]
        diagonals = np.zeros((self.full_index.size, num_dofs), dtype=SCALAR)
        diagonals[self.full_index >= 0] = np.einsum("pii->pi", self.full_matrices)
        if self.scalar_matrices is not None:
            dim = num_dofs // self.scalar_matrices.shape[1]
            diagonals += np.einsum("pii->pi", self.scalar_matrices).repeat(dim, axis=1)
        return diagonals


class ParentMatrices:
    """A form's matrix on each owned parent, for the data that the form has at construction.

    Iterating over it gives the matrices in chunks, and is not collective. An inactive parent's
    matrix is zero.

    Attributes:
        library: The kernels of ``parents.c``, compiled for parents of this size.
        was_applied: Whether :meth:`apply` has been called.
    """

    def __init__(
        self, a: fem.Form, parents: Parents, active: BoolArray, expect_products: bool
    ) -> None:
        """Take the form's current data. Collective.

        Args:
            a: The form.
            parents: The parents.
            active: Which owned parents may carry flux.
            expect_products: Whether :meth:`apply` is likely to be called. If so, the matrices of a
                purely scalar form are stored when they are first computed, since they are small.
        """
        self.was_applied = False
        self._expect_products = expect_products
        self._parents = parents
        self._active = active
        self._children = ChildMatrices(a, parents.dofs, parents.children)
        reference = parents.reference
        self.library = load(
            parents.mesh.comm,
            "parents",
            BUBBLES=reference.bubbles.shape[1],
            W=parents.dim,
            NODES=reference.num_nodes,
            BOUNDARY_NODES=reference.num_boundary_nodes,
        )
        self._stored: list[ParentChunk] | None = None

    def __iter__(self) -> Iterator[ParentChunk]:
        """Return an iterator over the chunks, which computes them unless they are stored."""
        if self._stored is not None:
            return iter(self._stored)
        is_scalar = self._children.is_scalar
        entries_each = self._parents.ids.shape[1] ** 2
        if is_scalar:
            entries_each //= _SCALAR_CHUNK_RATIO
        computed = map(self._compute, chunks(len(self._active), entries_each))
        if not (self._expect_products and is_scalar):
            return computed
        self._stored = list(computed)
        return iter(self._stored)

    def keep(self) -> FloatArray:
        """Store all the matrices, and return the sum of their absolute diagonals on the local dofs.

        Collective.
        """
        parents = self._parents
        num_parents, num_dofs = parents.ids.shape
        needed = num_parents * num_dofs**2 * np.dtype(SCALAR).itemsize
        require_memory(parents.mesh.comm, needed, "The velocity's matrix", "Use more machines.")
        self._stored = list(self)
        diagonals = np.empty((num_parents, num_dofs))
        for chunk in self._stored:
            diagonals[chunk.parents] = np.abs(chunk.diagonals())
        return parents.push(diagonals)

    def apply(self, u: Array) -> ScalarArray:
        """Return the linear form ``a(u, v)`` on the local dofs, for local ``u``. Collective."""
        values = self._parents.pull(u)
        self.was_applied = True
        self._expect_products = True
        if values.any():
            for chunk in self:
                values[chunk.parents] = chunk.times(values[chunk.parents])
        return self._parents.push(values)

    def _compute(self, chosen: slice) -> ParentChunk:
        """Return the matrices of a range of the owned parents, summed from their children's."""
        with PETSc.Log.Event("DivFreeAssemble"):
            library = self.library
            terms = self._children[chosen]
            num_dofs = self._parents.ids.shape[1]
            num_nodes = self._parents.reference.num_nodes
            is_inactive = ~self._active[chosen]
            # For each child: its parent, and the parent's node for each of its own nodes.
            count, children_each, nodes_each = self._parents.node_indices_in_parent[chosen].shape
            parent = np.arange(count).repeat(children_each)
            nodes = self._parents.node_indices_in_parent[chosen].reshape(-1, nodes_each)

            scalar = None
            if terms.scalar is not None:
                scalar = np.zeros((count, num_nodes, num_nodes), dtype=SCALAR)
                library.add_scalar(len(nodes), parent, nodes, nodes_each, terms.scalar, scalar)
                scalar[is_inactive] = 0

            # Terms that couple the components are on all children. Any further matrices, as from
            # integrals over facets, are on the children that terms.places lists.
            has_full = np.full(count, terms.blocks is not None)
            has_full[parent[terms.places]] = True
            full_index = np.where(has_full, np.cumsum(has_full) - 1, -1)
            full = np.zeros((has_full.sum(), num_dofs, num_dofs), dtype=SCALAR)
            if terms.blocks is not None:
                library.add_by_component(len(nodes), parent, nodes, nodes_each, terms.blocks, full)
            listed = terms.places
            targets = full_index[parent[listed]]
            library.add_by_dof(listed.size, targets, nodes[listed], nodes_each, terms.rest, full)
            full[is_inactive[has_full]] = 0
        return ParentChunk(chosen, scalar, full_index, full)
