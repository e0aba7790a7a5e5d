"""A fixed sample of the drawn problems. ``./run draw`` solves as many as asked."""

from dataclasses import replace

import pytest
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


@pytest.mark.parametrize("first", range(0, 60, 10))
@pytest.mark.in_turn
def test_drawn_problems_are_solved_or_fairly_refused(first):
    seeds = range(first + 100 * COMM.size, first + 100 * COMM.size + 10)
    assert [judge(draw(seed, PLANE)) for seed in seeds].count("right") >= 5


def test_drawn_curl_curl_problems_are_solved_or_fairly_refused():
    seeds = range(100 * COMM.size, 100 * COMM.size + 12)
    lowest = [each for each in GAUGES if each[1] == 1]
    assert [judge_gauge(draw_gauge(seed, lowest)) for seed in seeds].count("right") >= 8


@pytest.mark.parametrize(("aspect", "rtol"), [(5, 1e-2), (100, 1e-2), (1e3, 1e-5), (1e5, 1e-8)])
@pytest.mark.in_turn
def test_bending_that_flat_cells_hide_is_found_or_refused(aspect, rtol):
    sheet = replace(as_found(1640), degree=2, intervals=(2, 7), holes=0, grading=2, angle=0.0)
    sheet = replace(sheet, conditions="patches", mass=0.0, convection=0.0, contrast=1.0, seed=1144)
    sheet = replace(sheet, force=0.0016, inflow=0.022, aspect=aspect, rtol=rtol)
    if judge(sheet) != "right":  # From a contrast of 4e8 on, the partition decides.
        assert aspect >= 100
        assert judge(replace(sheet, method="direct")) == "right" or aspect > 100


@pytest.mark.parametrize("seed", FOUND)
@pytest.mark.in_turn
def test_problems_that_chance_has_found_hard(seed):
    assert judge(as_found(seed)) == "right", FOUND[seed]


MISLEADING = {
    10254: "in round-off, the estimate is a third of the error",
    42494: "condensed rotation stiffens the diagonal",
    43248: "so does convection",
    70335: "a sheet bends, beside a second block",
    41464: "both the estimate and the residual are round-off",
}


@pytest.mark.parametrize("seed", [41509, 43633])
@pytest.mark.in_turn
def test_a_guess_does_not_carry_the_errors_of_earlier_solves_along(seed):
    assert judge(draw_equations(seed)) == "right"


@pytest.mark.parametrize("resistance", [None, (0.0, 1.0)])
@pytest.mark.in_turn
def test_digits_that_the_condensation_loses_are_refused_with_a_cure(resistance):
    recipe = replace(as_found(41707), resistance=resistance, rtol=1e-9)
    assert judge(recipe) == "refused"
    for cure in ({"rtol": 1e-6}, {"method": "direct"}, {"method": "auto"}):
        assert judge(replace(recipe, **cure)) == "right"


@pytest.mark.parametrize(("seed", "method"), [(60016, "direct"), (50279, "iterative")])
@pytest.mark.in_turn
def test_later_runs_gain_where_a_block_is_tiny_or_a_sweep_is_large(seed, method):
    assert judge(replace(draw_equations(seed), method=method, earlier=None)) == "right"


@pytest.mark.parametrize("seed", MISLEADING)
@pytest.mark.in_turn
def test_a_misleading_estimate_does_not_pass_a_larger_error(seed):
    assert judge(as_found(seed)) in ("right", "refused"), MISLEADING[seed]
