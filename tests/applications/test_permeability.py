"""Permeabilities of voxels, against closed forms, published values and the mixed form."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import ndimage
from support.domains import COMM, boundary_facets
from support.oracles import assert_close, constant, integral, mixed_solution, norm, whole

from dolfinx_divfree import (
    betti_numbers,
    darcy_permeability,
    io,
    stokes_permeability,
    voxel_mesh,
)

WALL, INLET, OUTLET = range(3)
walled_and_periodic = pytest.mark.parametrize("periodic", [False, True])


def sample(dim):
    """Return pores with dead ends and closed ones, and uneven widths in micrometres."""
    if dim == 2:
        rng = np.random.default_rng(1)
        pores = rng.random((14, 11)) < 0.7
    else:
        rng = np.random.default_rng(0)
        pores = rng.random((9, 7, 4)) < 0.5
    return pores, [1e-6 * rng.uniform(1, 3, n) for n in pores.shape]


def mixed_flow(result, form, widths, axis, periodic):
    """Return the flux and the pressure that DOLFINx's mixed form gives on the result's mesh.

    ``form`` makes the bilinear form, from the flux's space and the measure on the walls.
    """
    msh = result.mesh
    dim = len(widths)
    length = widths[axis].sum()
    V = fem.functionspace(msh, ("RT", 1))

    facets = boundary_facets(msh)
    x = mesh.compute_midpoints(msh, dim - 1, facets)[:, axis] / length
    is_wall = periodic | (abs(x - 0.5) < 0.4999)
    tags = np.where(is_wall, WALL, np.where(x < 0.5, INLET, OUTLET)).astype(np.int32)
    ds = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, dim - 1, facets, tags))

    along_axis = ufl.inner(constant(msh, np.eye(dim)[axis]), ufl.TestFunction(V))
    L = along_axis * ufl.dx if periodic else constant(msh, length) * along_axis * ds(INLET)
    wall_dofs = fem.locate_dofs_topological(V, dim - 1, facets[is_wall])
    bcs = [fem.dirichletbc(fem.Function(V), wall_dofs)]
    return mixed_solution(form(V, ds(WALL)), L, V, bcs)


def assert_fields(result, form, widths, axis, periodic):
    """Compare the flow along one axis, and its column of the tensor, with the mixed form's."""
    flux, pressure = mixed_flow(result, form, widths, axis, periodic)
    u = result.flux(axis)
    p = result.pressure(axis)
    assert_close(whole(u), flux, 1e-8)
    assert norm(ufl.div(u), result.mesh) * widths[0].min() < 1e-13 * norm(u, result.mesh)
    if not periodic:
        assert_close(whole(p), pressure, 1e-7)
    volume = np.prod([layers.sum() for layers in widths])
    means = [integral(component * ufl.dx).real / volume for component in u]
    assert_close(result.tensor[:, axis], np.array(means), 1e-8)
    at_cells = result.pressure_at(axis, np.s_[...])[result.voxel_of_cell]
    assert np.array_equal(at_cells, p.x.array[p.function_space.dofmap.list[:, 0]])


@walled_and_periodic
@pytest.mark.parametrize("dim", [2, 3])
def test_darcy_flow_equals_the_mixed_form(dim, periodic):
    pores, widths = sample(dim)
    k = 1e-15 * 10 ** np.random.default_rng(1).uniform(-2, 2, (*pores.shape, 3)) * pores[..., None]
    if dim == 2:  # This case is isotropic, and marks its solids by NaN.
        k = np.where(pores, k[..., 0], np.nan)
    result = darcy_permeability(k, widths, periodic=periodic, rtol=1e-11)
    r = fem.Function(fem.functionspace(result.mesh, ("DG", 0, (dim,))))
    inverses = 1 / k[result.voxel_of_cell].reshape(-1, 3 if dim == 3 else 1)
    r.x.array.reshape(-1, dim)[r.function_space.dofmap.list[:, 0]] = inverses

    def form(V, _):
        drag = ufl.elem_mult(r, ufl.TrialFunction(V))
        return ufl.inner(drag, ufl.TestFunction(V)) * ufl.dx(degree=2)

    for axis in range(dim):
        assert_fields(result, form, widths, axis, periodic)
    assert not periodic or result.tensor == pytest.approx(result.tensor.T, rel=1e-7, abs=0)
    volumes = np.prod(np.meshgrid(*widths, indexing="ij"), axis=0)
    assert result.porosity == pytest.approx(volumes[pores].sum() / volumes.sum())


@walled_and_periodic
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.in_turn
def test_stokes_flow_equals_the_penalty_form(dim, periodic):
    pores, widths = sample(dim)
    result = stokes_permeability(pores, widths, periodic=periodic, rtol=1e-11)

    def form(V, walls):
        """Return the staggered scheme, as a penalty on tangential jumps with the vertex rule."""
        u = ufl.TrialFunction(V)
        v = ufl.TestFunction(V)
        vertex = {"quadrature_rule": "vertex", "quadrature_degree": 1}
        sizes = fem.Function(fem.functionspace(V.mesh, ("DG", 0, (dim,))))
        own = np.column_stack([w[i] for w, i in zip(widths, result.voxel_of_cell, strict=True)])
        sizes.x.array.reshape(-1, dim)[sizes.function_space.dofmap.list[:, 0]] = own
        half = abs(ufl.dot(sizes, ufl.FacetNormal(V.mesh))) / 2
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=1)
        a += ufl.inner(ufl.jump(u), ufl.jump(v)) / (2 * ufl.avg(half)) * ufl.dS(metadata=vertex)
        return a + ufl.inner(u, v) / half * walls(metadata=vertex)

    assert_fields(result, form, widths, dim - 1, periodic)
    assert not periodic or result.tensor == pytest.approx(result.tensor.T, rel=1e-7, abs=0)


@walled_and_periodic
@pytest.mark.parametrize("degree", [1, 2])
def test_layers_over_twelve_decades_have_their_means(degree, periodic):
    largest = -8 if degree == 1 else -11
    k = 10.0 ** np.array([-20, -11, -17, -14, largest])
    h = np.array([1, 3, 0.2, 5, 2])
    result = darcy_permeability(
        np.broadcast_to(k, (3, 5)), [7.0, h], periodic=periodic, degree=degree
    )
    # The mean is arithmetic along the layers, and harmonic across them.
    means = [k @ h / h.sum(), h.sum() / (h / k).sum()]
    assert result.tensor.diagonal() == pytest.approx(means, rel=1e-6, abs=0)
    assert not periodic or abs(result.tensor[0, 1]) < 1e-6 * np.prod(means) ** 0.5
    drop = np.diff(result.pressure_at(0, np.s_[:, 2]))
    assert drop == pytest.approx(0 if periodic else -7, abs=1e-4)


@pytest.mark.parametrize("solve", [darcy_permeability, stokes_permeability])
def test_no_path_gives_zero_and_a_diagonal_one_a_tensor_of_rank_one(solve):
    pores = np.zeros((6, 6), dtype=bool)
    assert not solve(pores).tensor.any() and not solve(pores, periodic=True).tensor.any()
    pores[:3, 1] = pores[2, 1:4] = pores[2:, 3] = pores[4, 5] = True
    walled = solve(pores)
    assert walled.tensor[0, 0] > 0 and not walled.tensor[:, 1].any()
    assert not whole(walled.flux(1)).any()
    assert not solve(pores, periodic=True).tensor.any()  # The ends do not meet.
    stairs = np.eye(6, dtype=bool) | np.roll(np.eye(6, dtype=bool), 1, axis=0)
    tensor = solve(stairs, periodic=True).tensor
    assert tensor == pytest.approx(tensor[0, 0], rel=1e-4) and tensor[0, 0] > 0
    only = solve(stairs, axes=1).tensor
    assert np.isnan(only[:, 0]).all() and np.isfinite(only[:, 1]).all()
    of_one_voxel = 1 if solve is darcy_permeability else 0.25
    assert solve(np.ones((1, 1), dtype=bool)).tensor[0, 0] == pytest.approx(of_one_voxel)


@walled_and_periodic
def test_square_duct_and_slit_converge_at_second_order(periodic):
    # The mean velocities in a square duct and in a slit, each a micrometre wide.
    poiseuille = [0.0351442537e-12, 1e-12 / 12]
    errors = []
    for n in (16, 32):
        duct = np.pad(np.ones((2, n, n), dtype=bool), ((0, 0), (0, 1), (0, 1)))
        slit = duct[:, 0]
        found = [
            stokes_permeability(pores, 1e-6 / n, 0, periodic).tensor[0, 0] / pores.mean()
            for pores in (duct, slit)
        ]
        errors.append(np.array(found) / poiseuille - 1)
    coarse, fine = errors
    assert fine == pytest.approx(coarse / 4, rel=0.03)
    assert (abs(fine) < 4e-3).all()


@pytest.mark.parametrize(("solid", "drag", "finest"), [(0.064, 2.810, 72), (0.45, 28.1, 96)])
@pytest.mark.in_turn
@pytest.mark.slow
def test_cubic_array_of_spheres_converges_to_zick_and_homsy(solid, drag, finest):
    """``solid`` is the spheres' share of the volume, and ``drag`` is over that of a lone one."""
    radius = (3 * solid / 4 / np.pi) ** (1 / 3)
    errors = []
    for n in (24, finest):
        centre = n / 2 - np.reshape([0.6, 0.7, 0.8], (3, 1, 1, 1))
        pores = np.linalg.norm(np.indices((n,) * 3) - centre, axis=0) > radius * n
        result = stokes_permeability(pores, 1 / n, 0, periodic=True, rtol=1e-2)
        errors.append(abs(6 * np.pi * radius * drag * result.tensor[0, 0] - 1))
    assert errors[1] < 0.02 and errors[1] < errors[0]


@pytest.mark.parametrize("solve", [darcy_permeability, stokes_permeability])
@pytest.mark.in_turn
def test_rtol_holds_and_steps_do_not_grow(solve):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((40,) * 3), 1.5)
    for pores in (noise[:20, :20, :20] > 0.02, noise > 0.02):
        exact = solve(pores, axes=0, rtol=1e-9)
        assert exact.iterations[0] <= 60
        for rtol in (1e-1, 1e-2, 1e-3):
            shortfall = 1 - solve(pores, axes=0, rtol=rtol).tensor[0, 0] / exact.tensor[0, 0]
            assert 0 <= shortfall <= rtol**2


@pytest.mark.in_turn
@pytest.mark.slow
def test_berea_has_the_published_permeability(data_folder):
    pores = io.read_voxels(data_folder / "rock" / "berea_400.tif").values[:128, :128, :128] == 0
    k = stokes_permeability(pores, axes=2, rtol=1e-2).tensor[2, 2]
    assert k == pytest.approx(0.0490, rel=0.15) and k == pytest.approx(0.0551, rel=2e-3)


def test_upscaling_equals_that_of_opm(data_folder):
    scan = io.read_voxels(data_folder / "voxels" / "27cellsIso.grdecl")
    walled = darcy_permeability(scan.values, scan.spacing, periodic=False)
    periodic = darcy_permeability(scan.values, scan.spacing, periodic=True)
    assert walled.tensor.diagonal() == pytest.approx([10064.2, 12907.6, 203.673], rel=1e-5)
    expected = [
        [408.828, 277.862, -22.9108],
        [277.862, 694.287, -83.306],
        [-22.9108, -83.306, 297.767],
    ]
    assert periodic.tensor == pytest.approx(np.array(expected), abs=2e-3)


def test_voxel_mesh_places_each_voxel_and_joins_the_sides():
    pores, widths = sample(3)
    msh, voxel = voxel_mesh(pores, widths)
    cells = np.arange(len(voxel[0]), dtype=np.int32)
    msh.topology.create_connectivity(3, 3)
    centres = np.column_stack(
        [(np.cumsum(w) - w / 2)[i] for w, i in zip(widths, voxel, strict=True)]
    )
    assert mesh.compute_midpoints(msh, 3, cells) == pytest.approx(centres, rel=1e-12, abs=0)
    full = np.ones((3, 4, 3), dtype=bool)
    assert betti_numbers(voxel_mesh(full, periodic=True)[0]) == (1, 3, 3)
    assert betti_numbers(voxel_mesh(full, 2.0, [False, True, False])[0]) == (1, 1, 0)
    assert betti_numbers(voxel_mesh(np.pad(full, 1), periodic=True)[0]) == (1, 0, 0)


def test_repr_shows_the_tensor_and_the_shape_on_one_rank_alone():
    k = np.full((4, 3), 2e-13)
    k[:, 0] = 0
    darcy = darcy_permeability(k, axes=0, periodic=True)
    stokes = stokes_permeability(k > 0)
    if COMM.rank > 0:
        return

    transverse = darcy.tensor[1, 0]
    assert repr(darcy) == (
        "<Permeability of 4 x 3 periodic voxels: "
        f"tensor=[[1.33333e-13, nan], [{transverse:.6g}, nan]], porosity=0.6667>"
    )
    assert repr(stokes).startswith(
        f"<Permeability of 4 x 3 voxels: tensor=[[{stokes.tensor[0, 0]:.6g}, 0], "
    )


def test_bad_input_is_refused_on_every_rank():
    pores = np.ones((3, 3), dtype=bool)
    labels = np.array([[0, 255, 255, 255]] * 2, dtype=np.uint8)
    for solve, arguments, message in (
        (stokes_permeability, (labels,), r"0 \(25.0%\), 255 \(75.0%\)"),
        (voxel_mesh, (labels,), "values == 0"),
        (voxel_mesh, (~pores,), "nowhere true"),
        (stokes_permeability, (pores, 1, None, True), "no solid"),
        (darcy_permeability, (np.ones(3),), "axes x, y"),
        (darcy_permeability, (np.ones((2, 2, 2, 2)),), "kx, ky and kz"),
        (darcy_permeability, (np.ones((2, 2, 2, 3)) * [1, 1, 0],), "small permeability"),
        (darcy_permeability, (-1.0 * pores,), "none negative"),
        (darcy_permeability, (pores, [1, 2, 3]), "spacing must be"),
        (darcy_permeability, (pores, [1, [1, 2]]), "spacing must be"),
        (darcy_permeability, (pores, None), "spacing must be"),
        (darcy_permeability, (pores, 1, [2]), "axes must list"),
    ):
        with pytest.raises(ValueError, match=message):
            solve(*arguments)
    if COMM.size > 1:
        with pytest.raises(ValueError, match="differs between"):
            darcy_permeability(pores[:2] if COMM.rank == 0 else pores)
    with pytest.raises(ValueError, match="looks like an image"):
        darcy_permeability(labels)
    assert darcy_permeability(labels.astype(float)).tensor[0, 0] == pytest.approx(0.75 * 255)
    with pytest.raises(ValueError, match="Add it to axes"):
        darcy_permeability(pores, axes=[0]).flux(1)


@pytest.mark.parametrize("hidden", [1.0, -1.0, np.nan])
def test_masked_voxels_are_closed(hidden):
    barrier = np.zeros((6, 5), dtype=bool)
    barrier[3] = True
    values = np.ma.masked_array(np.where(barrier, hidden, 2.0), barrier)
    for given in (values, list(values)):
        assert darcy_permeability(given).tensor.diagonal() == pytest.approx([0, 2 * 5 / 6])
    pores = np.ma.masked_array(np.ones_like(barrier), barrier)
    assert stokes_permeability(pores, axes=0).tensor[0, 0] == 0
    assert voxel_mesh(pores)[0].topology.index_map(2).size_global == 25
    with pytest.raises(ValueError, match="spacing must be"):
        darcy_permeability(values, [np.ma.masked_greater(np.arange(1.0, 7), 5), 1])


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("layers", [1, 2])
@pytest.mark.in_turn
def test_thin_periodic_slab_has_fields(layers, degree):
    # Along a layered medium each layer carries its own permeability, under no pressure.
    k = np.ones((4, 3, layers)) * [1.0, 9.0][:layers]
    result = darcy_permeability(k, (1, 2, 3), periodic=True, degree=degree, rtol=1e-10)
    assert result.tensor.diagonal() == pytest.approx([k.mean(), k.mean(), 1 / (1 / k).mean()])
    speed = fem.Function(fem.functionspace(result.mesh, ("DG", 0)))
    speed.x.array[speed.function_space.dofmap.list[:, 0]] = k[result.voxel_of_cell]
    assert norm(result.flux(0) - speed * constant(result.mesh, [1, 0, 0]), result.mesh) < 1e-7
    assert np.ptp(result.pressure_at(2, np.s_[...])) < 1e-7
    with pytest.raises(ValueError, match=r"np.tile\(mask, \[1, 1, [23]\]\)"):
        voxel_mesh(k > 0, periodic=True)
    assert betti_numbers(voxel_mesh(np.tile(k > 0, [1, 1, 4 - layers]), periodic=True)[0])[1] == 3
