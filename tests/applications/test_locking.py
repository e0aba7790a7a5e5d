"""The degree that vibration_modes chooses, and its warnings of elements that lock.

Elements lock if they make a thin wall far too stiff. The bodies here lie under a fluid that is too
light to matter, so that their frequencies are the classical ones of strips, plates and shells.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pytest
from dolfinx import mesh
from helpers.grids import grid_mesh
from helpers.vessels import ring, vessel
from support.added_mass import on_top
from support.magnets import region
from support.shells import plate, sphere, tube

from dolfinx_divfree import vibration_modes

# The default solid's speed of sound in a rod, sqrt(young / density), and its Poisson's ratio.
SPEED = (1.44e11 / 7700) ** 0.5
POISSON = 0.35
pytestmark = [pytest.mark.large, pytest.mark.in_turn]


@dataclass(frozen=True)
class Outcome:
    """The first frequency that a call found, the solid's degree, and the text of all warnings."""

    frequency: float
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
    return Outcome(modes.frequencies[0], modes.degree, text)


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
        locks: A degree that must give a warning, if there is one.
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
    "curved sphere": Case(lambda: sphere(100, 60, order=2), shell(100), enough=2, locks=None),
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
        assert f"locks at degree={case.locks}" in locked.warnings
        assert "Leave degree out" in locked.warnings
        assert locked.frequency > 1.04 * chosen.frequency


@pytest.mark.parametrize(("poisson", "degree"), [(0.45, 1), (0.499, 2)])
def test_a_thick_body_takes_degree_one_unless_it_is_nearly_incompressible(poisson, degree):
    body = plate(2, 2, 16, 8)
    chosen = solve_nearly_dry(body, poisson=poisson)
    assert min(chosen.degree, 2) == degree
    assert not chosen.warnings
    converged = solve_nearly_dry(body, poisson=poisson, degree=4)
    assert chosen.frequency == pytest.approx(converged.frequency, rel=0.05)
    linear = solve_nearly_dry(body, poisson=poisson, degree=1)
    assert bool(linear.warnings) == (degree > 1)


@pytest.mark.parametrize(("body", "count"), [(lambda: vessel(1), 5), (lambda: ring(1, 1), 10)])
def test_the_bodies_of_the_thesis_keep_degree_one(body, count):
    chosen = vibration_modes(*body(), count=count)
    given = vibration_modes(*body(), count=count, degree=1)
    assert chosen.degree == 1
    assert chosen.frequencies == pytest.approx(given.frequencies, rel=1e-9)


@pytest.mark.parametrize(("points", "is_coarse"), [(30, True), (120, False)])
def test_too_few_flat_cells_round_a_sphere_give_a_warning(points, is_coarse):
    outcome = solve_nearly_dry(sphere(100, points))
    error = abs(outcome.frequency / shell(100) - 1)
    assert (error > 0.05) == is_coarse
    assert ("too few cells round it" in outcome.warnings) == is_coarse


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


def test_a_wall_that_no_degree_bends_gives_a_warning():
    assert "at any degree" in solve_nearly_dry(tube(2, 30, 4, order=2), count=8).warnings
    assert "too few cells round it" in solve_nearly_dry(tube(2, 100, 8)).warnings


@pytest.mark.parametrize(("depths", "is_lower"), [([1], False), ([0.1, 0.3, 0.6, 1], True)])
def test_the_fluid_is_below_the_solid_only_where_that_loses_nothing(depths, is_lower):
    msh = grid_mesh([np.r_[-1e-3, 0, depths], np.linspace(0, 1, 7)])
    foot = mesh.locate_entities_boundary(msh, 1, lambda x: (x[1] == 0) & (x[0] <= 0))
    top = mesh.locate_entities_boundary(msh, 1, lambda x: (x[1] == 1) & (x[0] >= 0))
    body = msh, region(msh, lambda x: x[0] > 0)[1], foot
    modes = vibration_modes(*body, count=2, free_surface=top)
    assert (modes.fluid_degree < modes.degree) == is_lower
    equal_degrees = vibration_modes(*body, count=2, free_surface=top, degree=modes.degree)
    assert equal_degrees.fluid_degree == modes.degree
    assert modes.frequencies == pytest.approx(equal_degrees.frequencies, rel=0.015)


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


def test_a_rigid_tank_takes_the_degree_that_its_waves_need_or_warns():
    msh = grid_mesh([np.linspace(0, 2, 9), np.linspace(0, 1, 5)])
    cells = region(msh, lambda x: x[0] < 3)[1]
    wavenumbers = np.pi / 2 * np.arange(1, 6)
    keywords = {"free_surface": on_top(msh, cells, 1), "gravity": 9.81}
    found = vibration_modes(msh, cells, [], **keywords).frequencies
    assert found == pytest.approx(np.sqrt(9.81 * wavenumbers * np.tanh(wavenumbers)), rel=0.01)
    with pytest.warns(UserWarning, match="fluid's cells are too large"):
        vibration_modes(msh, cells, [], count=20, **keywords)
    found = vibration_modes(msh, cells, [], count=20, fluid_degree=8, **keywords).frequencies
    assert found[-1] == pytest.approx(np.sqrt(9.81 * 10 * np.pi), rel=0.01)
