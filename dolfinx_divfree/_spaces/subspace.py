"""A subspace of a function space ``V``, given by a matrix ``Z`` whose columns are a basis.

A member is ``u = Z c``. A matrix ``A`` and a vector ``b`` on ``V`` restrict to ``Z^H A Z`` and
``Z^H b``, which users may solve with PETSc themselves. The public subspaces share these operations.
"""

from typing import cast

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._errors import require
from dolfinx_divfree._linalg.matrices import multiply
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.interface import SpaceConstraint
from dolfinx_divfree._spaces.membership import checked_coefficients


class Subspace:
    """What :class:`DivFreeSpace` and :class:`CotreeGauge` share. Every method is collective."""

    def __init__(self, constraint: SpaceConstraint) -> None:
        self._constraint = constraint
        self._dofs = constraint.dofs

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space ``V`` that this is a subspace of."""
        return self._dofs.V

    @property
    def bcs(self) -> tuple[fem.DirichletBC, ...]:
        """The boundary conditions."""
        return self._constraint.conditions.bcs

    @property
    def matrix(self) -> PETSc.Mat:
        """The real AIJ matrix ``Z`` whose columns are the basis. Rows are the dofs of ``V``.

        It is built when something first needs it, so all ranks must read it together then.
        """
        return self._constraint.basis.matrix

    @property
    def dim(self) -> int:
        """The number of columns, over all ranks."""
        return self._constraint.dim

    @collective
    def expand(self, c: PETSc.Vec) -> fem.Function:
        """Return the Function ``Z c``, ghosts updated. Get ``c`` from ``matrix.createVecs()``."""
        self._constraint.require_current_basis()
        self._require_layout(c, PETSc.Vec, 1, "c")
        return self._dofs.function(multiply(self.matrix, c.array_r))

    @collective
    def coefficients(self, u: fem.Function) -> PETSc.Vec:
        """Return the vector ``c`` with ``Z c = u``.

        Raises:
            ValueError: If ``u`` is further than a relative 1e-8 from the subspace.
        """
        self._constraint.require_current_basis()
        c = self.matrix.createVecRight()
        c.array[:] = checked_coefficients(self._constraint, self._dofs.values(u, "u"))
        return c

    @collective
    def reduce(self, A: PETSc.Mat | PETSc.Vec) -> PETSc.Mat | PETSc.Vec:
        """Return ``Z^H A Z`` for an assembled matrix on ``V``, or ``Z^H b`` for a vector.

        A vector's ghost contributions must have been added to their owners.
        """
        self._constraint.require_current_basis()
        self._require_layout(A, PETSc.Mat | PETSc.Vec, 0, "The matrix or vector")
        if isinstance(A, PETSc.Mat):
            if not A.assembled:
                raise ValueError("The matrix is not assembled. Call A.assemble() first.")
            return A.ptap(self.matrix)
        reduced = self.matrix.createVecRight()
        reduced.array[:] = multiply(self.matrix, A.array_r, transpose=True)
        return reduced

    def _require_layout(self, thing: object, kinds: type, side: int, name: str) -> None:
        """Refuse what is not laid out like the rows of ``Z`` (``side`` 0), or its columns (1)."""
        if not isinstance(thing, kinds):
            raise TypeError(f"{name} must be a PETSc object, not {type(thing).__name__}.")
        expected = self.matrix.getLocalSize()[side]
        require(
            self._dofs.complex.comm,
            np.all(np.array(thing.getLocalSize()) == expected),  # type: ignore[attr-defined]
            f"{name} must be laid out like the {('rows', 'columns')[side]} of the basis matrix, "
            f"{self.matrix.getSize()[side]} in all. Create it from V or with matrix.createVecs().",
        )


def constraint_of(V0: object) -> SpaceConstraint:
    """Return the constraint behind a subspace, and refuse anything else."""
    if not isinstance(V0, Subspace):
        raise TypeError(f"V0 must be a DivFreeSpace or a CotreeGauge, not {type(V0).__name__}.")
    return V0._constraint


def storing_flow(V0: object) -> Divergence:
    """Return the constraint behind a subspace that can take a storage, and refuse anything else."""
    if not isinstance(V0, Subspace) or V0._dofs.family not in ("RT", "BDM"):
        raise ValueError(
            "storage is for a DivFreeSpace on RT or BDM elements. Use those, or leave it out."
        )
    return cast(Divergence, V0._constraint)
