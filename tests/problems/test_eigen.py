"""EigenProblem against a dense null space."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers.grids import grid_mesh
from scipy import linalg
from scipy.sparse.linalg import eigsh
from support.darcy import resistance
from support.domains import block, boundary_facets, box, voxels
from support.magnets import region
from support.oracles import assert_close, boundary_values, constant, divergence, matrix, whole

from dolfinx_divfree import CotreeGauge, DivFreeSpace, EigenProblem, barycentric_refine, flux_bc


def vorticity_problem(msh, degree=2, wall=1.0):
    V = fem.functionspace(msh, ("RT", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + ufl.inner(ufl.jump(u), ufl.jump(v)) * ufl.dS
    a += constant(msh, wall) * ufl.inner(u, v) * ufl.ds
    return a, ufl.inner(u, v) * ufl.dx, V


def dense_spectrum(a, m, V, bcs=()):
    free = ~boundary_values(V, bcs)[0]
    N = linalg.null_space(divergence(V)[:, free].toarray())
    return linalg.eigvalsh(*(N.conj().T @ matrix(form)[free][:, free] @ N for form in (a, m)))


@pytest.mark.parametrize(("size", "target"), [(1, 0.0), (6, 0.0), (6, 150.0)])
def test_pairs_nearest_to_the_target_include_the_double_ones(size, target):
    a, m, V = vorticity_problem(grid_mesh([np.linspace(0, 1, size + 1)] * 2))
    pairs = EigenProblem(a, m, DivFreeSpace(V)).solve(count=7, target=target)
    spectrum = dense_spectrum(a, m, V)
    assert_close(pairs.values, np.sort(spectrum[np.argsort(np.abs(spectrum - target))[:7]]), 1e-9)
    U = np.array([whole(u) for u in pairs.functions]).T
    assert_close(U.conj().T @ matrix(m) @ U, np.eye(7), 1e-8)
    assert_close(U.conj().T @ matrix(a) @ U, np.diag(pairs.values), 1e-8)
    assert np.abs(divergence(V) @ U).max() < 1e-12


def test_target_may_be_an_eigenvalue():
    a, m, V = vorticity_problem(box(2, 6, ghost=True), wall=0.0)
    assert_close(
        EigenProblem(a, m, DivFreeSpace(V)).solve(5).values, dense_spectrum(a, m, V)[:5], 1e-8
    )


@pytest.mark.in_turn
@pytest.mark.parametrize(("contrast", "unit"), [(1e4, 1), (1e5, 1e-3), (1, 1e3)])
@pytest.mark.slow
def test_target_that_an_earlier_solve_returned_gives_that_eigenvalue(contrast, unit):
    msh = grid_mesh([np.linspace(0, unit, 33)] * 2)
    N = fem.functionspace(msh, ("N1curl", 2))
    bc = fem.dirichletbc(fem.Function(N), fem.locate_dofs_topological(N, 1, boundary_facets(msh)))
    u, v = ufl.TrialFunction(N), ufl.TestFunction(N)
    nu = region(msh, lambda x: x[0] < unit / 2, 1 / contrast, 1)[0]
    a, m = nu * ufl.inner(ufl.curl(u), ufl.curl(v)) * ufl.dx, ufl.inner(u, v) * ufl.dx
    problem = EigenProblem(a, m, CotreeGauge(N, [bc]))
    free = ~boundary_values(N, [bc])[0]
    A, M = (matrix(form)[free][:, free].real.tocsc().copy() for form in (a, m))
    values = problem.solve(7).values
    for target in values[[0, 4]]:
        for count in (1, 2):
            expected = eigsh(A, 3, M, 1.001 * target, v0=np.cos(np.arange(free.sum())))[0]
            expected = np.sort(expected[np.argsort(np.abs(expected - target))[:count]])
            if (
                count == 1 or expected[0] > 1e-3 * target
            ):  # Else it is one of the zeros that the gauge drops.
                assert_close(problem.solve(count, target).values, expected, 1e-6)


def test_zero_eigenvalue_that_an_earlier_solve_returned_may_be_the_target():
    a, m, V = vorticity_problem(box(2, 6, ghost=True), wall=0.0)
    problem = EigenProblem(a, m, DivFreeSpace(V))
    for target in (problem.solve(1).values[0], 1e-11, -1e-8):
        assert_close(problem.solve(5, target).values, dense_spectrum(a, m, V)[:5], 1e-8)


def test_tiny_coefficients_and_boundary_conditions_are_respected():
    a, _, V = vorticity_problem(box(3, 2, ghost=True))
    m = 1e-15 * resistance(V.mesh) * ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    bcs = [flux_bc(V, boundary_facets(V.mesh))]
    values = EigenProblem(a, m, DivFreeSpace(V, bcs)).solve(4).values
    assert_close(values, dense_spectrum(a, m, V, bcs)[:4], 1e-9)


@pytest.mark.parametrize("size", [1, 6])
@pytest.mark.parametrize(
    "options",
    [
        {"eps_type": "lapack"},
        {"eps_type": "arnoldi", "eps_nev": 9},
        {"eps_target": 150.0, "st_shift": 150.0, "st_type": "sinvert"},
        {"ksp_type": "gmres", "ksp_gmres_restart": 300, "pc_type": "jacobi", "ksp_rtol": 1e-2},
    ],
)
@pytest.mark.in_turn
def test_options_leave_the_pairs_right(options, size):
    a, m, V = vorticity_problem(grid_mesh([np.linspace(0, 1, size + 1)] * 2))
    pairs = EigenProblem(a, m, DivFreeSpace(V), petsc_options=options).solve(3, target=150.0)
    spectrum = dense_spectrum(a, m, V)
    assert_close(pairs.values, np.sort(spectrum[np.argsort(np.abs(spectrum - 150))[:3]]), 1e-9)
    U = np.array([whole(u) for u in pairs.functions]).T
    assert_close(U.conj().T @ matrix(m) @ U, np.eye(3), 1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eps_target": 150}, r"solve\(target=150\)"),
        ({"-st_shift": 150}, r"solve\(target=150\)"),
        ({"eps_largest_magnitude": None}, "count and target choose"),
        ({"eps_interval": "10,200", "eps_all": None}, "count and target choose"),
        ({"st_type": "cayley"}, "count and target choose"),
    ],
)
def test_options_that_choose_other_eigenvalues_are_refused(options, message):
    a, m, V = vorticity_problem(box(2, 6, ghost=True))
    with pytest.raises(ValueError, match=message):
        EigenProblem(a, m, DivFreeSpace(V), petsc_options=options).solve(3)


def test_a_solver_that_cannot_search_again_raises():
    a, m, V = vorticity_problem(box(2, 6, ghost=True))
    with pytest.raises(RuntimeError, match="Check petsc_options"):
        EigenProblem(a, m, DivFreeSpace(V), petsc_options={"eps_type": "subspace"}).solve(3)


def test_pairs_of_a_spoilt_operator_fail_the_check():
    a, m, V = vorticity_problem(box(2, 6, ghost=True))
    problem = EigenProblem(a, m, DivFreeSpace(V), petsc_options={"st_pc_type": "none"})
    with pytest.raises(RuntimeError, match="pairs are wrong"):
        problem.solve(3)


def test_failures_raise():
    a, m, V = vorticity_problem(box(2, 6, ghost=True))
    V0, u, v = DivFreeSpace(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    with pytest.raises(RuntimeError, match=r"converged on \d of 8 pairs"):
        EigenProblem(a, m, V0, petsc_options={"eps_max_it": 1, "eps_ncv": 9}).solve(8)
    with pytest.raises(ValueError, match="a is not Hermitian"):
        EigenProblem(ufl.inner(u[0], v[1]) * ufl.dx, m, V0).solve()
    with pytest.raises(ValueError, match="m must be positive"):
        EigenProblem(a, -m, V0).solve()
    with pytest.raises(ValueError, match="more than the"):
        EigenProblem(a, m, V0).solve(V0.dim + 1)


def stokes_problem(kind, unit=1.0, viscosity=1.0):
    """Return two forms, their subspace and its conditions, on a mesh with a hole."""
    shape = block((5, 4), (2, 1)) if kind != "3D" else block((2, 2, 2))
    msh = voxels(shape, ghost=True)
    if kind != "RT":
        msh = barycentric_refine(msh)[0]
    msh.geometry.x[:] *= unit
    dim = msh.topology.dim
    if kind == "RT":
        a, m, V = vorticity_problem(msh)
        bcs = [flux_bc(V, boundary_facets(msh))]
    else:
        V = fem.functionspace(msh, ("Lagrange", dim, (dim,)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a, m = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(u, v) * ufl.dx
        walls = fem.locate_dofs_topological(V, dim - 1, boundary_facets(msh))
        bcs = [fem.dirichletbc(fem.Function(V), walls)]
    return constant(msh, viscosity) * a, m, V, bcs


@pytest.mark.in_turn
@pytest.mark.parametrize(
    ("kind", "unit", "viscosity"), [("Lagrange", 1e-4, 1e-6), ("RT", 1, 1), ("3D", 1e3, 1e9)]
)
def test_iteration_finds_the_stokes_modes_of_the_dense_null_space(kind, unit, viscosity):
    a, m, V, bcs = stokes_problem(kind, unit, viscosity)
    spectrum = dense_spectrum(a, m, V, bcs)
    problem = EigenProblem(a, m, DivFreeSpace(V, bcs), method="iterative")
    for count, target in ((4, 0.0), (2, 1.01 * spectrum[4]))[: 1 + (kind == "RT")]:
        pairs = problem.solve(count, target)
        nearest = np.sort(spectrum[np.argsort(np.abs(spectrum - target))[:count]])
        assert pairs.values == pytest.approx(nearest, rel=1e-9)
        U = np.array([whole(u) for u in pairs.functions]).T
        assert_close(U.conj().T @ matrix(m) @ U, np.eye(count), 1e-8)
        assert np.abs(divergence(V) @ U).max() < 1e-12 * (abs(divergence(V)) @ np.abs(U)).max()
    assert problem.report.method == "iterative"


def test_iteration_refuses_stokes_forms_that_are_not_hermitian_and_positive():
    a, m, V, bcs = stokes_problem("Lagrange")
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    half = region(V.mesh, lambda x: x[0] < 0.5)[0]
    V0 = DivFreeSpace(V, bcs)
    for forms, message in (
        ((a + ufl.inner(u.dx(0), v) * ufl.dx, m), "not Hermitian and positive"),
        ((a, half * ufl.inner(u, v) * ufl.dx), "m is not positive in every cell"),
        ((fem.form(a), m), "as UFL forms"),
    ):
        with pytest.raises(ValueError, match=message):
            EigenProblem(*forms, V0, method="iterative").solve(2)


@pytest.mark.parametrize("drag", [0.0, 1e-6])
def test_iteration_that_cannot_hold_a_nearly_singular_form_names_the_direct_method(drag):
    a, m, V, _ = stokes_problem("Lagrange")
    a += constant(V.mesh, drag) * m
    try:
        values = EigenProblem(a, m, DivFreeSpace(V), method="iterative").solve(4).values
    except (ValueError, RuntimeError) as error:
        assert 'Use method="direct"' in str(error)
        values = EigenProblem(a, m, DivFreeSpace(V), method="direct").solve(4).values
    assert values == pytest.approx(dense_spectrum(a, m, V)[:4], rel=1e-8, abs=1e-9)
