"""The result of every construction in this folder: a basis matrix ``Z`` and a left inverse.

A field of the subspace has the dofs ``u = Z c``, where ``c`` holds its coefficients. The direct
method solves the reduced system ``Z^H A Z c = Z^H b`` for them.
"""

from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import IntArray, Operator
from dolfinx_divfree._parallel.exchange import Layout


@dataclass(frozen=True)
class Basis:
    """A basis of a subspace of a finite element space.

    Attributes:
        matrix: ``Z``, with a row for each dof of the space and a column for each basis function.
        coefficients: A left inverse of ``Z``. It takes the local dofs of ``Z c`` to the owned part
            of ``c``. Calling it is collective.
        generators: Global index of the columns that are generators: divergence-free fields that
            are no curls. They are the last columns.
    """

    matrix: PETSc.Mat
    coefficients: Operator
    generators: IntArray

    def require_dimension(self, dim: int) -> None:
        """Raise unless there are ``dim`` columns, where ``dim`` has been counted independently."""
        num_columns = self.matrix.getSize()[1]
        if num_columns != dim:
            raise RuntimeError(
                f"The basis has {num_columns} columns, but the subspace has dimension {dim}. "
                "Please report this with the mesh."
            )


def append_columns(columns: Layout, count: int) -> tuple[Layout, IntArray]:
    """Return a layout with ``count`` more columns at its end, and their global indices.

    The last rank owns the new columns, so the old ones keep their indices. Not collective.
    """
    total = columns.total + count
    extended = Layout(columns.comm, np.r_[columns.offsets[:-1], total])
    return extended, np.arange(columns.total, total)
