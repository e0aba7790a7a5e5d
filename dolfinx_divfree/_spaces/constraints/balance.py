"""The balance of source and boundary flux in closed pieces of a mesh."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import Once, require, shown
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._spaces.bases.sweeps import Sweeps

ROUND_OFF = 1e-11
"""Relative imbalance that needs no explanation."""
MOST_SPREAD = 0.03
"""The largest share of the data that is put down to discretisation, and spread over a piece."""
MOST_IN_SILENCE = 1e-3
"""The share from which a user is told."""


@dataclass(frozen=True)
class Account:
    """Each owned cell's source and given outflow, the size of their terms, and its volume.

    ``passing`` sums the sizes of the given fluxes through its facets.
    """

    supply: Array
    outflow: Array
    scale: FloatArray
    volumes: FloatArray
    passing: FloatArray


@dataclass(frozen=True)
class Doubts:
    """What may explain an imbalance, in each owned cell.

    Attributes:
        integrals: The source by a fine rule.
        quadrature: The error of that, and of the outflow.
        interpolated: The order in ``h`` and the size of each part of the data; no order if exact.
        jumps: The error of interpolating data that jump.
    """

    integrals: Array
    quadrature: FloatArray
    interpolated: list[tuple[int | None, FloatArray]]
    jumps: FloatArray | float = 0.0


def excess_density(
    sweeps: Sweeps, account: Account, doubts: Callable[[], Doubts], warning: Once
) -> ScalarArray:
    """Return the constant that each cell's source must lose for its piece to balance. Collective.

    Raises:
        ValueError: If quadrature and interpolation cannot explain the imbalance.
    """
    comm, excess = sweeps.complex.comm, account.supply - account.outflow
    if not anywhere(comm, excess.any()):
        return excess
    scale = sweeps.piece_sums(account.scale)
    if anywhere(comm, (np.abs(sweeps.piece_sums(excess)) > ROUND_OFF * scale).any()):
        _check_imbalance(sweeps, account, doubts(), scale, warning)
    return sweeps.piece_means(excess, account.volumes)


def _check_imbalance(
    sweeps: Sweeps, account: Account, doubts: Doubts, scale: FloatArray, warning: Once
) -> None:
    """Refuse an imbalance that neither quadrature nor interpolation can cause; warn of others."""
    comm = sweeps.complex.comm
    # The error of an interpolant is unknown; this is its size for well-resolved data.
    cells = np.maximum(sweeps.piece_sums(np.ones(scale.size)), 1)
    resolution = 3 * cells ** (-1 / sweeps.complex.dim)
    interpolation = np.zeros(scale.size) + doubts.jumps
    for order, sizes in doubts.interpolated:
        if order:
            interpolation += sizes * np.minimum(resolution**order, MOST_SPREAD)

    supplied, drained = sweeps.piece_sums(doubts.integrals), sweeps.piece_sums(account.outflow)
    unexplained = np.abs(supplied - drained) - ROUND_OFF * scale
    unexplained -= 2 * sweeps.piece_sums(doubts.quadrature)
    refused, message = unexplained > sweeps.piece_sums(interpolation), ""
    if refused.any():
        cell = refused.argmax()
        message = (
            "In a closed piece of the mesh, the source and the boundary flux do not balance: the "
            f"source integrates to {shown(supplied[cell])} and the outflow is "
            f"{shown(drained[cell])}, an imbalance of {shown(supplied[cell] - drained[cell])}. "
            "Correct the data, or leave the flux free on part of that piece's boundary."
        )
    require(comm, not message, message)

    spread = sweeps.piece_sums(account.supply - account.outflow)
    size = sweeps.piece_sums(np.abs(account.supply))
    size = np.where(has_source := size > 1e-9 * scale, size, scale)
    passing = sweeps.piece_sums(account.passing)
    data = np.where(has_source, size + passing, size)
    large = np.abs(spread) > np.maximum(MOST_IN_SILENCE * size, ROUND_OFF * scale)
    cure = "Make the data balance, and refine the mesh where they are narrow."
    if anywhere(comm, np.any(doubts.jumps > 1e-6 * scale)):
        cure += " Where a sliding lid meets a wall, list the wall last in bcs."
    message, is_lost = "", large & (np.abs(spread) > MOST_SPREAD * data)
    if (noticed := large | (unexplained > 1e-6 * scale)).any():
        cell = np.where(noticed, np.abs(spread) / np.where(noticed, size, 1), -1).argmax()
        size = np.where(has_source, size, np.maximum(passing, np.abs(spread)))
        whole = "the source" if has_source[cell] else "all that flows in and out"
        if has_source[cell]:
            cure += (
                " Or give the source as a DG Function, scaled so that its integral is the outflow."
            )
        message = (
            "In a closed piece of the mesh, the source and the boundary flux do not balance as "
            f"they are integrated on it. The difference, {shown(spread[cell])} or "
            f"{100 * abs(spread[cell]) / size[cell]:.2g}% of {whole}, is"
        )
    require(comm, not is_lost.any(), f"{message} too large to spread over the piece. {cure}")
    message = message and f"{message} spread evenly over the piece. {cure}"
    if message := max(comm.allgather(message)):
        level = int(anywhere(comm, large.any()))
        warning.warn(f"{message} Later solves do not repeat this.", level)
