"""vibration_modes on hinges, thin walls, tiny tanks, and surfaces that are not level.

The expected values come from two solvers that do not use the package: the dense problem with an
interface multiplier (``support.problem4``), and the added-mass form (``support.added_mass``). In
the pictures, ``#`` is solid and ``~`` is fluid.
"""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from helpers.grids import grid_mesh
from support.added_mass import added_mass_frequencies, on_top
from support.domains import COMM, block, boundary_facets, voxels
from support.magnets import region
from support.problem4 import STEEL_AND_WATER, picture, problem4, voxel_body

from dolfinx_divfree import vibration_modes

# The meshes are coarse on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:The (solid|fluid)'s cells are too large")

# Solids whose squares meet at corners, and so can turn about them.
HINGES = [
    ("#  ", " #~", "# #"),
    ("# #", " #~", "# #"),
    ("#~ ", " #~", "# #"),
    (" # ", "#~#", " # "),
]


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize("rows", HINGES)
@pytest.mark.in_turn
def test_piece_on_a_hinge_gives_no_zero_mode(rows, seed):
    expected = None
    if COMM.rank == 0:
        body = voxel_body(*picture(*rows), True, comm=MPI.COMM_SELF)
        expected = problem4(*body, 2)[0][:4]
    body = voxel_body(*picture(*rows), True, seed=seed)
    found = vibration_modes(*body, count=4, degree=2).frequencies
    assert found == pytest.approx(COMM.bcast(expected), rel=1e-8)


def test_surface_under_gravity_must_face_one_way():
    msh = voxels(block((6, 4)), jiggle=0)
    cells = region(msh, lambda x: x[0] < 2)[1]
    top = on_top(msh, cells, 1)
    side = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] == 0)
    floor = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] == 0)
    for facets in (np.r_[top, side], np.r_[top, floor], boundary_facets(msh)):
        with pytest.raises(ValueError, match="do not all face one way"):
            vibration_modes(msh, cells, [], free_surface=facets, gravity=9.81)
    for facets, up in ((top, [0, 1]), (side, [-1, 0])):
        modes = vibration_modes(msh, cells, [], free_surface=facets, gravity=9.81, degree=3)
        assert modes.up == pytest.approx(up)
        assert modes.frequencies[0] ** 2 == pytest.approx(9.81 * np.pi * np.tanh(np.pi), rel=1e-3)
    # A slope of 0.015 is within the limit of 0.02, and one of 0.025 is not.
    x = msh.geometry.x
    x[:, 1] += 0.015 * abs(x[:, 0] - 0.5)
    vibration_modes(msh, cells, [], free_surface=top, gravity=9.81)
    x[:, 1] += 0.01 * abs(x[:, 0] - 0.5)
    with pytest.raises(ValueError, match="1 degrees from their mean"):
        vibration_modes(msh, cells, [], free_surface=top, gravity=9.81)


def dam(thickness, comm=COMM, unit=1.0):
    """Return a square of water against a wall that is clamped at its foot, and the surface."""
    across = np.linspace(0, unit, 11)
    msh = grid_mesh([np.r_[-thickness * unit, across], across], comm=comm)
    fluid = region(msh, lambda x: x[0] > 0)[1]
    foot = mesh.locate_entities_boundary(msh, 1, lambda x: (x[1] == 0) & (x[0] <= 0))
    top = mesh.locate_entities_boundary(msh, 1, lambda x: (x[1] == unit) & (x[0] >= 0))
    return (msh, fluid, foot), top


@pytest.mark.filterwarnings("ignore:The solid locks")  # The higher modes do; the lowest is held.
def test_thin_walls_follow_the_added_mass_form_and_its_limit():
    """The added-mass form has the same round-off, so it is an oracle down to 1 mm alone.

    Below that, ``omega^2 (added mass + wall's mass)`` falls like the cube of the thickness.
    """
    steel = STEEL_AND_WATER | {"young": 2e11, "poisson": 0.3, "solid_density": 7800}
    found = {}
    for thickness in (2e-2, 2e-3, 1e-3, 2e-4, 1e-4, 5e-5):
        body, top = dam(thickness)
        modes = vibration_modes(*body, free_surface=top, degree=2, **steel)
        found[thickness] = modes.frequencies[0]
        if thickness >= 1e-3 and COMM.rank == 0:
            body, top = dam(thickness, MPI.COMM_SELF)
            expected = added_mass_frequencies(*body, top, 2, 1, **steel)
            assert found[thickness] == pytest.approx(expected[0], rel=5e-3)
    assert [found[t] for t in (2e-3, 1e-3, 2e-4)] == pytest.approx([2.64, 0.948, 0.084], rel=3e-2)
    # These are linear in the thickness, which halves from each to the next.
    scaled = [found[thickness] ** -2 * thickness**3 for thickness in (2e-4, 1e-4, 5e-5)]
    assert np.diff(scaled)[1:] == pytest.approx(np.diff(scaled)[:-1] / 2, rel=2e-2)


@pytest.mark.filterwarnings("ignore:The solid locks")
def test_wall_that_double_precision_cannot_hold_is_refused():
    body, top = dam(1e-8)
    with pytest.raises(RuntimeError, match="double precision") as caught:
        vibration_modes(*body, free_surface=top, degree=2)
    assert "options" not in str(caught.value)
    # The cure: a wall of 2 mm with the same bending stiffness and mass.
    cure = STEEL_AND_WATER | {"young": 1.44e11 * 5e-6**3, "solid_density": 7700 * 5e-6}
    body, top = dam(2e-3)
    found = vibration_modes(*body, free_surface=top, degree=2, **cure).frequencies[0]
    if COMM.rank == 0:
        body, top = dam(2e-3, MPI.COMM_SELF)
        assert found == pytest.approx(added_mass_frequencies(*body, top, 2, 1, **cure)[0], rel=5e-3)


def test_thin_cylinder_has_the_added_mass_frequencies():
    """A steel tank whose radius is 1000 times its wall, on a rigid floor and round a rigid pipe."""

    def tank(comm):
        def bend(x):
            return np.array([x[1] * np.cos(x[0]), x[1] * np.sin(x[0]), x[2]])

        radii = np.array([3, 6, 8.5, 9.5, 10, 10.01])
        axes = [np.linspace(0, 2 * np.pi, 17), radii, np.array([0, 4, 8, 10])]
        msh = grid_mesh(axes, bend=bend, comm=comm)
        cells = np.arange(msh.topology.index_map(3).size_local, dtype=np.int32)
        x = msh.geometry.x[msh.geometry.dofmaps[0][cells]]
        fluid = cells[np.hypot(x[..., 0], x[..., 1]).max(axis=1) < 10.005]
        foot = mesh.locate_entities_boundary(
            msh, 2, lambda x: (x[2] == 0) & (np.hypot(*x[:2]) > 9.9)
        )
        return (msh, fluid, foot), on_top(msh, fluid, 10)

    expected = None
    if COMM.rank == 0:
        body, top = tank(MPI.COMM_SELF)
        expected = added_mass_frequencies(*body, top, 2, 3, **STEEL_AND_WATER)
    body, top = tank(COMM)
    with pytest.warns(UserWarning, match="locks at degree=2|too few cells round it"):
        found = vibration_modes(*body, free_surface=top, degree=2, count=3).frequencies
    assert found == pytest.approx(COMM.bcast(expected), rel=2e-2)


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1e-3])
@pytest.mark.in_turn
def test_tiny_tank_sloshes_and_rings(unit, degree):
    """Sloshing scales with the root of the size, and the walls' modes with the size."""
    expected = None
    if COMM.rank == 0:
        body = voxel_body(*picture("#~~#", "#~~#", "####"), True, comm=MPI.COMM_SELF)
        options = {"free_surface": on_top(*body[:2], 1), "degree": degree}
        # To the waves, walls this small are rigid.
        walls = np.arange(body[0].topology.index_map(1).size_local)
        sloshing = problem4(*body[:2], walls, gravity=9.81, **options)[0][: 2 * degree - 1]
        elastic = problem4(*body, **options)[0][:3]
        expected = np.r_[sloshing * unit**-0.5, elastic / unit]
    body = voxel_body(*picture("#~~#", "#~~#", "####"), True)
    options = {"free_surface": on_top(*body[:2], 1), "degree": degree, "gravity": 9.81}
    body[0].geometry.x[:] *= unit
    found = vibration_modes(*body, count=2 * degree + 2, **options).frequencies
    assert found == pytest.approx(COMM.bcast(expected), rel=1e-7)


def test_count_is_refused_only_beyond_the_modes():
    body = voxel_body(*picture("#~", "##"), True)
    with pytest.raises(ValueError, match="more than the 9 modes"):
        vibration_modes(*body, count=10, degree=1)
    expected = None
    if COMM.rank == 0:
        expected = problem4(*voxel_body(*picture("#~", "##"), True, comm=MPI.COMM_SELF), 1)[0]
    assert vibration_modes(*body, count=9, degree=1).frequencies == pytest.approx(
        COMM.bcast(expected)
    )
