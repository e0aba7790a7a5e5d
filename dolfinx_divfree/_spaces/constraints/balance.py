"""The compatibility condition of ``div u = f`` in the closed pieces of a mesh.

A *piece* is a set of cells that free facets connect. It is *closed* if the flux is given on all of
its boundary. By Gauss's theorem, a solution then exists only if::

    integral of f over the piece = given outflow through its boundary

Data that meet this exactly need not do so after quadrature and interpolation. So the difference,
the *imbalance*, is taken off the source as a constant over the piece, which is what a multiplier
for the mean pressure would do. But it is judged first:

* If the discretisation cannot explain it, the data are wrong, and it is refused.
* Otherwise it is spread in silence if it is small, and with a warning if it is larger. If it is so
  large that spreading it would change the problem, it is refused too.

The constraints on H(div) and on Lagrange elements both call :func:`excess_density`. The shares
below are a policy, which the manual states for users.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import SingleWarning, require, shown
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._spaces.bases.sweeps import Sweeps

ROUND_OFF = 1e-11
"""An imbalance up to this share of the terms of its sum is round-off, and needs no explanation."""
MAX_SPREAD_SHARE = 0.03
"""The largest share of the data that is put down to discretisation, and spread over a piece."""
MAX_SILENT_SHARE = 1e-3
"""The share of the data above which spreading an imbalance gives a warning."""
_NOTICEABLE = 1e-6
"""The share of the terms above which an imbalance that quadrature cannot explain is mentioned."""
_NO_SOURCE = 1e-9
"""A source below this share of the terms counts as none, and the flux then sets the data's size."""
_QUADRATURE_MARGIN = 2
"""A safety factor on the estimate of the quadrature's error."""
_FEATURES_ACROSS = 3
"""The allowance for interpolation assumes data that vary on a third of the width of a piece."""


@dataclass(frozen=True)
class BalanceTerms:
    """The terms of the compatibility condition, each with a value for each owned cell.

    Attributes:
        source: The integral of the source, as it is assembled.
        outflow: The net flux of the boundary values out of the cell.
        scale: The sum of the moduli of all that enters those two, which sets their round-off.
        volumes: The cell's volume.
        gross_flux: The sum of the moduli of the given fluxes through its facets.
    """

    source: Array
    outflow: Array
    scale: FloatArray
    volumes: FloatArray
    gross_flux: FloatArray


@dataclass(frozen=True)
class DiscretisationErrors:
    """What may explain an imbalance. Each array has a value for each owned cell.

    Attributes:
        accurate_source: The integral of the source by a fine quadrature rule.
        quadrature: An estimate of the quadrature error in that, and in the outflow.
        interpolated: For each part of the data, the order in ``h`` of its interpolation error, and
            the modulus of its integral. The order is ``None`` if that part is not interpolated.
        jumps: An allowance for the error of interpolating boundary values that jump.
    """

    accurate_source: Array
    quadrature: FloatArray
    interpolated: list[tuple[int | None, FloatArray]]
    jumps: FloatArray | float = 0.0


def excess_density(
    sweeps: Sweeps,
    terms: BalanceTerms,
    estimate_errors: Callable[[], DiscretisationErrors],
    warning: SingleWarning,
) -> ScalarArray:
    """Return the constant that each owned cell's source must lose for its piece to balance.

    Collective. It is zero in the pieces that are not closed.

    Args:
        sweeps: Sums over the closed pieces.
        terms: The source and the outflow.
        estimate_errors: Called, on all ranks, only if some imbalance is more than round-off.
        warning: Issues the warning, but not at each solve.

    Raises:
        ValueError: If quadrature and interpolation cannot explain an imbalance, or it is too large.
    """
    comm = sweeps.complex.comm
    excess = terms.source - terms.outflow
    if not anywhere(comm, excess.any()):
        return excess
    scale = sweeps.piece_sums(terms.scale)
    if anywhere(comm, (np.abs(sweeps.piece_sums(excess)) > ROUND_OFF * scale).any()):
        errors = estimate_errors()
        beyond_quadrature = _refuse_unexplained_imbalance(sweeps, terms, errors, scale)
        _report_imbalance(sweeps, terms, errors, scale, beyond_quadrature, warning)
    return sweeps.piece_means(excess, terms.volumes)


def _interpolation_allowance(sweeps: Sweeps, errors: DiscretisationErrors) -> FloatArray:
    """Return the error that interpolation may cause in each owned cell's balance. Collective.

    The error of an interpolant is unknown. This is its size for well-resolved data:
    ``(3 / m)^order`` of the data, in a piece that is ``m`` cells across.
    """
    num_cells = sweeps.complex.num_cells
    cells_in_piece = np.maximum(sweeps.piece_sums(np.ones(num_cells)), 1)
    relative_h = _FEATURES_ACROSS * cells_in_piece ** (-1 / sweeps.complex.dim)
    allowance = np.zeros(num_cells) + errors.jumps
    for order, sizes in errors.interpolated:
        if order:
            allowance += sizes * np.minimum(relative_h**order, MAX_SPREAD_SHARE)
    return allowance


def _refuse_unexplained_imbalance(
    sweeps: Sweeps, terms: BalanceTerms, errors: DiscretisationErrors, scale: FloatArray
) -> FloatArray:
    """Raise if neither quadrature nor interpolation can cause some piece's imbalance. Collective.

    ``scale`` is the sum of ``terms.scale`` over the piece of each owned cell.

    Returns:
        For the piece of each owned cell, the imbalance less what round-off and quadrature explain.
    """
    allowance = _interpolation_allowance(sweeps, errors)
    source = sweeps.piece_sums(errors.accurate_source)
    outflow = sweeps.piece_sums(terms.outflow)
    beyond_quadrature = np.abs(source - outflow) - ROUND_OFF * scale
    beyond_quadrature -= _QUADRATURE_MARGIN * sweeps.piece_sums(errors.quadrature)
    is_unexplained = beyond_quadrature > sweeps.piece_sums(allowance)

    message = ""
    if is_unexplained.any():
        cell = is_unexplained.argmax()
        message = (
            "In a closed piece of the mesh, the source and the boundary flux do not balance: the "
            f"source integrates to {shown(source[cell])} and the outflow is "
            f"{shown(outflow[cell])}, an imbalance of {shown(source[cell] - outflow[cell])}. "
            "Correct the data, or leave the flux free on part of that piece's boundary."
        )
    require(sweeps.complex.comm, not message, message)
    return beyond_quadrature


def _report_imbalance(
    sweeps: Sweeps,
    terms: BalanceTerms,
    errors: DiscretisationErrors,
    scale: FloatArray,
    beyond_quadrature: FloatArray,
    warning: SingleWarning,
) -> None:
    """Warn of an imbalance that is about to be spread, or raise if it is too large. Collective.

    ``scale`` and ``beyond_quadrature`` have a value for the piece of each owned cell, as do all the
    arrays here.
    """
    comm = sweeps.complex.comm
    imbalance = sweeps.piece_sums(terms.source - terms.outflow)
    gross_source = sweeps.piece_sums(np.abs(terms.source))
    gross_flux = sweeps.piece_sums(terms.gross_flux)
    has_source = gross_source > _NO_SOURCE * scale

    # A warning compares with the source, which is what changes. A refusal counts the flux too.
    size = np.where(has_source, gross_source, scale)
    size_with_flux = np.where(has_source, gross_source + gross_flux, scale)
    is_large = np.abs(imbalance) > np.maximum(MAX_SILENT_SHARE * size, ROUND_OFF * scale)
    is_too_large = is_large & (np.abs(imbalance) > MAX_SPREAD_SHARE * size_with_flux)
    is_noticeable = is_large | (beyond_quadrature > _NOTICEABLE * scale)

    advice = "Make the data balance, and refine the mesh where they are narrow."
    if anywhere(comm, np.any(errors.jumps > _NOTICEABLE * scale)):
        advice += " Where a sliding lid meets a wall, list the wall last in bcs."
    finding = ""
    if is_noticeable.any():
        shares = np.abs(imbalance) / np.where(is_noticeable, size, 1)
        worst = np.where(is_noticeable, shares, -1).argmax()
        if has_source[worst]:
            whole_name = "the source"
            whole = gross_source[worst]
            advice += (
                " Or give the source as a DG Function, scaled so that its integral is the outflow."
            )
        else:
            whole_name = "all that flows in and out"
            whole = max(gross_flux[worst], abs(imbalance[worst]))
        finding = (
            "In a closed piece of the mesh, the source and the boundary flux do not balance as "
            f"they are integrated on it. The difference, {shown(imbalance[worst])} or "
            f"{100 * abs(imbalance[worst]) / whole:.2g}% of {whole_name}, is"
        )
    require(comm, not is_too_large.any(), f"{finding} too large to spread over the piece. {advice}")

    # All ranks warn with the same words, those of one rank that has something to say.
    own_message = f"{finding} spread evenly over the piece. {advice}" if finding else ""
    message = allreduce(comm, own_message, max)
    if message:
        severity = int(anywhere(comm, is_large.any()))
        warning.warn(f"{message} Later solves do not repeat this.", severity)
