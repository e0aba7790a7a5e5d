"""The tree-cotree gauge and vector potentials."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.domains import COMM, TOPOLOGIES, box, fixed_facets, named
from support.oracles import assert_close, boundary_values, gathered, matrix, norm, vector, whole

from dolfinx_divfree import CotreeGauge, DivFreeSpace, LinearProblem, vector_potential


def gauged(name, degree, condition, dofs="moments"):
    """Return a gauge on a named domain, the curl-curl form, and conditions with nonzero data."""
    msh = named(name, ghost=degree % 2)
    N = fem.functionspace(msh, ("N1curl", degree))
    g = fem.Function(N)
    g.interpolate(lambda x: np.array([x[1] ** 2, x[0] * x[2], x[0]])[: msh.topology.dim])
    fixed = fem.locate_dofs_topological(N, msh.topology.dim - 1, fixed_facets(msh, condition))
    bcs = [fem.dirichletbc(g, fixed)]
    a = ufl.inner(ufl.curl(ufl.TrialFunction(N)), ufl.curl(ufl.TestFunction(N))) * ufl.dx
    return CotreeGauge(N, bcs, dofs=dofs), a, bcs


def test_repr_names_the_element_the_dofs_and_the_dimensions():
    N = fem.functionspace(mesh.create_unit_square(COMM, 2, 2), ("N1curl", 1))
    gauge = CotreeGauge(N)
    conductor = CotreeGauge(N, dofs="weights", cells=[])
    start = "<CotreeGauge of N1curl degree 1 on triangle cells"
    if COMM.rank == 0:
        # There are 16 edges, and a tree of the 9 vertices has 8 of them.
        assert repr(gauge) == f"{start}, dofs='moments': dimension 8 of 16 dofs>"
        assert (
            repr(conductor) == f"{start}, dofs='weights', with conductors: dimension 16 of 16 dofs>"
        )
    assert "basis" not in vars(gauge._constraint)


@pytest.mark.parametrize("condition", ["none", "all", "patches", "barriers"])
@pytest.mark.parametrize(
    ("name", "degree", "dofs"),
    [
        ("two_holes", 1, "moments"),
        ("island", 3, "weights"),
        ("cavity", 1, "moments"),
        ("two_pieces", 1, "weights"),
        ("torus", 2, "moments"),
        ("pinched_edge", 3, "weights"),
    ],
)
@pytest.mark.in_turn
def test_gauged_curl_curl_is_definite_and_keeps_the_rank(name, degree, dofs, condition):
    gauge, a, bcs = gauged(name, degree, condition, dofs)
    fixed, _ = boundary_values(gauge.function_space, bcs)
    free = ~fixed
    A = matrix(a)
    Z = gathered(gauge.matrix)
    assert Z[~free].count_nonzero() == 0
    spectrum = np.linalg.eigvalsh(A[free][:, free].toarray())
    assert gauge.dim == (spectrum > 1e-11 * spectrum[-1]).sum()
    spectrum = np.linalg.eigvalsh((Z.T @ A @ Z).toarray())
    assert spectrum[0] > 1e-11 * spectrum[-1]


@pytest.mark.parametrize("name", ["two_holes", "torus", "hollow_torus", "knot"])
def test_there_is_one_belt_for_each_handle(name):
    gauge, *_ = gauged(name, 1, "none")
    owned = gauge.function_space.mesh.topology.index_map(1).size_local
    betti = TOPOLOGIES[name][1]
    assert COMM.allreduce(gauge.belts[:owned].sum()) == betti[1]


@pytest.mark.parametrize("condition", ["none", "walls"])
def test_gauged_solve_gives_the_curl_of_the_singular_system(condition):
    gauge, a, bcs = gauged("torus", 2, condition)
    N = gauge.function_space
    x = ufl.SpatialCoordinate(N.mesh)
    H = ufl.as_vector([x[1] ** 2, x[2], x[0] * x[1]])
    L = ufl.inner(H, ufl.curl(ufl.TestFunction(N))) * ufl.dx
    u = whole(LinearProblem(a, L, gauge).solve())
    fixed, expected = boundary_values(N, bcs)
    A = matrix(a).toarray()
    assert np.array_equal(u[fixed], expected[fixed])
    inverse = np.linalg.pinv(A[~fixed][:, ~fixed], 1e-11, hermitian=True)
    expected[~fixed] = inverse @ (vector(L) - A @ expected)[~fixed]
    assert_close(A @ u, A @ expected, 1e-9)


def test_a_current_with_divergence_is_refused():
    gauge, a, _ = gauged("torus", 1, "none")
    N = gauge.function_space
    L = ufl.inner(ufl.SpatialCoordinate(N.mesh), ufl.TestFunction(N)) * ufl.dx
    with pytest.raises(ValueError, match="must be divergence-free"):
        LinearProblem(a, L, gauge).solve()


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("name", ["two_holes", "hollow_torus", "pinched_edge"])
def test_vector_potential_has_the_given_curl(name, degree):
    msh = named(name)
    B = fem.Function(fem.functionspace(msh, ("RT", degree)))
    B.interpolate(lambda x: np.array([x[1] + x[0], x[2] - x[1], x[0]])[: msh.topology.dim])
    assert norm(ufl.curl(vector_potential(B)) - B, msh) < 1e-10 * norm(B, msh)


def test_vector_potential_names_the_flux_in_the_way():
    V = fem.functionspace(named("two_cavities"), ("RT", 2))
    with pytest.raises(ValueError, match=r"no curl: it has a flux of -2\.5 into cavity 1\."):
        vector_potential(DivFreeSpace(V).lift(cavity_flux=[0, -2.5]))
    with pytest.raises(ValueError, match="divergence-free"):
        vector_potential(DivFreeSpace(fem.functionspace(box(3), ("RT", 2))).lift(1.0))
