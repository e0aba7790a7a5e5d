"""A subspace of a function space, given by a matrix whose columns are a basis."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._bases.basis import Basis
from dolfinx_divfree._errors import require
from dolfinx_divfree._hooks.elements import Dofs
from dolfinx_divfree._hooks.forms import require_finite
from dolfinx_divfree._hooks.matrices import largest, multiply
from dolfinx_divfree._space.conditions import Conditions

MEMBERSHIP = 1e-8
"""A Function is in a subspace if it is this close to it, relative to its largest dof."""


class Subspace:
    """What :class:`DivFreeSpace` and :class:`CotreeGauge` share. Every method is collective."""

    _dofs: Dofs
    _conditions: Conditions
    _basis: Basis
    _membership: str

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space ``V`` that this is a subspace of."""
        return self._dofs.V

    @property
    def bcs(self) -> tuple[fem.DirichletBC, ...]:
        """The boundary conditions."""
        return self._conditions.bcs

    @property
    def matrix(self) -> PETSc.Mat:
        """The real AIJ matrix ``Z`` whose columns are the basis. Rows are the dofs of ``V``."""
        return self._basis.matrix

    @property
    def dim(self) -> int:
        """The number of columns, over all ranks."""
        return int(self.matrix.getSize()[1])

    def expand(self, c: PETSc.Vec) -> fem.Function:
        """Return the Function ``Z c``, ghosts updated. Get ``c`` from ``matrix.createVecs()``."""
        self._require_layout(c, PETSc.Vec, 1, "c")
        return self._dofs.function(multiply(self.matrix, c.array_r))

    def coefficients(self, u: fem.Function) -> PETSc.Vec:
        """Return the vector ``c`` with ``Z c = u``.

        Raises:
            ValueError: If ``u`` is not in the subspace.
        """
        c = self.matrix.createVecRight()
        c.array[:] = self._checked_coefficients(self._dofs.values(u, "u"))
        return c

    def reduce(self, A: PETSc.Mat | PETSc.Vec) -> PETSc.Mat | PETSc.Vec:
        """Return ``Z^H A Z`` for an assembled matrix on ``V``, or ``Z^H b`` for a vector.

        A vector's ghost contributions must have been added to their owners.
        """
        self._require_layout(A, PETSc.Mat | PETSc.Vec, 0, "The matrix or vector")
        if isinstance(A, PETSc.Mat):
            if not A.assembled:
                raise ValueError("The matrix is not assembled. Call A.assemble() first.")
            return A.ptap(self.matrix)
        reduced = self.matrix.createVecRight()
        reduced.array[:] = multiply(self.matrix, A.array_r, transpose=True)
        return reduced

    def _combination(self, c: Array) -> ScalarArray:
        """Return the local dofs of ``Z c``."""
        return self._dofs.numbering.extend(multiply(self.matrix, c))

    def _checked_coefficients(self, u: Array) -> Array:
        require_finite(self._dofs, u, "u")
        comm, c = self._dofs.complex.comm, self._basis.coefficients(u)
        # One step of refinement removes the round-off that builds up along the trees.
        c = c + self._basis.coefficients(u - self._combination(c))
        distance, size = largest(comm, u - self._combination(c)), largest(comm, u)
        if distance > MEMBERSHIP * size:
            raise ValueError(
                f"u is not in the subspace: the basis misses it by {distance / size:.1e} of its "
                f"size. {self._membership}"
            )
        return c

    def _require_layout(self, thing: object, kinds: type, side: int, name: str) -> None:
        if not isinstance(thing, kinds):
            raise TypeError(f"{name} must be a PETSc object, not {type(thing).__name__}.")
        expected = self.matrix.getLocalSize()[side]
        require(
            self._dofs.complex.comm,
            np.all(np.array(thing.getLocalSize()) == expected),  # type: ignore[attr-defined]
            f"{name} must be laid out like the {('rows', 'columns')[side]} of the basis matrix, "
            f"{self.matrix.getSize()[side]} in all. Create it from V or with matrix.createVecs().",
        )


def require_subspace(V0: object) -> None:
    """Refuse anything but a subspace."""
    if not isinstance(V0, Subspace):
        raise TypeError(f"V0 must be a DivFreeSpace or a CotreeGauge, not {type(V0).__name__}.")
