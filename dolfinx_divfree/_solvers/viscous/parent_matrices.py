"""The matrices of a form on the parents of a split mesh, which are too large to keep."""

from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, ScalarArray, chunks
from dolfinx_divfree._fem.hooks.tensors import ChildMatrices
from dolfinx_divfree._meshes.parents import Parents
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.memory import require_memory
from dolfinx_divfree._solvers.viscous.linear_twin import linear_twin

LEAST_FOR_TWIN = 5e6
"""The entries of all cells' matrices from which it pays to compile a second form."""


class ParentMatrices:
    """A form's whole matrix on each owned parent, for the data that it has now.

    Where the coefficients are constant in each cell, a matrix is a fixed linear image of that on
    linear elements. One product by BLAS then replaces the form's own kernel, which is far slower.
    Construction is collective. An inactive parent's matrix is zero.
    """

    def __init__(self, a: fem.Form, parents: Parents, active: BoolArray) -> None:
        self._parents, self._active, dofs = parents, active, parents.dofs
        is_large = dofs.complex.cells.total * dofs.of_cells.shape[1] ** 2 >= LEAST_FOR_TWIN
        twin = linear_twin(a, dofs) if is_large else None
        self._children = ChildMatrices(*(twin or (a, dofs)), parents.children)
        self._has_twin = twin is not None
        self._library = load(parents.mesh.comm, "blocks", W=parents.dim)
        self._kept: list[tuple[slice, ScalarArray]] | None = None

    def __iter__(self) -> Iterator[tuple[slice, ScalarArray]]:
        """Give a few at a time, with the range of their parents."""
        return self._computed() if self._kept is None else iter(self._kept)

    def keep(self) -> FloatArray:
        """Store them all, and return the size of the diagonal on the local dofs. Collective."""
        parents, diagonal = self._parents, np.empty(self._parents.ids.shape)
        needed = diagonal.size * diagonal.shape[1] * np.dtype(SCALAR).itemsize
        require_memory(parents.mesh.comm, needed, "The velocity's matrix", "Use more machines.")
        self._kept = list(self)
        for part, wholes in self._kept:
            diagonal[part] = np.abs(np.einsum("pii->pi", wholes))
        return parents.push(diagonal)

    def _computed(self) -> Iterator[tuple[slice, ScalarArray]]:
        for part in chunks(len(self._active), self._parents.ids.shape[1] ** 2):
            with PETSc.Log.Event("DivFreeAssemble"):
                wholes = self._from_linears(part) if self._has_twin else self._by_kernel(part)
                wholes[~self._active[part]] = 0
            yield part, wholes

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs. Collective."""
        values = self._parents.pull(u)
        for part, wholes in self if values.any() else ():
            values[part] = (wholes @ values[part, :, None])[..., 0]
        return self._parents.push(values)

    def _by_kernel(self, part: slice) -> ScalarArray:
        places, size = self._parents.node_places[part], self._parents.ids.shape[1]
        wholes = np.zeros((len(places), size, size), dtype=SCALAR)
        sizes = *places.shape, self._parents.reference.num_nodes
        self._library.merge(*sizes, places, self._children[part], wholes)
        return wholes

    def _from_linears(self, part: slice) -> ScalarArray:
        places, dim = self._parents.corner_places[part], self._parents.dim
        count, corners, nodes = len(places), dim + 1, self._parents.reference.num_nodes
        # Put the children, and the corners of each, in the reference parent's order.
        given = self._children[part].reshape(count, corners, corners, dim, corners, dim)
        child, corner = np.divmod(places, corners)
        ordered = np.empty((count, dim, dim, corners, corners, corners), dtype=SCALAR)
        slots = np.arange(count)[:, None, None, None], child[..., None], corner[..., None]
        ordered[slots[0], :, :, slots[1], slots[2], corner[:, :, None]] = given.transpose(
            0, 1, 2, 4, 3, 5
        )
        blocks = ordered.reshape(count * dim**2, -1) @ self._parents.reference.from_linears
        wholes = np.empty((count, nodes * dim, nodes * dim), dtype=SCALAR)
        self._library.interleave(count, nodes, blocks, wholes)
        return wholes
