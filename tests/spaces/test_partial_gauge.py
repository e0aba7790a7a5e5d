"""The gauge on part of a mesh, the forms that it refuses, and coils."""

from contextlib import suppress

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers.grids import grid_mesh
from scipy import special
from support.domains import block, box, voxels
from support.magnets import (
    MU0,
    RATE,
    curl_curl,
    dense_range,
    dense_solution,
    mass,
    potentials,
    region,
    rounded,
    swirl,
)
from support.oracles import (
    assert_close,
    constant,
    function,
    gathered,
    integral,
    matrix,
    norm,
    whole,
)

from dolfinx_divfree import CotreeGauge, DivFreeSpace, LinearProblem, NonlinearProblem, flux_bc

RTOL = 3e-9
RING = ~block((5, 5, 3), np.s_[1:4, 1:4, 1]) & block((5, 5, 3), np.s_[2, 2])
# name: (the voxels that conduct, degree)
CONDUCTORS = {
    "ring": (RING, 1),
    "shell": (~block((5, 5, 5), np.s_[1:4, 1:4, 1:4]) & block((5, 5, 5), (2, 2, 2)), 1),
    "two bars": (~block((5, 2, 2), np.s_[1, 0], np.s_[3, :, 1]), 2),
    "sheet": (~block((3, 1, 1), 1), 3),
    "plane ring and island": (~block((7, 5), np.s_[1:4, 1:4], (5, 2)) & block((7, 5), (2, 2)), 3),
}


def conductors(name, **options):
    """Return a mesh, the indicator of its conductors, their cells, and the other cells."""
    filled, _ = CONDUCTORS[name]
    msh = voxels(block(filled.shape), jiggle=0.05, **options)

    def conducts(x):
        voxel = (x[: filled.ndim].T * filled.shape).astype(int)
        return filled[tuple(voxel.T)]

    return msh, *region(msh, conducts)


@pytest.mark.parametrize("condition", ["none", "all", "patches"])
@pytest.mark.parametrize("name", CONDUCTORS)
@pytest.mark.in_turn
def test_partial_gauge_gives_the_field_and_the_eddy_currents(name, condition):
    msh, sigma, _, air = conductors(name, ghost=condition == "all")
    N, bcs = potentials(msh, CONDUCTORS[name][1], condition, lambda x: [x[1], 0 * x[0], x[0] ** 2])
    gauge = CotreeGauge(N, bcs, cells=air)
    energy = curl_curl(N) + mass(N, sigma)
    basis = dense_range(energy, N, bcs)
    Z = gathered(gauge.matrix)
    E = matrix(energy)
    assert gauge.dim == basis.shape[1] == np.linalg.matrix_rank(basis.T @ Z)
    a = curl_curl(N) + mass(N, constant(msh, 30 * RATE) * sigma)
    L = swirl(N) + ufl.inner(sigma, ufl.TestFunction(N)[0]) * ufl.dx
    found = whole(LinearProblem(a, L, gauge).solve())
    assert_close(E @ found, E @ dense_solution(a, L, N, bcs, basis), 1e-9)
    iterated = LinearProblem(a, L, gauge, method="iterative", rtol=1e-10).solve()
    assert_close(whole(iterated), found, 1e-8)


@pytest.mark.parametrize("conductivity", [4, 5.8e7])
def test_ring_of_sea_water_or_copper_has_the_loss_of_the_limit(conductivity, method):
    msh, inside, _, air = conductors("ring")
    msh.geometry.x[:] *= 0.1
    N, bcs = potentials(msh, 1)
    a = curl_curl(N, 1 / MU0) + mass(N, constant(msh, conductivity / 1e-3) * inside)
    L = swirl(N, 0.1)
    with pytest.raises(ValueError, match="cells=air"):
        LinearProblem(a, L, CotreeGauge(N, bcs)).solve()
    found = LinearProblem(a, L, CotreeGauge(N, bcs, cells=air)).solve()
    basis = dense_range(curl_curl(N) + mass(N, 1e3 * inside), N, bcs)
    exact = function(N, dense_solution(a, L, N, bcs, basis))
    assert norm(inside * (found - exact), msh) < 1e-6 * norm(inside * exact, msh)
    assert norm(ufl.curl(found - exact), msh) < 1e-9 * norm(ufl.curl(exact), msh)


def test_any_term_that_sees_curl_free_fields_is_refused():
    msh, sigma, _, air = conductors("two bars")
    N, bcs = potentials(msh, 2, "walls")
    u, v = ufl.TrialFunction(N), ufl.TestFunction(N)
    tiny = constant(msh, 0)
    gauge = CotreeGauge(N, bcs, cells=air)
    sound = curl_curl(N) + mass(N, sigma)
    wind = constant(msh, [1, 2, 3])
    for term in (
        ufl.inner(u, v) * ufl.dx,
        ufl.inner(u, v) * ufl.ds,
        ufl.inner(ufl.cross(wind, ufl.curl(u)), v) * ufl.dx,
        ufl.inner(u, ufl.cross(wind, ufl.curl(v))) * ufl.dx,
    ):
        problem = LinearProblem(sound + tiny * term, swirl(N), gauge)
        tiny.value = 0
        before = problem.solve().x.array.copy()
        tiny.value = 1e-40
        with pytest.raises(ValueError, match="cells=air"):
            problem.solve()
        assert np.array_equal(problem.u.x.array, before)
    A = fem.Function(N)
    F = ufl.action(sound + mass(N, tiny), A) - swirl(N)
    with pytest.raises(ValueError, match="cells=air"):
        NonlinearProblem(F, A, gauge).solve()


@pytest.mark.parametrize("degree", [1, 2])
def test_compiled_forms_and_curls_spelled_out_are_tested_by_their_numbers(degree):
    msh = box(3, 2)
    msh.geometry.x[:] *= [1e-3, 1e-3, 1e-5]
    N, bcs = potentials(msh, degree, "walls")
    u, v = ufl.TrialFunction(N), ufl.TestFunction(N)
    tiny = constant(msh, 0)
    spelled = 2 * ufl.inner(ufl.skew(ufl.grad(u)), ufl.skew(ufl.grad(v))) * ufl.dx
    gauge = CotreeGauge(N, bcs)
    L = swirl(N, 1e-3)
    expected = LinearProblem(curl_curl(N), L, gauge).solve()
    for a in (spelled + mass(N, tiny), fem.form(curl_curl(N) + mass(N, tiny))):
        problem = LinearProblem(a, L, gauge)
        tiny.value = 0
        assert_close(whole(problem.solve()), whole(expected), 1e-7)
        tiny.value = 1e3 if isinstance(a, fem.Form) else 1e-30
        with pytest.raises(ValueError, match="cells=air"):
            problem.solve()


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.large
def test_conducting_tube_shields_its_bore(dim, method):
    """The wall lies between the radii a and b. Bessel functions give the field in the bore."""
    a, b = 0.04, 0.05
    sigma = 3.526e7
    radii = np.r_[np.linspace(0, a, 7), 0.045, b]
    across = np.r_[-radii[:0:-1], radii]
    axes = [across, across, np.array([0, 0.01])]
    msh = rounded(grid_mesh(axes[:dim], order=2), 2)
    wall, _, air = region(msh, lambda x: np.hypot(x[0], x[1]) > a)
    N = fem.functionspace(msh, ("N1curl", 2))
    rate = 100 * np.pi * RATE
    axial = (lambda w: ufl.curl(w)[2]) if dim == 3 else ufl.curl
    u, v = ufl.TrialFunction(N), ufl.TestFunction(N)
    dx = ufl.dx(degree=4)
    form = ufl.inner(ufl.curl(u), ufl.curl(v)) / MU0 + rate * sigma * wall * ufl.inner(u, v)
    A = LinearProblem(form * dx, ufl.conj(axial(v)) * dx, CotreeGauge(N, cells=air)).solve()
    found = integral((1 - wall) * axial(A) / MU0 * dx) / integral((1 - wall) * dx)
    k = np.sqrt(rate * MU0 * sigma)
    bessel = special.iv(0, k * b) * special.kv(2, k * a)
    bessel -= special.kv(0, k * b) * special.iv(2, k * a)
    assert found == pytest.approx(2 / (k * a) ** 2 / bessel, rel=1e-3)


@pytest.mark.parametrize("through_the_box", [False, True])
def test_refusal_of_a_current_shows_the_line_that_keeps_it_in_its_coil(through_the_box):
    msh, inside, coil, _ = conductors("ring")
    x, y, _ = ufl.SpatialCoordinate(msh) - constant(msh, [0.5] * 3)
    J = ufl.as_vector([-y, x, 0]) / ufl.sqrt(x * x + y * y)
    if through_the_box:
        inside, coil, _ = region(msh, lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.1)
        J = constant(msh, [0, 0, 1])
    N, bcs = potentials(msh, 2)
    V = fem.functionspace(msh, ("RT", 2))
    v = ufl.TestFunction(N)

    def solve(current, conditions):
        L = ufl.inner(current, v) * ufl.dx(degree=4)
        return LinearProblem(curl_curl(N), L, CotreeGauge(N, conditions)).solve()

    with pytest.raises(ValueError, match=r"DivFreeSpace\(V, cells=coil\).project\(J\)"):
        solve(inside * J, bcs)
    current = DivFreeSpace(V, cells=coil).project(inside * J)
    assert norm((1 - inside) * current, msh) == 0
    assert norm(current - inside * J, msh) < 0.35 * norm(inside * J, msh)
    A = solve(current, bcs)
    assert norm(ufl.curl(A), msh) ** 2 == pytest.approx(integral(ufl.inner(current, A) * ufl.dx))
    if through_the_box:
        with pytest.raises(ValueError, match=r"flux_bc\(V, facets\)"):
            solve(current, [])
        ends = mesh.locate_entities_boundary(msh, 2, lambda x: x[2] % 1 == 0)
        closed = DivFreeSpace(V, [flux_bc(V, ends)], cells=coil).project(J)
        assert norm(ufl.curl(solve(closed, [])), msh) < 0.1 * norm(ufl.curl(A), msh)


@pytest.mark.parametrize(("dim", "cells", "degree"), [(3, 6, 1), (2, 8, 2)])
@pytest.mark.parametrize("length", [1e-3, 1e3])
@pytest.mark.in_turn
def test_a_weak_conductors_current_has_five_digits_or_is_refused(dim, cells, degree, length):
    msh = box(dim, cells, jiggle=0)
    N, bcs = potentials(msh, degree)
    sigma, _, air = region(msh, lambda x: abs(x[:dim] - 0.5).max(axis=0) < 0.26)
    inside = matrix(mass(N, sigma))
    weight = constant(msh, 1.0)
    msh.geometry.x[:] *= length
    a = curl_curl(N) + mass(N, RATE * weight / constant(msh, length**2) * sigma)
    L = swirl(N, length)
    problem = LinearProblem(a, L, CotreeGauge(N, bcs, cells=air), method="direct")
    found = {}
    for power in range(2, 12):
        weight.value = 10.0**-power
        with suppress(RuntimeError):
            found[10.0**-power] = whole(problem.solve())
    assert {1e-2, 1e-3} <= found.keys() and min(found) > 1e-9
    for size, u in found.items():  # The potential is smooth in the weight, down to zero.
        exact = found[1e-3] + (found[1e-2] - found[1e-3]) * (size - 1e-3) / 9e-3
        error, scale = (abs(np.vdot(w, inside @ w)) ** 0.5 for w in (u - exact, exact))
        assert error <= 1e-5 * scale
    weight.value = 0.3 * min(found) / 10
    with pytest.raises(RuntimeError, match="gauge its cells too"):
        problem.solve()
