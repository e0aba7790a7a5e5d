"""Refusing a pressure that is written in some other space than ``V0.pressure_space``."""

from collections.abc import Mapping

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._linalg.matrices import largest, multiply
from dolfinx_divfree._spaces.constraints.interface import Constraint


def refuse_foreign_pressure(
    constraint: Constraint, matrices: Mapping[tuple[int, int], PETSc.Mat]
) -> None:
    """Raise if an unknown meets a divergence-free one through ``div`` alone. Collective.

    ``matrices`` holds the blocks of the form, by row and column among the constraint's fields.
    """
    rng = np.random.default_rng(constraint.stack.comm.rank)
    for first, flow in zip(constraint.firsts, constraint.factors, strict=True):
        for other, field in enumerate(constraint.fields if flow.is_solenoidal and flow.dim else ()):
            if field.space and field.space.V.ufl_element().is_real:
                continue  # The pressure at the only outlet moves no fluid either.
            if other != first and (first, other) in matrices and (other, first) in matrices:
                p = rng.uniform(-1, 1, field.numbering.layout.size)
                if _is_gradient(flow, multiply(matrices[first, other], p)) and _is_gradient(
                    flow, multiply(matrices[other, first], p, transpose=True)
                ):
                    raise ValueError(
                        "Two unknowns are coupled through div alone, which vanishes on a "
                        "DivFreeSpace. If the other one is the pressure, take its space from "
                        "V0.pressure_space, and list that very object."
                    )


def _is_gradient(flow: Constraint, owned_forces: Array) -> bool:
    """Return whether a pressure balances some forces, which are not zero."""
    forces, comm = flow.confine_load(flow.stack.numbering.extend(owned_forces)), flow.stack.comm
    return largest(comm, flow.imbalance(forces)) < 1e-11 * largest(comm, forces)
