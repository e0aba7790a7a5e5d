"""A subspace of a function space ``V``, given by a matrix ``Z`` whose columns are a basis.

A member is ``u = Z c``. A matrix ``A`` and a vector ``b`` on ``V`` restrict to ``Z^H A Z`` and
``Z^H b``, which users may solve with PETSc themselves. The public subspaces share these operations.
"""

from typing import Any, cast

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._errors import require
from dolfinx_divfree._linalg.matrices import multiply
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._spaces.columns import Column, describe
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.interface import SpaceConstraint
from dolfinx_divfree._spaces.membership import checked_coefficients
from dolfinx_divfree._spaces.reduced_matrices import as_petsc, triple_product


class Subspace:
    """What :class:`DivFreeSpace` and :class:`CotreeGauge` share. Every method is collective."""

    def __init__(self, constraint: SpaceConstraint) -> None:
        self._constraint = constraint
        self._dofs = constraint.dofs

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space ``V`` that this is a subspace of. For a view, a new one of its element."""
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
    def expand(self, c: PETSc.Vec, u: fem.Function | None = None) -> fem.Function:
        """Return the Function ``Z c``, ghosts updated. Get ``c`` from ``matrix.createVecs()``.

        Args:
            c: The coefficients.
            u: A Function in ``V`` to fill. By default the result is a new one.
        """
        self._constraint.require_current_basis()
        self._require_layout(c, PETSc.Vec, 1, "c")
        if u is None:
            return self._dofs.function(multiply(self.matrix, c.array_r))
        self._dofs.check_function(u, "u")
        u.x.array[:] = self._dofs.numbering.extend(multiply(self.matrix, c.array_r))
        return u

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
    def reduce(self, A: Any, result: PETSc.Mat | PETSc.Vec | None = None) -> PETSc.Mat | PETSc.Vec:
        """Return ``Z^H A Z`` for an assembled matrix on ``V``, or ``Z^H b`` for a vector.

        Args:
            A: A PETSc matrix that stores its entries, in any format; or a PETSc vector; or one of
                DOLFINx's own. The ghosts' contributions must have been added to their owners.
            result: An earlier result to fill, so that a solver which holds it sees the new values.
        """
        self._constraint.require_current_basis()
        A = as_petsc(A, self._dofs)
        self._require_layout(A, PETSc.Mat | PETSc.Vec, 0, "The matrix or vector")
        if result is not None:
            self._require_layout(result, type(A), 1, "result")
        if isinstance(A, PETSc.Mat):
            return triple_product(A, self.matrix, result)
        result = self.matrix.createVecRight() if result is None else result
        result.array[:] = multiply(self.matrix, A.array_r, transpose=True)
        return result

    @collective
    def describe(self, column: int) -> Column:
        """Return what a column of :attr:`matrix` is. All ranks give the same global index."""
        return describe(self._constraint, column)

    def _require_layout(self, thing: object, kinds: type, side: int, name: str) -> None:
        """Refuse what is not laid out like the rows of ``Z`` (``side`` 0), or its columns (1)."""
        if not isinstance(thing, kinds):
            kind = getattr(kinds, "__name__", "object")
            raise TypeError(f"{name} must be a PETSc {kind}, not {type(thing).__name__}.")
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
