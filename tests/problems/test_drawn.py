"""A fixed sample of the drawn problems. ``./run draw`` solves as many as asked."""

from dataclasses import replace

import pytest
from drawn.bodies import draw_body, judge_body
from drawn.gauges import ELEMENTS as GAUGES
from drawn.gauges import draw_gauge, judge_gauge
from drawn.recipes import ELEMENTS, draw, draw_equations
from drawn.verdicts import judge
from support.domains import COMM

PLANE = [each for each in ELEMENTS if each[:2] in (("RT", 1), ("Lagrange", 2))][:3]
FOUND = {
    445: "convection hides a soft inclusion from the diagonal",
    489: "flat cells make the reduced matrix singular",
    598: "a nearly rigid motion has little energy",
    1640: "the error rests while the residual falls",
    1713: "the ratio of error to residual varies",
    3008: "a block is 1e-28 of the other",
    10202: "a closed piece is one cell, with every flux given",
    10934: "the first answer of a block is all round-off",
    40148: "the subspace is empty, so that every coupling vanishes on it",
    41509: "with convection, the error rests for longer",
    43270: "what a cell stores far exceeds its flux",
}


def as_found(seed):
    return replace(draw_equations(seed), heat_degree=1, resistance=None, guide=0.0, earlier=None)


REFUSED = {103, 106, 123, 132, 139, 215, 216, 218, 219, 259, 331, 332, 338, 343, 353, 354}
REFUSED_GAUGES = {107, 208, 303}
"""These are singular, or ask too much of an iteration. The hundreds are the number of ranks."""
AT_ROUND_OFF = 110
"""This current's round-off is at the limit of five digits, so its verdict depends on the stack."""
LOWEST_GAUGES = [each for each in GAUGES if each[1] == 1]


def outcomes(seeds, refused):
    return {seed: "refused" if seed in refused else "right" for seed in seeds}


@pytest.mark.parametrize("first", range(0, 60, 10))
@pytest.mark.in_turn
def test_drawn_problems_are_solved_or_fairly_refused(first):
    start = first + 100 * min(COMM.size, 3)
    seeds = range(start, start + 10)
    assert {seed: judge(draw(seed, PLANE)) for seed in seeds} == outcomes(seeds, REFUSED)


def test_drawn_curl_curl_problems_are_solved_or_fairly_refused():
    start = 100 * min(COMM.size, 3)
    seeds = [seed for seed in range(start, start + 12) if seed != AT_ROUND_OFF]
    found = {seed: judge_gauge(draw_gauge(seed, LOWEST_GAUGES)) for seed in seeds}
    assert found == outcomes(seeds, REFUSED_GAUGES)


@pytest.mark.parametrize(
    ("factor", "rtol", "verdict"),
    [(100, 1e-5, "right"), (0.01, 1e-5, "refused"), (0.01, 0.1, "right")],
)
def test_current_in_a_poor_conductor_is_refused_below_its_round_off(factor, rtol, verdict):
    magnet = draw_gauge(AT_ROUND_OFF, LOWEST_GAUGES)
    magnet = replace(magnet, conductivity=factor * magnet.conductivity)
    assert judge_gauge(replace(magnet, common=replace(magnet.common, rtol=rtol))) == verdict


@pytest.mark.large
@pytest.mark.in_turn
@pytest.mark.parametrize("seeds", [(2, 30, 59), (66, 105), (37, 69, 91)])
def test_drawn_bodies_vibrate_as_at_a_high_degree(seeds):
    for seed in seeds:
        assert judge_body(draw_body(seed, dims=(2,)), {"triangle": (10, 6)}) == "right"


@pytest.mark.large
@pytest.mark.slow
def test_thin_baffle_with_few_unknowns_keeps_its_bending_in_the_dense_eigensolver():
    assert judge_body(draw_body(6010), {"triangle": (10, 6)}) == "right"


@pytest.mark.parametrize(
    ("aspect", "rtol", "iterated", "factored"),
    [
        (5, 1e-2, "right", "right"),
        # At this contrast of 4e8, the partition decides whether the iteration is trusted.
        pytest.param(100, 1e-2, "right", "right", marks=pytest.mark.serial),
        (1e3, 1e-5, "refused", "right"),
        (1e5, 1e-8, "refused", "refused"),
    ],
)
@pytest.mark.in_turn
def test_bending_that_flat_cells_hide_is_found_or_refused(aspect, rtol, iterated, factored):
    sheet = replace(as_found(1640), degree=2, intervals=(2, 7), holes=0, grading=2, angle=0.0)
    sheet = replace(sheet, conditions="patches", mass=0.0, convection=0.0, contrast=1.0, seed=1144)
    sheet = replace(sheet, force=0.0016, inflow=0.022, aspect=aspect, rtol=rtol)
    assert judge(replace(sheet, method="iterative")) == iterated
    assert judge(replace(sheet, method="direct")) == factored


@pytest.mark.parametrize("seed", FOUND)
@pytest.mark.in_turn
def test_problems_that_chance_has_found_hard(seed):
    assert judge(as_found(seed)) == "right", FOUND[seed]


MISLEADING = [
    pytest.param(10254, "refused", id="in round-off, the estimate is a third of the error"),
    pytest.param(42494, "right", id="condensed rotation stiffens the diagonal"),
    pytest.param(43248, "right", id="so does convection"),
    pytest.param(70335, "refused", id="a sheet bends beside a block", marks=pytest.mark.serial),
    pytest.param(41464, "refused", id="both the estimate and the residual are round-off"),
]


@pytest.mark.parametrize("seed", [100063, 100066])
@pytest.mark.in_turn
def test_a_fluid_at_rest_is_solved_beside_a_listed_pressure_or_in_flat_cells(seed):
    assert judge(draw(seed)) == "right"


@pytest.mark.slow
def test_newtons_step_keeps_the_flows_round_off_out_of_a_far_smaller_unknown():
    assert judge(draw(100793)) == "right"


@pytest.mark.parametrize("seed", [41509, 43633])
@pytest.mark.in_turn
def test_a_guess_does_not_carry_the_errors_of_earlier_solves_along(seed):
    assert judge(draw_equations(seed)) == "right"


@pytest.mark.parametrize("resistance", [None, (0.0, 1.0)])
@pytest.mark.in_turn
@pytest.mark.slow
def test_digits_that_the_condensation_loses_are_refused_with_a_cure(resistance):
    recipe = replace(as_found(41707), resistance=resistance, rtol=1e-9)
    assert judge(recipe) == "refused"
    for cure in ({"rtol": 1e-6}, {"method": "direct"}, {"method": "auto"}):
        assert judge(replace(recipe, **cure)) == "right"


@pytest.mark.parametrize(("seed", "method"), [(60016, "direct"), (50279, "iterative")])
@pytest.mark.in_turn
@pytest.mark.slow
def test_later_runs_gain_where_a_block_is_tiny_or_a_sweep_is_large(seed, method):
    assert judge(replace(draw_equations(seed), method=method, earlier=None)) == "right"


@pytest.mark.parametrize(("seed", "outcome"), MISLEADING)
@pytest.mark.in_turn
@pytest.mark.slow
def test_a_misleading_estimate_does_not_pass_a_larger_error(seed, outcome):
    assert judge(as_found(seed)) == outcome


@pytest.mark.serial
def test_an_indefinite_form_with_a_cubic_drag_may_give_another_root_of_the_mixed_system():
    assert judge(draw(200141)) == "right"


@pytest.mark.parametrize(
    "change",
    [
        {"script": "element", "wrapper": "variable", "adjoint": True},
        {"script": "spaces", "convection": 30.0, "adjoint": True},
    ],
)
def test_drawn_script_and_its_adjoint(change):
    recipe = replace(as_found(598), mass_row=-1e6, mass=1.0, aspect=1.0, contrast=1.0, **change)
    assert judge(recipe) == "right"
