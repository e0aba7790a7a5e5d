"""A coarse space for hybridised Darcy flow: piecewise linear pressures, or multilinear on boxes.

The fine unknowns are the pressures on the facets. The coarse ones are the values of a piecewise
linear function at the vertices, and the interpolation takes that function's trace on each facet.

A continuous function would not do where the coefficient jumps. Around a vertex, two conductive
regions may be separated by a resistive one, or by a *barrier*, an interior facet with a given flux.
Their pressures are then unrelated. So such a vertex is *split*, with one unknown for each region:

1. A *corner* is a vertex as seen from one of its cells. Corners that meet across a facet with no
   jump and no barrier form a *group*.
2. A group that meets a more conductive one across a jump joins the most conductive such neighbour.
   The result is a *region*, and the group that the others have joined is its *core*.
"""

import basix
import numpy as np

from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._linalg.multigrid.transfer import Interpolation
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.forest import GROUND, Forest
from dolfinx_divfree._parallel.numbering import GhostedNumbering
from dolfinx_divfree._parallel.spanning import Graph, spanning_forest
from dolfinx_divfree._solvers.darcy.cells import reflection_signs
from dolfinx_divfree._solvers.darcy.system import HybridSystem

_JUMP = 10.0
"""A facet has a jump if the resistances of its two cells differ by more than this factor. A smaller
one costs continuous functions at most about that factor in energy."""


def vertex_pressures(system: HybridSystem) -> Interpolation:
    """Return the interpolation from the coarse unknowns to the facet pressures. Collective."""
    complex = system.dofs.complex
    multipliers = system.multipliers
    # These masks have the shape (owned cells, facets of a cell).
    facets = complex.cell_facets[: complex.num_cells]
    is_interior = ~complex.on_boundary[facets]
    is_barrier = is_interior & system.fixed[facets]
    is_open = ~is_interior & ~system.fixed[facets]
    is_passable = is_interior & ~is_barrier
    is_jump = is_passable & (np.abs(system.shares - 0.5) > 0.5 - 1 / (1 + _JUMP))
    layout, corner_unknowns = _number_unknowns(system, is_barrier, is_open, is_passable, is_jump)

    # One side gives each facet its pressure. At a jump, that is the more conductive side.
    is_source = np.where(is_jump, system.shares < 0.5, multipliers.is_representative)
    cell, position = np.nonzero(is_source)
    facet_corners = complex.reference.facet_vertices.take(position, axis=0)
    corners_per_cell = corner_unknowns.shape[1]
    ids = corner_unknowns.take(corners_per_cell * cell[:, None] + facet_corners)
    del facet_corners
    ids = multipliers.to_owners((cell, position), ids, 0)
    turns = multipliers.to_owners(
        (cell, position), system.dofs.facet_permutations[cell, position], 0
    )

    # Each owned block of multipliers has an entry for each of its vertices that has an unknown.
    coarse = GhostedNumbering(layout, ids)
    has_unknown = ids >= 0
    starts = np.r_[0, np.cumsum(sum(has_unknown.T))]
    moments = _hat_moments(system.dofs).take(turns, axis=0)
    weights = moments.reshape(-1, moments.shape[2]).compress(has_unknown.ravel(), axis=0)
    return Interpolation(system.matrix, coarse, starts, coarse.indices[has_unknown], weights)


def _number_unknowns(
    system: HybridSystem,
    is_barrier: BoolArray,
    is_open: BoolArray,
    is_passable: BoolArray,
    is_jump: BoolArray,
) -> tuple[Layout, IntArray]:
    """Number the coarse unknowns. Collective.

    Args:
        system: The system.
        is_barrier: Which facets of each owned cell are interior, with a given flux.
        is_open: Which are on the boundary, with a given pressure.
        is_passable: Which are interior, with a free flux.
        is_jump: Which of the last have a jump.

    Returns:
        The layout of the unknowns, and the global unknown of each corner, with the shape
        ``(owned cells, vertices of a cell)``. That is -1 where the pressure is given.
    """
    complex = system.dofs.complex
    facet_corners = complex.reference.facet_vertices
    vertices = complex.cell_entities(0)[: complex.num_cells]
    cell, position = np.nonzero(is_jump | is_barrier)
    is_split = complex.numbering[0].mark(vertices[cell[:, None], facet_corners[position]])

    # A corner is labelled by its vertex if that is not split, and else by its region. The other
    # label is -1. A region is named by one of the split corners, which are numbered for that.
    unsplit, vertex_labels = complex.numbering[0].renumber(complex.in_owned_cells(0) & ~is_split)
    vertex_labels = vertex_labels[vertices]
    at_split = vertex_labels < 0
    split_corners = Layout.of(complex.comm, int(at_split.sum()))
    region_labels = np.full(vertices.shape, -1)
    in_core = np.ones(vertices.shape, dtype=bool)
    if split_corners.total:
        region_labels[at_split] = split_corners.owned
        regions, is_core = _regions(system, split_corners, region_labels, is_passable, is_jump)
        region_labels[at_split] = regions
        in_core[at_split] = is_core

    # A label gets no unknown if its core touches an open facet or is inactive. Its state is the
    # greatest over its corners: 0 if it has none, 1 if it needs an unknown, and 2 if it does not.
    cell, position = np.nonzero(is_open)
    is_given = np.zeros(vertices.shape, dtype=bool)
    is_given[cell[:, None], facet_corners[position]] = True
    is_given[~system.active] = True
    corner_states = 1 + (is_given & in_core).ravel().view(np.int8)
    to_vertex = Halo(unsplit, vertex_labels.ravel())
    to_region = Halo(split_corners, region_labels.ravel())
    vertex_states = to_vertex.push(corner_states, np.zeros(unsplit.size, np.int8), np.maximum)
    region_states = to_region.push(corner_states, np.zeros(split_corners.size, np.int8), np.maximum)

    needs_unknown = np.concatenate([vertex_states, region_states]) == 1
    layout = Layout.of(complex.comm, int(needs_unknown.sum()))
    unknowns = np.full(needs_unknown.size, -1)
    unknowns[needs_unknown] = layout.owned
    by_vertex = to_vertex.pull(unknowns[: unsplit.size], -1)
    by_region = to_region.pull(unknowns[unsplit.size :], -1)
    return layout, np.maximum(by_vertex, by_region).reshape(vertices.shape)


def _hat_moments(dofs: FluxDofs) -> FloatArray:
    """Return the multipliers that stand for the linear hat function of each vertex of a facet.

    They are its integrals against the normal fluxes of the facet's global basis functions. The
    shape is ``(orientations of the facet, vertices, basis functions)``.
    """
    reference = dofs.reference
    facet_type = reference.cell.facet_type
    points, weights = basix.make_quadrature(facet_type, 2 * dofs.degree + 2)
    linear = basix.create_element(basix.ElementFamily.P, facet_type, 1)
    hats = linear.tabulate(0, points)[0, :, :, 0]
    against_dofs = (hats.T * weights) @ reference.traces(points)
    return reflection_signs(dofs) * (against_dofs @ dofs.frames @ reference.facet_basis)


def _regions(
    system: HybridSystem,
    corners: Layout,
    corner_ids: IntArray,
    is_passable: BoolArray,
    is_jump: BoolArray,
) -> tuple[IntArray, BoolArray]:
    """Return the region of each owned split corner, and whether it is in the core. Collective.

    A group or a region is named by the global index of one of its corners.

    Args:
        system: The system.
        corners: The numbering of the corners at split vertices.
        corner_ids: The global index in it of each corner of each owned cell, or -1.
        is_passable: Which facets of each owned cell are interior, with a free flux.
        is_jump: Which of those have a jump.
    """
    complex = system.dofs.complex
    pairs, pair_is_jump = _facing_corners(complex, corner_ids, is_passable, is_jump)
    tails, heads = pairs.compress(~pair_is_jump, axis=0).T
    graph = Graph(corners, np.zeros_like(tails), tails, heads)
    group = spanning_forest(graph).spread(corners.owned)

    # A group has the conductance of its most conductive cell.
    side_resistances = system.shares * system.resistance[complex.cell_facets[: len(corner_ids)]]
    cell_conductances = 1 / side_resistances.sum(axis=1, keepdims=True)
    conductances = np.broadcast_to(cell_conductances, corner_ids.shape)[corner_ids >= 0]
    to_group = Halo(corners, group)
    group_conductances = to_group.push(conductances, np.zeros(corners.size), np.maximum)

    # Each pair of corners across a jump has a less conductive group, and a more conductive one.
    to_ends = Halo(corners, pairs[pair_is_jump].ravel())
    conductances = to_group.pull(group_conductances)
    end_groups = to_ends.pull(group).reshape(-1, 2)
    end_conductances = to_ends.pull(conductances).reshape(-1, 2)
    order = end_conductances.argsort(axis=1)
    low_group, high_group = np.take_along_axis(end_groups, order, axis=1).T
    low, high = np.take_along_axis(end_conductances, order, axis=1).T

    # A group's parent is its most conductive neighbour. That must be strictly more conductive than
    # itself, so the parents form a forest, whose roots are the cores.
    to_low = Halo(corners, low_group)
    best_neighbour = to_low.pull(to_low.push(high, np.zeros(corners.size), np.maximum))
    candidates = np.where((high == best_neighbour) & (high > low), high_group, GROUND)
    parent = to_low.push(candidates, np.full(corners.size, GROUND), np.maximum)
    forest = Forest.of_parents(corners, parent)
    region = to_group.pull(forest.spread(corners.owned))
    return region, region == group


def _facing_corners(
    complex: CellComplex, corner_ids: IntArray, is_passable: BoolArray, is_jump: BoolArray
) -> tuple[IntArray, BoolArray]:
    """Return the pairs of split corners that meet across the owned passable facets. Collective.

    The pairs are global indices, with the shape ``(pairs, 2)``. With them comes whether each one's
    facet has a jump. The arguments are as for :func:`_regions`.
    """
    facet_corners = complex.reference.facet_vertices
    corners_per_facet = facet_corners.shape[1]
    cell, corner = np.nonzero(corner_ids >= 0)
    ids = corner_ids[cell, corner]
    # For each vertex of a cell and each split corner, whether the corner's vertex comes later.
    vertex_ids = complex.numbering[0].ids[complex.cell_entities(0)[cell]].T.copy()
    is_later = vertex_ids[corner, np.arange(cell.size)] > vertex_ids

    # Both cells of a facet list its vertices in their global order, so facing corners share a row.
    table = np.full((complex.facets.size, corners_per_facet, 2), -1)
    for position, vertices in enumerate(facet_corners):
        on_facet = np.flatnonzero(np.isin(corner, vertices) & is_passable[cell, position])
        sides = (cell[on_facet], position)
        row = is_later[vertices].sum(axis=0, dtype=np.int8)[on_facet]
        column = (complex.outward[sides] < 0).view(np.int8)
        table[complex.cell_facets[sides], row, column] = ids[on_facet]
    num_owned = complex.facets.layout.size
    pairs = complex.facets.combine(table, np.maximum)[:num_owned].reshape(-1, 2)

    found = np.flatnonzero(pairs[:, 0] >= 0)
    facet_is_jump = complex.facets.mark(complex.cell_facets[: len(is_jump)][is_jump])
    return pairs.take(found, axis=0), facet_is_jump[found // corners_per_facet]
