"""The degrees that vibration_modes chooses, its estimates of the errors, and its warnings.

Elements lock if they make a thin wall far too stiff. The thin bodies here lie under a fluid that is
too light to matter, so that their frequencies are the classical ones of strips, plates and shells.
The others are held against the added-mass form at a high degree.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from helpers.grids import grid_mesh
from support.added_mass import added_mass_frequencies, on_top
from support.domains import COMM
from support.magnets import region
from support.problem4 import STEEL_AND_WATER
from support.shells import plate, sphere, tube

from dolfinx_divfree import vibration_modes
from dolfinx_divfree._applications.hydroelastic import degrees

# The default solid's speed of sound in a rod, sqrt(young / density), and its Poisson's ratio.
SPEED = (1.44e11 / 7700) ** 0.5
POISSON = 0.35
pytestmark = [pytest.mark.large, pytest.mark.in_turn]


@dataclass(frozen=True)
class Outcome:
    """The first frequency that a call found, its error, the solid's degree, and all warnings."""

    frequency: float
    error: float
    degree: int
    warnings: str


def solve_nearly_dry(body, count=1, **keywords):
    """Solve under a very light fluid. A body is a pair of positional arguments and keywords."""
    arguments, body_keywords = body
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        modes = vibration_modes(
            *arguments, count=count, fluid_density=1e-3, fluid_degree=1, **body_keywords, **keywords
        )
    text = " ".join(str(warning.message) for warning in caught)
    return Outcome(modes.frequencies[0], modes.errors[0], modes.degree, text)


def bending_scale(slenderness, poisson):
    """Return sqrt(bending stiffness / mass per area) of a wall of thickness 1 / slenderness."""
    return SPEED / slenderness / (12 * (1 - poisson**2)) ** 0.5


def cantilever(dim, slenderness, poisson=POISSON):
    """Return the lowest frequency of a strip in 2D, or for poisson=0.3 of a square plate in 3D."""
    coefficient = 3.516 if dim == 2 else 3.471
    return coefficient * bending_scale(slenderness, poisson)


def hoop(slenderness):
    """Return the lowest frequency of a ring of inner radius 1, which has two waves round it."""
    mean_radius = 1 + 0.5 / slenderness
    return 6 / 5**0.5 * bending_scale(slenderness, POISSON) / mean_radius**2


def shell(slenderness):
    """Return Lamb's lowest frequency of a spherical membrane of inner radius 1."""
    mean_radius = 1 + 0.5 / slenderness
    roots = np.roots([1, -(7 + 3 * POISSON), 4 * (1 - POISSON**2)])
    return SPEED * (roots.min() / (1 - POISSON**2)) ** 0.5 / mean_radius


@dataclass(frozen=True)
class Case:
    """A thin body with a known lowest frequency.

    Attributes:
        build: Makes the body.
        frequency: Its lowest frequency.
        enough: A degree that does not lock. None above it may be chosen.
        locks: A degree that is too stiff, if there is one.
        keywords: Further arguments of vibration_modes.
    """

    build: Callable
    frequency: float
    enough: int
    locks: int | None
    keywords: dict = field(default_factory=dict)


CASES = {
    "strip of squares": Case(lambda: plate(2, 20, 20), cantilever(2, 20), enough=2, locks=1),
    "strip, four cells through": Case(
        lambda: plate(2, 30, 120, 4), cantilever(2, 30), enough=2, locks=1
    ),
    "flat strip, in microns": Case(
        lambda: plate(2, 1000, 10, 2, unit=1e-6), 1e6 * cantilever(2, 1000), enough=2, locks=1
    ),
    "rubber strip": Case(
        lambda: plate(2, 50, 50),
        cantilever(2, 50, 0.4999),
        enough=3,
        locks=1,
        keywords={"poisson": 0.4999},
    ),
    "plate": Case(
        lambda: plate(3, 500, 4),
        cantilever(3, 500, 0.3),
        enough=3,
        locks=1,
        keywords={"poisson": 0.3},
    ),
    "plate, three cells through": Case(
        lambda: plate(3, 30, 3, 3),
        cantilever(3, 30, 0.3),
        enough=3,
        locks=1,
        keywords={"poisson": 0.3},
    ),
    "polygon": Case(lambda: tube(2, 100, 10), hoop(100), enough=4, locks=1),
    "curved ring": Case(lambda: tube(2, 1000, 16, order=2), hoop(1000), enough=4, locks=2),
    "curved sphere": Case(lambda: sphere(30, 100, order=2), shell(30), enough=2, locks=None),
    "faceted sphere": Case(lambda: sphere(30, 100), shell(30), enough=2, locks=1),
}


@pytest.mark.parametrize("name", CASES)
def test_the_chosen_degree_gives_the_closed_form_and_a_lower_one_warns(name):
    case = CASES[name]
    body = case.build()
    chosen = solve_nearly_dry(body, **case.keywords)
    assert chosen.frequency == pytest.approx(case.frequency, rel=0.04)
    assert chosen.degree <= case.enough
    assert not chosen.warnings
    assert not solve_nearly_dry(body, degree=chosen.degree, **case.keywords).warnings
    if case.locks:
        locked = solve_nearly_dry(body, degree=case.locks, **case.keywords)
        excess = locked.frequency / chosen.frequency - 1
        assert excess > 0.04
        if excess > 0.15:
            assert f"degree={case.locks}" in locked.warnings
            assert "out to have" in locked.warnings
        else:
            assert excess / 1.5 < locked.error < 2 * excess


def thick_tank(wall, through, comm=COMM):
    """Return a unit square of water in walls that so many squares cross, and its surface."""
    inside, outside = (
        np.linspace(0, 1, round(through / wall) + 1),
        np.linspace(0, wall, through + 1),
    )
    msh = grid_mesh(
        [np.r_[-outside[:0:-1], inside, 1 + outside[1:]], np.r_[-outside[:0:-1], inside]], comm=comm
    )
    fluid = region(msh, lambda x: (abs(x[0] - 0.5) < 0.5) & (x[1] > 0))[1]
    base = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] < 1e-9 - wall)
    return (msh, fluid, base), on_top(msh, fluid, 1)


def coarse_dam(comm=COMM):
    msh = grid_mesh([np.linspace(-0.2, 1, 7), np.linspace(0, 1, 3)], comm=comm)
    fluid = region(msh, lambda x: x[0] > 0)[1]
    foot = mesh.locate_entities_boundary(msh, 1, lambda x: (x[1] == 0) & (x[0] < 1e-9))
    return (msh, fluid, foot), on_top(msh, fluid, 1)


def limits(build):
    """Return the lowest five frequencies of the added-mass form at degree 6."""
    found = None
    if COMM.rank == 0:
        body, top = build(comm=MPI.COMM_SELF)
        found = added_mass_frequencies(*body, top, 6, 5, **STEEL_AND_WATER)
    return COMM.bcast(found)


@pytest.mark.parametrize(
    "build", [partial(thick_tank, 0.2, 1), coarse_dam, partial(thick_tank, 0.1, 2)]
)
def test_the_defaults_are_near_the_limit_and_each_degree_knows_its_error(build):
    expected = limits(build)
    body, top = build()
    modes = vibration_modes(*body, free_surface=top)
    assert modes.frequencies == pytest.approx(expected, rel=0.02)
    assert modes.errors.max() <= 0.02
    for degree in (1, 2):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            given = vibration_modes(*body, free_surface=top, degree=degree)
        assert (given.degree, given.fluid_degree) == (degree, degree)
        error = np.abs(given.frequencies / expected - 1).max()
        assert error / 1.5 < given.errors.max() < 3 * error + 0.02
        assert bool(caught) == (given.errors.max() > 0.1)


def test_the_waves_in_a_thick_tank_get_the_degree_that_they_need():
    body, top = thick_tank(0.25, 2)
    modes = vibration_modes(*body, free_surface=top, gravity=9.81)
    k = np.pi * np.arange(1, 6)
    assert modes.frequencies == pytest.approx(np.sqrt(9.81 * k * np.tanh(k)), rel=0.02)
    assert modes.degree == 2


def test_dry_frequencies_raise_the_degree_too():
    """The waves would be content with degree 2, at which the dry walls are 5% too stiff."""
    body, top = coarse_dam()
    keywords = {"free_surface": top, "gravity": 9.81, "count": 3}
    assert vibration_modes(*body, **keywords).degree == 2
    found = vibration_modes(*body, dry=True, **keywords).dry_frequencies
    expected = None
    if COMM.rank == 0:
        body, top = coarse_dam(MPI.COMM_SELF)
        expected = added_mass_frequencies(
            *body, top, 6, 3, **STEEL_AND_WATER | {"fluid_density": 1e-6}
        )
    assert found == pytest.approx(COMM.bcast(expected), rel=0.02)


def test_a_thin_panel_of_one_cell_between_two_blocks_is_not_lost():
    """Degrees 2 and 3 both lack its mode, so they agree on the blocks' modes."""
    thickness = 2e-3
    axes = [np.array([-1, -0.5, 0, 1, 1.5, 2]), np.array([0, 0.5, 1, 1 + thickness, 1.5])]
    msh = grid_mesh(axes, lambda x: (abs(x[0] - 0.5) > 0.5) | (x[1] > 1))
    fluid = region(msh, lambda x: x[1] > 1 + thickness)[1]
    base = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] == 0)
    chosen = solve_nearly_dry(((msh, fluid, base), {"free_surface": on_top(msh, fluid, 1.5)}))
    assert chosen.frequency == pytest.approx(
        22.37 * bending_scale(1 / thickness, POISSON), rel=0.03
    )


@pytest.mark.slow
def test_facets_that_vibrate_more_slowly_than_their_sphere_give_a_warning():
    outcome = solve_nearly_dry(sphere(20, 24), degree=4)
    assert outcome.frequency < 0.95 * shell(20)
    assert "too few cells round it" in outcome.warnings


@pytest.mark.slow
def test_too_few_cells_round_a_cylinder_give_a_warning_whose_cure_works():
    coarse = solve_nearly_dry(tube(3, 100, 8, layers=2), degree=4)
    advised_factor = float(coarse.warnings.split("Make the cells ")[1].split()[0])
    even_count = 2 * int(np.ceil(4 * advised_factor))
    fine = solve_nearly_dry(tube(3, 100, even_count, layers=2), degree=4)
    assert not fine.warnings
    assert coarse.frequency < 0.8 * fine.frequency
    curved = solve_nearly_dry(tube(3, 100, 16, order=2, layers=2), degree=4)
    assert fine.frequency == pytest.approx(curved.frequency, rel=0.03)


def test_a_wall_that_no_degree_bends_is_refused_with_cures_that_work():
    with pytest.raises(ValueError, match=r"solid's cells are too large.*Refine the solid"):
        solve_nearly_dry(tube(2, 300, 4, order=2), count=2)
    as_it_is = solve_nearly_dry(tube(2, 300, 4, order=2), count=2, degree=5)
    assert as_it_is.error > 0.1
    refined = solve_nearly_dry(tube(2, 300, 24, order=2), count=2)
    assert refined.frequency == pytest.approx(hoop(300), rel=0.02)
    assert "too few cells round it" in solve_nearly_dry(tube(2, 100, 8)).warnings


@pytest.mark.parametrize("depths", [[1], [0.1, 0.3, 0.6, 1]])
def test_the_fluid_takes_the_degree_that_the_corner_of_its_surface_needs(depths):
    def dam(comm=COMM):
        msh = grid_mesh([np.r_[-1e-2, 0, depths], np.linspace(0, 1, 7)], comm=comm)
        foot = mesh.locate_entities_boundary(msh, 1, lambda x: (x[1] == 0) & (x[0] <= 0))
        fluid = region(msh, lambda x: x[0] > 0)[1]
        return (msh, fluid, foot), on_top(msh, fluid, 1)

    body, top = dam()
    modes = vibration_modes(*body, count=2, free_surface=top)
    assert modes.frequencies == pytest.approx(limits(dam)[:2], rel=0.025)
    assert vibration_modes(*body, count=2, free_surface=top, fluid_degree=5).fluid_degree == 5


@pytest.mark.parametrize(("width", "height", "target"), [(0.02, 0.25, None), (0.006, 0.08, 3000)])
def test_a_thin_fin_on_a_thick_block_is_not_lost_behind_the_blocks_modes(width, height, target):
    across = np.r_[0, 0.25, 0.5, 0.5 + width, 0.75, 1]
    msh = grid_mesh([across, np.r_[np.linspace(0, 1, 5), 1 + height / 2, 1 + height, 1.5]])

    def fin(x):
        return (abs(x[0] - 0.5 - width / 2) < width / 2) & (x[1] < 1 + height)

    base = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] == 0)
    top = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] == 1.5)
    fluid = region(msh, lambda x: (x[1] > 1) & ~fin(x))[1]
    body = (msh, fluid, base), {"free_surface": top}
    chosen = solve_nearly_dry(body, target=target)
    assert chosen.degree > 1
    converged = solve_nearly_dry(body, target=target, degree=5)
    assert chosen.frequency == pytest.approx(converged.frequency, rel=0.04)
    assert "locks at degree=1" in solve_nearly_dry(body, target=target, degree=1).warnings


def test_a_rigid_tank_takes_the_degree_that_its_waves_need_or_is_refused():
    msh = grid_mesh([np.linspace(0, 2, 5), np.linspace(0, 1, 3)])
    cells = region(msh, lambda x: x[0] < 3)[1]
    wavenumbers = np.pi / 2 * np.arange(1, 6)
    keywords = {"free_surface": on_top(msh, cells, 1), "gravity": 9.81}
    found = vibration_modes(msh, cells, [], **keywords).frequencies
    assert found == pytest.approx(np.sqrt(9.81 * wavenumbers * np.tanh(wavenumbers)), rel=0.02)
    with pytest.raises(ValueError, match=r"fluid's cells are too large.*fewer modes"):
        vibration_modes(msh, cells, [], count=35, **keywords)
    with pytest.warns(UserWarning, match=r"at fluid_degree=2, some frequency is off"):
        vibration_modes(msh, cells, [], fluid_degree=2, **keywords)


def test_a_degree_with_no_room_for_its_check_is_refused_or_has_no_estimate(monkeypatch):
    body = plate(2, 1000, 10)
    monkeypatch.setattr(degrees, "matrix_bytes", lambda _, degree: 1e15 * (degree > 2))
    with pytest.raises(MemoryError, match=r"give degree=2 to go without that check"):
        solve_nearly_dry(body)
    assert solve_nearly_dry(body, degree=2).frequency == pytest.approx(
        cantilever(2, 1000), rel=0.04
    )
    monkeypatch.setattr(degrees, "matrix_bytes", lambda _, degree: 1e15 * (degree > 1))
    assert np.isnan(solve_nearly_dry(body, degree=1).error)


def block_with(is_fluid, n=16):
    """Return a clamped unit square of solid with some fluid in it."""
    msh = grid_mesh([np.linspace(0, 1, n + 1)] * 2)
    return msh, region(msh, is_fluid)[1], mesh.locate_entities_boundary(msh, 1, lambda x: x[1] == 0)


def test_the_sloshing_in_a_slot_of_one_facet_is_not_lost():
    body = block_with(lambda x: (abs(x[0] - 17 / 32) < 1 / 32) & (x[1] > 0.5))
    keywords = {"free_surface": on_top(*body[:2], 1), "gravity": 9.81, "count": 2}
    expected = np.sqrt(9.81 * 16 * np.pi * np.arange(1, 3))
    assert vibration_modes(*body, **keywords).frequencies == pytest.approx(expected, rel=0.02)
    with pytest.warns(UserWarning, match="fluid's cells are too large"):
        vibration_modes(*body, fluid_degree=1, **keywords)


def test_sound_near_a_target_that_a_low_degree_cannot_reach_is_not_lost():
    """Air fills a box of half the block's side. Its walls are as good as rigid."""
    body = block_with(lambda x: (abs(x[:2] - 0.5) < 0.25).all(axis=0), n=4)
    modes = vibration_modes(*body, sound_speed=340.0, fluid_density=1.2, target=12_800, count=2)
    assert modes.frequencies == pytest.approx([6 * 680 * np.pi] * 2, rel=0.02)


def test_the_modes_of_one_soft_cell_are_not_lost():
    body = block_with(lambda x: (x[1] > 0.75) & (x[0] < 0.25), n=8)
    is_soft = lambda x: np.hypot(x[0] - 13 / 24, x[1] - 10 / 24) < 0.03  # noqa: E731
    keywords = {"young": region(body[0], is_soft, 1e6, 2e11)[0], "count": 2}
    assert COMM.allreduce(region(body[0], is_soft)[1].size) == 1
    expected = vibration_modes(*body, degree=8, fluid_degree=2, **keywords).frequencies
    assert vibration_modes(*body, **keywords).frequencies == pytest.approx(expected, rel=0.025)
    assert expected[1] < 0.5 * vibration_modes(*body, count=1).frequencies[0]


def test_a_target_far_above_the_waves_gives_the_walls_or_names_the_count_that_does():
    body, top = thick_tank(0.2, 2)
    walls = limits(partial(thick_tank, 0.2, 2))[:2]
    keywords = {"free_surface": top, "gravity": 9.81, "target": 0.8 * walls[0]}
    with pytest.raises(ValueError, match=r"3 are the shortest surface waves.*count=2\."):
        vibration_modes(*body, **keywords)
    found = vibration_modes(*body, count=2, **keywords).frequencies
    assert found == pytest.approx(walls, rel=0.02)
