"""The methods of DivFreeSpace, flux_bc, and the balance of source and outflow in closed pieces."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from support.darcy import balanced_data
from support.domains import COMM, boundary_facets, box, fixed_facets, named
from support.oracles import (
    assert_close,
    boundary_values,
    constant,
    divergence,
    function,
    gathered,
    integral,
    matrix,
    mixed_solution,
    norm,
    pressure_space,
    vector,
    whole,
)

from dolfinx_divfree import DivFreeSpace, flux_bc


def scalar_data(msh, kind):
    """Return data of one kind, and the same in UFL."""
    x = ufl.SpatialCoordinate(msh)
    if kind in ("number", "constant"):
        data = 2 if kind == "number" else constant(msh, 2.0)
        return data, constant(msh, 2.0)
    g = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    g.interpolate(lambda x: 1 + x[0] - 2 * x[1])
    data = {"function": g, "ufl": 1 + x[0] - 2 * x[1], "callable": lambda x: 1 + x[0] - 2 * x[1]}
    return data[kind], g


KINDS = ["number", "constant", "function", "ufl", "callable"]


@pytest.mark.parametrize(
    ("options", "basis"),
    [
        ({}, "basis='local'"),
        ({"basis": "curl", "dofs": "weights"}, "basis='curl', dofs='weights'"),
        ({"basis": "tree"}, "basis='tree', dofs='moments', search='bfs'"),
    ],
)
def test_repr_names_the_element_the_basis_and_the_dimensions(options, basis):
    V = fem.functionspace(mesh.create_unit_square(COMM, 2, 2), ("RT", 1))
    # There are 16 facets, and an equation for each of the 8 cells.
    expected = f"<DivFreeSpace of RT degree 1 on triangle cells, {basis}: dimension 8 of 16 dofs>"
    assert repr(DivFreeSpace(V, **options)) == expected


def test_repr_builds_nothing_and_may_be_called_on_one_rank():
    V0 = DivFreeSpace(fem.functionspace(box(2), ("RT", 2)))
    built = set(vars(V0._constraint))
    if COMM.rank == 0:
        repr(V0)
    assert set(vars(V0._constraint)) == built


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["two_holes", "cavity"])
def test_flux_bc_sets_the_outward_flux_on_every_slanted_facet(name, kind):
    V = fem.functionspace(named(name), ("RT", 2))
    g, expected = scalar_data(V.mesh, kind)
    _, values = boundary_values(V, [flux_bc(V, boundary_facets(V.mesh), g)])
    u = function(V, values)
    error = ufl.dot(u, ufl.FacetNormal(V.mesh)) - expected
    assert abs(integral(ufl.inner(error, error) * ufl.ds)) < 1e-24


@pytest.mark.parametrize("dim", [2, 3])
def test_flux_bc_takes_vectors_and_the_facet_normal(dim):
    V = fem.functionspace(box(dim), ("RT", 2))
    field = ufl.SpatialCoordinate(V.mesh) + ufl.as_vector([1.0, 2.0, 3.0][:dim])
    u = fem.Function(V)
    u.interpolate(lambda x: (x + np.array([[1], [2], [3]]))[:dim])
    normal_part = ufl.dot(field, ufl.FacetNormal(V.mesh))
    for g, condition in ((field, "barriers"), (u, "barriers"), (normal_part, "patches")):
        fixed, values = boundary_values(V, [flux_bc(V, fixed_facets(V.mesh, condition), g)])
        assert_close(values[fixed], whole(u)[fixed], 1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_lift_has_the_projected_source_and_the_boundary_values(kind):
    V = fem.functionspace(named("two_cavities"), ("RT", 2))
    bcs = [flux_bc(V, fixed_facets(V.mesh, "walls"), 0.5)]
    f, expected = scalar_data(V.mesh, kind)
    u = whole(DivFreeSpace(V, bcs).lift(f))
    moments = vector(ufl.inner(expected, ufl.TestFunction(pressure_space(V))) * ufl.dx)
    assert_close(divergence(V) @ u, moments, 1e-11)
    fixed, values = boundary_values(V, bcs)
    assert np.array_equal(u[fixed], values[fixed])


def test_values_written_into_a_condition_stand_until_its_data_change():
    V = fem.functionspace(box(2), ("RT", 1))
    g = constant(V.mesh, 1.0)
    n = ufl.FacetNormal(V.mesh)
    bc = flux_bc(V, boundary_facets(V.mesh), g)
    V0 = DivFreeSpace(V, [bc])
    bc.g.x.array[:] *= 2
    assert integral(ufl.dot(V0.lift(8.0), n) * ufl.ds) == pytest.approx(8)
    g.value = 3.0
    assert integral(ufl.dot(V0.lift(12.0), n) * ufl.ds) == pytest.approx(12)


def test_reduce_gives_the_galerkin_matrix_and_vector():
    V = fem.functionspace(named("torus"), ("RT", 2))
    V0 = DivFreeSpace(V)
    Z = gathered(V0.matrix)
    a = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    A = petsc.assemble_matrix(fem.form(a))
    A.assemble()
    assert_close(gathered(V0.reduce(A)), Z.T @ matrix(a) @ Z, 1e-13)
    b = function(V, np.arange(Z.shape[0]) * 1.0)
    reduced = np.concatenate(COMM.allgather(V0.reduce(b.x.petsc_vec).array))
    assert_close(reduced, Z.T @ whole(b), 1e-13)
    with pytest.raises(ValueError, match="laid out like the columns"):
        V0.expand(b.x.petsc_vec)


def test_coefficients_refuses_fields_outside_the_space():
    V = fem.functionspace(box(3), ("RT", 2))
    V0 = DivFreeSpace(V, [flux_bc(V, fixed_facets(V.mesh, "walls"))])
    u = fem.Function(V)
    # The first is tiny but has a divergence. The second has none, but crosses the walls.
    for field in (lambda x: x * [[1e-20], [0], [0]], lambda x: 0 * x + 1):
        u.interpolate(field)
        with pytest.raises(ValueError, match="not in the subspace"):
            V0.coefficients(u)


@pytest.mark.parametrize("kind", ["ufl", "callable", "function"])
def test_project_gives_the_nearest_field(kind):
    V = fem.functionspace(named("two_holes"), ("RT", 2))
    x = ufl.SpatialCoordinate(V.mesh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [flux_bc(V, fixed_facets(V.mesh, "walls"), (1.0, 2.0))]
    f = {"ufl": ufl.as_vector([x[0] * x[1], x[0]]), "callable": lambda x: [x[0] * x[1], x[0]]}
    f["function"] = fem.Function(fem.functionspace(V.mesh, ("Lagrange", 2, (2,))))
    f["function"].interpolate(lambda x: np.array(f["callable"](x)))
    expected, _ = mixed_solution(ufl.inner(u, v) * ufl.dx, ufl.inner(f["ufl"], v) * ufl.dx, V, bcs)
    assert_close(whole(DivFreeSpace(V, bcs).project(f[kind])), expected, 1e-9)


@pytest.mark.parametrize("imbalance", [1.0, 1e-6])
def test_closed_domain_refuses_an_imbalance_and_names_it(imbalance):
    V = fem.functionspace(box(2), ("RT", 1))
    V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh), 1.0)])
    with pytest.raises(ValueError, match=f"outflow is 4.*imbalance of {imbalance:.6g}"):
        V0.lift(4 + imbalance)


def test_each_closed_piece_must_balance_alone():
    V = fem.functionspace(named("two_pieces"), ("RT", 1))
    V0 = DivFreeSpace(V, balanced_data(V, "all")[0])
    with pytest.raises(ValueError, match="do not balance"):
        V0.lift(lambda x: 3 * x[0] + 1 + np.sign(x[2] - 0.5))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("dim", [2, 3])
def test_data_that_balance_before_quadrature_are_accepted(dim, degree):
    V = fem.functionspace(box(dim), ("RT", degree))
    x = ufl.SpatialCoordinate(V.mesh)
    field = ufl.as_vector([ufl.exp(2 * x[0] * x[1]), ufl.sin(7 * x[1]), ufl.cos(x[0])][:dim])
    f = ufl.div(field)
    u = DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh), field)]).lift(f)
    q = ufl.TestFunction(pressure_space(V))
    remainder = vector(ufl.inner(f, q) * ufl.dx) - divergence(V) @ whole(u)
    volumes = vector(ufl.conj(q) * ufl.dx)
    assert np.abs(remainder - remainder.sum() * volumes).max() < 1e-13
    assert abs(remainder.sum()) < 1e-3


def wells(msh, kind, rates):
    """Return two wells as wide as a cell of a 32 x 32 mesh."""
    h = 1 / 32
    centres = [(0.262, 0.271), (0.743, 0.718)]

    def total(x, bump):
        squares = [((x[0] - a) ** 2 + (x[1] - b) ** 2) / h**2 for a, b in centres]
        return sum(rate * bump(s) for rate, s in zip(rates, squares, strict=True)) / np.pi / h**2

    if kind == "discs":
        return total(ufl.SpatialCoordinate(msh), lambda s: ufl.conditional(ufl.real(s) < 1, 1, 0))
    return lambda x: total(x, lambda s: 100 * np.exp(-100 * s))


@pytest.mark.parametrize(("kind", "rates"), [("discs", (1, -0.8)), ("gaussians", (1, -1))])
def test_a_source_that_quadrature_spoils_is_spread_or_refused_and_the_cure_works(kind, rates):
    V = fem.functionspace(mesh.create_unit_square(COMM, 32, 32), ("RT", 1))
    V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh))])
    narrow = wells(V.mesh, kind, rates)
    with pytest.raises(ValueError, match=r"too large to spread.*DG Function"):
        V0.lift(narrow)
    # Beside a larger source that balances, the same imbalance is a small share.
    y = ufl.SpatialCoordinate(V.mesh)[1]
    with pytest.warns(UserWarning, match="spread evenly.*DG Function") as caught:
        if kind == "discs":
            u = V0.lift(narrow + 100 * (y - 0.5))
        else:
            u = V0.lift(lambda x: narrow(x) + 100 * (x[1] - 0.5))
    assert caught[0].filename == __file__
    spread = float(re.search(r"difference, (\S+) or", str(caught[0].message))[1])
    far = ufl.conditional(ufl.real(ufl.SpatialCoordinate(V.mesh)[0]) < 0.125, 8, 0)
    assert integral(far * ufl.div(u) * ufl.dx) == pytest.approx(-spread, rel=1e-5)

    # The cure that the messages name: a DG Function that is scaled to balance.
    f = fem.Function(pressure_space(V))
    f.interpolate(lambda x: 1.0 * (np.hypot(x[0] - 0.26, x[1] - 0.27) < 1 / 32))
    sink = fem.Function(f.function_space)
    sink.interpolate(lambda x: 1.0 * (np.hypot(x[0] - 0.74, x[1] - 0.72) < 1 / 32))
    f.x.array[:] = f.x.array / integral(f * ufl.dx) - sink.x.array / integral(sink * ufl.dx)
    assert norm(ufl.div(V0.lift(f)) - f, V.mesh) < 1e-10


def test_interpolated_data_are_accepted_with_a_warning_and_gross_errors_are_not():
    V = fem.functionspace(mesh.create_unit_square(COMM, 6, 6), ("RT", 1))
    g = fem.Function(V)
    g.interpolate(lambda x: np.exp(2 * x[0]) * np.array([np.cos(2 * x[1]), -np.sin(2 * x[1])]))
    bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, boundary_facets(V.mesh)))
    V0 = DivFreeSpace(V, [bc])
    with pytest.warns(UserWarning, match="spread evenly"):
        assert norm(ufl.div(V0.lift()), V.mesh) < 0.1
    with pytest.raises(ValueError, match="do not balance"):
        V0.lift(1.0)
