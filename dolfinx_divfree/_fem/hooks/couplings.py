"""The PETSc matrix of a bilinear form between any two spaces, kept current with the form's data.

It serves mainly for the blocks by which the fields of a problem are coupled. The sparsity pattern
is built once, and the values are assembled again only if a hash of the form's data has changed.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc

from dolfinx_divfree._arrays import BoolArray
from dolfinx_divfree._errors import require_finite
from dolfinx_divfree._fem.hooks.forms import fingerprint
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._linalg.matrices import matrix_from_rows, stored_rows
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._parallel.numbering import GhostedNumbering


class Coupling:
    """The matrix of a bilinear form. Construction and every method are collective.

    Attributes:
        matrix: The matrix as it was last assembled, with zeros in the ignored rows and columns.
    """

    def __init__(
        self, a: fem.Form, spaces: list[Space], ignored: list[BoolArray | None], name: str
    ) -> None:
        """Assemble the matrix.

        Args:
            a: The compiled form.
            spaces: Its test space and its trial space.
            ignored: For each of the two, ``None`` or marks on the local dofs that are always zero.
                The form may be undefined on those.
            name: What an error calls the form.
        """
        test, trial = spaces
        ignored_rows, ignored_columns = ignored
        row_layout = test.numbering.layout
        column_layout = trial.numbering.layout
        self._a = a
        self._name = name
        self._comm = test.comm

        # DOLFINx's matrix lives on the mesh's communicator, which leaks: see ``petsc_comm``.
        dolfinx_matrix = petsc.assemble_matrix(a)
        dolfinx_matrix.assemble()
        rows = stored_rows(dolfinx_matrix)
        dolfinx_matrix.destroy()
        self.matrix = matrix_from_rows(row_layout, column_layout, rows)
        # DOLFINx assembles by local indices of nodes, so the copy needs the same maps.
        self.matrix.setBlockSizes(test.V.dofmap.index_map_bs, trial.V.dofmap.index_map_bs)
        self.matrix.setLGMap(self._local_to_global(test), self._local_to_global(trial))

        self._ignores_dofs = ignored_rows is not None or ignored_columns is not None
        self._is_ignored_entry = np.zeros(rows.nnz, dtype=bool)
        if ignored_rows is not None:
            row_lengths = np.diff(rows.indptr)
            self._is_ignored_entry |= np.repeat(ignored_rows[: row_layout.size], row_lengths)
        if ignored_columns is not None:
            columns = GhostedNumbering(column_layout, rows.indices)
            is_ignored_column = columns.extend(ignored_columns[: column_layout.size])
            self._is_ignored_entry |= is_ignored_column[columns.indices]
        self._fingerprint: int | None = None
        self._finish_assembly()

    def update(self) -> bool:
        """Assemble again if the form's data have changed, and return whether they have."""
        if not anywhere(self._comm, fingerprint(self._a) != self._fingerprint):
            return False
        self._fingerprint = None  # If the assembly fails, the next call must try again.
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self._a)
        self.matrix.assemble()
        self._finish_assembly()
        return True

    def current(self) -> PETSc.Mat:
        """Return the matrix for the form's current data."""
        self.update()
        return self.matrix

    def _local_to_global(self, space: Space) -> PETSc.LGMap:
        """Return PETSc's map from the local to the global nodes of a space."""
        block_size = space.V.dofmap.index_map_bs
        nodes = space.numbering.ids[::block_size] // block_size
        return PETSc.LGMap().create(nodes.astype(PETSc.IntType), block_size, self.matrix.comm)

    def _finish_assembly(self) -> None:
        """Zero the ignored entries, refuse any others that are not finite, and note the data."""
        if self._ignores_dofs:
            starts, columns, values = self.matrix.getValuesCSR()
            values[self._is_ignored_entry] = 0
            self.matrix.setValuesCSR(starts, columns, values)
            self.matrix.assemble()
        require_finite(self._comm, self.matrix.getRowSum().array_r, self._name)
        self._fingerprint = fingerprint(self._a)
