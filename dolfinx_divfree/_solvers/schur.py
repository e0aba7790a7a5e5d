"""A diagonal stand-in for the Schur complement that earlier blocks put on a field's equations.

Eliminating a block ``i`` adds ``-A_ji A_ii^-1 A_ij`` to the equations of field ``j``. The diagonal
that stands for it has its shape from ``A_ji diag(A_ii)^-1 A_ij``. Its size comes from one random
probe of block ``i``'s approximate inverse, as in Hutchinson's estimate of a trace.

For a pressure beside a solid, that is the storage of the fixed-stress split. For a Lagrange
multiplier it is all that the field has on its diagonal.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, ScalarArray
from dolfinx_divfree._linalg.matrices import multiply
from dolfinx_divfree._linalg.norms import inverse_root
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._solvers.field_block import FieldBlock, Neighbours

_ADJOINT = 0.9
"""The cosine from which two couplings count as each other's adjoints, as a constraint's are."""


def schur_diagonal(neighbours: Neighbours, place: int, size: int, always: bool) -> ScalarArray:
    """Return the sum of those diagonals over the earlier blocks, on the owned dofs. Collective.

    Args:
        neighbours: The couplings and the earlier blocks.
        place: The place of field ``j`` among the problem's fields.
        size: The number of its owned dofs.
        always: Whether every pair of couplings counts, and not only a pair of adjoints.
    """
    matrices = neighbours.matrices
    total = np.zeros(size, dtype=SCALAR)
    for block in neighbours.earlier:
        comm = block.stack.comm
        signs = np.random.default_rng(comm.rank).choice([-1.0, 1.0], size)
        for field, i in enumerate(block.context.places):
            if (i, place) not in matrices or (place, i) not in matrices:
                continue
            A_ij = matrices[i, place]
            A_ji = matrices[place, i]
            if always or _are_adjoints(comm, A_ij, A_ji, signs):
                total -= _probed_diagonal(block, field, A_ij, A_ji, signs)
    return total


def _probed_diagonal(
    block: FieldBlock, field: int, A_ij: PETSc.Mat, A_ji: PETSc.Mat, signs: Array
) -> ScalarArray:
    """Return the diagonal for ``A_ji A_ii^-1 A_ij``, where ``i`` is one field of a block."""
    comm = block.stack.comm
    inverse_diagonal = block.inverse_diagonal(field)
    shape = np.sqrt(np.abs(multiply(_squared_moduli(A_ji), inverse_diagonal)))
    shape *= np.sqrt(np.abs(multiply(_squared_moduli(A_ij), inverse_diagonal, transpose=True)))

    probe = signs * inverse_root(shape)
    loads = block.zero_loads()
    loads[field] = multiply(A_ij, probe)
    response = block.dofs(block.precondition(block.restrict(loads)))[field]
    trace = allreduce(comm, probe @ multiply(A_ji, response))
    return np.asarray(shape * trace / max(allreduce(comm, np.count_nonzero(shape)), 1))


def _are_adjoints(comm: MPI.Comm, A_ij: PETSc.Mat, A_ji: PETSc.Mat, probe: Array) -> bool:
    """Return whether one coupling is about a multiple of the other's adjoint, on one vector."""
    x = multiply(A_ij, probe)
    y = multiply(A_ji, probe, transpose=True)
    xy, xx, yy = np.abs(allreduce(comm, np.array([np.vdot(x, y), np.vdot(x, x), np.vdot(y, y)])))
    return bool(xy > _ADJOINT * np.sqrt(xx) * np.sqrt(yy))


def _squared_moduli(matrix: PETSc.Mat) -> PETSc.Mat:
    starts, columns, values = matrix.getValuesCSR()
    squared = matrix.duplicate()
    squared.setValuesCSR(starts, columns, values * values.conj())
    squared.assemble()
    return squared
