"""Any DOLFINx function space, seen as a distributed array of dofs.

The solvers work on plain arrays of *local* dofs: those that this rank owns, and then its ghosts.
:class:`Space` converts between such arrays and Functions, and checks the Functions that a user
passes. It assumes nothing about the element; ``elements.py`` has the spaces that are constrained.
"""

from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, ScalarArray, unrolled
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.complex import CellComplex, is_supported
from dolfinx_divfree._parallel.numbering import Numbering


class Space:
    """A function space of any element, on any mesh. Construction is collective.

    Attributes:
        V: The function space.
        comm: Its communicator.
        numbering: The local numbering of its dofs, in which each component counts by itself.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.V = V
        self.comm = V.mesh.comm
        self.numbering = Numbering.of(self.comm, V.dofmap.index_map, V.dofmap.index_map_bs)

    def zeros(self) -> ScalarArray:
        """Return a zero for each local dof."""
        return np.zeros(self.numbering.size, dtype=SCALAR)

    def function(self, values: Array, name: str | None = None) -> fem.Function:
        """Return a new Function with these values on the owned dofs. Collective."""
        u = fem.Function(self.V, name=name, dtype=SCALAR)
        u.x.array[:] = self.numbering.extend(values)
        return u

    def values(self, u: fem.Function, name: str) -> ScalarArray:
        """Check a user's Function, and return a copy of its local dofs. Collective.

        The ghosts get their owners' values. An error calls the Function by ``name``.
        """
        self.check_function(u, name)
        return self.numbering.extend(u.x.array)

    def check_function(self, u: fem.Function, name: str) -> None:
        """Refuse anything but a Function in this space, of PETSc's scalar type."""
        if not isinstance(u, fem.Function):
            raise TypeError(f"{name} must be a dolfinx.fem.Function, not {type(u).__name__}.")
        if not self.is_space(u.function_space):
            raise ValueError(f"{name} is a Function on another space. Interpolate it into V first.")
        check_dtype(u.dtype, name)

    def is_space(self, space: object) -> bool:
        """Return whether a function space has the same mesh, element and dofmap as ``V``."""
        V = compat.unwrapped(self.V)
        other = compat.unwrapped(space)
        if other is V:
            return True
        return other.mesh is V.mesh and other.element is V.element and other.dofmap is V.dofmap

    def contains(self, space: object) -> bool:
        """Return whether a function space is ``V``, or a subspace of it such as a component."""
        return self.is_space(space) or compat.unwrapped(self.V).contains(compat.unwrapped(space))

    def require_valid_cells(self, ignored: BoolArray | None) -> None:
        """Refuse a mesh with cells that are inside out. Collective.

        Args:
            ignored: Marks the local dofs that are always zero. A cell with no others may be
                inverted, since its integrals are never used.
        """
        complex = self._complex_if_supported
        if complex is None:
            return
        inverted = complex.inverted()
        if ignored is not None:
            cell_dofs = unrolled(self.V.dofmap.list[inverted], self.V.dofmap.bs)
            inverted = inverted[~ignored[cell_dofs].all(axis=1)]
        complex.refuse_inverted(inverted)

    @cached_property
    def _complex_if_supported(self) -> CellComplex | None:
        """The oriented mesh, or ``None`` for a manifold mesh or other cell types. Collective."""
        return CellComplex(self.V.mesh) if is_supported(self.V.mesh) else None


def check_dtype(dtype: object, name: str) -> None:
    """Refuse a scalar type other than PETSc's. The error says that ``name`` has it."""
    if dtype != np.dtype(SCALAR):
        raise TypeError(
            f"{name} has dtype {dtype}, but PETSc was built for {np.dtype(SCALAR)}. "
            "Create it with dtype=dolfinx.default_scalar_type."
        )


def copy_into(target: fem.Function, source: fem.Function, name: str) -> fem.Function:
    """Give a user's Function the values of one with the same mesh and element, and return it.

    The two may differ in their numbering, and the user's may be a view. Errors call it by ``name``.
    """
    V = source.function_space
    if not isinstance(target, fem.Function):
        raise TypeError(f"{name} must be a dolfinx.fem.Function, not {type(target).__name__}.")
    if target.function_space.mesh is not V.mesh or target.ufl_element() != V.ufl_element():
        raise ValueError(f"{name} must be on the problem's mesh, with {V.ufl_element()}.")
    check_dtype(target.dtype, name)
    target.x.array[target.function_space.dofmap.list] = source.x.array[V.dofmap.list]
    return target
