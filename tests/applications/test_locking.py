"""The degree that vibration_modes chooses, and its warnings of elements that lock."""

import logging
import warnings

import numpy as np
import pytest
from dolfinx import mesh
from helpers.grids import grid_mesh
from helpers.vessels import ring, vessel
from support.added_mass import on_top
from support.domains import COMM
from support.magnets import region
from support.shells import plate, sphere, tube

from dolfinx_divfree import vibration_modes

SPEED, POISSON = (1.44e11 / 7700) ** 0.5, 0.35
pytestmark = [pytest.mark.large, pytest.mark.in_turn]


def dry(case, count=1, **keywords):
    """Return the modes under a fluid that is too light to matter, and the text of any warnings."""
    body, given = case
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        modes = vibration_modes(
            *body, count=count, fluid_density=1e-3, fluid_degree=1, **given, **keywords
        )
    return (
        modes.frequencies[0],
        modes.solid[0].ufl_element().degree,
        " ".join(str(each.message) for each in caught),
    )


def cantilever(dim, slenderness, poisson=POISSON):
    """Return the lowest frequency of a strip, or for poisson=0.3 of a square plate."""
    return (3.516, 3.471)[dim - 2] * SPEED / slenderness / (12 * (1 - poisson**2)) ** 0.5


def hoop(slenderness):
    return (
        6
        / 5**0.5
        * SPEED
        / slenderness
        / (12 * (1 - POISSON**2)) ** 0.5
        / (1 + 0.5 / slenderness) ** 2
    )


def shell(slenderness):
    """Return Lamb's lowest frequency of a spherical membrane."""
    roots = np.roots([1, -(7 + 3 * POISSON), 4 * (1 - POISSON**2)])
    return SPEED * (roots.min() / (1 - POISSON**2)) ** 0.5 / (1 + 0.5 / slenderness)


# name: (the body, keywords, its frequency, the degree that serves, the highest that locks)
CASES = {
    "strip of squares": (lambda: plate(2, 20, 20), {}, cantilever(2, 20), 2, 1),
    "strip, four cells through": (lambda: plate(2, 30, 120, 4), {}, cantilever(2, 30), 2, 1),
    "flat strip, in microns": (
        lambda: plate(2, 1000, 10, 2, unit=1e-6),
        {},
        1e6 * cantilever(2, 1000),
        2,
        1,
    ),
    "rubber strip": (
        lambda: plate(2, 50, 50),
        {"poisson": 0.4999},
        cantilever(2, 50, 0.4999),
        3,
        1,
    ),
    "plate": (lambda: plate(3, 500, 4), {"poisson": 0.3}, cantilever(3, 500, 0.3), 3, 1),
    "plate, three cells through": (
        lambda: plate(3, 30, 3, 3),
        {"poisson": 0.3},
        cantilever(3, 30, 0.3),
        3,
        1,
    ),
    "polygon": (lambda: tube(2, 100, 10), {}, hoop(100), 4, 1),
    "curved ring": (lambda: tube(2, 1000, 16, order=2), {}, hoop(1000), 4, 2),
    "curved sphere": (lambda: sphere(100, 60, order=2), {}, shell(100), 2, 0),
    "faceted sphere": (lambda: sphere(30, 100), {}, shell(30), 2, 1),
}


@pytest.mark.parametrize("name", CASES)
def test_the_chosen_degree_gives_the_closed_form_and_a_lower_one_warns(name):
    build, keywords, expected, serves, locks = CASES[name]
    found, degree, warned = dry(case := build(), **keywords)
    assert found == pytest.approx(expected, rel=0.04)
    assert degree <= serves and not warned
    assert not dry(case, degree=degree, **keywords)[2]
    if locks:
        stiff, _, warned = dry(case, degree=locks, **keywords)
        assert f"locks at degree={locks}" in warned and "Leave degree out" in warned
        assert stiff > 1.04 * found


@pytest.mark.parametrize(("poisson", "degree"), [(0.45, 1), (0.499, 2)])
def test_a_thick_body_takes_degree_one_unless_it_is_nearly_incompressible(poisson, degree, caplog):
    with caplog.at_level(logging.INFO, "dolfinx_divfree"):
        found, chosen, warned = dry(case := plate(2, 2, 16, 8), poisson=poisson)
    assert min(chosen, 2) == degree and not warned
    assert COMM.rank or f"The solid takes degree {chosen}" in caplog.text
    assert found == pytest.approx(dry(case, poisson=poisson, degree=4)[0], rel=0.05)
    assert bool(dry(case, poisson=poisson, degree=1)[2]) == (degree > 1)


@pytest.mark.parametrize(("body", "count"), [(lambda: vessel(1), 5), (lambda: ring(1, 1), 10)])
def test_the_bodies_of_the_thesis_keep_degree_one(body, count):
    chosen, given = (vibration_modes(*body(), count=count, degree=each) for each in (None, 1))
    assert chosen.frequencies == pytest.approx(given.frequencies, rel=1e-9)


@pytest.mark.parametrize(("points", "is_coarse"), [(30, True), (120, False)])
def test_too_few_flat_cells_round_a_sphere_give_a_warning(points, is_coarse):
    found, _, warned = dry(sphere(100, points))
    assert ("too few cells round it" in warned) == is_coarse == (abs(found / shell(100) - 1) > 0.05)


def test_too_few_cells_round_a_cylinder_give_a_warning_whose_cure_works():
    coarse, _, warned = dry(tube(3, 100, 8, layers=2), degree=4)
    factor = float(warned.split("Make the cells ")[1].split()[0])
    fine, _, warned = dry(tube(3, 100, 2 * int(np.ceil(4 * factor)), layers=2), degree=4)
    assert not warned and coarse < 0.8 * fine
    assert fine == pytest.approx(dry(tube(3, 100, 16, order=2, layers=2), degree=4)[0], rel=0.03)


def test_a_wall_that_no_degree_bends_gives_a_warning():
    assert "at any degree" in dry(tube(2, 30, 4, order=2), count=8)[2]
    assert "too few cells round it" in dry(tube(2, 100, 8))[2]


@pytest.mark.parametrize(("depths", "is_lower"), [([1], False), ([0.1, 0.3, 0.6, 1], True)])
def test_the_fluid_is_below_the_solid_only_where_that_loses_nothing(depths, is_lower):
    msh = grid_mesh([np.r_[-1e-3, 0, depths], np.linspace(0, 1, 7)])
    foot = mesh.locate_entities_boundary(msh, 1, lambda x: (x[1] == 0) & (x[0] <= 0))
    top = mesh.locate_entities_boundary(msh, 1, lambda x: (x[1] == 1) & (x[0] >= 0))
    body = msh, region(msh, lambda x: x[0] > 0)[1], foot
    modes = vibration_modes(*body, count=2, free_surface=top)
    degree = modes.solid[0].ufl_element().degree
    assert (modes.fluid[0].ufl_element().degree < degree) == is_lower
    whole = vibration_modes(*body, count=2, free_surface=top, degree=degree)
    assert whole.fluid[0].ufl_element().degree == degree
    assert modes.frequencies == pytest.approx(whole.frequencies, rel=0.015)


@pytest.mark.parametrize(("width", "height", "target"), [(0.02, 0.25, None), (0.006, 0.08, 3000)])
def test_a_thin_fin_on_a_thick_block_is_not_lost_behind_the_blocks_modes(width, height, target):
    across = np.r_[0, 0.25, 0.5, 0.5 + width, 0.75, 1]
    msh = grid_mesh([across, np.r_[np.linspace(0, 1, 5), 1 + height / 2, 1 + height, 1.5]])

    def fin(x):
        return (abs(x[0] - 0.5 - width / 2) < width / 2) & (x[1] < 1 + height)

    base = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] == 0)
    top = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] == 1.5)
    case = (msh, region(msh, lambda x: (x[1] > 1) & ~fin(x))[1], base), {"free_surface": top}
    found, degree, _ = dry(case, target=target)
    assert degree > 1 and found == pytest.approx(dry(case, target=target, degree=5)[0], rel=0.04)
    assert "locks at degree=1" in dry(case, target=target, degree=1)[2]


def test_a_rigid_tank_takes_the_degree_that_its_waves_need_or_warns():
    msh = grid_mesh([np.linspace(0, 2, 9), np.linspace(0, 1, 5)])
    cells, waves = region(msh, lambda x: x[0] < 3)[1], np.pi / 2 * np.arange(1, 6)
    keywords = {"free_surface": on_top(msh, cells, 1), "gravity": 9.81}
    found = vibration_modes(msh, cells, [], **keywords).frequencies
    assert found == pytest.approx(np.sqrt(9.81 * waves * np.tanh(waves)), rel=0.01)
    with pytest.warns(UserWarning, match="fluid's cells are too large"):
        vibration_modes(msh, cells, [], count=20, **keywords)
    found = vibration_modes(msh, cells, [], count=20, fluid_degree=8, **keywords).frequencies
    assert found[-1] == pytest.approx(np.sqrt(9.81 * 10 * np.pi), rel=0.01)
