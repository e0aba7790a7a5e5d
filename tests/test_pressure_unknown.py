"""With ``V0.pressure_space`` in the list, the forms are the ordinary mixed ones."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.blocks import Unknown, blocked_newton, blocked_solution
from support.darcy import balanced_data, forms
from support.domains import block, boundary_facets, box, named, voxels
from support.magnets import region
from support.oracles import (
    IS_COMPLEX,
    assert_close,
    constant,
    integral,
    mixed_solution,
    vector,
    whole,
)
from support.split_domains import conditions, dofs_on, split, velocities
from support.viscous import viscous_form
from ufl import div, dx, grad, inner, sym

from dolfinx_divfree import DivFreeSpace, LinearProblem, NonlinearProblem, flux_bc

real_only = pytest.mark.skipif(IS_COMPLEX, reason="the forms have no complex derivative")


def arguments(*spaces):
    return [f(V) for V in spaces for f in (ufl.TrialFunction, ufl.TestFunction)]


def side(msh, axis, value):
    return mesh.locate_entities_boundary(
        msh, msh.topology.dim - 1, lambda x: np.isclose(x[axis], value)
    )


@pytest.mark.parametrize("scales", [(1, 1), (-1e-12, 1e15)])
@pytest.mark.parametrize("condition", ["walls", "all", "barriers"])
@pytest.mark.parametrize("kind", ["RT", "hexahedra", "Lagrange"])
@pytest.mark.in_turn
def test_mixed_script_converts_with_any_sign_and_scale(kind, condition, scales, method):
    if kind == "Lagrange":
        V = velocities(split("island", ranks="scatter"))
        bcs = conditions(V, condition.replace("barriers", "patches"), lambda x: x[:2] * x[0])
        a, L = viscous_form(V) + forms(V)[0], forms(V)[1]
        f = 3 * ufl.SpatialCoordinate(V.mesh)[0]
    else:
        msh = (
            named("island", ranks="scatter")
            if kind == "RT"
            else named("cavity", simplex=False, jiggle=0)
        )
        V = fem.functionspace(msh, ("RT", 2 if kind == "RT" else 1))
        (a, L), (bcs, f) = forms(V), balanced_data(V, condition)
    V0, (row, column) = DivFreeSpace(V, bcs), (constant(V.mesh, each) for each in scales)
    u, v, p, q = arguments(V, Q := V0.pressure_space)
    blocks = [[a, -column * inner(p, div(v)) * dx], [row * inner(div(u), q) * dx, None]]
    posed = blocks, [L, row * inner(f, q) * dx], [V0, Q]
    problem, rough = LinearProblem(*posed), LinearProblem(*posed, rtol=0.1).solve()[0]
    (flux, pressure), expected = problem.solve(), mixed_solution(a, L, V, bcs, f)
    assert_close(whole(flux), expected[0], 1e-9)
    assert_close(scales[1] * whole(pressure), expected[1], 1e-8)
    assert np.array_equal(problem.pressure().x.array, pressure.x.array)
    assert abs(vector(inner(div(rough) - f, q) * dx)).max() < 1e-13
    assert V0.pressure_space is Q


def biot(V0, Q, storage, permeability):
    """Return a step of consolidation in SI units, under a load on top."""
    V, msh = V0.function_space, V0.function_space.mesh
    W = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    u, v, p, q, w, z = arguments(V, Q, W)
    solid = 2e7 * inner(sym(grad(w)), grad(z)) + 1e7 * inner(div(w), div(z))
    a = [
        [inner(u, v) / constant(msh, permeability) * dx, -inner(p, div(v)) * dx, None],
        [inner(div(u), q) * dx, constant(msh, storage) * inner(p, q) * dx, inner(div(w), q) * dx],
        [None, -inner(p, div(z)) * dx, solid * dx],
    ]
    clamp = fem.dirichletbc(fem.Function(W), dofs_on(W, side(msh, 1, 0)))
    return a, [None, None, inner(-1e5, z[1].dx(1)) * dx], W, clamp


@pytest.mark.parametrize(("storage", "permeability"), [(1e-9, 1e-9), (0, 1e-16), (0, 1e-3)])
@pytest.mark.parametrize("sealed", [False, True])
@pytest.mark.in_turn
def test_biot_from_drained_to_undrained(sealed, storage, permeability, method):
    V = fem.functionspace(box(2, 5), ("RT", 1))
    walls = np.setdiff1d(boundary_facets(V.mesh), [] if sealed else side(V.mesh, 1, 1))
    V0 = DivFreeSpace(V, [flux_bc(V, walls)])
    a, L, W, clamp = biot(V0, Q := V0.pressure_space, storage, permeability)
    found = LinearProblem(a, L, [V0, Q, W], bcs=[clamp]).solve()
    expected = blocked_solution(a, L, [Unknown(V, V0.bcs), Unknown(Q), Unknown(W, [clamp])])[0]
    for each, values in zip(found, expected, strict=True):
        assert_close(whole(each), values, 1e-7)


@pytest.mark.parametrize("family", [("DG", 0), ("Lagrange", 1)])
def test_another_pressure_space_is_refused_with_the_cure(family, method):
    V0 = DivFreeSpace(fem.functionspace(box(2), ("RT", 1)))
    Q = fem.functionspace(V0.function_space.mesh, family)
    a, L, W, clamp = biot(V0, Q, 1e-9, 1e-9)
    with pytest.raises(ValueError, match=r"V0\.pressure_space"):
        LinearProblem(a, L, [V0, Q, W], bcs=[clamp]).solve()
    a, L, W, clamp = biot(V0, V0.pressure_space, 1e-9, 1e-9)
    for keyword in ("source", "storage"):
        with pytest.raises(ValueError, match="forms hold the whole mass balance"):
            LinearProblem(a, L, [V0, V0.pressure_space, W], bcs=[clamp], **{keyword: 1.0})


def test_space_of_an_earlier_pressure_stays_a_plain_unknown():
    V = fem.functionspace(box(2), ("RT", 1))
    V0, (a, L) = DivFreeSpace(V), forms(V)
    flux = whole((first := LinearProblem(a, L, V0)).solve())
    u, _, c, d = arguments(V, W := first.pressure().function_space)
    assert W is not V0.pressure_space
    blocks = [[a, None], [inner(u[0], d) * dx, inner(c, d) * dx]]
    assert_close(whole(LinearProblem(blocks, [L, None], [V0, W]).solve()[0]), flux, 1e-10)


def test_each_closed_piece_floats_unless_it_stores_and_inactive_cells_are_ignored(method):
    V = fem.functionspace(voxels(block((7, 3)), jiggle=0), ("RT", 2))
    msh, (a, L) = V.mesh, forms(V)
    _, cells, _ = region(msh, lambda x: abs(x[0] - 0.5) > 0.1)
    c, x = region(msh, lambda x: x[0] < 0.5, 2.0)[0], ufl.SpatialCoordinate(msh)
    V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(msh))], cells=cells)
    u, v, p, q = arguments(V, Q := V0.pressure_space)
    blocks = [[a, -inner(p, div(v)) * dx], [inner(div(u), q) * dx, inner(c * p, q) * dx]]
    f = x[1] - 0.5 + c
    problem = LinearProblem(blocks, [L, inner(f, q) * dx], [V0, Q])
    for _ in range(2):
        reduced = LinearProblem(a, L, V0, source=f, storage=c)
        assert_close(whole(problem.solve()[0]), whole(reduced.solve()), 1e-9)
        assert_close(whole(problem.pressure()), whole(reduced.pressure()), 1e-9)
        c.x.array[:] = 2 - c.x.array


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_imbalance_of_a_closed_piece_is_spread_or_refused(unit, method):
    V = fem.functionspace(box(2, 6), ("RT", 1))
    V0, x = DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh))]), ufl.SpatialCoordinate(V.mesh)
    (u, v, p, q), excess = arguments(V, Q := V0.pressure_space), constant(V.mesh, 1e-4)
    a = [[inner(u, v) * dx, -inner(p, div(v)) * dx], [inner(div(u), q) * dx, None]]
    problem = LinearProblem(
        a, [None, constant(V.mesh, unit) * inner(x[0] - 0.5 + excess, q) * dx], [V0, Q]
    )
    flux, excess.value = whole(problem.solve()[0]), 5e-3
    with pytest.warns(UserWarning, match="spread evenly"):
        assert_close(whole(problem.solve()[0]), flux, 1e-10)
    excess.value = 0.1
    with pytest.raises(ValueError, match="does not balance"):
        problem.solve()


@real_only
def test_unknown_in_the_data_is_refused_and_the_cure_gives_the_anelastic_outflow(method):
    V = velocities(split(block((4, 4))))
    msh, u, v = V.mesh, fem.Function(V), ufl.TestFunction(V)
    sides, floor = np.r_[side(msh, 0, 0), side(msh, 0, 1)], side(msh, 1, 0)
    V0 = DivFreeSpace(V, [flux_bc(V, sides), flux_bc(V, floor, -1.0)])
    F = 2 * inner(sym(grad(u)), grad(v)) * dx
    with pytest.raises(ValueError, match=r"source holds an unknown.*pressure_space"):
        NonlinearProblem(F, u, V0, source=u[1])
    with pytest.raises(ValueError, match="flux_bc holds an unknown"):
        NonlinearProblem(F, u, DivFreeSpace(V, [flux_bc(V, floor, u[0] - 1)]))
    NonlinearProblem(F, u, V0, source=u.copy()[1]).solve()
    assert 1 + integral(div(u) * dx) == pytest.approx(1)
    p, q = fem.Function(Q := V0.pressure_space), ufl.TestFunction(Q)
    NonlinearProblem([F - p * div(v) * dx, (div(u) - u[1]) * q * dx], [u, p], [V0, Q]).solve()
    assert 1 + integral(div(u) * dx) == pytest.approx(np.e, 1e-5)


@real_only
@pytest.mark.parametrize("kind", ["open", "sealed", "sealed, with no storage at first"])
def test_newton_with_the_pressure_in_the_coefficients(kind, method):
    V = fem.functionspace(box(2, 5), ("RT", 2))
    msh, x = V.mesh, ufl.SpatialCoordinate(V.mesh)
    walls = np.setdiff1d(boundary_facets(msh), side(msh, 1, 1) if kind == "open" else [])
    V0 = DivFreeSpace(V, [flux_bc(V, walls)])
    u, p = fem.Function(V), fem.Function(Q := V0.pressure_space)
    v, q, rule = ufl.TestFunction(V), ufl.TestFunction(Q), dx(degree=4)
    stored = p**3 if "first" in kind else ufl.exp(p) - 1
    F = [
        (ufl.exp(-p) * inner(u, v) - p * div(v) + v[1]) * rule,
        (div(u) + stored - x[0]) * q * rule,
    ]
    with pytest.raises(ValueError, match="storage holds an unknown"):
        NonlinearProblem(F[0], u, V0, storage=inner(u, u))
    problem = NonlinearProblem(F, [u, p], [V0, Q])
    problem.solve()
    expected = blocked_newton(F, [u, p], [Unknown(V, V0.bcs), Unknown(Q)])[0]
    assert_close(whole(u), expected[0], 1e-8)
    assert_close(whole(p), expected[1], 1e-8)
    assert abs(vector(F[1])).max() < 1e-12
