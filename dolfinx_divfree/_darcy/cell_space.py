"""Cell pressures as a coarse space for the pressures on the facets of boxes."""

import numpy as np

from dolfinx_divfree._darcy.system import HybridSystem
from dolfinx_divfree._graphs.exchange import Ghosted
from dolfinx_divfree._hooks.spaces import SCALAR
from dolfinx_divfree._multigrid.symmetric import Rows
from dolfinx_divfree._multigrid.transfer import Interpolation

_HALF_CELL = 1.5
"""The resistance from a box's centre to a facet, over the energy of that facet's function."""


def cell_pressures(system: HybridSystem) -> tuple[Interpolation, Rows]:
    """Return the interpolation to the facets, and the matrix of two-point fluxes. Collective.

    That matrix is far sparser than the Galerkin one, and within a small factor of it.
    """
    complex, blocks = system.dofs.complex, system.multipliers
    facets, own = complex.cell_facets[: complex.num_cells], complex.cells.owned[:, None]
    free = ~system.fixed[facets]
    beyond = np.where(free, (complex.tails + complex.heads)[facets] - own, -1)

    # A facet's pressure lies between those of its cells, nearer to the more conductive one's.
    sides = np.nonzero(blocks.is_numbered)
    across = np.where(free[sides], system.shares[sides], 0)
    cells = blocks.to_owners(sides, np.column_stack([own[sides[0], 0], beyond[sides]]), -1)
    across = blocks.to_owners(sides, across, 0)
    weights = np.zeros((*cells.shape, system.matrix.width))
    weights[:, 0, 0], weights[:, 1, 0] = 1 - across, across
    coarse = Ghosted(complex.cells, np.where(cells < 0, cells[:, :1], cells).ravel())
    starts = np.arange(0, cells.size + 1, 2)
    interpolation = Interpolation(system.matrix, coarse, starts, coarse.indices, weights)

    conductances = (
        free * (system.scale / _HALF_CELL / system.on_facets(system.cells.resistances))[facets]
    )
    diagonal = conductances @ np.ones(facets.shape[1]) + system.scale * system.cells.capacities
    springs = system.cells.springs
    lag = _HALF_CELL * system.cells.resistances[springs, 0]
    diagonal[springs] += system.scale / (lag + 1 / system.cells.conductances[springs, 0])
    diagonal[~system.active] = 1
    columns, values = np.hstack([beyond, own]), np.column_stack([-conductances, diagonal])
    used = columns >= 0
    starts = np.r_[0, np.cumsum(used.sum(axis=1))]
    rows = Rows.of(complex.cells, starts, columns[used], values[used].astype(SCALAR, copy=False))
    return interpolation, rows
