"""The coarse space for hybridised Darcy flow on quadrilaterals and hexahedra: one pressure a cell.

The fine unknowns are the pressures on the facets. Between two cells with the pressures ``p_1`` and
``p_2``, whose halves have the resistances ``r_1`` and ``r_2``, the facet gets the pressure

    (r_2 p_1 + r_1 p_2) / (r_1 + r_2),

which makes the two fluxes agree. The coarse matrix is the two-point flux approximation of
cell-centred finite volumes. It is far sparser than the Galerkin matrix, and within a small factor
of it.
"""

import numpy as np

from dolfinx_divfree._linalg.multigrid.transfer import Interpolation
from dolfinx_divfree._linalg.network import incidence, laplacian
from dolfinx_divfree._linalg.sparse import Rows
from dolfinx_divfree._parallel.numbering import GhostedNumbering
from dolfinx_divfree._solvers.darcy.system import HybridSystem

_HALF_CELL = 1.5
"""The resistance from a box's centre to a facet, over the energy of that facet's lowest-order basis
function. On the unit box these are 1/2, and the integral 1/3 of ``x^2``."""


def cell_pressures(system: HybridSystem) -> tuple[Interpolation, Rows]:
    """Return the interpolation from the cells to the facets, and the coarse matrix. Collective."""
    return _interpolation(system), _two_point_matrix(system)


def _interpolation(system: HybridSystem) -> Interpolation:
    """Return the interpolation from the cells' pressures to the facets'. Collective."""
    complex = system.dofs.complex
    multipliers = system.multipliers
    facets = complex.cell_facets[: complex.num_cells]
    cell_ids = complex.cells.owned[:, None]
    is_free = ~system.fixed[facets]
    # A facet's tail and head are this cell and its neighbour. No flux crosses a fixed facet, so it
    # takes the pressure of its own cell alone.
    neighbour_ids = np.where(is_free, (complex.tails + complex.heads)[facets] - cell_ids, -1)

    sides = np.nonzero(multipliers.is_representative)
    neighbour_weights = np.where(is_free[sides], system.shares[sides], 0)
    pairs = np.column_stack([cell_ids[sides[0], 0], neighbour_ids[sides]])
    pairs = multipliers.to_owners(sides, pairs, -1)
    neighbour_weights = multipliers.to_owners(sides, neighbour_weights, 0)

    # Each facet has two entries, which set its mean pressure alone. A missing neighbour has the
    # weight zero, and is replaced by the cell itself.
    weights = np.zeros((*pairs.shape, system.matrix.width))
    weights[:, 0, 0] = 1 - neighbour_weights
    weights[:, 1, 0] = neighbour_weights
    coarse = GhostedNumbering(complex.cells, np.where(pairs < 0, pairs[:, :1], pairs).ravel())
    starts = np.arange(0, pairs.size + 1, 2)
    return Interpolation(system.matrix, coarse, starts, coarse.indices, weights)


def _two_point_matrix(system: HybridSystem) -> Rows:
    """Return the finite volume matrix on the cells, with the fine matrix's scale. Collective."""
    complex = system.dofs.complex
    cells = system.cells
    graph = complex.dual_graph(~system.fixed)
    resistances = system.on_facets(cells.resistances)[graph.arcs - complex.facets.layout.start]
    conductances = system.scale / _HALF_CELL / resistances

    # Storage leaks from a cell to the ground. So does a pinning term, which sits on the cell's
    # first facet, and so is in series with half of the cell.
    leaks = cells.capacities + np.zeros(complex.num_cells)
    pinned = cells.is_pinned
    half_cell_resistances = _HALF_CELL * cells.resistances[pinned, 0]
    leaks[pinned] += 1 / (half_cell_resistances + 1 / cells.conductances[pinned, 0])

    no_nodes = np.empty(0, dtype=int)
    matrix, _ = laplacian(incidence(graph), conductances, no_nodes, system.scale * leaks)
    return matrix
