"""Refusing a pressure whose element is not that of the velocity's divergence, as in Taylor-Hood.

Such an unknown would be a plain one beside a divergence-free velocity. Its blocks ``(p, div v)``
and ``(div u, q)`` vanish on that subspace, so the problem would be singular, for no reason that a
user could guess. They are told by a random ``p``, whose forces some true pressure balances.
"""

from collections.abc import Mapping
from typing import cast

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._linalg.matrices import largest, multiply
from dolfinx_divfree._spaces.constraints.interface import Constraint
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal

_ROUND_OFF = 1e-11
"""The share of a gradient's forces that a sweep for its pressure may leave unbalanced."""


def refuse_hidden_pressure(
    constraint: Constraint, matrices: Mapping[tuple[int, int], PETSc.Mat]
) -> None:
    """Raise if an unknown meets a divergence-free one through ``div`` alone. Collective.

    Args:
        constraint: The constraint of all the unknowns.
        matrices: The assembled blocks of the form, by row and column among its fields.
    """
    for i, flow in enumerate(constraint.factors):
        if not (flow.is_solenoidal and flow.dim):
            continue
        for j, field in enumerate(constraint.fields):
            # A real unknown may be the pressure at the only outlet, which moves no fluid either.
            if i == j or field.is_real or (i, j) not in matrices or (j, i) not in matrices:
                continue
            if is_gradient(flow, matrices[i, j]) and is_gradient(flow, matrices[j, i], True):
                raise ValueError(_advice(cast(Solenoidal, flow)))


def is_gradient(flow: Constraint, matrix: PETSc.Mat, transpose: bool = False) -> bool:
    """Return whether a pressure balances a block's forces on a flow, which are not zero.

    Collective. With ``transpose``, the flow has the block's columns and not its rows.
    """
    comm = flow.stack.comm
    size = matrix.getLocalSize()[0 if transpose else 1]
    p = np.random.default_rng(comm.rank).uniform(-1, 1, size)
    forces = flow.confine_load(flow.stack.numbering.extend(multiply(matrix, p, transpose)))
    return largest(comm, flow.imbalance(forces)) < _ROUND_OFF * largest(comm, forces)


def _advice(flow: Solenoidal) -> str:
    degree = flow.pressures.degree - 1
    return (
        "Two unknowns are coupled through div alone, which vanishes on a DivFreeSpace. If the "
        f"other one is the pressure, it must be in DG of degree {degree}, as div u is. Write "
        f'Q = fem.functionspace(mesh, ("DG", {degree})), or in a mixed element '
        f'basix.ufl.element("DG", mesh.basix_cell(), {degree}), with no variant. If it is that '
        "already, write its terms as p * div(v) * dx and div(u) * q * dx."
    )
