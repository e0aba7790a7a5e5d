"""The iteration on a gauge with conductors, against the direct method and dense solves."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from basix.ufl import real_element
from common.traffic import Traffic
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from helpers.grids import grid_mesh
from support.domains import block, boundary_facets, box, named, voxels
from support.magnets import (
    MU0,
    RATE,
    curl_curl,
    dense_range,
    dense_solution,
    mass,
    potentials,
    region,
    swirl,
)
from support.oracles import IS_COMPLEX, assert_close, constant, function, norm, whole

from dolfinx_divfree import (
    CotreeGauge,
    EigenProblem,
    LinearProblem,
    NonlinearProblem,
    Preconditioner,
)


def machine(degree, size=10, grading=1.0, length=0.1):
    """Return a closed iron core through a conducting ring, beside a floating block."""
    lines = np.linspace(-1, 1, size + 1)
    msh = grid_mesh([lines] * 3)

    def in_core(x):
        return (abs(np.maximum(abs(x[0]), abs(x[2])) - 0.5) < 0.1) & (abs(x[1] - 0.1) < 0.1)

    def in_copper(x):
        ring = (abs(np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.1)) - 0.2) < 0.1) & (abs(x[2]) < 0.2)
        return ring | (abs(x + 0.7).max(axis=0) < 0.1)

    nu, (sigma, _, air) = region(msh, in_core, 1e-4 / MU0, 1 / MU0)[0], region(msh, in_copper)
    N, bcs = potentials(msh, degree)
    msh.geometry.x[:] = length * np.sign(msh.geometry.x) * abs(msh.geometry.x) ** grading
    return N, bcs, nu, sigma, CotreeGauge(N, bcs, cells=air)


def errors(found, exact, nu, sigma):
    """Return the relative errors in the magnetic energy, in the induction and in the current."""
    msh, error = exact.function_space.mesh, found - exact
    parts = (lambda w: ufl.sqrt(nu) * ufl.curl(w)), ufl.curl, (lambda w: sigma * w)
    return np.array([norm(f(error), msh) / norm(f(exact), msh) for f in parts])


@pytest.mark.parametrize(
    ("degree", "grading", "skin", "sign"),
    [(1, 1, 0.2, 1), (1, 1, 0.02, -1), (1, 2.5, 1, 1), (1, 2, 2e-3, RATE)],
)
@pytest.mark.large
@pytest.mark.in_turn
def test_iron_and_copper_in_si_units_give_the_gauged_potential_to_rtol(degree, grading, skin, sign):
    N, _, nu, sigma, gauge = machine(degree, grading=grading)
    a = constant(N.mesh, sign) * (
        curl_curl(N, nu) + mass(N, constant(N.mesh, RATE * 2 / MU0 / skin**2) * sigma)
    )
    exact = LinearProblem(a, L := swirl(N, 0.1), gauge, method="direct").solve()
    for rtol in (1e-2, 1e-5, 1e-8):
        problem = LinearProblem(a, L, gauge, method="iterative", rtol=rtol)
        found = problem.solve()
        assert (errors(found, exact, nu, sigma) <= rtol * np.array([2, 100, 100])).all()
    assert_close(whole(found), whole(exact), 1e-6)
    assert problem.report.iterations < (60 if grading == 1 else 400) * (1 + IS_COMPLEX)


@pytest.mark.parametrize(
    ("name", "condition"), [("torus", "none"), ("cavity", "all"), ("two_holes", "none")]
)
@pytest.mark.in_turn
def test_a_poor_conductor_carries_the_current_that_no_gradient_gives(name, condition):
    """Round a handle, or between two electrodes, such a field has only the mass for its energy."""
    N, bcs = potentials(msh := named(name), 2, condition)
    sigma, _, air = region(msh, lambda x: x[0] + x[1] > 0.3)
    a = curl_curl(N) + mass(N, constant(msh, 1e-5 * RATE) * sigma)
    x, v = ufl.SpatialCoordinate(msh), ufl.TestFunction(N)
    L = swirl(N) + 1e-7 * ufl.inner(x[0] * x[1] ** 2, v[0]) * ufl.dx
    exact = function(
        N, dense_solution(a, L, N, bcs, dense_range(curl_curl(N) + mass(N, sigma), N, bcs))
    )
    found = LinearProblem(
        a, L, CotreeGauge(N, bcs, cells=air), method="iterative", rtol=1e-6
    ).solve()
    assert norm(sigma * (found - exact), msh) < 1e-4 * norm(sigma * exact, msh)


def plate(degree=1, size=6):
    N, bcs = potentials(msh := voxels(block((size,) * 3)), degree)
    sigma, _, air = region(msh, lambda x: abs(x - [[0.5], [0.5], [0.3]]).max(axis=0) < 0.2)
    return N, bcs, sigma, CotreeGauge(N, bcs, cells=air)


def test_time_steps_start_from_the_last_solutions_and_follow_the_data():
    N, _, sigma, gauge = plate()
    old, v = fem.Function(N), ufl.TestFunction(N)
    rate, drive = constant(N.mesh, 300.0), constant(N.mesh, 0.0)
    forms = (
        curl_curl(N) + mass(N, rate * sigma),
        drive * swirl(N) + ufl.inner(rate * sigma * old, v) * ufl.dx,
    )
    kept, steps = LinearProblem(*forms, gauge, method="iterative"), []
    for step in range(12):
        drive.value, rate.value = np.sin(0.1 * step), 300 if step < 10 else 3
        fresh = LinearProblem(*forms, gauge, method="direct").solve()
        assert_close(whole(kept.solve()), whole(fresh), 1e-6)
        old.x.array[:] = fresh.x.array
        steps.append(kept.report.iterations)
    assert steps[0] == 0 and steps[9] < 0.8 * steps[1]


def test_solves_whose_guess_is_exact_stay_short_and_accurate():
    N, _, sigma, gauge = plate()
    a, drive = curl_curl(N) + mass(N, 1e3 * RATE * sigma), constant(N.mesh, 1.0)
    exact = whole(LinearProblem(a, L := drive * swirl(N), gauge, method="direct").solve())
    kept, steps = LinearProblem(a, L, gauge, method="iterative"), []
    for drive.value in np.sin(0.3 * np.arange(1, 15)):
        assert_close(whole(kept.solve()), drive.value * exact, 1e-7)
        steps.append(kept.report.iterations)
    assert max(steps[1:]) <= steps[0]


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.in_turn
def test_a_hole_in_the_air_and_boundary_values_of_a_gradient(degree):
    N, uniform = potentials(msh := voxels(block((6, 6), (1, 2))), degree, field=np.ones_like)
    sigma, _, air = region(msh, lambda x: (abs(x[:2] - 0.67) < 0.17).all(axis=0))
    a = curl_curl(N) + mass(N, 10 * RATE * sigma)
    for bcs, drive in (([], 1.0), (uniform, 0.0)):
        posed = a, constant(msh, drive) * swirl(N), CotreeGauge(N, bcs, cells=air)
        exact, found = (LinearProblem(*posed, method=m).solve() for m in ("direct", "iterative"))
        assert_close(whole(found), whole(exact), 1e-7)


@pytest.mark.parametrize(("degree", "thickness"), [(1, 1e-3), (2, 1e-3), (1, 0.5)])
@pytest.mark.in_turn
def test_a_thin_shell_costs_few_more_steps(degree, thickness):
    msh = grid_mesh([np.arange(5.0)] * 2 + [np.array([-2, -1, 0, thickness, 1, 2])])
    N, bcs = potentials(msh, degree)
    sigma, _, air = region(msh, lambda x: (abs(x[2] - thickness / 2) < thickness / 2) & (x[0] < 3))
    a = curl_curl(N) + mass(N, constant(msh, RATE / thickness) * sigma)
    posed = a, swirl(N), CotreeGauge(N, bcs, cells=air)
    exact, problem = (
        LinearProblem(*posed, method="direct"),
        LinearProblem(*posed, method="iterative"),
    )
    assert errors(problem.solve(), exact.solve(), 1.0, sigma).max() < 1e-6
    assert problem.report.iterations < 45 * (1 + IS_COMPLEX)


def test_every_cell_may_conduct():
    N, bcs = potentials(box(3), 1)
    a, gauge = curl_curl(N) + mass(N, RATE), CotreeGauge(N, bcs, cells=[])
    exact = dense_solution(a, swirl(N), N, bcs, dense_range(mass(N), N, bcs))
    for method in ("direct", "iterative"):
        assert_close(whole(LinearProblem(a, swirl(N), gauge, method=method).solve()), exact, 1e-7)
        with pytest.raises((ValueError, RuntimeError), match=r"no mass term"):
            LinearProblem(curl_curl(N), swirl(N), gauge, method=method).solve()


@pytest.mark.skipif(not IS_COMPLEX, reason="needs complex scalars")
def test_a_lossy_core_beside_a_poor_conductor_and_a_gyrotropic_cavity():
    N, bcs, sigma, gauge = plate(size=4)
    nu = region(N.mesh, lambda x: x[2] > 0.75, 1e-3 * (1 + 0.1j), 1.0)[0]
    posed = curl_curl(N, nu) + mass(N, 1j * sigma), swirl(N), gauge
    exact, found = (LinearProblem(*posed, method=m).solve() for m in ("direct", "iterative"))
    assert_close(whole(found), whole(exact), 1e-6)
    ferrite = constant(N.mesh, [[2, 0.8j, 0], [-0.8j, 2, 0], [0, 0, 1]])
    m = ufl.inner(ferrite * ufl.TrialFunction(N), ufl.TestFunction(N)) * ufl.dx
    posed = curl_curl(N), m, CotreeGauge(N, bcs)
    exact, found = (EigenProblem(*posed, method=x).solve(2) for x in ("direct", "iterative"))
    assert found.values == pytest.approx(exact.values, rel=1e-9)


@pytest.mark.large
@pytest.mark.in_turn
def test_auto_iterates_once_and_factors_when_many_solves_repay_it():
    N, _, sigma, gauge = plate(size=20)
    x, v, rng = ufl.SpatialCoordinate(N.mesh), ufl.TestFunction(N), np.random.default_rng(0)
    wave = constant(N.mesh, [1, 2, 3])
    L = ufl.inner(ufl.sin(ufl.dot(wave, x)), ufl.curl(v)[0]) * ufl.dx(degree=1)
    problem, kinds = LinearProblem(curl_curl(N) + mass(N, 1e3 * sigma), L, gauge), []
    while len(kinds) < 40 and "direct" not in kinds:
        wave.value = rng.uniform(-9, 9, 3)
        problem.solve()
        kinds.append(problem.report.method)
    assert (kinds[0], kinds[-1]) == ("iterative", "direct")


@pytest.mark.large
@pytest.mark.in_turn
@pytest.mark.parametrize("degree", [1, 2])
def test_steps_hardly_grow_with_the_mesh(degree):
    steps = []
    for size in (8 // degree, 18 // degree):
        N, _, sigma, gauge = plate(degree, size)
        a = curl_curl(N) + mass(N, 1e3 * RATE * sigma)
        (problem := LinearProblem(a, swirl(N), gauge, method="iterative", rtol=1e-6)).solve()
        steps.append(problem.report.iterations)
    assert steps[1] <= 1.5 * steps[0]


@pytest.mark.skipif(IS_COMPLEX, reason="the B-H curve is not holomorphic")
def test_newton_with_saturating_iron():
    N, _, sigma, gauge = plate()
    iron, v, found = region(N.mesh, lambda x: x[2] > 0.6)[0], ufl.TestFunction(N), []
    for method in ("direct", "iterative"):
        B = ufl.curl(A := fem.Function(N))
        nu = 1 - iron + iron * (1e-3 + ufl.dot(B, B) / (1 + ufl.dot(B, B)))
        F = (nu * ufl.inner(B, ufl.curl(v)) + 100 * sigma * ufl.inner(A, v)) * ufl.dx(degree=2)
        found.append(whole(NonlinearProblem(F - swirl(N), A, gauge, method=method).solve()))
    assert_close(found[1], found[0], 1e-7)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.in_turn
def test_a_circuit_drives_a_solid_conductor(degree):
    N, bcs = potentials(msh := box(3, 6 // degree), degree)
    sigma, _, air = region(msh, lambda x: abs(x[:2] - 0.5).max(axis=0) < 1 / 6)
    R, rate = fem.functionspace(msh, real_element(msh.basix_cell())), constant(msh, 200 * RATE)
    u, v, U, T = (f(S) for S in (N, R) for f in (ufl.TrialFunction, ufl.TestFunction))
    a = [
        [curl_curl(N) + mass(N, rate * sigma), -ufl.inner(sigma * U, v[2]) * ufl.dx],
        [-ufl.inner(rate * sigma * u[2], T) * ufl.dx, ufl.inner((0.01 + sigma) * U, T) * ufl.dx],
    ]
    L, spaces = [None, ufl.conj(T) * ufl.dx], [CotreeGauge(N, bcs, cells=air), R]
    exact, found = (LinearProblem(a, L, spaces, method=m).solve() for m in ("direct", "iterative"))
    for each, expected in zip(found, exact, strict=True):
        assert_close(whole(each), whole(expected), 1e-6)


def test_a_moving_conductor_and_a_surface_impedance():
    N, bcs = potentials(msh := box(3, 4), 1, "walls")
    sigma, _, air = region(msh, lambda x: x[0] < 0.5)
    u, v, n = ufl.TrialFunction(N), ufl.TestFunction(N), ufl.FacetNormal(msh)
    a = (
        curl_curl(N)
        + mass(N, 30 * RATE * sigma)
        + ufl.inner(sigma * ufl.cross(u, n), ufl.cross(v, n)) * ufl.ds
    )
    a += ufl.inner(sigma * ufl.cross(ufl.curl(u), constant(msh, [0, 5, 0])), v) * ufl.dx
    gauge = CotreeGauge(N, bcs, cells=air)
    exact, found = (
        LinearProblem(a, swirl(N), gauge, method=m).solve() for m in ("direct", "iterative")
    )
    assert_close(whole(found), whole(exact), 1e-6)


def test_what_the_iteration_cannot_take_is_refused_with_a_cure():
    N, bcs, sigma, gauge = plate(size=4)
    weight, v = constant(N.mesh, 0), ufl.TestFunction(N)
    a = curl_curl(N) + mass(N, weight * sigma)
    for weight.value, message in ((0, "no mass term"), (1e-11, "lost in"), (-3, "not a positive")):
        with pytest.raises(ValueError, match=message):
            LinearProblem(a, swirl(N), gauge, method="iterative").solve()
    assert norm(LinearProblem(a, swirl(N), gauge).solve(), N.mesh) > 0
    weight.value = 0
    assert norm(LinearProblem(a, swirl(N), CotreeGauge(N, bcs), method="iterative").solve(), N.mesh)
    weight.value, x = 3, ufl.SpatialCoordinate(N.mesh)
    with pytest.raises(ValueError, match="must be divergence-free"):
        LinearProblem(a, ufl.inner(x, v) * ufl.dx, gauge, method="iterative").solve()
    with pytest.raises(ValueError, match="cells=air"):
        LinearProblem(a + mass(N, 1e-3), swirl(N), gauge, method="iterative").solve()
    with pytest.raises(RuntimeError, match="ksp_max_it"):
        LinearProblem(
            a, swirl(N), gauge, method="iterative", petsc_options={"ksp_max_it": 2}
        ).solve()


@pytest.mark.parametrize(("degree", "factor"), [(1, 300 * RATE), (2, 300), (2, 0)])
@pytest.mark.in_turn
@pytest.mark.slow
def test_preconditioner_serves_a_users_own_curl_curl_matrix(degree, factor):
    N, bcs, sigma, gauge = plate(degree, 8 // degree)
    weight, gauge = constant(N.mesh, factor), gauge if factor else CotreeGauge(N, bcs)
    a, L = curl_curl(N) + mass(N, weight * sigma), swirl(N)
    options = {"ksp_rtol": 1e-9, "ksp_max_it": 100, "ksp_error_if_not_converged": True}
    options |= {"ksp_gmres_restart": 100} if np.imag(factor) else {"ksp_type": "cg"}
    # DOLFINx leaves its options behind, so each kind needs a prefix of its own.
    prefix = "curl_gmres_" if np.imag(factor) else "curl_cg_"
    problem = petsc.LinearProblem(
        7 * a, 7 * L, bcs=bcs, petsc_options_prefix=prefix, petsc_options=options
    )
    (pc := problem.solver.getPC()).setType("python")
    pc.setPythonContext(Preconditioner(a, gauge))
    for weight.value in (factor, factor / 100):
        exact = LinearProblem(a, L, gauge, method="direct").solve()
        assert errors(problem.solve(), exact, 1.0, sigma)[: 2 + bool(factor)].max() < 1e-6
    with pytest.raises(ValueError, match="nor that of a on V"):
        (other := PETSc.PC().create(pc.comm)).setOperators(
            PETSc.Mat().createConstantDiagonal(5, 1.0, pc.comm)
        )
        Preconditioner(a, gauge).setUp(other)


@pytest.mark.large
@pytest.mark.in_turn
def test_refusal_of_a_ports_current_shows_the_line_that_gives_the_inductance():
    """A shorted coaxial line of radii 1 and 2 and of length 2."""
    axes = [np.linspace(0, 2 * np.pi, 17), np.geomspace(1, 2, 3), np.linspace(0, 2, 3)]
    msh = grid_mesh(
        axes, bend=lambda x: np.array([x[1] * np.cos(x[0]), x[1] * np.sin(x[0]), x[2]]), order=2
    )
    port = mesh.locate_entities_boundary(msh, 2, lambda x: x[2] < 1e-9)
    N, bcs = potentials(
        msh, 2, np.setdiff1d(mesh.locate_entities_boundary(msh, 2, lambda x: x[2] < 9), port)
    )
    ds, v = ufl.ds(msh, subdomain_data=mesh.meshtags(msh, 2, port, 1)), ufl.TestFunction(N)
    K, gauge = fem.Function(fem.functionspace(msh, ("Lagrange", 2, (3,)))), CotreeGauge(N, bcs)
    K.interpolate(lambda x: x * [[1], [1], [0]] / (2 * np.pi * (x[0] ** 2 + x[1] ** 2)))
    a = ufl.inner(ufl.curl(ufl.TrialFunction(N)), ufl.curl(v)) * ufl.dx(degree=4)
    with pytest.raises(ValueError, match=r"gauge.sheet_current\(K, ds\)"):
        LinearProblem(a, ufl.inner(K, v) * ds(1, degree=6), gauge).solve()
    for method in ("direct", "iterative"):
        A = LinearProblem(a, gauge.sheet_current(K, ds(1)), gauge, method=method).solve()
        assert norm(ufl.curl(A), msh) ** 2 == pytest.approx(np.log(2) / np.pi, rel=1e-3)
    for wrong, message in (
        ((K, ufl.dx), "measure on facets"),
        ((K[0], ds), "3 components"),
        ((K, ds(2)), "drives nothing"),
    ):
        with pytest.raises(ValueError, match=message):
            gauge.sheet_current(*wrong)


def test_a_sheet_inside_the_mesh_makes_the_field_jump():
    """A long solenoid of square section, in metres, whose given current is not quite uniform."""
    msh = voxels(block((4, 4, 2)), jiggle=0, ghost=True)
    sheet = mesh.locate_entities(msh, 2, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.25))
    msh.topology.create_connectivity(2, 3)
    sheet = sheet[
        np.isclose(abs(mesh.compute_midpoints(msh, 2, sheet)[:, :2] - 0.5).max(axis=1), 0.25)
    ]
    dS, inside = (
        ufl.dS(msh, subdomain_data=mesh.meshtags(msh, 2, sheet, 1))(1),
        region(msh, lambda x: abs(x[:2] - 0.5).max(axis=0) < 0.25)[0],
    )
    msh.geometry.x[:] *= 1e-3
    N, x = fem.functionspace(msh, ("N1curl", 2)), ufl.SpatialCoordinate(msh) / 1e-3
    K = 4 * ufl.as_vector([0.5 - x[1], x[0] - 0.5, x[2]])
    A = LinearProblem(curl_curl(N), (gauge := CotreeGauge(N)).sheet_current(K, dS), gauge).solve()
    assert norm(ufl.curl(A) - inside * ufl.as_vector([0, 0, 1]), msh) < 1e-7 * norm(inside, msh)


@pytest.mark.in_turn
@pytest.mark.parametrize(("degree", "size", "conductivity"), [(1, 12, 1.0), (2, 9, 1e3)])
def test_ragged_patches_take_few_more_steps_than_whole_sides(degree, size, conductivity):
    """Three facets in ten form long chains that nearly percolate. One in ten, many patches."""
    msh = voxels(block((size,) * 3, np.s_[2:4, 2:4]))
    boundary = boundary_facets(msh)
    x = mesh.compute_midpoints(msh, 2, boundary)
    lots = 1e4 * np.sin(x @ [130, 780, 380]) % 1
    sigma, _, air = region(msh, lambda x: x[2] < 0.5, conductivity)
    N, steps = fem.functionspace(msh, ("N1curl", degree)), []
    a, L = (
        curl_curl(N) + mass(N, sigma),
        ufl.inner(sigma * ufl.SpatialCoordinate(msh)[1], ufl.TestFunction(N)[0]) * ufl.dx,
    )
    for facets in (boundary[x[:, 0] < 1e-9], boundary[lots < 0.3], boundary[lots < 0.1]):
        bcs = [fem.dirichletbc(fem.Function(N), fem.locate_dofs_topological(N, 2, facets))]
        gauge = CotreeGauge(N, bcs, cells=air)
        problem = LinearProblem(a, L, gauge, method="iterative")
        with Traffic() as traffic:
            found = problem.solve()
        assert max(traffic.largest.values()) <= 2000
        exact = LinearProblem(a, L, gauge, method="direct").solve()
        assert norm(sigma * (found - exact), msh) < 1e-7 * norm(sigma * exact, msh)
        assert norm(ufl.curl(found - exact), msh) < 1e-7 * norm(ufl.curl(exact), msh)
        steps.append(problem.report.iterations)
    assert max(steps) < min(55, 3 * steps[0])


@pytest.mark.parametrize("conductivity", [1e-4, 2e-2, 5e-2])
def test_many_fixed_holes_in_a_poor_conductor(conductivity):
    """The last conductivity alone is enough to leave their 49 loops to multigrid."""
    msh = voxels(block((29, 29), np.s_[2::4, 2::4]))
    N, bcs = potentials(msh, 1)
    sigma, _, air = region(msh, lambda x: x[1] < 0.5, conductivity)
    L = ufl.inner(sigma * ufl.SpatialCoordinate(msh)[1], ufl.TestFunction(N)[0]) * ufl.dx
    posed = curl_curl(N) + mass(N, sigma), L, CotreeGauge(N, bcs, cells=air)
    problem = LinearProblem(*posed, method="iterative")
    with Traffic() as traffic:
        found = problem.solve()
    exact = LinearProblem(*posed, method="direct").solve()
    assert norm(sigma * (found - exact), msh) < 1e-6 * norm(sigma * exact, msh)
    assert problem.report.iterations < 40
    assert (max(traffic.largest.values()) < 2000) == (conductivity == 5e-2)
