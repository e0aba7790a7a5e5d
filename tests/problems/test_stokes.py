"""Linear problems and eigenproblems on divergence-free Lagrange elements."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.domains import COMM, block, boundary_facets
from support.oracles import IS_COMPLEX, assert_solves_mixed_system, constant, norm
from support.split_domains import conditions, dofs_on, slip, split, velocities

from dolfinx_divfree import DivFreeSpace, EigenProblem, LinearProblem, barycentric_refine


def stokes(V, length=1.0, viscosity=1.0):
    u, v, msh = ufl.TrialFunction(V), ufl.TestFunction(V), V.mesh
    x, scale = ufl.SpatialCoordinate(msh) / constant(msh, length), constant(msh, length**-2)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) + scale * ufl.inner(u, v)
    force = constant(msh, 1 + 1j if IS_COMPLEX else 1) * scale * x[0] * x[1]
    viscosity = constant(msh, viscosity)
    return viscosity * a * ufl.dx, viscosity * ufl.inner(force, v[0]) * ufl.dx


@pytest.mark.parametrize("kind", ["none", "all", "patches", "slip", "some slip"])
@pytest.mark.parametrize(("name", "degree"), [("island", 2), ("two_holes", 4), ("torus", 3)])
@pytest.mark.in_turn
def test_velocity_and_pressure_equal_the_mixed_solution(name, degree, kind):
    V = velocities(split(name, ranks="scatter" if degree == 4 else None), degree)
    dim, x = V.mesh.topology.dim, ufl.SpatialCoordinate(V.mesh)
    bcs = conditions(V, kind, lambda x: np.array([x[0] ** 2, x[0] * x[1], 1 + x[0]][:dim]))
    a, L = stokes(V)
    problem = LinearProblem(a, L, DivFreeSpace(V, bcs), source=3 * x[0] - 1.5 * (kind == "slip"))
    assert_solves_mixed_system(problem, a, L, bcs, 3 * x[0] - 1.5 * (kind == "slip"))


SHAPES = {
    "microchannel": (lambda x: 1e-6 * x, 1e-6, 1e-3),
    "mantle": (lambda x: 1e6 * (x + 5), 1e6, 1e21),
    "flat and turned": (lambda x: x @ [[0.8, 0.6], [-0.006, 0.008]], 1, 1),
    "graded": (lambda x: x**4, 1, 1),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_units_and_shapes_of_cells_do_not_matter(shape):
    transform, length, viscosity = SHAPES[shape]
    V = velocities(split(block((7, 5), (1, 1), (3, 3), (5, 1)), transform))
    bcs = [fem.dirichletbc(fem.Function(V), dofs_on(V, boundary_facets(V.mesh)))]
    a, L = stokes(V, length, viscosity)
    assert_solves_mixed_system(LinearProblem(a, L, DivFreeSpace(V, bcs)), a, L, bcs, tolerance=1e-8)


def test_constants_and_functions_on_components_give_poiseuille_flow():
    V = velocities(split(block((3, 3))))
    msh, x = V.mesh, ufl.SpatialCoordinate(V.mesh)
    floor, inlet, top = (
        mesh.locate_entities_boundary(msh, 1, marker)
        for marker in (lambda x: x[1] == 0, lambda x: x[0] == 0, lambda x: x[1] == 1)
    )
    speed = fem.Function(W := V.sub(0).collapse()[0])
    speed.interpolate(lambda x: 1 + x[1] * (2 - x[1]))
    bcs = [
        slip(V, 1),
        fem.dirichletbc(speed, fem.locate_dofs_topological((V.sub(0), W), 1, inlet), V.sub(0)),
        fem.dirichletbc(constant(msh, 0), dofs_on(V.sub(1), np.r_[inlet, top]), V.sub(1)),
        fem.dirichletbc(constant(msh, [1, 0]), dofs_on(V, floor), V),
    ]
    a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    problem = LinearProblem(a, None, DivFreeSpace(V, bcs))
    assert norm(problem.solve() - ufl.as_vector([1 + x[1] * (2 - x[1]), 0]), msh) < 1e-12
    assert norm(problem.pressure() - 2 * (1 - x[0]), msh) < 1e-11


def test_data_that_balance_before_interpolation_are_accepted():
    V = velocities(split(block((6, 6))))
    a, L = stokes(V)

    def smooth(x):
        return np.exp(2 * x[0]) * np.array([7 * np.cos(7 * x[1]), -2 * np.sin(7 * x[1])])

    def lid(x):
        return np.array([1.0 * np.isclose(x[1], 1), 0 * x[0]])

    for field, message in ((smooth, "spread evenly"), (lid, "list the wall last")):
        bcs = conditions(V, "all", field)
        with pytest.warns(UserWarning, match=message):
            assert_solves_mixed_system(LinearProblem(a, L, DivFreeSpace(V, bcs)), a, L, bcs)
    lift = DivFreeSpace(V, [*bcs, slip(V, 0)]).lift()
    assert norm(ufl.div(lift), V.mesh) < 1e-12
    leaking = conditions(V, "all", lambda x: np.array([1 + 0.2 * x[0], 0 * x[0]]))
    with pytest.raises(ValueError, match=r"imbalance of -0\.2"):
        DivFreeSpace(V, leaking).lift()


def test_eigenvalues_of_the_unit_square():
    V = velocities(barycentric_refine(mesh.create_unit_square(COMM, 12, 12))[0], 4)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, m = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(u, v) * ufl.dx
    pairs = EigenProblem(a, m, DivFreeSpace(V, conditions(V, "all"))).solve(4)
    assert pairs.values == pytest.approx([52.3446912, 92.124394, 92.124394, 128.2095843], rel=2e-6)
    assert norm(ufl.div(pairs.functions[3]), V.mesh) < 1e-10
