"""Cell pressures as a coarse space for the pressures on the facets of boxes."""

import numpy as np

from dolfinx_divfree._linalg.multigrid.transfer import Interpolation
from dolfinx_divfree._linalg.network import incidence, laplacian
from dolfinx_divfree._linalg.sparse import Rows
from dolfinx_divfree._parallel.numbering import Ghosted
from dolfinx_divfree._solvers.darcy.system import HybridSystem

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

    graph, problems = complex.dual_graph(~system.fixed), system.cells
    resistances = system.on_facets(problems.resistances)[graph.arcs - complex.facets.layout.start]
    leaks, springs = problems.capacities + np.zeros(complex.num_cells), problems.springs
    lag = _HALF_CELL * problems.resistances[springs, 0]
    leaks[springs] += 1 / (lag + 1 / problems.conductances[springs, 0])
    conductances, none = system.scale / _HALF_CELL / resistances, np.empty(0, dtype=int)
    return interpolation, laplacian(incidence(graph), conductances, none, system.scale * leaks)[0]
