"""The result of every construction in this folder: a basis matrix ``Z`` and a left inverse.

A field of the subspace has the dofs ``u = Z c``, where ``c`` holds its coefficients. The direct
method solves the reduced system ``Z^H A Z c = Z^H b`` for them. The basis of a user's subspace also
has a right inverse of ``Z^T``, and tells where its columns come from.
"""

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import BoolArray, IntArray, Operator
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.elements import Dofs


@dataclass(frozen=True)
class Basis:
    """A basis of a subspace of a finite element space.

    Attributes:
        matrix: ``Z``, with a row for each dof of the space and a column for each basis function.
        coefficients: A left inverse of ``Z``. It takes the local dofs of ``Z c`` to the owned part
            of ``c``. Calling it is collective.
        generators: Returns the global index of all columns that are generators: divergence-free
            fields that are no curls. They are the last columns of each rank. Not collective.
    """

    matrix: PETSc.Mat
    coefficients: Operator
    generators: Callable[[], IntArray]

    def require_dimension(self, dim: int) -> None:
        """Raise unless there are ``dim`` columns, where ``dim`` has been counted independently."""
        num_columns = self.matrix.getSize()[1]
        if num_columns != dim:
            raise RuntimeError(
                f"The basis has {num_columns} columns, but the subspace has dimension {dim}. "
                "Please report this with the mesh."
            )


@dataclass(frozen=True)
class Origin:
    """What kind of function a column is, and the local entity of a mesh that it belongs to."""

    kind: str
    complex: CellComplex
    dim: int
    entity: int

    @classmethod
    def of_dof(cls, kind: str, dofs: Dofs, dof: int, of_cells: IntArray | None = None) -> "Origin":
        """Return that of a local dof, in the space's dofmap or in another like it."""
        for dim in range(dofs.complex.dim + 1):
            entities, _ = np.nonzero(dofs.of_entities(dim, of_cells) == dof)
            if entities.size:
                return cls(kind, dofs.complex, dim, int(entities[0]))
        raise IndexError(f"There is no local dof {dof}.")


@dataclass(frozen=True)
class SubspaceBasis(Basis):
    """The basis of a user's subspace.

    Attributes:
        load: A right inverse of ``Z^T``. Given the owned part of ``r``, it returns a linear form on
            the local dofs whose value on column ``i`` is ``r[i]``. Calling it is collective.
        origin: Gives that of an owned column, which must be no generator. Not collective.
        tree: Marks the local facets of the dual tree; for a gauge, the edges of its own.
            Collective.
    """

    load: Operator
    origin: Callable[[int], Origin]
    tree: Callable[[], BoolArray]
