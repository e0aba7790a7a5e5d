"""The parts of a space with a mixed element, each with a numbering of its own.

DOLFINx's ``W.sub(i)`` is a *view*: it has the dofs of ``W``, and no form can be written on it. The
package works on a :class:`Part`, an ordinary space of the same element that remembers where each of
its dofs stands in ``W``. Conditions and Functions on ``W`` are read through that map.
"""

from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import IntArray, unrolled
from dolfinx_divfree._fem.hooks import compat


class Part(fem.FunctionSpace):
    """A view as a space of its own, numbered as a new one is. Construction is collective.

    The view's ``collapse()`` will not do. In DOLFINx 0.11 it does not orient the nodes on the edges
    of a vector Lagrange part, so from degree 3 on that space is not continuous.

    Attributes:
        view: The view.
        in_whole: The local dof of the whole space that each local dof is.
        whole_size: The number of local dofs in the whole space.
    """

    def __init__(self, view: fem.FunctionSpace) -> None:
        element = view.ufl_element()
        own = fem.functionspace(view.mesh, element)
        super().__init__(view.mesh, element, compat.unwrapped(own))
        self.view = view
        self.whole_size = _local_size(view)
        self.in_whole: IntArray = np.empty(_local_size(own), dtype=np.int32)
        self.in_whole[_cell_dofs(own)] = _cell_dofs(view)

    def overlaps(self, space: Any) -> bool:
        """Return whether a space is the view, is inside it, or holds it, as the whole does."""
        view, other = compat.unwrapped(self.view), compat.unwrapped(space)
        return bool(view.contains(other) or other.contains(view))

    def is_in_same_whole(self, space: Any) -> bool:
        """Return whether a space is the whole one, or any view into that."""
        return space.dofmap.index_map is self.view.dofmap.index_map


def own_space(V: Any) -> Any:
    """Return the :class:`Part` of a view whose element is not mixed, and anything else as it is."""
    is_view = isinstance(V, fem.FunctionSpace) and len(V.component()) > 0
    return Part(V) if is_view and not V.ufl_element().is_mixed else V


def leaves(W: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """Return the views that are not mixed themselves, in the order of their components."""
    if not W.ufl_element().is_mixed:
        return [W]
    return [leaf for n in range(W.num_sub_spaces) for leaf in leaves(W.sub(n))]


def _local_size(V: fem.FunctionSpace) -> int:
    nodes = V.dofmap.index_map
    return int((nodes.size_local + nodes.num_ghosts) * V.dofmap.index_map_bs)


def _cell_dofs(V: fem.FunctionSpace) -> IntArray:
    return unrolled(V.dofmap.list, V.dofmap.bs)
