"""``div u + c p = source``."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.blocks import Unknown, blocked_newton, blocked_solution
from support.darcy import balanced_data, forms, resistance
from support.domains import COMM, block, boundary_facets, box, fixed_facets, named, voxels
from support.magnets import region
from support.oracles import (
    IS_COMPLEX,
    assert_close,
    constant,
    divergence,
    gathered,
    integral,
    matrix,
    vector,
    whole,
)
from support.split_domains import split, velocities
from support.viscous import viscous_form

from dolfinx_divfree import CotreeGauge, DivFreeSpace, LinearProblem, NonlinearProblem, flux_bc

every_method = pytest.mark.parametrize("method", ["direct", "iterative"])


def field(msh, values):
    c = fem.Function(fem.functionspace(msh, ("DG", 0)))
    c.interpolate(lambda x: values(x) + 0 * x[0])
    return c


def assert_cells_balance(problem, c, f):
    u, p = problem.u, problem.pressure()
    Q, B = p.function_space, divergence(u.function_space)
    q, dx = ufl.TestFunction(Q), ufl.dx(Q.mesh)
    C, source = matrix(ufl.inner(c * ufl.TrialFunction(Q), q) * dx), vector(ufl.inner(f, q) * dx)
    terms = abs(source) + abs(C) @ abs(whole(p)) + (abs(B) @ abs(whole(u))).max()
    assert (abs(B @ whole(u) + C @ whole(p) - source) <= 2e-12 * terms.max()).all()


def assert_mixed(problem, a, L, bcs, f, c, tolerance=1e-8):
    u = problem.solve()
    (flux,), (pressure,) = blocked_solution(
        [[a]], [L], [Unknown(u.function_space, bcs, True, f, c)]
    )
    assert_close(whole(u), flux, tolerance)
    assert_close(whole(problem.pressure()), pressure, tolerance)
    assert_cells_balance(problem, c, f)


@every_method
@pytest.mark.parametrize("condition", ["walls", "all", "barriers"])
@pytest.mark.parametrize(
    ("name", "simplex", "element"),
    [
        ("island", True, ("RT", 1)),
        ("two_holes", True, ("BDM", 2)),
        ("square", False, ("RT", 3)),
        ("two_pieces", True, ("RT", 2)),
        ("cavity", False, ("RT", 1)),
    ],
)
@pytest.mark.in_turn
def test_storage_in_parts_gives_the_mixed_solution(name, simplex, element, condition, method):
    V = fem.functionspace(named(name, simplex=simplex, ranks="scatter"), element)
    (a, L), (bcs, f), x = forms(V), balanced_data(V, condition), ufl.SpatialCoordinate(V.mesh)
    c = field(V.mesh, lambda x: 1.0 * (x[0] > 0.7)) * (1 + 5 * x[1] ** 2)
    options = {"source": f + c, "storage": c, "method": method, "rtol": 1e-11}
    assert_mixed(LinearProblem(a, L, DivFreeSpace(V, bcs), **options), a, L, bcs, f + c, c)


@every_method
@pytest.mark.parametrize("condition", ["walls", "all"])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.in_turn
def test_twenty_decades_in_one_field_and_in_turn(degree, condition, method):
    V = fem.functionspace(box(2, 12), ("RT", degree))
    (a, L), x = forms(V, drive=0), ufl.SpatialCoordinate(V.mesh)
    bcs, c = [flux_bc(V, fixed_facets(V.mesh, condition))], field(V.mesh, lambda x: 0)
    f = 1 + 3 * x[0] * x[1]
    options = {"source": f, "storage": c, "method": method, "rtol": 1e-10}
    problem = LinearProblem(a, L, DivFreeSpace(V, bcs), **options)
    rng = np.random.default_rng(0).uniform(-10, 10, (4, 4))
    blocks = [lambda x: rng[tuple(np.clip(4 * x[:2], 0, 3).astype(int))], lambda x: 20 * x[0] - 10]
    for exponent in (*blocks, *(lambda x, e=e: e + 0 * x[0] for e in (12, 6, 0, -4))):
        c.interpolate(lambda x, exponent=exponent: 10.0 ** exponent(x))
        assert_mixed(problem, a, L, bcs, f, c)


@every_method
@pytest.mark.parametrize("unit", [1.0, 1e-4])
def test_sealed_piece_has_its_true_pressure_however_little_it_stores(unit, method):
    """As ``c`` falls, the flow tends to that of the source less its mean, and p to mean / c."""
    msh = box(2, 8)
    msh.geometry.x[:] *= unit
    V, x = fem.functionspace(msh, ("RT", 2)), ufl.SpatialCoordinate(msh) / constant(msh, unit)
    a = constant(msh, unit**-2) * forms(V, constant(msh, 1.0))[0]
    bcs, c, mean = [flux_bc(V, boundary_facets(msh))], constant(msh, 1.0), constant(msh, 0.0)
    f = x[0] - 0.5
    (flux,), (pressure,) = blocked_solution([[a]], [None], [Unknown(V, bcs, True, f)])
    options = {"source": f + mean, "storage": c, "method": method, "rtol": 1e-10}
    problem = LinearProblem(a, None, DivFreeSpace(V, bcs), **options)
    for c.value in (1e-4, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-14, 1e-30, 0):
        for mean.value in (0, 2)[: 2 if c.value else 1]:
            assert_close(whole(problem.solve()), flux, 1e-9 + abs(c.value))
            level = mean.value / (c.value or 1)
            assert_close(whole(problem.pressure()), pressure + level, 1e-9 + abs(c.value))
            assert_cells_balance(problem, c, f + mean)
    mean.value = 2
    with pytest.raises(ValueError, match="do not balance"):
        problem.solve()


@pytest.mark.parametrize("rtol", [1e-1, 1e-4, 1e-7])
@pytest.mark.parametrize("condition", ["walls", "all"])
@pytest.mark.in_turn
def test_rtol_bounds_the_error_and_each_cell_balances(condition, rtol):
    V = fem.functionspace(box(2, 30), ("RT", 2))
    (a, L), (bcs, f) = forms(V, resistance(V.mesh, 1e4)), balanced_data(V, condition)
    c = field(V.mesh, lambda x: (x[0] > 0.3) * 10.0 ** (8 * x[1] - 6))
    options = {"source": f + 1, "storage": c, "method": "iterative", "rtol": rtol}
    problem = LinearProblem(a, L, DivFreeSpace(V, bcs), **options)
    (flux,), _ = blocked_solution([[a]], [L], [Unknown(V, bcs, True, f + 1, c)])
    error, A = whole(problem.solve()) - flux, matrix(a)
    assert abs(np.vdot(error, A @ error) / np.vdot(flux, A @ flux)) ** 0.5 <= rtol
    assert_cells_balance(problem, c, f + 1)


@pytest.mark.parametrize("simplex", [True, False])
@pytest.mark.in_turn
def test_steps_grow_neither_with_the_mesh_nor_with_the_storage(simplex):
    for n in (6, 14):
        V = fem.functionspace(box(3, n, simplex=simplex), ("RT", 1))
        (a, L), c = forms(V), constant(V.mesh, 1.0)
        V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh))])
        for c.value in (1e-12, 1e-3, 1e2, 1e8):
            problem = LinearProblem(a, L, V0, source=1.0, storage=c, method="iterative")
            problem.solve()
            assert problem.report.iterations <= 45


@every_method
@pytest.mark.parametrize("sealed", [False, True])
def test_reservoir_in_si_units_at_rest_and_then_pumped(sealed, method):
    msh = box(2, 10)
    msh.geometry.x[:] *= 1e3
    V, x, n = fem.functionspace(msh, ("RT", 2)), ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    u, v, c, rate = ufl.TrialFunction(V), ufl.TestFunction(V), 1e-9 / 3600, constant(msh, 0.0)
    hydrostatic = 3e7 - 1e4 * x[1]
    a = 1e10 * ufl.inner(u, v) * ufl.dx
    L = -1e4 * ufl.conj(v[1]) * ufl.dx - ufl.inner(hydrostatic * n, v) * ufl.ds
    bcs = [flux_bc(V, boundary_facets(msh))] if sealed else []
    well = -rate * field(msh, lambda x: np.hypot(x[0] - 400, x[1] - 500) < 100)
    options = {"source": c * hydrostatic + well, "storage": c, "method": method}
    problem = LinearProblem(a, L, DivFreeSpace(V, bcs), **options)
    at_rest, p = whole(problem.solve()), problem.pressure()
    assert_close(whole(p), whole(field_like(p, hydrostatic)), 1e-12)
    rate.value = 1e-8
    (flux,), _ = blocked_solution([[a]], [None], [Unknown(V, bcs, True, well, constant(msh, c))])
    assert_close(whole(problem.solve()), flux, 1e-7)
    assert abs(at_rest).max() < 1e-10 * abs(flux).max()


def sealed_square():
    V = fem.functionspace(box(2, 6), ("RT", 1))
    return V, [flux_bc(V, boundary_facets(V.mesh))], *forms(V)


@every_method
@pytest.mark.parametrize(("size", "source"), [(1, 0), (1e-9, 1), (1e12, 1), (1e16, 1)])
def test_the_one_cell_that_stores_takes_the_source_whatever_its_size(size, source, method):
    V, bcs, a, L = sealed_square()
    well = field(V.mesh, lambda x: 0)
    well.x.array[: 1 if COMM.rank == 0 else 0] = 1
    well.x.scatter_forward()
    f = field(V.mesh, lambda x: source * np.sin(9 * x[1] + x[0]))
    (flux,), _ = blocked_solution([[a]], [L], [Unknown(V, bcs, True, f, well)])
    f.x.array[:] += source * 1e3 * size * well.x.array
    well.x.array[:] *= size
    options = {"source": f, "storage": well, "method": method, "rtol": 1e-10}
    assert_close(whole(LinearProblem(a, L, DivFreeSpace(V, bcs), **options).solve()), flux, 1e-8)


@pytest.mark.skipif(IS_COMPLEX, reason="Newton's method is for real forms")
@every_method
def test_newton_forgets_a_huge_level_of_the_last_solve(method):
    V, bcs, a, _ = sealed_square()
    u, f = fem.Function(V), field(V.mesh, lambda x: np.sin(9 * x[1] + x[0]))
    mean = integral(f * ufl.dx) / integral(constant(V.mesh, 1) * ufl.dx)
    (flux,), _ = blocked_solution([[a]], [None], [Unknown(V, bcs, True, f - mean)])
    options = {"source": f, "storage": 1e-13, "method": method}
    problem = NonlinearProblem(ufl.action(a, u), u, DivFreeSpace(V, bcs), **options)
    for scale in (1, 1e-10):
        f.x.array[:] *= scale
        assert_close(whole(problem.solve()) / scale, flux, 1e-9)
        assert_close(whole(problem.pressure()).mean() / scale, mean / 1e-13, 1e-9)


def field_like(p, expression):
    q = p.copy()
    q.interpolate(fem.Expression(expression, p.function_space.element.interpolation_points))
    return q


@every_method
def test_every_kind_of_data_and_inactive_cells(method):
    msh = voxels(block((6, 6)), jiggle=0)
    V, x = fem.functionspace(msh, ("RT", 2)), ufl.SpatialCoordinate(msh)
    a, L = forms(V)
    kinds = [(3, constant(msh, 3.0)), (lambda x: 1 + x[0] ** 2, 1 + x[0] ** 2), (0.0, 0 * x[0])]
    for given, c in kinds:
        options = {"source": x[1], "storage": given, "method": method, "rtol": 1e-11}
        problem = LinearProblem(a, L, DivFreeSpace(V), **options)
        assert_mixed(problem, a, L, [], x[1], c if given else constant(msh, 0.0))
    assert problem.A.getSize()[0] == DivFreeSpace(V).dim

    cells = region(msh, lambda x: x[0] < 0.5)[1]
    c = field(msh, lambda x: np.where(x[0] < 0.5, 2, np.nan))
    options = {"source": x[1], "storage": c, "method": method, "rtol": 1e-11}
    problem = LinearProblem(a, L, DivFreeSpace(V, cells=cells), **options)
    dead = fem.locate_dofs_topological(V, 2, mesh.locate_entities(msh, 2, lambda x: x[0] > 0.49))
    inside = field(msh, lambda x: 1.0 * (x[0] < 0.5))
    mixed = Unknown(
        V, [fem.dirichletbc(fem.Function(V), dead)], True, inside * x[1], constant(msh, 2.0)
    )
    (flux,), (pressure,) = blocked_solution([[a]], [L], [mixed])
    assert_close(whole(problem.solve()), flux, 1e-8)
    assert_close(whole(problem.pressure()), pressure, 1e-8)
    if method == "direct":
        assert (problem.A @ problem.x - problem.b).norm() < 1e-10 * problem.b.norm()


@every_method
@pytest.mark.parametrize(("condition", "size"), [("walls", 3.0), ("all", 1e4), ("all", 1e-3)])
@pytest.mark.in_turn
def test_forchheimer_flow_with_storage(condition, size, method):
    V = fem.functionspace(box(2, 6), ("RT", 2))
    (a, L), (bcs, f), u = forms(V), balanced_data(V, condition), fem.Function(V)
    drag = ufl.sqrt(1e-6 + ufl.dot(u, u)) * ufl.inner(u, ufl.TestFunction(V)) * ufl.dx(degree=4)
    F, c = ufl.action(a, u) + 5 * drag - L, constant(V.mesh, size)
    (flux,), (pressure,) = blocked_newton([F], [u], [Unknown(V, bcs, True, f + 1, c)])
    problem = NonlinearProblem(F, u, DivFreeSpace(V, bcs), source=f + 1, storage=c, method=method)
    for _ in range(2):
        assert_close(whole(problem.solve()), flux, 1e-8)
        assert_close(whole(problem.pressure()), pressure, 1e-8)
        assert_cells_balance(problem, c, f + 1)


@every_method
def test_viscous_form_takes_a_storage(method):
    V = fem.functionspace(box(2, 4, ghost=True), ("BDM", 2))
    a, L, (bcs, f), c = viscous_form(V), forms(V)[1], balanced_data(V, "all"), constant(V.mesh, 2.0)
    options = {"source": f, "storage": c, "method": method, "rtol": 1e-10}
    assert_mixed(LinearProblem(a, L, DivFreeSpace(V, bcs), **options), a, L, bcs, f, c)


def test_bad_storage_is_refused():
    V = fem.functionspace(box(2), ("RT", 2))
    (a, L), V0, x = forms(V), DivFreeSpace(V), ufl.SpatialCoordinate(V.mesh)
    for c in (
        -1e-30,
        x[0] - 0.5,
        lambda x: 1.0 - 2 * (COMM.rank == 0) + 0 * x[0],
        *[1j][:IS_COMPLEX],
    ):
        with pytest.raises(ValueError, match="nowhere negative"):
            LinearProblem(a, L, V0, storage=c)
    if not IS_COMPLEX:
        LinearProblem(a, L, V0, storage=ufl.max_value(x[0] - 0.5, 0)).solve()
    with pytest.raises(ValueError, match="NaN or infinite values in the storage"):
        LinearProblem(a, L, V0, storage=np.nan)
    with pytest.raises(ValueError, match="must be a scalar"):
        LinearProblem(a, L, V0, storage=x)
    N, W = fem.functionspace(V.mesh, ("N1curl", 1)), velocities(split("square"))
    for other in (CotreeGauge(N), DivFreeSpace(W)):
        with pytest.raises(ValueError, match="RT or BDM"):
            LinearProblem(a, L, other, storage=1.0)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(("unit", "size"), [(1, 1e-3), (1e3, 1e11), (1e-4, 1e-8)])
@pytest.mark.in_turn
def test_storage_written_into_the_form_is_named(unit, size, compiled):
    msh = box(2, 4, ghost=True)
    msh.geometry.x[:] *= unit
    V = fem.functionspace(msh, ("RT", 2))
    u, v, V0 = ufl.TrialFunction(V), ufl.TestFunction(V), DivFreeSpace(V)
    (a, L), prepare = forms(V), fem.form if compiled else lambda form: form
    term = constant(msh, size) * ufl.inner(ufl.div(u), ufl.div(v)) * ufl.dx
    with pytest.raises(ValueError, match="pass storage=S / dt"):
        LinearProblem(prepare(a + term), L, V0)
    w = fem.Function(V)
    with pytest.raises(ValueError, match="pass storage=S / dt"):
        NonlinearProblem(ufl.action(a + term, w) - L, w, V0).solve()
    LinearProblem(prepare(a), L, V0).solve()
    drift = constant(msh, size / unit) * ufl.inner(ufl.div(u), v[0]) * ufl.dx  # One derivative.
    LinearProblem(prepare(a + drift), L, V0)
    LinearProblem(prepare(viscous_form(V) + term), L, V0)


@every_method
def test_matrix_follows_the_storage_and_leaves_the_last_pressure(method):
    V = fem.functionspace(box(2), ("RT", 2))
    (a, L), c, V0 = (
        forms(V),
        constant(V.mesh, 0.0),
        DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh))]),
    )
    problem = LinearProblem(a, L, V0, storage=c, method=method)
    problem.solve()
    pressure = whole(problem.pressure())
    for c.value in (2.0, 5.0):
        fresh = gathered(LinearProblem(a, L, V0, storage=float(c.value.real)).A)
        assert abs(gathered(problem.A) - fresh).max() <= 1e-14 * abs(fresh).max()
    assert np.array_equal(whole(problem.pressure()), pressure)
    assert_mixed(problem, a, L, V0.bcs, constant(V.mesh, 0.0), c)
