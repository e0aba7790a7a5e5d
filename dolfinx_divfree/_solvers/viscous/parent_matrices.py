"""The matrices of a form on the parents of a split mesh, which are too large to keep."""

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


@dataclass(frozen=True)
class Wholes:
    """The matrices of a range of parents, as a sum of two parts.

    Attributes:
        part: The range.
        scalars: For each parent, any matrix on its nodes that acts on all components alike.
        slots: Where each parent's further matrix is, or -1 if it has none.
        matrices: Those matrices, on the dofs.
    """

    part: slice
    scalars: ScalarArray | None
    slots: IntArray
    matrices: ScalarArray

    def times(self, values: Array) -> ScalarArray:
        """Return the product with each parent's dofs."""
        images, has_own = np.zeros_like(values), self.slots >= 0
        images[has_own] = (self.matrices @ values[has_own, :, None])[..., 0]
        if self.scalars is not None:
            by_node = values.reshape(*self.scalars.shape[:2], -1)
            images += (self.scalars @ by_node).reshape(values.shape)
        return images

    def diagonals(self) -> ScalarArray:
        """Return the diagonal of each parent's matrix."""
        entries = np.zeros((self.slots.size, self.matrices.shape[1]), dtype=SCALAR)
        entries[self.slots >= 0] = np.einsum("pii->pi", self.matrices)
        if self.scalars is not None:
            dim = entries.shape[1] // self.scalars.shape[1]
            entries += np.einsum("pii->pi", self.scalars).repeat(dim, axis=1)
        return entries


class ParentMatrices:
    """A form's whole matrix on each owned parent, for the data that it has now.

    Construction is collective. An inactive parent's matrix is zero.

    Attributes:
        library: The kernels for parents of this size.
        is_wanted: Whether :meth:`apply` has been called.
    """

    def __init__(self, a: fem.Form, parents: Parents, active: BoolArray, is_wanted: bool) -> None:
        """Take whether :meth:`apply` is likely to be called, as it was for the data before."""
        self.is_wanted, self._keeps = False, is_wanted
        self._parents, self._active = parents, active
        self._children = ChildMatrices(a, parents.dofs, parents.children)
        reference = parents.reference
        sizes = {"W": parents.dim, "NODES": reference.num_nodes, "RIM": reference.num_rim}
        self.library = load(
            parents.mesh.comm, "parents", BUBBLES=reference.bubbles.shape[1], **sizes
        )
        self._kept: list[Wholes] | None = None

    def __iter__(self) -> Iterator[Wholes]:
        """Give a few at a time. Scalar ones are small, and are kept if they are wanted again."""
        if self._kept is not None:
            return iter(self._kept)
        is_scalar, entries = self._children.is_scalar, self._parents.ids.shape[1] ** 2
        parts = chunks(len(self._active), entries // (3 if is_scalar else 1))
        if not (self._keeps and is_scalar):
            return map(self._computed, parts)
        self._kept = list(map(self._computed, parts))
        return iter(self._kept)

    def keep(self) -> FloatArray:
        """Store the parents' matrices; return ``abs(diag(A))`` on the local dofs. Collective."""
        parents, diagonal = self._parents, np.empty(self._parents.ids.shape)
        needed = diagonal.size * diagonal.shape[1] * np.dtype(SCALAR).itemsize
        require_memory(parents.mesh.comm, needed, "The velocity's matrix", "Use more machines.")
        self._kept = list(self)
        for wholes in self._kept:
            diagonal[wholes.part] = np.abs(wholes.diagonals())
        return parents.push(diagonal)

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs. Collective."""
        values, self.is_wanted, self._keeps = self._parents.pull(u), True, True
        for wholes in self if values.any() else ():
            values[wholes.part] = wholes.times(values[wholes.part])
        return self._parents.push(values)

    def _computed(self, part: slice) -> Wholes:
        with PETSc.Log.Event("DivFreeAssemble"):
            layers, library = self._children[part], self.library
            places, (_, size) = self._parents.node_places[part], self._parents.ids.shape
            (count, children, n), nodes = places.shape, self._parents.reference.num_nodes
            parents, places = np.arange(count).repeat(children), places.reshape(-1, n)
            has_own = np.full(count, layers.blocks is not None)
            has_own[parents[layers.places]] = True
            slots, scalars = np.where(has_own, np.cumsum(has_own) - 1, -1), None
            matrices = np.zeros((has_own.sum(), size, size), dtype=SCALAR)
            if layers.scalar is not None:
                scalars = np.zeros((count, nodes, nodes), dtype=SCALAR)
                library.merge_scalar(len(places), parents, places, n, layers.scalar, scalars)
                scalars[~self._active[part]] = 0
            if layers.blocks is not None:
                library.merge_blocks(len(places), parents, places, n, layers.blocks, matrices)
            some = slots[parents[layers.places]], places[layers.places]
            library.merge_dofs(layers.places.size, *some, n, layers.rest, matrices)
            matrices[~self._active[part][has_own]] = 0
        return Wholes(part, scalars, slots, matrices)
