"""The iterative method on a gauge, and iron."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers.grids import boundary_facets, grid_mesh
from support.domains import COMM, block, box, named, voxels
from support.magnets import (
    MU0,
    curl_curl,
    dense_range,
    dense_solution,
    potentials,
    region,
    rounded,
)
from support.oracles import assert_close, constant, function, integral, mixed_solution, norm, whole

from dolfinx_divfree import CotreeGauge, DivFreeSpace, LinearProblem, NonlinearProblem
from dolfinx_divfree._linalg.factor import Factor


def core(msh, permeability):
    return region(msh, lambda x: np.abs(x[:2] - 0.4).max(axis=0) < 0.25, 1 / permeability, 1)[0]


def field(msh):
    x = ufl.SpatialCoordinate(msh)
    return ufl.as_vector([x[1], x[0] * x[2], 1 + x[0]]) if len(x) == 3 else x[0] * x[1]


def load(N):
    return ufl.inner(field(N.mesh), ufl.curl(ufl.TestFunction(N))) * ufl.dx


@pytest.mark.parametrize("condition", ["none", "all", "patches", "barriers"])
@pytest.mark.parametrize(
    ("name", "degree", "dofs"),
    [
        ("island", 2, "weights"),
        ("two_cavities", 1, "moments"),
        ("hollow_torus", 1, "moments"),
        ("two_pieces", 2, "weights"),
        ("torus", 3, "moments"),
    ],
)
@pytest.mark.in_turn
def test_iterative_method_gives_the_gauged_potential_of_the_direct_one(
    name, degree, dofs, condition
):
    msh = named(name, ghost=degree % 2, ranks="scatter" if degree == 2 else None)
    N, bcs = potentials(msh, degree, condition, lambda x: [x[1] ** 2, x[0] * x[2], x[0]])
    # The direct method's round-off grows with the degree, so the next test has 1e5 at degree 3.
    gauge, a = CotreeGauge(N, bcs, dofs=dofs), curl_curl(N, core(msh, 1e5 if degree < 3 else 1e3))
    found, expected = (
        LinearProblem(a, load(N), gauge, method=method, rtol=1e-10).solve()
        for method in ("iterative", "direct")
    )
    assert_close(whole(found), whole(expected), 1e-7)


def test_induction_in_iron_is_the_darcy_flux_of_the_field():
    msh = named("torus")
    N, V = (fem.functionspace(msh, (family, 3)) for family in ("N1curl", "RT"))
    reluctivity, u, v = core(msh, 1e5), ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = reluctivity * ufl.inner(u, v) * ufl.dx, ufl.inner(field(msh), v) * ufl.dx
    B = function(V, mixed_solution(a, L, V, [])[0])
    form, gauge = curl_curl(N, reluctivity), CotreeGauge(N)
    A = LinearProblem(form, load(N), gauge, method="iterative", rtol=1e-9).solve()
    weight = ufl.sqrt(reluctivity)
    assert norm(weight * (ufl.curl(A) - B), msh) <= 1e-9 * norm(weight * B, msh)


@pytest.mark.parametrize("rtol", [1e-3, 1e-7])
def test_rtol_holds_with_many_holes_and_flat_cells(rtol):
    msh = voxels(block((7, 7, 2), np.s_[1::2, 1::2]))
    reluctivity = core(msh, 1e3)
    msh.geometry.x[:] *= [1e-2, 1e-2, 1e-4]
    N, bcs = potentials(msh, 1)
    a, L = curl_curl(N, reluctivity / MU0), load(N)
    exact = function(N, dense_solution(a, L, N, bcs, dense_range(curl_curl(N), N, bcs)))
    found = LinearProblem(a, L, CotreeGauge(N, bcs), method="iterative", rtol=rtol).solve()
    weight = ufl.sqrt(reluctivity)
    assert norm(weight * ufl.curl(found - exact), msh) <= rtol * norm(weight * ufl.curl(exact), msh)


def test_auto_takes_few_iterations_on_a_large_mesh():
    N, bcs = potentials(mesh.create_unit_cube(COMM, 20, 20, 20), 1)
    problem = LinearProblem(curl_curl(N, core(N.mesh, 1e5)), load(N), CotreeGauge(N, bcs))
    problem.solve()
    assert 3 < problem.report.iterations <= 45
    assert problem.report.method == "iterative"


def test_harmonic_generators_need_no_factorisation(monkeypatch):
    msh = voxels(block((14, 14, 14), np.s_[3:6, 3:6], np.s_[8:11, 8:11, 5:9]))
    V = fem.functionspace(msh, ("RT", 1))
    monkeypatch.delattr(Factor, "update")
    (h,) = DivFreeSpace(V).harmonic_generators()
    x = ufl.SpatialCoordinate(msh)
    uniform = ufl.curl(ufl.as_vector([x[1], 2 * x[2], 3 * x[0]]))
    assert abs(integral(ufl.inner(h, uniform) * ufl.dx)) < 1e-9 * norm(h, msh)


@pytest.mark.large
def test_permeable_shell_shields_its_inside():
    a, b, m = 0.75, 1.0, 1000
    msh = rounded(grid_mesh([np.array([0, 0.25, 0.5, a, b, 1.4, 2.1, 3.5, 7, 16])] * 3, order=2), 3)
    cut = mesh.locate_entities_boundary(msh, 2, lambda x: x[2] == 0)
    N, bcs = potentials(
        msh, 2, np.setdiff1d(boundary_facets(msh), cut), lambda x: [-x[1] / 2, x[0] / 2, 0 * x[0]]
    )
    radius = partial(np.linalg.norm, axis=0)
    inside = region(msh, lambda x: radius(x) < a)[0]
    reluctivity = region(msh, lambda x: (radius(x) > a) & (radius(x) < b), 1 / m, 1)[0]
    u, v, dx = ufl.TrialFunction(N), ufl.TestFunction(N), ufl.dx(degree=4)
    form = reluctivity * ufl.inner(ufl.curl(u), ufl.curl(v)) * dx
    A = LinearProblem(form, None, CotreeGauge(N, bcs), method="iterative").solve()
    expected = 9 * m / ((2 * m + 1) * (m + 2) - 2 * (a / b) ** 3 * (m - 1) ** 2)
    found = integral(inside * ufl.curl(A)[2] * dx) / integral(inside * dx)
    assert found == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.large
@pytest.mark.in_turn
def test_iron_follows_its_curve_from_the_linear_range_into_saturation(degree, method):
    """A bar along a uniform field has the flux density of its curve, and the air has mu0 H."""
    msh = box(3, 4, jiggle=0)
    iron = region(msh, lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.25)[0]
    msh.geometry.x[:] *= 0.1
    N = fem.functionspace(msh, ("N1curl", degree))
    A, v, H = fem.Function(N), ufl.TestFunction(N), constant(msh, 0)
    A.x.array[:] = 1e-3 * np.cos(np.arange(A.x.array.size))

    def relative_reluctivity(square):
        return 2e-4 + (1 - 2e-4) * square**4 / (square**4 + 7e4)

    B = ufl.curl(A)
    reluctivity = (1 - iron + iron * relative_reluctivity(ufl.dot(B, B))) / MU0
    F = (reluctivity * ufl.inner(B, ufl.curl(v)) - ufl.inner(H, ufl.curl(v)[2])) * ufl.dx(degree=2)
    problem = NonlinearProblem(F, A, gauge := CotreeGauge(N), method=method)
    for density in (0.1, 1.5, 2.5, 0.8):
        H.value = density * relative_reluctivity(density**2) / MU0
        problem.solve()
        exact = ufl.as_vector([0, 0, iron * density + (1 - iron) * MU0 * H])
        assert norm(B - exact, msh) < 1e-9 * norm(exact, msh)
    assert gauge.coefficients(A).norm() > 0
    with pytest.raises(ValueError, match="must be divergence-free"):
        NonlinearProblem(F - ufl.inner(1e3 * iron, v[0]) * ufl.dx, A, gauge).solve()
