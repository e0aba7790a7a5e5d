"""The matrices of a form on the parents of a split mesh, which are too large to keep."""

from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, BoolArray, ScalarArray, chunks
from dolfinx_divfree._hooks.elements import SCALAR
from dolfinx_divfree._hooks.parents import Parents
from dolfinx_divfree._hooks.tensors import ChildMatrices
from dolfinx_divfree._kernels.loader import load


class ParentMatrices:
    """A form's whole matrix on each owned parent, for the data that it has now.

    Construction is collective. An inactive parent's matrix is zero.
    """

    def __init__(self, a: fem.Form, parents: Parents, active: BoolArray) -> None:
        self._parents, self._active = parents, active
        self._children = ChildMatrices(a, parents.dofs, parents.children)
        self._library = load(parents.mesh.comm, "blocks", W=parents.dim)

    def __iter__(self) -> Iterator[tuple[slice, ScalarArray]]:
        """Compute a few at a time."""
        parents, size = self._parents, self._parents.ids.shape[1]
        for part in chunks(len(parents.ids), 2 * size**2):
            with PETSc.Log.Event("DivFreeAssemble"):
                places = parents.node_places[part]
                wholes = np.zeros((len(places), size, size), dtype=SCALAR)
                sizes = *places.shape, parents.reference.num_nodes
                self._library.merge(*sizes, places, self._children[part], wholes)
                wholes[~self._active[part]] = 0
            yield part, wholes

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs. Collective."""
        values = self._parents.pull(u)
        for part, wholes in self:
            values[part] = (wholes @ values[part, :, None])[..., 0]
        return self._parents.push(values)
