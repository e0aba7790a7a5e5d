"""``tree`` and ``describe`` show the papers' objects, and idle keywords are refused."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from scipy import sparse
from scipy.sparse import csgraph
from support.darcy import BASES
from support.domains import COMM, block, box, named
from support.oracles import function, gathered
from support.split_domains import conditions, split, velocities

from dolfinx_divfree import CotreeGauge, DivFreeSpace


def cells_at(msh, dim, entities):
    """Return the global cells at each of some local entities of all ranks, by global entity."""
    top = msh.topology.dim
    msh.topology.create_connectivity(dim, top)
    links, found = msh.topology.connectivity(dim, top).links, {}
    for entity in entities:
        index = msh.topology.index_map(dim).local_to_global(np.array([entity], np.int32))[0]
        found[index] = set(msh.topology.index_map(top).local_to_global(links(entity)))
    merged = {}
    for part in COMM.allgather(found):
        for index, cells in part.items():
            merged[index] = merged.get(index, set()) | cells
    return merged


@pytest.mark.parametrize("basis", ["local", "tree", "tree-dfs", "curl"])
@pytest.mark.parametrize("name", ["square", "torus"])
def test_the_tree_joins_each_cell_to_the_outside_once(name, basis):
    msh = named(name, ranks="scatter")
    tree = DivFreeSpace(fem.functionspace(msh, ("RT", 1)), **BASES[basis]).tree
    count = msh.topology.index_map(msh.topology.dim).size_global
    ends = [[*cells, count][:2] for cells in cells_at(msh, msh.topology.dim - 1, tree).values()]
    graph = sparse.coo_array((np.ones(len(ends)), np.transpose(ends)), (count + 1,) * 2)
    assert len(ends) == count and csgraph.connected_components(graph, directed=False)[0] == 1


def test_the_tree_of_a_lagrange_space_is_on_the_parents():
    msh = split(block((3, 3)))
    tree = cells_at(msh, 1, DivFreeSpace(velocities(msh)).tree)
    assert len(tree) == 18


def subspaces():
    for basis in ("local", "tree", "curl"):
        yield lambda basis=basis: DivFreeSpace(
            fem.functionspace(named("two_holes", ranks="scatter"), ("RT", 3)), basis=basis
        )
    yield lambda: DivFreeSpace(fem.functionspace(named("torus"), ("RT", 2)))
    yield lambda: CotreeGauge(fem.functionspace(named("torus"), ("N1curl", 2)))
    yield lambda: DivFreeSpace(V := velocities(split("two_holes"), 4), conditions(V, "walls"))


@pytest.mark.parametrize("build", list(subspaces()))
def test_a_column_lives_at_its_entity(build):
    V0 = build()
    V, Z = V0.function_space, gathered(V0.matrix).tocsc()
    msh, top = V.mesh, V.mesh.topology.dim
    generators = getattr(V0, "generators", ())
    for column in np.linspace(0, V0.dim - 1, 25).astype(int):
        found = V0.describe(column)
        assert (found.kind == "generator") == (column in generators)
        if found.kind == "generator":
            continue
        here = [] if found.entity is None else [found.entity]
        msh.topology.create_connectivity(found.dim, top)
        for midpoint in mesh.compute_midpoints(msh, found.dim, np.array(here, np.int32)):
            assert np.allclose(midpoint[:top], found.midpoint)
        (at_entity,) = cells_at(msh, found.dim, here).values()
        values = np.abs(function(V, Z[:, [column]].toarray().ravel()).x.array)
        inside = V.dofmap.list if V.dofmap.bs == 1 else 2 * V.dofmap.list
        is_used = (np.maximum(values[inside], values[inside + V.dofmap.bs - 1]) > 1e-9).any(axis=1)
        used = msh.topology.index_map(top).local_to_global(np.flatnonzero(is_used).astype(np.int32))
        support = set(np.concatenate(COMM.allgather(used)))
        assert at_entity & support
        if found.kind == "bubble":
            assert support <= at_entity


def test_idle_keywords_and_missing_columns_are_refused():
    V = fem.functionspace(box(2), ("RT", 2))
    for keywords in ({"dofs": "moments"}, {"search": "dfs"}, {"basis": "curl", "search": "bfs"}):
        with pytest.raises(ValueError, match="has no effect on basis="):
            DivFreeSpace(V, **keywords)
    V0 = DivFreeSpace(V)
    with pytest.raises(IndexError, match=f"0 to {V0.dim - 1}"):
        V0.describe(V0.dim)
    with pytest.raises(ValueError, match="one global column"):
        V0.describe(0.5)
