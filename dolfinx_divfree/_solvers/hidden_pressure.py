"""Refusing a pressure that is written in some other space than ``V0.pressure_space``.

Such an unknown would be a plain one beside a divergence-free velocity. Its blocks ``(p, div v)``
and ``(div u, q)`` vanish on that subspace, so the problem would be singular, for no reason that a
user could guess. They are told by a random ``p``, whose forces some true pressure balances.
"""

from collections.abc import Mapping

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._linalg.matrices import largest, multiply
from dolfinx_divfree._spaces.constraints.interface import Constraint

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
    rng = np.random.default_rng(constraint.stack.comm.rank)
    for i, flow in enumerate(constraint.factors):
        if not (flow.is_solenoidal and flow.dim):
            continue
        for j, field in enumerate(constraint.fields):
            # A real unknown may be the pressure at the only outlet, which moves no fluid either.
            if i == j or field.is_real or (i, j) not in matrices or (j, i) not in matrices:
                continue
            p = rng.uniform(-1, 1, field.numbering.layout.size)
            if not _is_gradient(flow, multiply(matrices[i, j], p)):
                continue
            if _is_gradient(flow, multiply(matrices[j, i], p, transpose=True)):
                raise ValueError(
                    "Two unknowns are coupled through div alone, which vanishes on a "
                    "DivFreeSpace. If the other one is the pressure, take its space from "
                    "V0.pressure_space, and list that very object."
                )


def _is_gradient(flow: Constraint, owned_forces: Array) -> bool:
    """Return whether a pressure balances some forces, which are not zero."""
    comm = flow.stack.comm
    forces = flow.confine_load(flow.stack.numbering.extend(owned_forces))
    return largest(comm, flow.imbalance(forces)) < _ROUND_OFF * largest(comm, forces)
