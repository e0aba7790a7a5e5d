"""With the pressure listed, a sealed piece has the level and the refusals that its data imply."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support.domains import block, boundary_facets, box, voxels
from support.magnets import region
from support.oracles import (
    IS_COMPLEX,
    assert_close,
    constant,
    gathered,
    integral,
    mixed_solution,
    norm,
    vector,
    whole,
)
from support.split_domains import conditions, split, velocities
from support.viscous import viscous_form
from ufl import div, dx, inner

from dolfinx_divfree import DivFreeSpace, LinearProblem, NonlinearProblem, flux_bc

RTOL = 1e-9
real_only = pytest.mark.skipif(IS_COMPLEX, reason="Newton's method is for real forms")


def sealed(kind):
    """Return a subspace with walls all round, its form, and a force that stirs."""
    if kind == "Lagrange":
        V = velocities(split(block((4, 4))))
        V0 = DivFreeSpace(V, conditions(V, "all"))
    else:
        V = fem.functionspace(box(2, 5, ghost=True), ("RT", 2))
        V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh))])
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = inner(u, v) * dx if kind == "Darcy" else viscous_form(V)
    return V0, a, inner(ufl.as_vector([-x[1], x[0] ** 2]), v) * dx


def listed(V0, a, L, storage, source, factor=1):
    V, Q = V0.function_space, V0.pressure_space
    u, v, p, q = (f(S) for S in (V, Q) for f in (ufl.TrialFunction, ufl.TestFunction))
    mass = [inner(factor * div(u), q) * dx, inner(factor * storage * p, q) * dx]
    blocks = [[a, -inner(p, div(v)) * dx], mass]
    return LinearProblem(blocks, [L, inner(factor * source, q) * dx], [V0, Q])


@pytest.mark.parametrize("kind", ["Darcy", "penalty", "Lagrange"])
@pytest.mark.parametrize(("stiffness", "force"), [(1, 1e4), (1e9, 1e-3)])
@pytest.mark.in_turn
def test_a_piece_stores_its_source_however_little_that_is(kind, stiffness, force, method):
    V0, a, L = sealed(kind)
    msh = V0.function_space.mesh
    a, L, c = constant(msh, stiffness) * a, constant(msh, force) * L, constant(msh, 1)
    uneven = region(msh, lambda x: x[0] < 0.4, 30, 1)[0]
    problem = listed(V0, a, L, c * uneven, c * force * uneven)
    flux = mixed_solution(a, L, V0.function_space, V0.bcs)[0]
    for storage in (1e-20, 1e-13, 1e-9, 1e-6, 1e-4, 1e-2, 1e-16):
        c.value = storage / stiffness
        u, p = problem.solve()
        assert integral(uneven * (p - force) * dx) == pytest.approx(0, abs=1e-7 * force), storage
        if storage < 1e-12:
            assert_close(whole(u), flux, 1e-7)


@pytest.mark.parametrize("storage", [1e-18, 1e-12, 1e-8, 1e-3])
@pytest.mark.parametrize("excess", [0, 1])
@pytest.mark.in_turn
def test_two_pieces_give_what_the_keywords_give(storage, excess, method):
    V = fem.functionspace(voxels(block((7, 3)), jiggle=0), ("RT", 2))
    msh, x = V.mesh, ufl.SpatialCoordinate(V.mesh)
    cells = region(msh, lambda x: abs(x[0] - 0.5) > 0.1)[1]
    V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(msh))], cells=cells)
    a = inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx
    c = region(msh, lambda x: x[0] < 0.5, storage, 0.1)[0] * (1 + x[1])
    f, density = x[1] - 0.5 + constant(msh, excess), region(msh, lambda x: x[1] < 0.4, 3, 1e3)[0]
    reduced = LinearProblem(a, None, V0, source=f, storage=c)
    flux, pressure = whole(reduced.solve()), whole(reduced.pressure())
    for factor in (constant(msh, -1e-6), density):
        u, p = (problem := listed(V0, a, None, c, f, factor)).solve()
        assert_close(whole(u), flux, 1e-7)
        assert_close(whole(p), pressure, 1e-7)
    if not excess:
        b = np.concatenate(msh.comm.allgather(problem.b.array))
        assert_close(
            gathered(problem.A) @ np.concatenate(msh.comm.allgather(problem.x.array)), b, 1e-6
        )


@real_only
@pytest.mark.parametrize("storage", [1e-16, 1e-9, 1e-3])
@pytest.mark.parametrize("seen", [0, 1])
@pytest.mark.in_turn
def test_newton_finds_the_level_of_a_nonlinear_storage(storage, seen, method):
    V0, _, L = sealed("Darcy")
    V, Q = V0.function_space, V0.pressure_space
    u, p, v, q = fem.Function(V), fem.Function(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    c, rule = constant(V.mesh, storage), dx(degree=4)
    momentum = (ufl.exp(-constant(V.mesh, seen) * p / 3) * inner(u, v) - p * div(v)) * rule - L
    F = [momentum, (div(u) + c * (ufl.exp(p) - 20)) * q * rule]
    NonlinearProblem(F, [u, p], [V0, Q]).solve()
    assert integral(ufl.exp(p) * rule) == pytest.approx(20, rel=1e-8)
    assert norm(div(u), V.mesh) <= 1e-12 + 20 * storage
    assert abs(vector(F[1])).max() < 1e-14


@real_only
@pytest.mark.parametrize("storage", [1e-30, 1e-12, 1e-3])
@pytest.mark.in_turn
def test_a_tiny_storage_excuses_no_error_in_a_pressure_that_the_forms_hold(storage, method):
    """With ``u = -exp(p) grad p`` between two given pressures, ``exp(p)`` is linear."""
    V = fem.functionspace(box(2, 6), ("RT", 2))
    V0 = DivFreeSpace(V)
    Q, x, n = V0.pressure_space, ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
    u, p, v, q = fem.Function(V), fem.Function(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    c, rule, exact = constant(V.mesh, storage), dx(degree=4), ufl.ln(1 + 5 * x[0])
    momentum = (ufl.exp(-p) * inner(u, v) - p * div(v)) * rule
    F = [momentum + exact * inner(n, v) * ufl.ds(degree=4), (div(u) + c * (p - exact)) * q * rule]
    NonlinearProblem(F, [u, p], [V0, Q]).solve()
    assert abs(vector(F[0])).max() < 1e-11
    assert norm(p - exact, V.mesh) < 1e-2


def test_a_clamped_solid_and_a_tracer_that_sees_the_level(method):
    V0, a, L = sealed("Darcy")
    V, Q, c = V0.function_space, V0.pressure_space, constant(V0.function_space.mesh, 1e-15)
    W, S = velocities(V.mesh), fem.functionspace(V.mesh, ("Lagrange", 1))
    u, v, p, q, w, z, T, s = (
        f(each) for each in (V, Q, W, S) for f in (ufl.TrialFunction, ufl.TestFunction)
    )
    blocks = [
        [a, -inner(p, div(v)) * dx, None, None],
        [inner(div(u), q) * dx, inner(c * p, q) * dx, inner(div(w), q) * dx, None],
        [None, -inner(p, div(z)) * dx, viscous_form(W), None],
        [None, -inner(p, s) * dx, None, inner(T, s) * dx],
    ]
    loads = [L, inner(7 * c, q) * dx, None, None]
    found = LinearProblem(blocks, loads, [V0, Q, W, S], bcs=conditions(W, "all")).solve()
    assert [integral(found[n] * dx) for n in (1, 3)] == pytest.approx([7, 7], rel=1e-7)


@pytest.mark.parametrize("kind", ["Darcy", "Lagrange"])
@pytest.mark.parametrize("stirring", [0, 1e5, 1e8])
@pytest.mark.in_turn
def test_a_well_with_no_sink_is_refused_however_the_fluid_is_stirred(kind, stirring, method):
    V0, a, L = sealed(kind)
    msh = V0.function_space.mesh
    well, L = region(msh, lambda x: x[:2].max(axis=0) < 0.3)[0], constant(msh, stirring) * L
    with pytest.raises(ValueError, match="does not balance"):
        listed(V0, a, L, constant(msh, 0), well).solve()
    well.x.array[:] -= integral(well * dx)  # The cure.
    u = listed(V0, a, L, constant(msh, 0), well).solve()[0]
    assert norm(div(u) - well, msh) < 1e-12 * (1 + stirring)
