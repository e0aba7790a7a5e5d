"""vibration_modes by iteration gives the modes of the dense problem, and those of the factors.

In the pictures of the bodies, ``#`` is solid and ``~`` is fluid.
"""

import logging

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from helpers.grids import grid_mesh
from helpers.vessels import vessel
from support.added_mass import on_top
from support.domains import COMM
from support.magnets import region
from support.oracles import norm
from support.problem4 import all_modes, picture, problem4, voxel_body
from support.shells import tube

from dolfinx_divfree import _errors, vibration_modes
from dolfinx_divfree._applications.hydroelastic import degrees, iterated_search, least_energy
from dolfinx_divfree._shortcuts import lowered

# The meshes are coarse on purpose.
pytestmark = [
    pytest.mark.filterwarnings("ignore:The (solid|fluid)'s cells are too large"),
    pytest.mark.filterwarnings("ignore:The solid locks"),
    pytest.mark.in_turn,
]

TANK = "##~~~~##", "##~~~~##", "##~~~~##", "########"
CHAMBERS = "########", "#~~#~~~#", "#~~#~~~#", "########"
# name: (the picture's rows, whether the bottom is clamped, whether the top is open, keywords)
BODIES = {
    "open tank": (TANK, True, True, {}),
    "free chambers": (CHAMBERS, False, False, {}),
    "sloshing": (TANK, True, True, {"gravity": 9.81}),
    "compressible": (CHAMBERS, True, False, {"sound_speed": 1430.0}),
    "floating core": (("######", "#~~~~#", "#~##~#", "#~~~~#", "######"), True, False, {}),
    "hinged": (("    ####", "    ####", "####~~~~", "####~~~~"), True, False, {}),
    "rubber, degree 3": (TANK, True, True, {"young": 3e6, "poisson": 0.49, "degree": 3}),
    "degree 1, waves and walls": (TANK, True, True, {"degree": 1, "gravity": 9.81}),
}


def posed(name, unit=1.0, **options):
    rows, is_clamped, is_open, keywords = BODIES[name]
    body = voxel_body(*picture(*rows), is_clamped, **options)
    surface = on_top(*body[:2], 1) if is_open else None
    body[0].geometry.x[:] *= unit
    return body, {"degree": 2, "free_surface": surface} | keywords


@pytest.mark.parametrize("name", BODIES)
def test_iteration_gives_the_modes_of_the_dense_problem(name):
    expected = None
    if COMM.rank == 0:
        body, keywords = posed(name, comm=MPI.COMM_SELF)
        system, _, vectors = all_modes(*body, **keywords)
        masses = (system.pushes @ vectors[:, :5]).T ** 2
        expected = *problem4(*body, **keywords), masses, system.whole
    frequencies, norms, masses, whole = COMM.bcast(expected)
    body, keywords = posed(name, ranks="scatter" if "free" in name else None)
    modes = vibration_modes(*body, method="iterative", **keywords)
    assert modes.frequencies == pytest.approx(frequencies[:5], rel=1e-6)
    assert modes.effective_masses == pytest.approx(masses, abs=1e-3 * whole)
    for fields, sizes in zip((modes.fluid, modes.pressure), norms[1:], strict=True):
        found = [norm(field, field.function_space.mesh) for field in fields]
        assert found == pytest.approx(sizes[:5], rel=2e-3)


@pytest.mark.parametrize(("unit", "simplex"), [(1e-6, True), (1e3, False)])
def test_iteration_equals_the_factors_in_any_unit_and_when_dry(unit, simplex):
    body, keywords = posed("open tank", unit, simplex=simplex)
    exact, found = (
        vibration_modes(*body, method=method, dry=True, **keywords)
        for method in ("direct", "iterative")
    )
    assert found.frequencies == pytest.approx(exact.frequencies, rel=1e-6)
    assert found.dry_frequencies == pytest.approx(exact.dry_frequencies, rel=1e-6)
    assert found.errors == pytest.approx(exact.errors, rel=0.3)


@pytest.mark.parametrize(("degree", "count"), [(2, 9), (None, 2)])
def test_iteration_finds_the_waves_and_the_far_faster_walls_together(degree, count):
    body, keywords = posed("sloshing")
    keywords |= {"degree": degree, "count": count}
    exact, found = (vibration_modes(*body, method=m, **keywords) for m in ("direct", "iterative"))
    assert found.frequencies == pytest.approx(exact.frequencies, rel=1e-6)


def test_iteration_finds_every_copy_in_equal_bodies():
    """Four equal, symmetric free vessels have some frequencies eight times."""
    msh = grid_mesh([np.arange(24.0), np.arange(5.0)], lambda x: x[0] % 6 < 4)
    fluid = region(msh, lambda x: (abs(x[0] % 6 - 2) < 1) & (abs(x[1] - 2) < 1))[1]
    exact, found = (
        vibration_modes(msh, fluid, [], degree=2, count=17, method=method).frequencies
        for method in ("direct", "iterative")
    )
    assert np.ptp(exact[8:16]) < 1e-9 * exact[8]
    assert found == pytest.approx(exact, rel=1e-6)


def test_iteration_finds_a_fin_that_its_start_lacks():
    """At degree 1 the fin's mode is beyond those of the start. At degree 2 it is the lowest."""

    def reach(w):
        return COMM.allreduce(np.abs(w.x.array).max(initial=0), MPI.MAX)

    across = np.r_[np.linspace(0, 0.5, 5), 0.502, np.linspace(0.625, 1, 4)]
    msh = grid_mesh([across, np.r_[np.linspace(0, 1, 9), 1 + np.arange(1, 4) / 75, 1.2]])
    fluid = region(msh, lambda x: (x[1] > 1) & ((abs(x[0] - 0.501) > 0.001) | (x[1] > 1.04)))[1]
    body = msh, fluid, mesh.locate_entities_boundary(msh, 1, lambda x: x[1] == 0)
    keywords = {"free_surface": on_top(msh, fluid, 1.2), "count": 3, "fluid_degree": 2}
    linear = vibration_modes(*body, **keywords | {"count": 4}, degree=1)
    exact = vibration_modes(*body, **keywords, degree=2, method="direct")
    # At unit mass, the light fin moves much further than the block does.
    assert reach(exact.solid[0]) > 10 * max(map(reach, linear.solid))
    found = vibration_modes(*body, **keywords, degree=2, method="iterative")
    assert found.frequencies == pytest.approx(exact.frequencies, rel=1e-6)


@pytest.mark.large
@pytest.mark.slow
@pytest.mark.parametrize("is_curved", [False, True])
def test_iteration_equals_the_factors_on_a_vessel_and_on_a_free_curved_ring(is_curved):
    """At degree 1, on which the cycle builds, the ring cannot rotate without strain."""
    body, keywords = tube(2, 4, 24, through=2, order=2) if is_curved else (vessel(1), {})
    exact, found = (
        vibration_modes(
            *body, degree=2, fluid_degree=1, count=4, method=method, **keywords
        ).frequencies
        for method in ("direct", "iterative")
    )
    assert found == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("fails", [False, True])
def test_auto_iterates_where_that_is_cheaper_and_factors_if_it_fails(fails, monkeypatch, caplog):
    body, keywords = posed("open tank")
    del keywords["degree"]
    exact = vibration_modes(*body, **keywords)
    monkeypatch.setattr(degrees, "_LEAST_ITERATED_DOFS", 0)
    monkeypatch.setattr(degrees.costs, "solid_cycle", lambda _: 0.0)
    monkeypatch.setattr(least_energy, "_LEAST_GAIN", -1e9)
    if fails:
        monkeypatch.setattr(iterated_search, "_MOST_STEPS", 1)
    monkeypatch.setattr(_errors, "REPORT_SECONDS", 0.0)
    with caplog.at_level(logging.INFO, "dolfinx_divfree"), lowered():
        found = vibration_modes(*body, **keywords)
    assert (found.degree, found.fluid_degree) == (exact.degree, exact.fluid_degree)
    assert found.frequencies == pytest.approx(exact.frequencies, rel=1e-6)
    if COMM.rank == 0:
        for line in ("Built a multigrid cycle", "an iteration for the fluid", "Step 1: 0 of"):
            assert line in caplog.text
        assert ("Factoring, as the iteration stopped" in caplog.text) == fails
