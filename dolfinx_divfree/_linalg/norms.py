"""Norms of fields and of residuals that do not depend on the units of ``A u = b``.

A field ``u`` has two: its *energy norm* ``sqrt(|u^H A u|)``, and the *plain* Euclidean norm of its
dofs. With ``D`` the diagonal of ``A``, a residual ``r`` has the matching two: the norms of
``r / sqrt(D)`` and of ``r / D``.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._parallel.messages import allreduce


def euclidean_norm(comm: MPI.Comm, owned: Array) -> float:
    """Return the norm of a distributed vector. Collective."""
    return float(allreduce(comm, np.vdot(owned, owned).real) ** 0.5)


def reciprocal(values: Array) -> Array:
    """Return ``1 / values``, and zero where those are zero."""
    return np.asarray((values != 0) / np.where(values != 0, values, 1))


def inverse_root(diagonal: Array) -> FloatArray:
    """Return ``1 / sqrt(abs(diagonal))``, and zero where that is zero."""
    return reciprocal(np.sqrt(np.abs(diagonal)))


def energy_norm(energy: complex, diagonal_norm: float) -> float:
    """Return the energy norm, given ``u^H A u`` and the norm of ``sqrt(D) u``.

    A rigid motion has no energy, so the result is kept well above the round-off in the products.
    """
    return float(max(abs(energy) ** 0.5, tolerances.SINGULAR**0.5 * diagonal_norm))


def residual_units(
    sizes: FloatArray, diagonal_norms: FloatArray, softest: float, flatness: float
) -> FloatArray:
    """Return the two norms of a residual that may go with an error as large as ``u`` itself.

    They are about the two norms of ``u``, but smaller where a residual can hide an error. Stiff
    parts may move as bodies or on hinges, held by soft ones alone. An error in that motion leaves
    small forces, at nodes whose diagonal is stiff. Flat cells hide an error in bending likewise.

    Args:
        sizes: The energy norm of ``u``, and its plain norm.
        diagonal_norms: The norms of ``sqrt(D) u`` and of ``u``.
        softest: The largest entry of ``1 / sqrt(D)``.
        flatness: The mean square of the cells' aspect ratios.
    """
    visible_share = 1.0
    if diagonal_norms[0]:
        # The least entry of D, over its mean on the field.
        inverse_contrast = (diagonal_norms[1] / (softest or 1.0) / diagonal_norms[0]) ** 2
        visible_share = min(1.0, tolerances.VISIBLE_CONTRAST * inverse_contrast)
    hidden_by_flatness = max(1.0, flatness / tolerances.VISIBLE_FLATNESS)
    return tolerances.RESIDUAL_SLACK * sizes * np.array([1.0, visible_share]) / hidden_by_flatness
