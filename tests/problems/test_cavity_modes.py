"""Maxwell's eigenvalues on a gauge."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers.grids import grid_mesh
from scipy import linalg
from support.domains import COMM, block, named, voxels
from support.magnets import MU0, curl_curl, mass, potentials, region
from support.oracles import assert_close, boundary_values, matrix, whole

from dolfinx_divfree import CotreeGauge, DivFreeSpace, EigenProblem


@pytest.mark.parametrize("condition", ["none", "all", "patches"])
@pytest.mark.parametrize(
    ("name", "degree"),
    [("island", 3), ("cavity", 1), ("two_pieces", 1), ("torus", 2), ("square", 1)],
)
@pytest.mark.in_turn
def test_values_are_the_nonzero_ones_of_the_whole_space(name, degree, condition):
    N, bcs = potentials(named(name, ghost=degree % 2), degree, condition)
    permittivity = region(N.mesh, lambda x: x[0] + x[1] < 0.9, 9.0, 1.0)[0]
    a, m = curl_curl(N), mass(N, permittivity)
    free, A, M = ~boundary_values(N, bcs)[0], matrix(a), matrix(m)
    expected = linalg.eigvalsh(A[free][:, free].toarray(), M[free][:, free].toarray())
    expected = expected[expected > 1e-10 * expected[-1]]
    problem = EigenProblem(a, m, CotreeGauge(N, bcs))
    for target in (0.0, 0.3 * expected[0], expected[3], 1.01 * expected[7]):
        pairs = problem.solve(4, target)
        nearest = np.sort(expected[np.argsort(np.abs(expected - target))[:4]])
        assert pairs.values == pytest.approx(nearest, rel=1e-8)
        fields = np.array([whole(u) for u in pairs.functions]).T
        assert_close((A @ fields)[free], (M @ fields * pairs.values)[free], 1e-7)
        assert_close(fields.conj().T @ M @ fields, np.eye(4), 1e-8)


@pytest.mark.large
def test_cube_in_si_units_with_a_gauge_on_part_of_it():
    side, permittivity = 1e-3 * np.pi, 8.854e-12
    N, bcs = potentials(mesh.create_box(COMM, [[0] * 3, [side] * 3], [3] * 3), 4)
    gauge = CotreeGauge(N, bcs, cells=region(N.mesh, lambda x: x[0] < side / 2)[1])
    pairs = EigenProblem(curl_curl(N, 1 / MU0), mass(N, permittivity), gauge).solve(11)
    scaled = 1e-6 * MU0 * permittivity * pairs.values
    assert scaled == pytest.approx([2] * 3 + [3] * 2 + [5] * 6, rel=2e-4)


@pytest.mark.parametrize(
    ("dim", "expected", "tolerance"),
    [
        (2, [1.4756218, 3.5340314, 9.8696044, 9.8696044, 11.3894794], 5e-5),
        (3, [9.6397238, 11.3452262, 13.4036358], 1e-3),
    ],
)
@pytest.mark.large
def test_singular_modes_of_the_l_shape(dim, expected, tolerance):
    lines = [1e-3, 5e-3, 0.02, 0.07, 0.2, 0.5, 1] if dim == 2 else [0.01, 0.06, 0.3, 1]
    axes = [np.r_[-np.flip(lines), 0, lines]] * 2 + [np.linspace(0, 1, 3)] * (dim - 2)
    N, bcs = potentials(grid_mesh(axes, lambda x: (x[0] < 0) | (x[1] > 0)), 6 - dim)
    pairs = EigenProblem(curl_curl(N), mass(N), CotreeGauge(N, bcs)).solve(len(expected))
    assert pairs.values == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize(
    ("shape", "degree", "condition", "scale"),
    [
        (block((5, 5, 5), (2, 2, 2)), 1, "all", [1e-3] * 3),
        (block((5, 5, 3), np.s_[2, 2]), 1, "none", [1, 1, 1]),
        (block((3, 3, 2), np.s_[1, 1]), 2, "patches", [1e3, 1e3, 1e2]),
        (block((9, 4), np.s_[1::3, 1]), 3, "all", [30, 1, 1]),
        (block((12, 12), np.s_[5]), 1, "none", [1, 1, 1]),
    ],
)
@pytest.mark.in_turn
@pytest.mark.slow
def test_iteration_finds_the_lowest_values_and_none_of_the_zeros(shape, degree, condition, scale):
    N, bcs = potentials(msh := voxels(shape), degree, condition)
    permittivity = region(msh, lambda x: x[0] + x[1] < 0.9, 80 * 8.854e-12, 8.854e-12)[0]
    msh.geometry.x[:] *= scale
    a, m = curl_curl(N, 1 / MU0), mass(N, permittivity)
    free, A, M = ~boundary_values(N, bcs)[0], matrix(a), matrix(m)
    expected = linalg.eigvalsh(A[free][:, free].toarray(), M[free][:, free].toarray())
    expected = expected[expected > 1e-11 * expected[-1]]
    problem = EigenProblem(a, m, CotreeGauge(N, bcs), method="iterative")
    for count, target in ((1, 0.0), (3, 1.01 * expected[7])):
        pairs = problem.solve(count, target)
        nearest = np.sort(expected[np.argsort(np.abs(expected - target))[:count]])
        assert pairs.values == pytest.approx(nearest, rel=1e-9)
        fields = np.array([whole(u) for u in pairs.functions]).T
        assert_close((A @ fields)[free], (M @ fields * pairs.values)[free], 1e-3)
        assert_close(fields.conj().T @ M @ fields, np.eye(count), 1e-8)


@pytest.mark.large
@pytest.mark.in_turn
@pytest.mark.slow
def test_iteration_finds_every_copy_in_a_symmetric_cube():
    N, bcs = potentials(grid_mesh([np.linspace(0, np.pi, 5)] * 3), 2)
    posed = curl_curl(N), mass(N), CotreeGauge(N, bcs)
    exact, found = (
        EigenProblem(*posed, method=m).solve(11).values for m in ("direct", "iterative")
    )
    assert found == pytest.approx(exact, rel=1e-9)
    assert found == pytest.approx([2] * 3 + [3] * 2 + [5] * 6, rel=1e-2)
    assert np.ptp(found[:3]) < 1e-9


@pytest.mark.in_turn
def test_iteration_ends_when_pairs_converge_at_different_rates():
    N, bcs = potentials(mesh.create_unit_square(COMM, 16, 16), 2)
    problem = EigenProblem(curl_curl(N), mass(N), CotreeGauge(N, bcs), method="iterative")
    assert problem.solve(2, 100.0).values == pytest.approx([10 * np.pi**2] * 2, rel=1e-4)


def test_what_the_iteration_for_modes_cannot_take_is_refused():
    N, bcs = potentials(named("cavity"), 1)
    posed = curl_curl(N), mass(N), CotreeGauge(N, bcs)
    with pytest.raises(ValueError, match="Unknown method"):
        EigenProblem(*posed, method="lobpcg")
    with pytest.raises(ValueError, match=r'too many for so small a mesh. Use method="direct"'):
        EigenProblem(*posed, method="iterative").solve(posed[2].dim // 2)
    with pytest.raises(ValueError, match="not Hermitian and positive"):
        EigenProblem(posed[0], -posed[1], posed[2], method="iterative").solve(1)
    with pytest.raises(RuntimeError, match="Raise eps_max_it"):
        EigenProblem(*posed, method="iterative", petsc_options={"eps_max_it": 2}).solve(2)
    V = fem.functionspace(N.mesh, ("RT", 1))
    with pytest.raises(ValueError, match="a CotreeGauge and of viscous forms alone"):
        EigenProblem(mass(V), mass(V), DivFreeSpace(V), method="iterative")


def test_forms_that_make_no_cavity_problem_are_refused():
    N, bcs = potentials(named("cavity"), 1)
    gauge, half = CotreeGauge(N, bcs), region(N.mesh, lambda x: x[0] < 0.5)[0]
    with pytest.raises(ValueError, match="cells=air"):
        EigenProblem(curl_curl(N) + mass(N, 1e-30), mass(N), gauge).solve()
    with pytest.raises(ValueError, match="m must be positive"):
        EigenProblem(curl_curl(N), mass(N, half), gauge).solve()
