"""Saving Functions so that any number of ranks can read them.

The file is a series of vectors in PETSc's binary format. Those of Functions hold each cell's values
at the nodes of a DG element, with the cells in an order that the partition does not change.
"""

from pathlib import Path

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from helpers.console import COMM, on_first_rank


def save(
    path: Path, order: np.ndarray, tables: list[np.ndarray], fields: list[fem.Function]
) -> None:
    """Write arrays that all ranks share, and then Functions. Collective.

    ``order`` has the place of each owned cell. The old file stays until the new one is whole.
    """
    partial = path.with_suffix(".partial")
    viewer = PETSc.Viewer().createBinary(str(partial), "w", comm=COMM)
    for table in tables:
        vector = PETSc.Vec().createMPI((table.size * (COMM.rank == 0), table.size), comm=COMM)
        vector.array[:] = table.ravel()[: vector.getLocalSize()]
        vector.view(viewer)
    for field in fields:
        broken, dofs, places = _by_cell(field, order)
        broken.interpolate(field)
        vector = PETSc.Vec().createMPI((places.size, None), comm=COMM)
        vector.setValues(places, broken.x.array[dofs])
        vector.assemble()
        vector.view(viewer)
    viewer.destroy()
    on_first_rank(lambda: Path(f"{partial}.info").unlink(missing_ok=True))
    on_first_rank(lambda: partial.replace(path))


class Checkpoint:
    """Reads a file's vectors in turn. Construction and every method are collective."""

    def __init__(self, path: Path, order: np.ndarray) -> None:
        on_first_rank(lambda: _require_whole(path))
        self._viewer, self._order = PETSc.Viewer().createBinary(str(path), "r", comm=COMM), order

    def table(self) -> np.ndarray:
        """Return the next array, flat."""
        return np.concatenate(COMM.allgather(self._next().array_r.real))

    def read(self, field: fem.Function) -> None:
        """Put the next Function's values into one of the same space."""
        vector, (broken, dofs, places) = self._next(), _by_cell(field, self._order)
        part = vector.getSubVector(wanted := PETSc.IS().createGeneral(places, comm=COMM))
        broken.x.array[dofs] = part.array_r
        vector.restoreSubVector(wanted, part)
        broken.x.scatter_forward()
        field.interpolate(broken)
        field.x.scatter_forward()

    def _next(self) -> PETSc.Vec:
        return PETSc.Vec().create(COMM).load(self._viewer)


def _by_cell(field: fem.Function, order: np.ndarray) -> tuple[fem.Function, np.ndarray, np.ndarray]:
    """Return a DG Function that can hold a field, its owned dofs, and their places in the file."""
    V = field.function_space
    space = fem.functionspace(V.mesh, ("DG", V.ufl_element().degree, field.ufl_shape))
    width, nodes = space.dofmap.bs, space.dofmap.list[: order.size]
    dofs, size = (width * nodes[..., None] + np.arange(width)).ravel(), width * nodes.shape[1]
    places = (size * order[:, None] + np.arange(size)).ravel().astype(PETSc.IntType)
    return fem.Function(space), dofs, places


def _require_whole(path: Path) -> None:
    """Refuse a file that is cut short. PETSc would notice on one rank alone."""
    index, end = np.dtype(PETSc.IntType).newbyteorder(">"), 0
    while (head := np.fromfile(path, index, 2, offset=end)).size == 2 and head[0] == 1211214:
        end += head.nbytes + max(int(head[1]), 0) * np.dtype(PETSc.ScalarType).itemsize
        if end >= path.stat().st_size:
            break
    if not 0 < end == path.stat().st_size:
        raise ValueError(f"{path} is damaged, or from another build of PETSc. Start again.")
