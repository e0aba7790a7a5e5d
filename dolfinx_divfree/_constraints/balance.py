"""The balance of source and boundary flux in closed pieces of a mesh."""

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._bases.sweeps import Sweeps
from dolfinx_divfree._data.conditions import Conditions
from dolfinx_divfree._data.flux_bc import FluxBC
from dolfinx_divfree._data.source import Source
from dolfinx_divfree._data.values import interpolation_order
from dolfinx_divfree._errors import require, shown, warn
from dolfinx_divfree._graphs.exchange import anywhere
from dolfinx_divfree._hooks.fluxes import FluxDofs

ROUND_OFF = 1e-11
"""Relative imbalance that needs no explanation."""

_MOST_FROM_INTERPOLATION = 0.03
_MOST_IN_SILENCE = 1e-3


def balanced_moments(
    dofs: FluxDofs, sweeps: Sweeps, conditions: Conditions, boundary: Array, source: Source
) -> ScalarArray:
    """Return the source's moments, less a constant in each closed piece that makes it balance.

    Collective.

    Args:
        dofs: The space.
        sweeps: Those of its dual forest.
        conditions: Its boundary conditions.
        boundary: Their current values on the local dofs.
        source: The source.

    Raises:
        ValueError: If quadrature and interpolation cannot explain the imbalance.
    """
    complex, moments = dofs.complex, source.moments()
    fluxes = dofs.fluxes(boundary)
    outflow = (fluxes[complex.cell_facets[: complex.num_cells]] * complex.outward).sum(axis=1)
    excess = moments[:, 0] - outflow
    if not anywhere(complex.comm, excess.any()):
        return moments

    # The whole moments set the scale: the first ones may be nothing but round-off.
    sizes = np.abs(boundary[dofs.of_facets]).sum(axis=1) * np.abs(dofs.reference.to_modes[0]).max()
    scale = sweeps.piece_sums(np.abs(moments).sum(axis=1) + _per_cell(dofs, sizes))
    if anywhere(complex.comm, (np.abs(sweeps.piece_sums(excess)) > ROUND_OFF * scale).any()):
        _check_imbalance(dofs, sweeps, conditions, fluxes, outflow, source, moments[:, 0], scale)
    volumes = dofs.volume_moments()
    return moments - sweeps.piece_means(excess, volumes[:, 0])[:, None] * volumes


def _check_imbalance(
    dofs: FluxDofs,
    sweeps: Sweeps,
    conditions: Conditions,
    fluxes: Array,
    outflow: Array,
    source: Source,
    integrated: Array,
    scale: FloatArray,
) -> None:
    """Refuse an imbalance that neither quadrature nor interpolation can cause; warn of others."""
    comm = dofs.complex.comm
    integrals, quadrature = source.accurate_integrals()
    # The error of an interpolant is unknown; this is its size for well-resolved data.
    cells = np.maximum(sweeps.piece_sums(np.ones(integrals.size)), 1)
    resolution = 3 * cells ** (-1 / dofs.complex.dim)

    def allowance(order: int | None, sizes: FloatArray) -> FloatArray:
        return sizes * (np.minimum(resolution**order, _MOST_FROM_INTERPOLATION) if order else 0)

    interpolation = allowance(interpolation_order(source.data), np.abs(integrals))
    for bc, marks in zip(conditions.bcs, conditions.marks, strict=True):
        order: int | None = dofs.degree + 1
        if isinstance(bc, FluxBC):
            order = interpolation_order(bc.data)
            quadrature += _per_cell(dofs, bc.quadrature_error())
        sizes = _per_cell(dofs, np.abs(fluxes) * marks[dofs.of_facets[:, 0]])
        interpolation += allowance(order, sizes)

    supplied, drained = sweeps.piece_sums(integrals), sweeps.piece_sums(outflow)
    unexplained = np.abs(supplied - drained) - ROUND_OFF * scale - 2 * sweeps.piece_sums(quadrature)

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

    spread, size = sweeps.piece_sums(integrated - outflow), sweeps.piece_sums(np.abs(integrated))
    size = np.where(size > 1e-9 * scale, size, scale)
    large = np.abs(spread) > np.maximum(_MOST_IN_SILENCE * size, ROUND_OFF * scale)
    message = ""
    if (noticed := large | (unexplained > 1e-6 * scale)).any():
        cell = np.where(noticed, np.abs(spread) / np.where(noticed, size, 1), -1).argmax()
        message = (
            "In a closed piece of the mesh, the source and the boundary flux do not balance as "
            f"they are integrated on it. The difference, {shown(spread[cell])} or "
            f"{abs(spread[cell]) / size[cell]:.2%} of their size, is spread evenly over the piece. "
            "Make the data balance, and refine the mesh where they are narrow; or give the source "
            "as a DG Function, scaled so that its integral is the outflow."
        )
    if message := max(comm.allgather(message)):
        warn(message)


def _per_cell(dofs: FluxDofs, values: FloatArray) -> FloatArray:
    return values[dofs.complex.cell_facets[: dofs.complex.num_cells]].sum(axis=1)
