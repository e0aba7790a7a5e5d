"""The matrix of a bilinear form between any two spaces."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc

from dolfinx_divfree._arrays import BoolArray
from dolfinx_divfree._errors import require_finite
from dolfinx_divfree._fem.hooks.forms import fingerprint
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._linalg.matrices import matrix_from_rows, stored_rows
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._parallel.numbering import Ghosted


class Coupling:
    """A matrix that is assembled again in one pattern. Construction and updates are collective.

    Attributes:
        matrix: It is zero in the ignored rows and columns.
    """

    def __init__(
        self, a: fem.Form, spaces: list[Space], ignored: list[BoolArray | None], name: str
    ) -> None:
        """Take the test and the trial space, and the local dofs that each ignores."""
        self._a, self._name, self._comm = a, name, spaces[0].comm
        # DOLFINx's own matrix would live on the mesh's communicator: see ``petsc_comm``.
        (first := petsc.assemble_matrix(a)).assemble()
        rows, layouts = stored_rows(first), [each.numbering.layout for each in spaces]
        first.destroy()
        self.matrix = matrix_from_rows(layouts[0], layouts[1], rows)
        sizes = [each.V.dofmap.index_map_bs for each in spaces]
        nodes = [each.numbering.ids[::n] // n for each, n in zip(spaces, sizes, strict=True)]
        self.matrix.setBlockSizes(*sizes)
        self.matrix.setLGMap(
            *(
                PETSc.LGMap().create(ids.astype(PETSc.IntType), size, self.matrix.comm)
                for ids, size in zip(nodes, sizes, strict=True)
            )
        )
        self._dropped = np.zeros(rows.nnz, dtype=bool)
        if ignored[0] is not None:
            self._dropped |= np.repeat(ignored[0][: layouts[0].size], np.diff(rows.indptr))
        if ignored[1] is not None:
            columns = Ghosted(layouts[1], rows.indices)
            self._dropped |= columns.extend(ignored[1][: layouts[1].size])[columns.indices]
        self._ignores = any(each is not None for each in ignored)
        self._state: int | None = None
        self._finish()

    def update(self) -> bool:
        """Take the form's current data, and return whether they have changed."""
        if not anywhere(self._comm, fingerprint(self._a) != self._state):
            return False
        self._state = None
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self._a).assemble()
        self._finish()
        return True

    def current(self) -> PETSc.Mat:
        """Return the matrix for the form's current data."""
        self.update()
        return self.matrix

    def _finish(self) -> None:
        if self._ignores:
            starts, columns, values = self.matrix.getValuesCSR()
            values[self._dropped] = 0
            self.matrix.setValuesCSR(starts, columns, values)
            self.matrix.assemble()
        require_finite(self._comm, self.matrix.getRowSum().array_r, self._name)
        self._state = fingerprint(self._a)
