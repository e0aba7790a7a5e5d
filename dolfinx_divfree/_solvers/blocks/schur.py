"""A diagonal stand-in for the Schur complement that earlier parts put on a field's equations.

For a pressure beside a solid, that is the storage of the fixed-stress split. For a multiplier it
is all that the field has on its diagonal.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import SCALAR, ScalarArray
from dolfinx_divfree._linalg.matrices import multiply
from dolfinx_divfree._solvers.blocks.part import Neighbours, inverse_root, zeros_for

_ADJOINT = 0.9
"""The cosine from which two couplings count as each other's adjoints, as a constraint's are."""


def schur_diagonal(neighbours: Neighbours, place: int, size: int, always: bool) -> ScalarArray:
    """Return about the owned diagonal of ``-sum A_ji A_ii^-1 A_ij`` for ``j = place``. Collective.

    Each term has its shape from the diagonal of ``A_ii``, and its size from one random probe of
    that block's approximate inverse. Unless ``always``, only adjoint pairs of couplings count.
    """
    matrices, total = neighbours.matrices, np.zeros(size, dtype=SCALAR)
    for part in neighbours.earlier:
        comm = part.stack.comm
        signs = np.random.default_rng(comm.rank).choice([-1.0, 1.0], size)
        for field, other in enumerate(part.places):
            if (other, place) not in matrices or (place, other) not in matrices:
                continue
            push, back = matrices[other, place], matrices[place, other]
            if not (
                always
                or _cosine(comm, multiply(push, signs), multiply(back, signs, True)) > _ADJOINT
            ):
                continue
            mobility = part.mobility(field)
            shape = np.sqrt(np.abs(multiply(_squared(back), mobility)))
            shape *= np.sqrt(np.abs(multiply(_squared(push), mobility, transpose=True)))
            probe, loads = signs * inverse_root(shape), zeros_for(part)
            loads[field] = multiply(push, probe)
            response = multiply(back, part.dofs(part.precondition(part.restrict(loads)))[field])
            count = comm.allreduce(np.count_nonzero(shape))
            total -= shape * comm.allreduce(probe @ response) / max(count, 1)
    return total


def _cosine(comm: MPI.Comm, x: ScalarArray, y: ScalarArray) -> float:
    both, *own = np.abs(comm.allreduce(np.array([np.vdot(x, y), np.vdot(x, x), np.vdot(y, y)])))
    return float(both / np.sqrt(own).prod()) if both else 0.0


def _squared(matrix: PETSc.Mat) -> PETSc.Mat:
    (starts, columns, values), squared = matrix.getValuesCSR(), matrix.duplicate()
    squared.setValuesCSR(starts, columns, values * values.conj())
    squared.assemble()
    return squared
