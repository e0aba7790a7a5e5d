"""What every construction returns."""

from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import IntArray, Operator
from dolfinx_divfree._parallel.exchange import Layout


@dataclass(frozen=True)
class Basis:
    """A basis of a subspace.

    Attributes:
        matrix: The dofs of its functions, by column.
        coefficients: A left inverse: from local dofs to owned coefficients. Collective.
        generators: Global index of the columns that are generators.
    """

    matrix: PETSc.Mat
    coefficients: Operator
    generators: IntArray

    def of_dimension(self, dim: int) -> "Basis":
        """Return the basis, checked against a count of the subspace's dimension."""
        if (columns := self.matrix.getSize()[1]) != dim:
            raise RuntimeError(
                f"The basis has {columns} columns, but the subspace has dimension {dim}. "
                "Please report this with the mesh."
            )
        return self


def with_generators(columns: Layout, count: int) -> tuple[Layout, IntArray]:
    """Return the layout with ``count`` more columns at its end, and their indices."""
    total = columns.total + count
    return Layout(columns.comm, np.r_[columns.offsets[:-1], total]), np.arange(columns.total, total)
