"""Periodic meshes, and every space and problem on them."""

from importlib.util import find_spec

import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from helpers.grids import grid_mesh
from support.blocks import Unknown, blocked_newton, blocked_solution, normal_rows
from support.darcy import BASES
from support.domains import COMM, block, boundary_facets, build, voxel_arrays
from support.magnets import curl_curl, dense_range, dense_solution, mass, potentials, region
from support.oracles import (
    assert_close,
    assert_solves_mixed_system,
    assert_spans_kernel,
    constant,
    integral,
    matrix,
    norm,
    whole,
)
from support.split_domains import dofs_on, velocities
from support.viscous import viscous_form

from dolfinx_divfree import (
    CotreeGauge,
    DivFreeSpace,
    EigenProblem,
    LinearProblem,
    NonlinearProblem,
    barycentric_refine,
    betti_numbers,
    flux_bc,
    periodic_mesh,
    transfer_meshtag,
    vibration_modes,
)
from dolfinx_divfree.io import read_mesh

every_method = pytest.mark.parametrize("method", ["direct", "iterative"])
# name: (voxels, periodic directions, Betti numbers, cavities)
CELLS = {
    "channel": (block((3, 3)), 1, (1, 1), 0),
    "torus": (block((3, 3)), 2, (1, 2), 0),
    "hole on the corner": (block((4, 4), np.s_[::3, ::3]), 2, (1, 2), 1),
    "duct": (block((3, 2, 1)), 1, (1, 1, 0), 0),
    "layer with a void": (block((4, 3, 3), np.s_[::3, 1, 1]), 2, (1, 2, 2), 1),
    "three-torus": (block((3, 3, 3)), 3, (1, 3, 3), 0),
    "rods": (block((3, 3, 3), np.s_[1, 1, :]), 3, (1, 3, 2), 0),
}


def unjoined(filled, simplex=True, **options):
    """Return a mesh in the unit box whose nodes are jiggled periodically."""
    points, cells, name = voxel_arrays(filled, simplex, jiggle=0)
    waves = np.sin(2 * np.pi * points)
    points += 0.1 * waves * np.cos(2 * np.pi * np.roll(points, 1, axis=1)) / filled.shape
    return build(points, cells, name, **options)


def ours(msh, count):
    return periodic_mesh(msh, np.eye(msh.topology.dim)[:count])


def scifems(msh, count):
    periodic = pytest.importorskip("scifem.periodic")

    def home(x):
        return np.where((np.arange(3) < count)[:, None] & np.isclose(x, 1), 0, x)

    return periodic.create_periodic_mesh(msh, lambda x: np.isclose(x[:count], 1).any(axis=0), home)[
        0
    ]


every_joiner = pytest.mark.parametrize("join", [ours, scifems][: 2 if find_spec("scifem") else 1])


def force(msh):
    x = 2 * np.pi * ufl.SpatialCoordinate(msh)
    return ufl.as_vector([1 + ufl.sin(x[1]), 0.5 + ufl.cos(x[0]), ufl.sin(x[0])][: len(x)])


def brinkman(V, viscosity):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (2 + force(V.mesh)[0]) * ufl.inner(u, v) * ufl.dx(degree=2 * V.ufl_element().degree + 2)
    return a + viscous_form(V) if viscosity else a, ufl.inner(force(V.mesh), v) * ufl.dx(degree=4)


@every_joiner
@pytest.mark.parametrize("name", CELLS)
@pytest.mark.in_turn
def test_topology_bases_and_darcy_flow(name, join):
    filled, count, betti, cavities = CELLS[name]
    for simplex in (True, False):
        msh = join(unjoined(filled, simplex, ghost=True, ranks="scatter"), count)
        assert betti_numbers(msh) == betti
        V = fem.functionspace(msh, ("RT", 1 + simplex))
        assert len(DivFreeSpace(V).cavities) == cavities
        for bcs in ([], [flux_bc(V, boundary_facets(msh))]):
            for basis in ("local", "tree", "curl")[: 1 + 2 * simplex]:
                assert_spans_kernel(DivFreeSpace(V, bcs, **BASES[basis]), bcs)
        for method in ("direct", "iterative"):
            problem = LinearProblem(
                *brinkman(V, 0), DivFreeSpace(V, bcs), method=method, rtol=1e-11
            )
            assert_solves_mixed_system(problem, *brinkman(V, 0), bcs)


@every_joiner
@pytest.mark.parametrize("first", ["split", "join"])
@pytest.mark.parametrize("name", ["channel", "torus", "hole on the corner", "duct"])
@pytest.mark.in_turn
def test_lagrange_flow_split_before_or_after(name, first, join):
    filled, count, betti, _ = CELLS[name]
    msh = unjoined(filled, ghost=True, ranks="scatter")
    if first == "split":
        msh = join(barycentric_refine(msh)[0], count)
    else:
        msh = barycentric_refine(join(msh, count))[0]
    assert betti_numbers(msh) == betti
    V = velocities(msh)
    bcs = [fem.dirichletbc(fem.Function(V), dofs_on(V, boundary_facets(msh)))]
    assert_spans_kernel(DivFreeSpace(V, bcs), bcs)
    for method in ("direct", "iterative"):
        problem = LinearProblem(*brinkman(V, 1), DivFreeSpace(V, bcs), method=method, rtol=1e-11)
        assert_solves_mixed_system(problem, *brinkman(V, 1), bcs, tolerance=1e-8)


@every_method
@pytest.mark.parametrize("element", [None, ("BDM", 2)])
@pytest.mark.parametrize(("unit", "noise"), [(1, 0), (1e-6, 1e-8), (1e4, 1e-12)])
@pytest.mark.in_turn
def test_channel_carries_poiseuille_flow(unit, noise, element, method):
    msh = unjoined(block((4, 3)), ghost=True)
    x = msh.geometry.x
    x[:, 1] += noise * x[:, 0] * np.sin(np.pi * x[:, 1])
    x *= unit
    msh = periodic_mesh(barycentric_refine(msh)[0], [[unit, 0]])
    V = fem.functionspace(msh, element) if element else velocities(msh)
    L = ufl.inner(constant(msh, [12 / unit**2, 0]), ufl.TestFunction(V)) * ufl.dx
    V0 = DivFreeSpace(V, [fem.dirichletbc(fem.Function(V), dofs_on(V, boundary_facets(msh)))])
    u = LinearProblem(viscous_form(V), L, V0, method=method, rtol=1e-11).solve()
    y = ufl.SpatialCoordinate(msh)[1] / constant(msh, unit)
    assert norm(u - ufl.as_vector([6 * y * (1 - y), 0]), msh) < 1e-9 * unit
    assert norm(ufl.div(u), msh) < 1e-12


@every_joiner
@pytest.mark.parametrize("name", ["channel", "torus", "layer with a void", "three-torus"])
@pytest.mark.in_turn
def test_gauge_gives_the_field_of_the_singular_system(name, join):
    filled, count, *_ = CELLS[name]
    msh = join(unjoined(filled, ghost=True), count)
    N, bcs = potentials(msh, 4 - msh.topology.dim, boundary_facets(msh))
    a, field = (
        curl_curl(N, 2 + force(msh)[0]),
        force(msh) if msh.topology.dim == 3 else force(msh)[1],
    )
    L = ufl.inner(field, ufl.curl(ufl.TestFunction(N))) * ufl.dx(degree=3)
    basis, energy = dense_range(a, N, bcs), matrix(a)
    expected, gauge = energy @ dense_solution(a, L, N, bcs, basis), CotreeGauge(N, bcs)
    assert gauge.dim == basis.shape[1]
    for method in ("direct", "iterative"):
        A = LinearProblem(a, L, gauge, method=method, rtol=1e-11).solve()
        assert_close(energy @ whole(A), expected, 1e-8)


def test_maxwell_modes_of_the_torus():
    N, _ = potentials(ours(unjoined(block((6, 6))), 2), 3, np.empty(0, dtype=np.int32))
    values = EigenProblem(curl_curl(N), mass(N), CotreeGauge(N)).solve(8).values
    assert values / (2 * np.pi) ** 2 == pytest.approx([1] * 4 + [2] * 4, rel=1e-3)


def test_free_periodic_wall_has_no_rotation_and_a_loose_block_has():
    """A layer of water on a plate, with a block afloat in it. Moving the seam changes nothing."""
    found = []
    for start in (2, -1):
        fluid = np.roll(block((6, 5), np.s_[:, 0], np.s_[:2, 2]), start, axis=0)
        msh = periodic_mesh(build(*voxel_arrays(block((6, 5)), jiggle=0)), [[1, 0]])
        cells = region(
            msh, lambda x, fluid=fluid: fluid[(6 * x[0]).astype(int), (5 * x[1]).astype(int)]
        )[1]
        found.append(vibration_modes(msh, cells, [], degree=3, count=6).frequencies)
    assert found[0] == pytest.approx(found[1], rel=1e-8) and found[0][0] > 100


def test_water_sloshes_round_a_periodic_channel():
    msh = ours(unjoined(block((8, 4))), 1)
    top = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 1))
    water = region(msh, lambda x: x[0] < 2)[1]
    modes = vibration_modes(msh, water, [], free_surface=top, gravity=9.81)
    k = 2 * np.pi * np.array([1, 1, 2, 2, 3])
    exact = np.sqrt(9.81 * k * np.tanh(k))
    assert modes.frequencies[:2] ** 2 == pytest.approx(exact[:2] ** 2, rel=1e-3)
    assert modes.frequencies == pytest.approx(exact, rel=0.02)


def test_heated_layer_between_slip_walls():
    """Rolls above Rayleigh's number 27 pi^4 / 4, with a wavelength of sqrt(8), and none below."""
    msh = grid_mesh([np.linspace(0, 8**0.5, 9), np.linspace(0, 1, 5)])
    msh = barycentric_refine(periodic_mesh(msh, [[8**0.5, 0]]))[0]
    V, W, x = velocities(msh), fem.functionspace(msh, ("Lagrange", 2)), ufl.SpatialCoordinate(msh)
    (u, T), (v, S) = map(fem.Function, (V, W)), map(ufl.TestFunction, (V, W))
    walls, rayleigh, linear = boundary_facets(msh), constant(msh, 0.0), fem.Function(W)
    linear.interpolate(lambda x: 1 - x[1])
    # A faint drag and heating hold the drift and the phase of the rolls, which are otherwise free.
    flow = ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.grad(u) * u + 1e-2 * u, v)
    heat = ufl.inner(ufl.grad(T), ufl.grad(S)) + ufl.inner(ufl.dot(u, ufl.grad(T)), S)
    heat -= 1e-2 * ufl.inner(ufl.cos(np.pi * x[0] / 2**0.5), S)
    F = [(flow - rayleigh * ufl.inner(T, v[1])) * ufl.dx, heat * ufl.dx(degree=5)]
    bcs = [fem.dirichletbc(linear, dofs_on(W, walls))]
    problem = NonlinearProblem(F, [u, T], [DivFreeSpace(V, [flux_bc(V, walls)]), W], bcs=bcs)
    T.interpolate(lambda x: 1 - x[1] + 0.2 * np.cos(np.pi * x[0] / 2**0.5) * np.sin(np.pi * x[1]))
    u.interpolate(
        lambda x: (
            7
            * np.array(
                [
                    -(2**0.5) * np.sin(np.pi * x[0] / 2**0.5) * np.cos(np.pi * x[1]),
                    np.cos(np.pi * x[0] / 2**0.5) * np.sin(np.pi * x[1]),
                ]
            )
        )
    )
    heat_fluxes = []
    for rayleigh.value in (1000, 700, 600):
        problem.solve()
        heat_fluxes.append(1 + integral(u[1] * T * ufl.dx).real / 8**0.5)
        if rayleigh.value == 700:
            unknowns = [Unknown(V, [], True, rows=normal_rows(V, walls)), Unknown(W, bcs)]
            expected, pressures = blocked_newton(F, [u, T], unknowns)
            for found, values in zip((u, T, problem.pressure()), expected + pressures, strict=True):
                assert_close(whole(found), values, 1e-8)
    # Malkus and Veronis's expansion gives 1 + 2 (1 - 657.5 / Ra) just above the onset.
    assert heat_fluxes[1:] == pytest.approx([1 + 2 * (1 - 657.5 / 700), 1], abs=0.02)


@every_method
def test_storage_on_a_mesh_with_no_boundary(method):
    V = fem.functionspace(ours(unjoined(block((5, 5)), simplex=False), 2), ("RT", 2))
    (a, L), c, f = brinkman(V, 0), constant(V.mesh, 0.1), force(V.mesh)[1]
    problem = LinearProblem(a, L, DivFreeSpace(V), source=f, storage=c, method=method, rtol=1e-11)
    (flux,), (pressure,) = blocked_solution([[a]], [L], [Unknown(V, [], True, f, c)])
    assert_close(whole(problem.solve()), flux, 1e-8)
    assert_close(whole(problem.pressure()), pressure, 1e-8)


@pytest.mark.parametrize("ghost", [False, True])
def test_tags_and_cell_indices_are_kept_and_directions_may_be_added(ghost):
    msh = unjoined(block((3, 4, 3)), ghost=ghost)
    once = periodic_mesh(msh, [1, 0, 0])
    twice = periodic_mesh(once, [[0, -1, 0], [0, 1, 0]])
    assert betti_numbers(twice) == (1, 2, 1)
    centres = []
    for each in (msh, twice):
        owned = np.arange(each.topology.index_map(3).size_local, dtype=np.int32)
        order = np.argsort(each.topology.original_cell_index[owned])
        each.topology.create_connectivity(3, 3)
        centres.append(mesh.compute_midpoints(each, 3, owned)[order])
    assert np.allclose(*centres, atol=1e-14)
    for dim, marker, measure, size in (
        (3, lambda x: x[1] < 0.51, "dx", 0.5),
        (2, lambda x: x[2] == 0, "ds", 1),
        *[(2, lambda x: np.isclose(x[0], 1), "dS", 1)][:ghost],
    ):
        tags = mesh.meshtags(msh, dim, mesh.locate_entities(msh, dim, marker), 7)
        tags = transfer_meshtag(transfer_meshtag(tags, once), twice)
        assert integral(1 * ufl.Measure(measure, twice, subdomain_data=tags)(7)) == pytest.approx(
            size
        )
    with pytest.raises(ValueError, match="one step at a time"):
        transfer_meshtag(tags, once)


def test_slanted_lattice_of_curved_cells():
    msh = grid_mesh([np.linspace(0, 1, 5)] * 2, order=2)
    x, lattice = msh.geometry.x, np.array([[1, 0], [0.5, 0.8]])
    x[:, :2] = (x[:, :2] + 0.03 * np.sin(2 * np.pi * x[:, 1::-1])) @ lattice
    V = fem.functionspace(periodic_mesh(msh, lattice), ("RT", 3))
    assert betti_numbers(V.mesh) == (1, 2)
    assert norm(DivFreeSpace(V).project((1, 2)) - ufl.as_vector([1, 2]), V.mesh) < 1e-10


def test_file_for_paraview_holds_each_cell_in_its_place(folder):
    msh = ours(unjoined(block((3, 3))), 2)
    shown = fem.Function(fem.functionspace(msh, ("DG", 1, (2,))), name="u")
    shown.interpolate(DivFreeSpace(fem.functionspace(msh, ("RT", 1))).project((1, 2)))
    with io.VTKFile(COMM, folder / "cell.pvd", "w") as file:
        file.write_function(shown)
    text = next(folder.glob(f"cell_p{COMM.rank}_*.vtu")).read_text()
    numbers = text.split("<Points>")[1].split(">")[1].split("<")[0]
    corners = np.array(numbers.split(), dtype=float).reshape(-1, 3, 3)[..., :2]
    areas = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    assert COMM.allreduce(areas.sum()) == pytest.approx(1)


@pytest.mark.parametrize("simplex", [True, False])
@pytest.mark.parametrize("dim", [2, 3])
def test_coarse_mesh_is_refused_and_its_refinement_is_not(dim, simplex):
    for cells in (1, 2):
        with pytest.raises(ValueError, match="too coarse"):
            ours(unjoined(block((cells, 3, 3)[:dim]), simplex), 1)
    if simplex:
        msh = unjoined(block((2, 3, 3)[:dim]))
        msh.topology.create_entities(1)
        assert betti_numbers(ours(mesh.refine(msh)[0], 1))[:2] == (1, 1)


@pytest.mark.parametrize("unit", [1e-6, 1e5])
@pytest.mark.parametrize("dim", [2, 3])
def test_faces_that_do_not_match_are_refused(dim, unit):
    for axis, gap in ((1, 1e-7), (1, 1e-5), (1, 0.1), (0, 1e-7), (0, 1e-5), (0, 0.01)):
        points, cells, name = voxel_arrays(block((3,) * dim), jiggle=0)
        points[np.isclose(points, [1, 1 / 3, 1 / 3][:dim]).all(axis=1), axis] += gap
        msh = build(unit * points, cells, name)
        if gap < 1e-6:
            assert betti_numbers(periodic_mesh(msh, unit * np.eye(dim)[:1]))[:2] == (1, 1)
        else:
            with pytest.raises(ValueError, match="faces do not match"):
                periodic_mesh(msh, unit * np.eye(dim)[:1])
    with pytest.raises(ValueError, match="maps no boundary facet"):
        periodic_mesh(msh, 2 * unit * np.eye(dim)[:1])
    for wrong in ([], [[0] * dim], [[1]], "x", [[np.nan] * dim], [[1, 0], [1]]):
        with pytest.raises(ValueError, match="must list vectors"):
            periodic_mesh(msh, wrong)


def test_facets_that_face_no_other_stay_walls_and_other_diagonals_are_refused():
    msh = unjoined(block((4, 4), (0, 0), (3, 1)))
    assert integral(1 * ufl.ds(ours(msh, 1))) == pytest.approx(
        integral(1 * ufl.ds(msh)) - 1, rel=1e-2
    )
    points, cells, name = voxel_arrays(block((3, 3, 3), 1), jiggle=0)
    points[points[:, 0] > 0.5, 1] = 1 - points[points[:, 0] > 0.5, 1]
    with pytest.raises(ValueError, match="faces do not match"):
        ours(build(points, cells, name), 1)


@pytest.mark.parametrize("is_split_first", [False, True])
def test_a_saved_mesh_is_joined_again_with_its_tags(is_split_first, folder):
    joined = periodic_mesh(mesh.create_unit_square(COMM, 4, 3), [[1, 0]])
    joined = barycentric_refine(joined)[0] if is_split_first else joined
    with io.XDMFFile(COMM, folder / "cell.xdmf", "w") as file:
        file.write_mesh(joined)
        file.write_meshtags(mesh.meshtags(joined, 1, boundary_facets(joined), 7), joined.geometry)
    data = read_mesh(folder / "cell.xdmf", COMM)
    tags = transfer_meshtag(data.facet_tags, msh := periodic_mesh(data.mesh, [[1, 0]]))
    if not is_split_first:
        msh, *parents = barycentric_refine(msh)
        tags = transfer_meshtag(tags, msh, *parents)
    V = velocities(msh)
    V0 = DivFreeSpace(V, [fem.dirichletbc(fem.Function(V), dofs_on(V, tags.find(7)))])
    u = LinearProblem(viscous_form(V), ufl.inner(12, ufl.TestFunction(V)[0]) * ufl.dx, V0).solve()
    assert integral(u[0] * ufl.dx) == pytest.approx(1, rel=1e-10)
