"""Any function space, as an array of dofs."""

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
        numbering: That of its dofs.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.V, self.comm = V, V.mesh.comm
        self.numbering = Numbering.of(self.comm, V.dofmap.index_map, V.dofmap.index_map_bs)

    def zeros(self) -> ScalarArray:
        """Return a zero for each local dof."""
        return np.zeros(self.numbering.size, dtype=SCALAR)

    def function(self, values: Array, name: str | None = None) -> fem.Function:
        """Return the Function with these owned values. Collective."""
        u = fem.Function(self.V, name=name, dtype=SCALAR)
        u.x.array[:] = self.numbering.extend(values)
        return u

    def values(self, u: fem.Function, name: str) -> ScalarArray:
        """Return a copy of the local values of a user's Function, ghosts current. Collective."""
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
        """Return whether a function space has the same mesh, element and dofs as ``V``."""
        V, other = compat.unwrapped(self.V), compat.unwrapped(space)
        return other is V or all(
            getattr(other, part) is getattr(V, part) for part in ("mesh", "element", "dofmap")
        )

    def holds(self, space: object) -> bool:
        """Return whether a function space is ``V``, or one of its components."""
        return self.is_space(space) or compat.unwrapped(self.V).contains(compat.unwrapped(space))

    def require_valid_cells(self, ignored: BoolArray | None) -> None:
        """Refuse cells that are inside out, unless all their dofs are ignored. Collective."""
        if complex := self._cells:
            inverted = complex.inverted()
            if ignored is not None:
                dofs = unrolled(self.V.dofmap.list[inverted], self.V.dofmap.bs)
                inverted = inverted[~ignored[dofs].all(axis=1)]
            complex.refuse_inverted(inverted)

    @cached_property
    def _cells(self) -> CellComplex | None:
        """The mesh, unless it is of a kind whose cells have no orientation here. Collective."""
        return CellComplex(self.V.mesh) if is_supported(self.V.mesh) else None


def check_dtype(dtype: object, name: str) -> None:
    """Refuse a scalar type other than PETSc's."""
    if dtype != np.dtype(SCALAR):
        raise TypeError(
            f"{name} has dtype {dtype}, but PETSc was built for {np.dtype(SCALAR)}. "
            "Create it with dtype=dolfinx.default_scalar_type."
        )
