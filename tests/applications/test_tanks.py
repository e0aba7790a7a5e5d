"""vibration_modes with free surfaces, in rigid tanks, and with materials that vary.

A wave of wavenumber ``k`` in a rigid tank of depth ``h`` has ``omega^2 = g k tanh(k h)``. Elastic
tanks are compared with the solvers in ``support.problem4`` and ``support.added_mass``, which do not
use the package. In the pictures, ``#`` is solid and ``~`` is fluid.
"""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers.grids import grid_mesh
from support.added_mass import added_mass_frequencies, on_top
from support.domains import COMM, block, boundary_facets, voxels
from support.magnets import region, rounded
from support.oracles import integral, norm
from support.problem4 import assert_equals_problem4, picture, problem4, voxel_body

from dolfinx_divfree import vibration_modes
from dolfinx_divfree._shortcuts import lowered

# The meshes are coarse on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:The (solid|fluid)'s cells are too large")


def all_cells(msh):
    return np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)


def sloshing(msh, depth, count, degree=3):
    """Return the modes of a rigid tank that is full to the height ``depth``."""
    surface = on_top(msh, all_cells(msh), depth)
    options = {"free_surface": surface, "gravity": 9.81, "count": count, "degree": degree}
    return vibration_modes(msh, all_cells(msh), [], **options)


@pytest.mark.parametrize(
    ("dim", "simplex", "expected"),
    [
        (2, True, [5.316553, 7.836343]),
        (3, True, [5.316553, 5.316553, 6.524670, 7.836343, 7.836343]),
        (3, False, [5.316553, 5.316553, 6.524670, 7.836343, 7.836343]),
    ],
)
def test_sloshing_in_a_rigid_box(dim, simplex, expected):
    shape = (6,) * (dim - 1) + (4,) if simplex else (4, 4, 3)
    msh = voxels(block(shape), simplex, jiggle=0.05)
    msh.geometry.x[:, dim - 1] = 0.5 * msh.geometry.x[:, dim - 1] ** 0.7
    modes = sloshing(msh, 0.5, len(expected))
    assert modes.frequencies == pytest.approx(expected, rel=1e-4)
    assert modes.solid == []

    # The mode has unit mass, and the pressure on the surface is rho g times its elevation.
    u = modes.fluid[0]
    p = modes.pressure[0]
    tank = u.function_space.mesh
    top = ufl.conditional(ufl.real(ufl.FacetNormal(tank)[dim - 1]) > 0.5, u[dim - 1], 0)
    assert 1000 * norm(u, tank) ** 2 == pytest.approx(1)
    assert integral(p * top * ufl.ds) == pytest.approx(
        9810 * integral(u[dim - 1] * top * ufl.ds), rel=1e-2
    )


@pytest.mark.slow
def test_sloshing_in_an_upright_cylinder():
    across = np.linspace(-1, 1, 9)
    msh = rounded(grid_mesh([across, across, np.array([0, 0.5, 0.8, 1])], order=2), 2)
    expected = [4.144312, 4.144312, 5.461602, 5.461602, 6.128111]
    assert sloshing(msh, 1, 5).frequencies == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("copies", [3, 4, 6])
def test_equal_tanks_give_each_frequency_once_for_each(copies):
    axes = [np.arange(12 * copies + 1) / 10, np.array([0, 0.25, 0.4, 0.5])]
    with lowered(block_lanczos=0):  # A block has four vectors, so SLEPc must take over from there.
        found = sloshing(grid_mesh(axes, lambda x: x[0] % 1.2 < 1), 0.5, copies + 1).frequencies
    assert found == pytest.approx([5.316553] * copies + [7.836343], rel=1e-4)


def test_slow_sloshing_leaves_the_elastic_modes_their_digits():
    """The frequencies are 1e5 apart, so the surface is all but free of stress in the fast ones."""

    def tank(comm):
        body = voxel_body(*picture(*["##~##"] * 4, "#####"), True, comm=comm)
        return body, {"free_surface": on_top(*body[:2], 1), "degree": 3}

    body, options = tank(MPI.COMM_SELF)
    elastic = COMM.bcast(problem4(*body, **options)[0][:6] if COMM.rank == 0 else None)
    body, options = tank(COMM)
    both = vibration_modes(*body, gravity=1e-5, count=8, **options).frequencies
    assert both[1] < 1e-5 * both[2]
    assert both[2:] == pytest.approx(elastic, rel=1e-9)


# name: (voxels, fluid voxels, clamped at the bottom)
TANKS = {
    "two chambers": (*picture("#~#~~#", "#~#~~#", "######"), True),
    "one of them closed": (*picture("###~~#", "#~#~~#", "######"), True),
    "free tank": (*picture("#~~#", "#~~#", "####"), False),
    "floating body": (*picture("~~##~", "~~##~", "~~~~~"), False),
}


@pytest.mark.parametrize("sound_speed", [None, 100.0])
@pytest.mark.parametrize(
    ("name", "gravity"),
    [(name, g) for name, tank in TANKS.items() for g in (0.0, 2.0) if tank[2] or not g],
)
@pytest.mark.in_turn
def test_modes_of_several_materials_equal_those_with_a_multiplier(name, gravity, sound_speed):
    def arguments(**options):
        msh, fluid, clamped = voxel_body(*TANKS[name], **options)
        _, _, is_clamped = TANKS[name]

        def low(x):
            return x[1] < 0.3

        def left_chamber(x):
            return x[0] < 0.4

        # Only the clamped tanks have two chambers, and each chamber must have one density.
        materials = {
            "young": region(msh, low, 3e6, 1e6)[0],
            "poisson": region(msh, low, 0.2, 0.4)[0],
            "solid_density": region(msh, low, 2700, 1200)[0],
            "fluid_density": region(msh, left_chamber, 800, 1000)[0] if is_clamped else 1000,
        }
        water = {"free_surface": on_top(msh, fluid, 1), "gravity": gravity}
        return (msh, fluid, clamped), materials | water | {"sound_speed": sound_speed, "degree": 2}

    assert_equals_problem4(arguments, ranks="scatter" if gravity else None, ghost=not sound_speed)


@pytest.mark.parametrize("dim", [2, 3])
def test_open_tank_of_two_materials_has_the_added_mass_frequencies(dim):
    def tank(comm):
        inside = np.linspace(0, 1, 9 if dim == 2 else 5)
        across = np.r_[-0.1, inside, 1.1]
        heights = np.r_[-0.1, inside**0.7]
        msh = grid_mesh([across] * (dim - 1) + [heights], comm=comm)
        fluid = region(msh, lambda x: (np.abs(x[:dim] - 0.5) < 0.5).all(axis=0))[1]
        clamped = mesh.locate_entities_boundary(msh, dim - 1, lambda x: x[dim - 1] < -0.099)
        materials = {"poisson": 0.3, "fluid_density": 1000.0}
        for name, values in {"young": (7e10, 2e11), "solid_density": (2700, 7800)}.items():
            materials[name] = region(msh, lambda x: x[0] < 0.5, *values)[0]
        return (msh, fluid, clamped), on_top(msh, fluid, 1), materials

    body, surface, materials = tank(MPI.COMM_SELF)
    expected = added_mass_frequencies(*body, surface, 2, 4, **materials) if COMM.rank == 0 else None
    body, surface, materials = tank(COMM)
    modes = vibration_modes(*body, free_surface=surface, count=4, degree=2, dry=True, **materials)
    assert modes.frequencies == pytest.approx(COMM.bcast(expected), rel=5e-3)
    assert (modes.frequencies < 0.97 * modes.dry_frequencies).all()


def test_ring_in_open_water_carries_the_added_mass_of_its_closed_form():
    """A thin ring with n waves round it moves rho R^2 n / (n^2 + 1) of water in each radian."""
    radii = np.array([0.99, 1.01, 1.2, 1.5, 2, 3, 5, 10, 30])

    def bend(x):
        return x[1] * np.array([np.cos(x[0]), np.sin(x[0])])

    msh = grid_mesh([np.linspace(0, 2 * np.pi, 65), radii], bend=bend, order=2)
    water = region(msh, lambda x: np.hypot(x[0], x[1]) > 1.02)[1]
    far = mesh.locate_entities_boundary(msh, 1, lambda x: np.hypot(x[0], x[1]) > 29)
    modes = vibration_modes(msh, water, [], free_surface=far, count=2, degree=3, dry=True)
    # This is the added mass for n = 2, over the ring's own.
    added = 1000 * 1.01**2 * 2 / 5 / (7700 * 0.02)
    assert modes.frequencies == pytest.approx(modes.dry_frequencies / np.sqrt(1 + added), rel=5e-3)


def test_bad_surfaces_and_materials_are_refused_with_their_cure():
    msh, fluid, clamped = voxel_body(*TANKS["two chambers"])
    surface = on_top(msh, fluid, 1)
    layers = region(msh, lambda x: x[1] < 0.6, 1000, 800)[0]
    elsewhere = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    for options, message in [
        ({"free_surface": boundary_facets(msh)}, "not on the fluid's outer boundary"),
        ({"free_surface": []}, "free_surface is empty on every rank"),
        ({"gravity": 9.81}, "Give free_surface"),
        ({"free_surface": surface, "gravity": -9.81}, "gravity=-9.81 is not physical"),
        ({"free_surface": surface, "gravity": 1, "fluid_density": layers}, "leave gravity at 0"),
        ({"young": elsewhere}, "scalar DG0 Function"),
        ({"young": region(msh, lambda x: x[1] < 0.6)[0]}, "young=0.0 is not physical"),
    ]:
        with pytest.raises(ValueError, match=message):
            vibration_modes(msh, fluid, clamped, **options)
    # A material is read only where it applies.
    layers.x.array[np.setdiff1d(all_cells(msh), fluid)] = np.nan
    assert vibration_modes(msh, fluid, clamped, free_surface=surface, fluid_density=layers).solid
    with pytest.raises(ValueError, match="dry=True needs a solid"):
        vibration_modes(msh, all_cells(msh), [], sound_speed=1.0, dry=True)
    acoustic = vibration_modes(msh, all_cells(msh), [], sound_speed=1.0, count=2, degree=3)
    assert acoustic.frequencies == pytest.approx([np.pi] * 2, rel=1e-4)


@pytest.mark.parametrize("name", ["free tank", "floating body"])
def test_gravity_on_a_solid_that_is_not_held_is_refused_with_cures_that_work(name):
    body = voxel_body(*TANKS[name])
    surface = on_top(*body[:2], 1)
    with pytest.raises(ValueError, match=r"solid must be held.*leave gravity out"):
        vibration_modes(*body, free_surface=surface, gravity=9.81)
    assert vibration_modes(*body, free_surface=surface, degree=2).frequencies[0] > 100


@pytest.mark.parametrize("unit", [1e-2, 10.0])
@pytest.mark.in_turn
def test_gravity_on_a_soft_mount_is_refused_where_it_would_stiffen_the_bounce(unit):
    """A stiff tank stands on a soft pad. The surface's term adds rho g A to the pad's stiffness."""
    msh, fluid, clamped = voxel_body(*picture("#~~#", "####", "####"), True, jiggle=0)
    surface = on_top(msh, fluid, 1)
    pad = region(msh, lambda x: x[1] < 1 / 3)[0].x.array.real > 0
    young = region(msh, lambda x: x[1] < 2)[0]
    msh.geometry.x[:] *= unit
    keywords = {"free_surface": surface, "poisson": 0.0, "young": young, "degree": 2}
    for share, is_refused in ((0.02, False), (0.2, True)):
        # The pad's stiffness is 3 E, and that of the surface 9810 unit / 2.
        young.x.array[:] = np.where(pad, 9810 * unit / 6 / share, 1e10 * unit)
        if is_refused:
            with pytest.raises(ValueError, match="too soft for gravity"):
                vibration_modes(msh, fluid, clamped, gravity=9.81, count=8, **keywords)
            continue
        modes = vibration_modes(msh, fluid, clamped, gravity=9.81, count=8, **keywords)
        bounce = modes.frequencies[modes.effective_masses[:, 1].argmax()]
        # The tank, its water and a third of the pad move on the pad.
        mass = unit**2 * (7700 * (1 / 2 + 1 / 9) + 1000 / 6)
        assert bounce == pytest.approx((9810 * unit / 2 / share / mass) ** 0.5, rel=0.03)
