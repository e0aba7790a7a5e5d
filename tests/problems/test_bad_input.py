"""Bad input raises on every rank, names cause and cure, and loses nothing."""

import subprocess
import sys

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.darcy import forms, resistance
from support.domains import COMM, boundary_facets, box, build, voxel_arrays
from support.magnets import region
from support.oracles import IS_COMPLEX, assert_solves_mixed_system, constant, norm

from dolfinx_divfree import (
    DivFreeSpace,
    DofMapping,
    EigenProblem,
    LinearProblem,
    NonlinearProblem,
    betti_numbers,
    flux_bc,
    vibration_modes,
)
from dolfinx_divfree._linalg import matrices
from dolfinx_divfree._parallel import memory

every_method = pytest.mark.parametrize("method", ["direct", "iterative"])


@pytest.fixture
def V():
    return fem.functionspace(box(2, 4), ("RT", 2))


def test_spaces_that_are_not_conforming_hdiv(V):
    flux = basix.ufl.element("RT", "triangle", 1)
    W = fem.functionspace(V.mesh, basix.ufl.mixed_element([flux, flux]))
    for space, message in [
        (("Lagrange", 1, (2,)), r"H\(div\) pair.*BDM"),
        (("N1curl", 1), r"H\(div\) space"),
        (basix.ufl.element("RT", "triangle", 1, discontinuous=True), "broken"),
        (W, r"Pass W\.sub\(i\)"),
    ]:
        space = space if isinstance(space, fem.FunctionSpace) else fem.functionspace(V.mesh, space)
        with pytest.raises(ValueError, match=message):
            DivFreeSpace(space)
    with pytest.raises(TypeError, match="FunctionSpace, not Mesh"):
        DivFreeSpace(V.mesh)


def test_manifolds_prisms_and_intervals():
    points, cells, cell = voxel_arrays(np.ones((3, 3), dtype=bool))
    surface = build(np.column_stack([points, points[:, 0]]), cells, cell)
    with pytest.raises(ValueError, match=r"Manifold.*gdim=2"):
        DivFreeSpace(fem.functionspace(surface, ("RT", 1)))
    for msh in (
        mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType.prism),
        mesh.create_unit_interval(COMM, 9),
    ):
        with pytest.raises(ValueError, match=r"(prism|interval) are not supported"):
            betti_numbers(msh)


def test_other_dtypes(V):
    single = mesh.create_unit_square(COMM, 3, 3, dtype=np.float32)
    with pytest.raises(TypeError, match=r"float32.*dtype=numpy.float64"):
        DivFreeSpace(fem.functionspace(single, ("RT", 1)))
    other = fem.Function(V, dtype=np.float64 if IS_COMPLEX else np.complex128)
    (a, L), V0 = forms(V), DivFreeSpace(V)
    for attempt in (
        lambda: LinearProblem(a, L, V0, u=other),
        lambda: LinearProblem(a, ufl.inner(other, ufl.TestFunction(V)) * ufl.dx, V0),
        lambda: DivFreeSpace(V, [fem.dirichletbc(other, np.empty(0, dtype=np.int32))]),
        lambda: V0.coefficients(other),
    ):
        with pytest.raises(TypeError, match="default_scalar_type"):
            attempt()


def test_conditions_from_another_space_or_on_part_of_a_facet(V):
    with pytest.raises(ValueError, match="another space"):
        DivFreeSpace(V, [flux_bc(fem.functionspace(V.mesh, ("RT", 1)), boundary_facets(V.mesh))])
    for position in (0, -1):
        dofs = V.dofmap.list[: int(COMM.rank == 0), position].copy()
        with pytest.raises(ValueError, match="whole facets"):
            DivFreeSpace(V, [fem.dirichletbc(fem.Function(V), dofs)])
    with pytest.raises(TypeError, match=r"bcs=\[bc\]"):
        DivFreeSpace(V, flux_bc(V, []))


def test_bad_flux_data(V):
    everywhere = np.arange(V.mesh.topology.index_map(1).size_local)
    with pytest.raises(ValueError, match="no outward normal"):
        flux_bc(V, everywhere, 1.0)
    with pytest.raises(ValueError, match="index outside"):
        flux_bc(V, [-1] * (COMM.rank == 0))
    with pytest.raises(ValueError, match="ZeroDivisionError"):
        flux_bc(V, boundary_facets(V.mesh), lambda x: 1 // COMM.rank)
    with pytest.raises(ValueError, match=r"shape \(4,\)"):
        flux_bc(V, boundary_facets(V.mesh), (1, 2, 3, 4))
    with pytest.raises(ValueError, match="another mesh"):
        flux_bc(V, [], ufl.SpatialCoordinate(box(2))[0])


def test_wrong_forms_and_keywords(V):
    (a, L), V0 = forms(V), DivFreeSpace(V)
    other = forms(fem.functionspace(V.mesh, ("RT", 1)))
    for arguments, options, message in [
        ((other[0], L), {}, "a is a form on another space"),
        ((a, other[1]), {}, "L is a form on another space"),
        ((L, a), {}, "a must be a bilinear form"),
        ((a, L), {"method": "fast"}, "Choose one of 'auto'"),
        ((a, L), {"rtol": 0}, "between 0 and 1"),
        ((a, L), {"source": (1, 2)}, "must be a scalar"),
    ]:
        with pytest.raises(ValueError, match=message):
            LinearProblem(*arguments, V0, **options)
    with pytest.raises(ValueError, match="Unknown basis='cotree'"):
        DivFreeSpace(V, basis="cotree")


@pytest.mark.skipif(COMM.size == 1, reason="one rank needs no ghosts")
def test_interior_facet_integrals_without_ghost_cells(V):
    a, L = forms(V)
    a += ufl.inner(ufl.jump(ufl.TrialFunction(V)), ufl.jump(ufl.TestFunction(V))) * ufl.dS
    with pytest.raises(ValueError, match="shared_facet"):
        LinearProblem(a, L, DivFreeSpace(V))


@every_method
@pytest.mark.parametrize("place", ["form a", "form L", "source", "flux g"])
def test_nan_on_one_rank_leaves_the_solution_and_the_problem_intact(V, place, method):
    data = {name: resistance(V.mesh) for name in ("form a", "form L", "source", "flux g")}
    a = forms(V, data["form a"])[0]
    L = ufl.inner(data["form L"], ufl.TestFunction(V)[0]) * ufl.dx
    bc = flux_bc(V, boundary_facets(V.mesh)[1:], data["flux g"])
    problem = LinearProblem(a, L, DivFreeSpace(V, [bc]), source=data["source"], method=method)
    before, good = problem.solve().x.array.copy(), data[place].x.array.copy()
    if COMM.rank == COMM.size - 1:
        data[place].x.array[:] = np.nan
    with pytest.raises(ValueError, match=f"NaN.*{place}"):
        problem.solve()
    assert np.array_equal(problem.u.x.array, before)
    data[place].x.array[:] = good
    assert np.allclose(problem.solve().x.array, before, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("kind", ["zero", "half the cells", "divergence", "one component"])
def test_singular_form(V, kind):
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = {
        "zero": constant(V.mesh, 0.0) * ufl.inner(u, v),
        "half the cells": ufl.conditional(ufl.real(x[0]) < 0.5, 1, 0) * ufl.inner(u, v),
        "divergence": ufl.inner(ufl.div(u), ufl.div(v)),
        "one component": ufl.inner(u[0], v[0]),
    }[kind] * ufl.dx
    w = fem.Function(V)
    w.x.array[:] = 7
    with pytest.raises(RuntimeError, match="singular"):
        LinearProblem(a, forms(V)[1], DivFreeSpace(V), u=w).solve()
    with pytest.raises(ValueError, match="not symmetric and definite"):
        LinearProblem(a, forms(V)[1], DivFreeSpace(V), u=w, method="iterative").solve()
    assert (w.x.array == 7).all()


@every_method
def test_solver_that_does_not_converge(V, method):
    w, options = fem.Function(V), {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 2}
    w.x.array[:] = 7
    problem = LinearProblem(*forms(V), DivFreeSpace(V), u=w, method=method, petsc_options=options)
    with pytest.raises(RuntimeError, match=r"did not converge: DIVERGED_(MAX_IT|ITS) after 2"):
        problem.solve()
    assert (w.x.array == 7).all()


def test_degrees_and_cells_beyond_moments_and_weights():
    with pytest.raises(ValueError, match=r'beyond degree 8.*basis="local"'):
        DivFreeSpace(fem.functionspace(box(2, 2), ("RT", 9)), basis="curl")
    for basis in ("tree", "curl"):
        with pytest.raises(ValueError, match="not for RT on a quadrilateral"):
            DivFreeSpace(fem.functionspace(box(2, simplex=False), ("RT", 1)), basis=basis)
    with pytest.raises(ValueError, match="of family RT or N1curl"):
        DofMapping(fem.functionspace(box(2), ("BDM", 1)))


def test_sizes_beyond_the_index_type_or_the_memory(V, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 1000.0)
    with pytest.raises(MemoryError, match=r'GB of memory.*search="bfs"'):
        DivFreeSpace(V, basis="tree", search="dfs")
    monkeypatch.setattr(matrices, "INDEX_LIMIT", 100)
    with pytest.raises(OverflowError, match="64-bit indices"):
        DivFreeSpace(V)


@pytest.mark.parametrize("simplex", [True, False])
def test_inverted_cells_are_refused_by_every_kind_of_problem(simplex):
    msh = box(2, 8, simplex=simplex, jiggle=0)
    x, away = msh.geometry.x, region(msh, lambda x: x[0] < 0.3)[1]
    x[np.hypot(x[:, 0] - 0.5, x[:, 1] - 0.5) < 1e-9, 0] += 0.2
    V, W = (fem.functionspace(msh, (family, 1)) for family in ("RT", "Lagrange"))
    (a, L), V0, u = forms(V), DivFreeSpace(V), fem.Function(V)
    mass = ufl.inner(ufl.TrialFunction(W), ufl.TestFunction(W)) * ufl.dx
    for call in (
        lambda: LinearProblem(a, L, V0),
        lambda: LinearProblem([[mass]], [None], [W]),
        lambda: NonlinearProblem(ufl.action(a, u) - L, u, V0, J=a).solve(),
        lambda: EigenProblem(a, a, V0).solve(1),
        lambda: V0.project((1, 0)),
        lambda: vibration_modes(msh, away, []),
    ):
        with pytest.raises(
            ValueError, match=r"cells of the mesh are inverted, one of them near \(0\.[56]"
        ):
            call()
    assert norm(DivFreeSpace(V, cells=away).project((0, 1)), msh) == pytest.approx(0.25**0.5, 0.15)


def test_a_straight_corner_of_a_quadrilateral_is_not_inverted():
    points = np.array([[0, 0], [1, 0], [0, 1], [0.5 - 1e-9, 0.5]])
    V = fem.functionspace(build(points, np.array([[0, 1, 2, 3]]), "quadrilateral"), ("RT", 1))
    a, L = forms(V)
    assert_solves_mixed_system(LinearProblem(a, L, DivFreeSpace(V)), a, L)


@pytest.mark.serial
def test_import_without_dolfinx_says_how_to_get_it():
    code = "import sys; sys.modules['dolfinx'] = None; import dolfinx_divfree"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert "needs DOLFINx 0.11" in done.stderr
    assert "[wheels]" in done.stderr


@pytest.mark.serial
@pytest.mark.parametrize("version", ["0.10.0", "0.12.0.dev0"])
def test_import_under_another_dolfinx_names_both_versions(version):
    code = f"import mpi4py.MPI, dolfinx; dolfinx.__version__ = '{version}'; import dolfinx_divfree"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert "supports DOLFINx 0.11 alone" in done.stderr
    assert f"is version {version}." in done.stderr
