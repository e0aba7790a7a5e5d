"""The columns are a basis of the kernel, on any topology and partition."""

import os

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import ndimage
from support.darcy import BASES
from support.domains import (
    COMM,
    CONDITIONS,
    TOPOLOGIES,
    block,
    box,
    build,
    fixed_facets,
    named,
    voxel_arrays,
    voxels,
)
from support.oracles import assert_spans_kernel, norm

from dolfinx_divfree import DivFreeSpace, betti_numbers, flux_bc

every_basis = pytest.mark.parametrize("basis", BASES)


def share_of_cases(basis):
    """Return a slice of the cases: all for the local basis, else a third in each pass."""
    if os.environ.get("DIVFREE_FULL") or basis == "local":
        return slice(None)
    return slice(COMM.size % 3, None, 3)


def assert_spans(msh, degree, condition, basis, seed=0):
    """Assert that a basis spans the divergence-free RT fields, with some facets closed."""
    V = fem.functionspace(msh, ("RT", degree))
    bcs = [flux_bc(V, fixed_facets(msh, condition, seed))]
    assert_spans_kernel(DivFreeSpace(V, bcs, **BASES[basis]), bcs)


@every_basis
@pytest.mark.parametrize("name", TOPOLOGIES)
def test_basis_spans_kernel_for_every_topology_and_condition(name, basis):
    """The degree varies with the condition and with the number of ranks."""
    large = TOPOLOGIES[name][0].sum() > 100
    if large:
        highest = 1 if "tree" in basis else 2
    else:
        highest = 3 if basis == "local" else 2
    for index, condition in list(enumerate(CONDITIONS))[share_of_cases(basis)]:
        degree = 1 + (index // 2 + index + COMM.size) % highest
        assert_spans(named(name, seed=index, ghost=index % 4 < 2), degree, condition, basis)


@every_basis
@pytest.mark.parametrize("name", ["two_holes", "pinched_vertex"])
def test_basis_spans_kernel_at_high_degree(name, basis):
    for degree in (3, 4, 5, 6)[share_of_cases(basis)]:
        if (name, basis) == ("pinched_vertex", "tree-weights"):
            with pytest.raises(ValueError, match="not an incidence matrix"):
                assert_spans(named(name), degree, "none", basis)
        else:
            assert_spans(named(name, ghost=degree % 2), degree, CONDITIONS[degree % 4], basis)


@every_basis
def test_basis_spans_kernel_on_random_voxels(basis):
    for seed in range(12)[share_of_cases(basis)]:
        rng = np.random.default_rng(seed)
        shape = (9, 9) if seed % 4 == 0 else (4, 4, 4)
        filled = rng.random(shape) < rng.uniform(0.5, 0.9)
        msh = voxels(filled, seed=seed, ghost=seed % 2, ranks="scatter" if seed % 5 < 2 else None)
        condition = "barriers" if seed // 2 % 2 else "patches"
        assert_spans(msh, 1 + seed % 2, condition, basis, seed)


@every_basis
@pytest.mark.skipif(COMM.size == 1, reason="needs a partition")
@pytest.mark.parametrize(("dim", "ghost"), [(2, COMM.size == 2), (3, COMM.size != 2)])
@pytest.mark.parametrize("partition", ["first_empty", "last_empty", "enclosed"])
def test_basis_spans_kernel_on_awkward_partitions(partition, dim, ghost, basis):
    points, cells, cell = voxel_arrays(block((3,) * dim))
    inside = np.abs(points[cells].mean(axis=1) - 0.5).max(axis=1) < 1 / 6
    ranks = {"first_empty": np.full(len(cells), -1), "last_empty": 0 * inside, "enclosed": ~inside}
    msh = build(points, cells, cell, ghost=ghost, ranks=ranks[partition].astype(int))
    for condition in ("none", "all"):
        assert_spans(msh, 4 - dim, condition, basis)


@every_basis
def test_closed_single_cell_has_an_empty_basis(basis):
    msh = build(np.eye(3, 2), np.array([[0, 1, 2]]), "triangle", ranks=np.array([1]))
    assert_spans(msh, 1, "all", basis)


@pytest.mark.parametrize("name", TOPOLOGIES)
def test_betti_numbers_of_known_domains(name):
    assert betti_numbers(named(name)) == TOPOLOGIES[name][1]
    assert betti_numbers(named(name, simplex=False, ranks="scatter")) == TOPOLOGIES[name][1]


@pytest.mark.parametrize("seed", range(COMM.size % 2, 12, 2))
def test_betti_numbers_match_image_labelling(seed):
    """Pieces touch by corners, voids by faces, and Euler's formula gives the handles."""
    filled = np.random.default_rng(seed).random((7, 7, 7)) < 0.35 + 0.05 * seed
    msh = voxels(filled, seed=seed, ghost=seed % 2)
    found = betti_numbers(msh)
    pieces = ndimage.label(filled, np.ones((3, 3, 3)))[1]
    voids = ndimage.label(~np.pad(filled, 1))[1] - 1
    euler = sum((-1) ** dim * msh.topology.index_map(dim).size_global for dim in range(4))
    assert found == (pieces, pieces + voids - euler, voids)


@pytest.mark.parametrize(
    ("periodic", "hole", "betti"),
    [
        ((1, 1), False, (1, 2)),
        ((1, 0), False, (1, 1)),
        ((1, 1, 1), False, (1, 3, 3)),
        ((1, 1, 1), True, (1, 3, 3)),
        ((1, 1, 0), False, (1, 2, 1)),
        ((1, 0, 0), True, (1, 1, 1)),
    ],
)
def test_opposite_faces_may_be_identified(periodic, hole, betti):
    dim = len(periodic)
    holes = [(2,) * dim] if hole else []
    points, cells, cell = voxel_arrays(block((5,) * dim, *holes), jiggle=0)
    # Along a periodic axis, the last of the six points is the first again.
    grid = np.indices((6,) * dim).reshape(dim, -1)
    same = np.ravel_multi_index(tuple(grid % (6 - np.array(periodic))[:, None]), (6,) * dim)
    msh = build(points, same[cells], cell)
    assert betti_numbers(msh) == betti
    V = fem.functionspace(msh, ("RT", 1))
    # The cells across the seam are turned over, so the kernel is counted from the topology alone.
    cells, facets = (msh.topology.index_map(d).size_global for d in (dim, dim - 1))
    num_closed_pieces = int(all(periodic) and not hole)
    assert DivFreeSpace(V).matrix.getSize()[1] == facets - cells + num_closed_pieces


def test_inverted_cells_do_not_spoil_the_basis():
    assert_spans(box(3, jiggle=0.9), 2, "walls", "local")


@pytest.mark.parametrize("condition", ["none", "all"])
def test_basis_is_right_with_thousands_of_cavities_or_handles(condition):
    grid = np.indices((31,) * 3) % 2
    for filled, betti in (
        (grid.sum(axis=0) < 3, (1, 0, 15**3)),
        (grid.sum(axis=0) < 2, (1, 3 * 15 * 16**2 - 16**3 + 1, 0)),
    ):
        msh = voxels(filled, simplex=False)
        assert betti_numbers(msh) == betti
        V = fem.functionspace(msh, ("RT", 1))
        V0 = DivFreeSpace(V, [flux_bc(V, fixed_facets(msh, condition))])
        c = V0.matrix.createVecRight()
        c.setRandom()
        u = V0.expand(c)
        assert norm(ufl.div(u), msh) < 1e-11 * norm(u, msh)
        assert (V0.coefficients(u) - c).norm() < 1e-9 * c.norm()
