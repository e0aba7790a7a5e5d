"""The papers' tables come out as published, or as recomputed with the mixed system."""

import numpy as np
import pytest
from dolfinx import fem
from papers.convergence import errors
from papers.inf_sup import inf_sup
from papers.sparsity import entries_per_column
from support.domains import build, voxel_arrays

from dolfinx_divfree import DivFreeSpace


@pytest.mark.serial
@pytest.mark.parametrize(
    ("degree", "size", "open_value", "walled_value"),
    [
        (1, 4, 4.478674, 3.114585),
        (1, 20, 4.444402, 3.140516),
        (2, 6, 4.443288, 3.141601),
        (3, 4, 4.442914, 3.141593),
        (4, 4, 4.442883, 3.141593),
    ],
)
def test_inf_sup_constants_have_the_published_digits(degree, size, open_value, walled_value):
    assert round(inf_sup(degree, size, walls=False), 6) == open_value
    assert round(inf_sup(degree, size, walls=True), 6) == walled_value


@pytest.mark.parametrize(
    ("degree", "size", "expected"),
    [(1, 10, (4.891e-2, 1.513e-3)), (2, 4, (1.084e-2, 4.931e-4)), (4, 10, (1.062e-6, 7.907e-9))],
)
def test_darcy_errors_are_those_of_the_mixed_system(degree, size, expected):
    assert errors(degree, size) == pytest.approx(expected, rel=1e-3)


def test_breadth_first_tree_is_as_sparse_as_the_published_one():
    """The paper has 7.5 entries a column at degree 2, on a ball of 7,829 cells."""
    inside = np.linalg.norm(np.indices((14,) * 3) - 6.5, axis=0) < 6.75
    msh = build(*voxel_arrays(inside))
    assert msh.topology.index_map(3).size_global == pytest.approx(7829, rel=0.05)
    V0 = DivFreeSpace(fem.functionspace(msh, ("RT", 2)), basis="tree")
    assert entries_per_column(V0)[0] <= 1.5 * 7.5
