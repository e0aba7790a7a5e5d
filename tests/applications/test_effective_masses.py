"""Modes near a target, their effective masses, and the base shear that they give.

A mode's effective mass is the mass that it moves when the base is shaken. The expected values come
from the dense problem in ``support.problem4``. In the pictures, ``#`` is solid and ``~`` is fluid.
"""

from mpi4py import MPI

import numpy as np
import pytest
from helpers.grids import grid_mesh
from scipy import special
from support.added_mass import on_top
from support.domains import COMM
from support.magnets import region, rounded
from support.problem4 import all_modes, harmonic_shear, picture, voxel_body

from dolfinx_divfree import vibration_modes

# The meshes are coarse on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:The (solid|fluid)'s cells are too large")

SOFT = {"young": 3e6, "solid_density": 1200.0}
# name: (the picture's rows, whether the bottom is clamped, keywords). A free surface is on top.
BODIES = {
    "open": (("#~~~#", "#~~~#", "#####"), True, {"free_surface": True}),
    "sloshing": (("#~~~#", "#~~~#", "#####"), True, {"free_surface": True, "gravity": 9.81}),
    "chambers": (("######", "#~#~~#", "######"), True, {}),
    "free": (("######", "#~#~~#", "######"), False, {}),
    "piston": (("~~#~", "~~#~"), False, {}),
    "rigid chamber": (("~ ###", "~ #~#", "~ ###"), True, {}),
    "compressible": (
        ("#~~#", "#~~#", "####"),
        True,
        {"free_surface": True, "gravity": 9.81, "sound_speed": 30.0},
    ),
    "lower degree": (("####", "#~~#", "####"), True, {"degree": 3, "fluid_degree": 1}),
    "higher degree": (
        ("#~~#", "####"),
        True,
        {"free_surface": True, "degree": 1, "fluid_degree": 3},
    ),
}


def posed(name, **options):
    """Return the positional arguments and the keywords of vibration_modes for a body."""
    rows, clamped, keywords = BODIES[name]
    body = voxel_body(*picture(*rows), clamped, **options)
    surface = on_top(*body[:2], 1) if "free_surface" in keywords else None
    return body, {"degree": 2} | SOFT | keywords | {"free_surface": surface}


def reference(name):
    """Return all frequencies, their effective masses, the mass that can move, and the whole."""
    found = None
    if COMM.rank == 0:
        body, keywords = posed(name, comm=MPI.COMM_SELF)
        system, frequencies, vectors = all_modes(*body, **keywords)
        movable = system.whole - ((system.pushes @ system.at_rest) ** 2).sum(axis=1)
        effective_masses = (system.pushes @ vectors).T ** 2
        found = frequencies, effective_masses, movable, system.whole
    return COMM.bcast(found)


@pytest.mark.parametrize("name", BODIES)
@pytest.mark.in_turn
@pytest.mark.slow
def test_modes_near_a_target_and_their_masses_equal_those_of_the_dense_problem(name):
    frequencies, masses, movable, whole = reference(name)
    body, keywords = posed(name, ranks="scatter")
    for target in (
        None,
        1e-6,
        frequencies[0] / 3,
        frequencies[6],
        1.02 * frequencies[11],
        1e3 * frequencies[-1],
    ):
        modes = vibration_modes(*body, count=4, target=target, **keywords)
        nearest = np.sort(np.argsort(np.abs(frequencies - (target or 0)))[:4])
        assert modes.frequencies == pytest.approx(frequencies[nearest], rel=1e-7)
        assert modes.effective_masses == pytest.approx(masses[nearest], abs=1e-6 * whole)
        assert modes.movable_mass == pytest.approx(movable, abs=1e-6 * whole)
        if nearest[0]:
            with pytest.raises(ValueError, match="slower ones may be missing"):
                _ = modes.residual_mass
        else:
            left = movable - masses[nearest].sum(axis=0)
            assert modes.residual_mass == pytest.approx(left, abs=1e-6 * whole)


def test_target_reaches_the_dry_modes_slepc_and_a_rigid_tank():
    body, keywords = posed("open")
    lowest = vibration_modes(*body, count=12, dry=True, **keywords)
    for options in (None, {"eps_type": "krylovschur"}):
        target = lowest.dry_frequencies[5]
        modes = vibration_modes(
            *body, count=3, dry=True, target=target, petsc_options=options, **keywords
        )
        for found, known in (
            (modes.frequencies, lowest.frequencies),
            (modes.dry_frequencies, lowest.dry_frequencies),
        ):
            nearest = np.argsort(abs(known - target))[:3]
            assert found == pytest.approx(np.sort(known[nearest]), rel=1e-8)
    msh = grid_mesh([np.linspace(0, 1, 9)] * 2)
    cells = region(msh, lambda x: x[0] < 2)[1]
    modes = vibration_modes(msh, cells, [], sound_speed=1.0, count=3, degree=4, target=2.1 * np.pi)
    assert modes.frequencies == pytest.approx(np.pi * np.sqrt([4, 4, 5]), rel=1e-5)
    for wrong in (-1.0, np.nan, "5 Hz", 1j):
        with pytest.raises(ValueError, match="target must be a frequency in rad/s"):
            vibration_modes(*body, target=wrong)
    with pytest.raises(ValueError, match="fluid_degree must be a whole number"):
        vibration_modes(*body, fluid_degree=0)


@pytest.mark.parametrize("unit", [1e-4, 1, 100])
@pytest.mark.in_turn
def test_target_finds_the_walls_of_a_steel_tank_above_all_its_sloshing(unit):
    def tank(comm):
        body = voxel_body(*picture("#~~~~#", "#~~~~#", "######"), True, comm=comm)
        return body, {"free_surface": on_top(*body[:2], 1), "degree": 2}

    body, keywords = tank(MPI.COMM_SELF)
    walls = COMM.bcast(all_modes(*body, **keywords)[1][:2] / unit if COMM.rank == 0 else None)
    body, keywords = tank(COMM)
    body[0].geometry.x[:] *= unit
    waves = vibration_modes(*body, gravity=9.81, count=7, **keywords).frequencies
    found = vibration_modes(*body, gravity=9.81, count=4, target=walls[0], **keywords).frequencies
    assert found[2:] == pytest.approx(walls, rel=1e-5 * max(unit, 1))
    assert found[:2] == pytest.approx(waves[-2:], rel=1e-6)


@pytest.mark.large
@pytest.mark.in_turn
def test_rigid_cylinder_has_the_sloshing_and_impulsive_masses_of_the_closed_form():
    radius = 7.32
    depth = 21.95
    # Each root of J_1' gives a sloshing mode, which moves this share of the whole mass.
    roots = special.jnp_zeros(1, 4000)
    shares = 2 * np.tanh(roots * depth / radius) * radius / depth / (roots * (roots**2 - 1))
    impulsive_share = 1 - shares.sum()
    across = np.linspace(-radius, radius, 7)
    heights = depth * np.array([0, 0.5, 0.78, 0.92, 0.98, 1])
    msh = rounded(grid_mesh([across, across, heights], order=2), 2)
    cells = region(msh, lambda x: x[0] < 10)[1]
    whole = 1000 * np.pi * radius**2 * depth
    keywords = {"free_surface": on_top(msh, cells, depth), "degree": 2}
    waves = vibration_modes(msh, cells, [], gravity=9.81, count=12, **keywords)
    assert waves.effective_masses[:2, :2].sum(axis=0) == pytest.approx(
        [shares[0] * whole] * 2, rel=1e-2
    )
    assert shares[0] == pytest.approx(0.1516, abs=1e-4)
    rigid_shares = [impulsive_share, impulsive_share, 1]
    assert waves.residual_mass / whole == pytest.approx(rigid_shares, rel=1e-2)
    sound = vibration_modes(msh, cells, [], sound_speed=1480.0, count=3, **keywords)
    movable = sound.effective_masses.sum(axis=0) + sound.residual_mass
    assert movable / whole == pytest.approx(rigid_shares, rel=1e-2)
    assert sound.effective_masses[0, 2] / whole == pytest.approx(8 / np.pi**2, rel=1e-2)


@pytest.mark.parametrize("name", ["open", "sloshing"])
def test_modes_give_the_base_shear_of_a_direct_harmonic_solve(name):
    body, keywords = posed(name)
    modes = vibration_modes(*body, count=25, **keywords)
    # The base is shaken below the first frequency, and midway between two pairs of higher ones.
    omegas = np.sqrt(modes.frequencies[[0, 2, 4]] * modes.frequencies[[1, 3, 5]]) * [0.3, 1, 1]
    gains = 1 / (1 - np.divide.outer(omegas, modes.frequencies) ** 2)
    body, keywords = posed(name, comm=MPI.COMM_SELF)
    expected = COMM.bcast(harmonic_shear(omegas, *body, **keywords) if COMM.rank == 0 else None)
    found = gains @ modes.effective_masses[:, 0] + modes.residual_mass[0]
    assert found == pytest.approx(expected, abs=1e-3 * abs(expected[0]))
