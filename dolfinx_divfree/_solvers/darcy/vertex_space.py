"""Piecewise linear pressures as a coarse space for the pressures on the facets.

Around a vertex, two conductive regions may meet across a resistive one or a barrier, and then have
unrelated pressures. So a vertex has one unknown for each conductive region around it.
"""

import basix
import numpy as np

from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._linalg.multigrid.transfer import Interpolation
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.forest import GROUND, Forest
from dolfinx_divfree._parallel.numbering import Ghosted
from dolfinx_divfree._parallel.spanning import Graph, spanning_forest
from dolfinx_divfree._solvers.darcy.system import HybridSystem

_JUMP = 10.0
"""Cells whose resistances differ by more than this factor are in different regions."""


def vertex_pressures(system: HybridSystem) -> Interpolation:
    """Return the interpolation from those unknowns to the facets. Collective."""
    complex, blocks = system.dofs.complex, system.multipliers
    owned, corners = slice(complex.num_cells), complex.reference.facet_vertices
    facets, vertices = complex.cell_facets[owned], complex.cell_entities(0)[owned]
    inner = ~complex.on_boundary[facets]
    barrier = inner & system.fixed[facets]
    jump = inner & ~barrier & (np.abs(system.shares - 0.5) > 0.5 - 1 / (1 + _JUMP))
    cell, position = np.nonzero(jump | barrier)
    is_split = complex.numbering[0].mark(vertices[cell[:, None], corners[position]])

    # First name each corner's unknown by a vertex, or else by a corner, after all the vertices.
    whole, names = complex.numbering[0].renumber(complex.in_owned_cells(0) & ~is_split)
    names = names[vertices]
    split = Layout.of(complex.comm, int((names < 0).sum()))
    regions, leads = np.full(names.shape, -1), np.ones(names.shape, dtype=bool)
    if split.total:
        regions[names < 0] = split.owned
        regions[names < 0], leads[names < 0] = _regions(
            system, split, regions, inner & ~barrier, jump
        )

    # The pressure is given on open facets, so a region that touches one has no unknown there.
    cell, position = np.nonzero(~inner & ~system.fixed[facets])
    on_open = np.zeros(names.shape, dtype=bool)
    on_open[cell[:, None], corners[position]] = True
    on_open[~system.active] = True
    halos = [Halo(layout, ids.ravel()) for layout, ids in ((whole, names), (split, regions))]
    states = [
        halo.push(
            1 + (on_open & leads).ravel().view(np.int8), np.zeros(layout.size, np.int8), np.maximum
        )
        for halo, layout in zip(halos, (whole, split), strict=True)
    ]
    columns = Layout.of(complex.comm, sum(int((state == 1).sum()) for state in states))
    numbers = np.full(whole.size + split.size, -1)
    numbers[np.concatenate(states) == 1] = columns.owned
    unknown = np.maximum(
        halos[0].pull(numbers[: whole.size], -1), halos[1].pull(numbers[whole.size :], -1)
    )

    # A shared facet takes the pressure of its more conductive side.
    gives = np.where(jump, system.shares < 0.5, blocks.is_numbered)
    cell, position = np.nonzero(gives)
    ids = unknown.take(names.shape[1] * cell[:, None] + corners.take(position, axis=0))
    turns = system.dofs.turns[cell, position]
    ids, turns = (blocks.to_owners((cell, position), each, 0) for each in (ids, turns))
    coarse, used = Ghosted(columns, ids), ids >= 0
    starts = np.r_[0, np.cumsum(sum(used.T))]
    modes = _vertex_modes(system.dofs).take(turns, axis=0)
    weights = modes.reshape(-1, modes.shape[2]).compress(used.ravel(), axis=0)
    return Interpolation(system.matrix, coarse, starts, coarse.indices[used], weights)


def _vertex_modes(dofs: FluxDofs) -> FloatArray:
    """Return the facet pressure of each vertex's hat: shape ``(turns, vertices, modes)``."""
    reference, facet = dofs.reference, dofs.reference.cell.facet_type
    points, weights = basix.make_quadrature(facet, 2 * dofs.degree + 2)
    hats = basix.create_element(basix.ElementFamily.P, facet, 1).tabulate(0, points)[0, :, :, 0]
    signs = 1 - 2 * (np.arange(len(dofs.frames)) & 1)[:, None, None]
    return signs * ((hats.T * weights) @ reference.traces(points) @ dofs.frames @ reference.modes)


def _regions(
    system: HybridSystem, nodes: Layout, corners: IntArray, free: BoolArray, jump: BoolArray
) -> tuple[IntArray, BoolArray]:
    """Return the name of each owned corner's region, and whether it is in its conductive part."""
    pairs, is_jump = _facing_corners(system.dofs.complex, corners, free, jump)
    tails, heads = pairs.compress(~is_jump, axis=0).T
    group = spanning_forest(Graph(nodes, np.zeros_like(tails), tails, heads)).spread(nodes.owned)

    # A group beside a more conductive one joins the best such neighbour.
    sides = system.shares * system.resistance[system.dofs.complex.cell_facets[: len(corners)]]
    conductance = np.broadcast_to(1 / sides.sum(axis=1, keepdims=True), corners.shape)[corners >= 0]
    members = Halo(nodes, group)
    best = members.push(conductance, np.zeros(nodes.size), np.maximum)
    ends = Halo(nodes, pairs[is_jump].ravel())
    groups, levels = (ends.pull(values).reshape(-1, 2) for values in (group, members.pull(best)))
    order = levels.argsort(axis=1)
    (low, high), (below, above) = (np.take_along_axis(a, order, axis=1).T for a in (groups, levels))
    lows = Halo(nodes, low)
    highest = lows.pull(lows.push(above, np.zeros(nodes.size), np.maximum))
    offers = np.where((above == highest) & (above > below), high, GROUND)
    parent = lows.push(offers, np.full(nodes.size, GROUND), np.maximum)
    merged = Forest(nodes, parent, parent, np.zeros(nodes.size, dtype=np.int8))
    region = members.pull(merged.spread(nodes.owned))
    return region, region == group


def _facing_corners(
    complex: CellComplex, corners: IntArray, free: BoolArray, jump: BoolArray
) -> tuple[IntArray, BoolArray]:
    """Return the pairs of numbered corners that meet across owned free facets, and the jumps."""
    positions, layout = complex.reference.facet_vertices, complex.facets.layout
    cell, corner = np.nonzero(corners >= 0)
    ids = complex.numbering[0].ids[complex.cell_entities(0)[cell]].T.copy()
    is_after, names = ids[corner, np.arange(cell.size)] > ids, corners[cell, corner]
    pairs = np.full((complex.facets.size, positions.shape[1], 2), -1)
    for position, vertices in enumerate(positions):
        on = np.flatnonzero(np.isin(corner, vertices) & free[cell, position])
        at = cell[on], position
        # Both sides of a facet list its vertices in their global order.
        place, side = is_after[vertices].sum(axis=0, dtype=np.int8)[on], complex.outward[at] < 0
        pairs[complex.cell_facets[at], place, side.view(np.int8)] = names[on]
    owned = complex.facets.combine(pairs, np.maximum)[: layout.size].reshape(-1, 2)
    found = np.flatnonzero(owned[:, 0] >= 0)
    is_jump = complex.facets.mark(complex.cell_facets[: len(jump)][jump])
    return owned.take(found, axis=0), is_jump[found // positions.shape[1]]
