"""The distributed graph algorithms against serial ones, on graphs dealt out at random.

Nearly every arc then crosses between ranks, which makes three ranks as hard as thousands.
"""

import numpy as np
import pytest
from common.traffic import Traffic
from scipy import sparse
from scipy.sparse import csgraph
from support.domains import COMM

from dolfinx_divfree._linalg.sparse import added, multiplied, with_columns
from dolfinx_divfree._parallel import fronts
from dolfinx_divfree._parallel.colours import colour_of_rank, ranks_that_share
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.messages import gather, send
from dolfinx_divfree._parallel.sorting import sorted_places
from dolfinx_divfree._parallel.spanning import Graph, spanning_forest
from dolfinx_divfree._spaces.bases.paths import fundamental_cycles


def dealt(count, rng):
    """Return a layout of uneven shares, some of which may be empty."""
    cuts = np.sort(rng.choice([0, *rng.integers(0, count + 1, 3 * COMM.size)], COMM.size - 1))
    return Layout(COMM, np.r_[0, cuts, count])


def drawn_graph(seed, size=120):
    """Return a graph, and its whole incidence matrix. It has chains, loops, and arcs to ground."""
    rng = np.random.default_rng(seed)
    chain = rng.permutation(size)
    is_kept = rng.random(size - 1) < 0.95
    ends = np.c_[chain[:-1], chain[1:]][is_kept]
    ends = np.r_[ends, rng.permuted(np.tile(chain, (seed % 7, 1)), axis=1)[:, :2]]
    ends = np.r_[ends, np.c_[chain[:9:3], chain[2:11:3]]]
    ends = np.r_[ends, np.c_[rng.integers(size, size=seed % 3), np.full(seed % 3, -1)]]
    ends = rng.permuted(rng.permutation(ends), axis=1)
    incidence = np.zeros((size + 1, len(ends)))
    incidence[ends.T, np.arange(len(ends))] = [[1], [-1]]
    own = dealt(len(ends), rng).owned
    return Graph(dealt(size, rng), own, *ends[own].T), incidence


@pytest.mark.parametrize("seed", range(12))
def test_forest_spans_and_its_sweeps_and_cycles_solve_with_the_incidence_matrix(seed):
    graph, incidence = drawn_graph(seed)
    forest, own = spanning_forest(graph), graph.nodes.owned
    arcs, direction = gather(COMM, forest.parent_arc), gather(COMM, forest.direction)
    _, component = csgraph.connected_components(incidence @ incidence.T != 0)
    closed = set(component) - {component[-1]}
    roots = sorted(np.flatnonzero(component == each)[-1] for each in closed)
    assert np.flatnonzero(arcs < 0).tolist() == roots

    tree = (incidence[:-1, arcs] * direction)[arcs >= 0][:, arcs >= 0]
    values = np.random.default_rng(seed).standard_normal((arcs.size, 2)) @ [1, 1j] * (arcs >= 0)
    flow = gather(COMM, forest.sweep_to_roots(values[own]))
    potential = gather(COMM, forest.sweep_from_roots(values[own]))
    assert flow[arcs >= 0] == pytest.approx(np.linalg.solve(tree, values[arcs >= 0]))
    assert potential[arcs >= 0] == pytest.approx(np.linalg.solve(tree.T, values[arcs >= 0]))

    off = ~np.isin(graph.arcs, arcs)
    cycles = fundamental_cycles(
        forest, graph.arcs[off], graph.tails[off], graph.heads[off], graph.arcs[off]
    )
    rows, columns, flows = (gather(COMM, each) for each in vars(cycles).values())
    whole = sparse.csr_array((flows, (rows, columns)), (incidence.shape[1],) * 2).toarray()
    assert not (incidence @ whole).any()
    assert np.count_nonzero(whole) == flows.size
    assert np.array_equal(whole.diagonal() == 0, np.isin(np.arange(len(whole)), arcs))


def test_rounds_grow_like_the_logarithm_of_a_chain_that_changes_rank_at_every_node():
    rounds = []
    for length in (2**5, 2**10):
        nodes = Layout.of(COMM, length)
        chain = np.arange(nodes.total).reshape(COMM.size, -1).T.ravel()
        links = nodes.owned[nodes.owned > 0]
        forest = spanning_forest(Graph(nodes, links, chain[links - 1], chain[links]))
        assert gather(COMM, forest.depth)[chain].tolist() == [*range(nodes.total)][::-1]
        with Traffic() as traffic:
            forest.sweep_to_roots(np.ones(length))
        rounds.append(traffic.counts["exchanges"])
        assert not traffic.counts["collectives"]
    assert rounds[1] - rounds[0] == 5 * (COMM.size > 1)


@pytest.mark.parametrize("seed", range(12))
def test_invertible_block_has_the_rank_of_the_matrix_and_solves_with_it(seed, monkeypatch):
    monkeypatch.setattr(fronts, "_BRANCHING", 2)
    rng = np.random.default_rng(seed)
    left, right = (rng.integers(-2, 3, s) * (rng.random(s) < 0.1) for s in ((30, 18), (18, 25)))
    matrix = left @ right
    rows, columns = (dealt(n, rng) for n in matrix.shape)
    block = fronts.InvertibleBlock(rows, columns, sparse.coo_array(matrix[rows.owned]))
    has_row, has_column = gather(COMM, block.has_row), gather(COMM, block.has_column)
    assert has_row.sum() == has_column.sum() == np.linalg.matrix_rank(matrix)
    inverse = np.linalg.pinv(matrix * has_row[:, None] * has_column)
    b, c = (rng.standard_normal(n) for n in matrix.shape)
    assert gather(COMM, block.solve(b[rows.owned])) == pytest.approx(inverse @ b)
    assert gather(COMM, block.solve(c[columns.owned], True)) == pytest.approx(c @ inverse)


@pytest.mark.parametrize("count", [0, 1, 5, 500])
def test_sorted_places_are_those_of_a_serial_sort(count):
    rng = np.random.default_rng(count)
    keys = np.c_[rng.integers(3, size=(count, 2)), rng.standard_normal(count)]
    layout, places = sorted_places(COMM, keys[dealt(count, rng).owned])
    assert np.array_equal(gather(COMM, places), np.argsort(np.lexsort(keys.T[::-1])))
    assert layout.size <= 5 + 2 * count / COMM.size


def test_ranks_that_share_an_index_differ_in_colour():
    rng = np.random.default_rng(0)
    ids = [rng.choice(4 * COMM.size, 3, replace=False) for _ in range(COMM.size)]
    neighbours = ranks_that_share(Layout.of(COMM, 4), ids[COMM.rank])
    sharing = {rank for rank, each in enumerate(ids) if np.isin(each, ids[COMM.rank]).any()}
    assert set(neighbours) == sharing - {COMM.rank}
    colours = COMM.allgather(colour_of_rank(COMM, neighbours))
    assert colours[COMM.rank] <= neighbours.size
    assert colours[COMM.rank] not in np.take(colours, neighbours)


def test_rows_arrive_in_order_whatever_their_types_and_however_fast_the_calls_follow():
    for call in range(50):
        ranks = np.random.default_rng(call).integers(COMM.size, size=(COMM.size, call % 4))
        values = np.arange(ranks.size).reshape(ranks.shape)
        own = values[COMM.rank].astype([np.int8, float, np.int32][COMM.rank % 3])
        flags, pairs = send(COMM, ranks[COMM.rank], own % 2 == 0, np.c_[own, -own])
        expected = values[ranks == COMM.rank]
        assert np.array_equal(pairs, np.c_[expected, -expected])
        assert np.array_equal(flags, expected % 2 == 0)


@pytest.mark.parametrize("stride", [1, 2**40])
def test_sums_and_products_take_no_memory_for_the_columns_that_are_not_used(stride):
    rng = np.random.default_rng(0)
    a, b, c = (rng.standard_normal((6, 6)) * (rng.random((6, 6)) < 0.5) for _ in range(3))
    wide = [
        with_columns(sparse.csr_array(m), lambda j: (5 - j) * stride, 6 * stride) for m in (a, b)
    ]
    found = multiplied(sparse.csr_array(c), added(*wide))
    assert found.shape == (6, 6 * stride)
    assert with_columns(found, lambda j: 5 - j // stride, 6).toarray() == pytest.approx(c @ (a + b))
