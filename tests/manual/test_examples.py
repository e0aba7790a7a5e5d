"""The examples in the README and the manual run, and give what they say."""

import re
from importlib.util import find_spec

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import special
from support.blocks import Unknown, blocked_solution
from support.domains import COMM
from support.manual import ROOT, run_examples
from support.oracles import assert_close, integral, norm, whole
from support.problem4 import harmonic_shear

from dolfinx_divfree import LinearProblem


def test_readme_example_gives_the_exact_flux():
    found = run_examples("README.md")
    x, msh = found["x"], found["msh"]
    assert norm(found["flux"] - ufl.as_vector([2 * x[0], 0, 0]), msh) < 1e-8
    assert norm(found["pressure"] - (1 - x[0] ** 2), msh) < 3e-3


def test_tutorial_gives_the_mixed_solution_in_three_ways():
    found = run_examples("docs/tutorial.md")
    msh = found["msh"]
    mixed_flux, mixed_pressure = ufl.split(found["mixed"])
    assert norm(found["converted"] - found["mixed"], msh) < 1e-10
    assert norm(found["flux"] - mixed_flux, msh) < 1e-10
    assert norm(found["pressure"] - mixed_pressure, msh) < 1e-10
    assert norm(ufl.div(found["rough_flux"]) - found["f"], msh) < 1e-11
    assert found["well_rate"] == pytest.approx(2 * np.pi / np.log(10), rel=1e-5)


def test_interface_examples_do_what_they_say():
    found = run_examples("docs/interface.md")
    msh, swirl = found["msh"], found["swirl"]
    assert norm(ufl.curl(found["T"]) - swirl, msh) < 1e-11 < norm(swirl, msh)
    assert sum(found["first"].multi_index) == 1


def test_gradient_force_spoils_taylor_hood_alone():
    found = run_examples("docs/incompressible.md")
    plain, pushed, exact_plain, exact_pushed = (
        whole(found[name]) for name in ("plain", "pushed", "exact_plain", "exact_pushed")
    )
    assert np.abs(pushed - plain).max() > 1
    assert np.abs(exact_pushed - exact_plain).max() < 1e-9
    assert norm(ufl.div(found["u"]), found["fine"]) < 1e-11
    assert norm(found["plug"] - ufl.as_vector([0.8, 0.6]), found["slanted"]) < 1e-10
    y = ufl.SpatialCoordinate(found["cell"])[1]
    assert norm(found["shown"] - ufl.as_vector([6 * y * (1 - y), 0]), found["cell"]) < 1e-10


@pytest.mark.in_turn
@pytest.mark.slow
def test_time_loop_gives_womersleys_flow():
    found, k = run_examples("docs/unsteady.md"), np.sqrt(2j * np.pi / 0.2)
    y = found["V"].tabulate_dof_coordinates()[:, 1]
    speed = (1 - np.cosh(k * (y - 0.5)) / np.cosh(k / 2)) / (2j * np.pi)
    assert found["u"].x.array[::2] == pytest.approx(speed.real, abs=0.01 * 0.18)
    x = found["pressure"].function_space.tabulate_dof_coordinates()[:, 0]
    assert found["pressure"].x.array == pytest.approx(1 - x, abs=1e-3)


@pytest.mark.in_turn
def test_porous_examples_do_what_they_say():
    found = run_examples("docs/porous.md")
    head = found["head"]
    r = np.hypot(*head.function_space.tabulate_dof_coordinates().T[:2])
    near = (r > 10) & (r < 300)
    theis = -0.01 / (4e-3 * np.pi) * special.exp1(r[near] ** 2 * 1e-4 / (4e-3 * 3600))
    assert np.abs(head.x.array[near] - theis).max(initial=0) < 0.01 * abs(theis).max(initial=1)


@pytest.mark.in_turn
@pytest.mark.skipif(not find_spec("dolfinx_adjoint"), reason="dolfinx-adjoint is not installed")
def test_gradients_agree_with_differences_and_the_shapes_remainder_is_of_second_order():
    found = run_examples("docs/adjoints.md")
    m, forward, x, misfits = found["m"], found["forward"], found["x"], []
    direction, start = np.cos(5 * m.x.array), m.x.array.copy()
    for step in (1e-4, -1e-4):
        m.x.array[:] = start + step * direction
        forward.solve()
        misfits.append(norm(forward.pressure() - (1 - x[0] ** 2), found["site"]) ** 2 / 2)
    slope = COMM.allreduce(found["gradient"].array @ direction)
    assert slope == pytest.approx((misfits[0] - misfits[1]) / 2e-4, rel=1e-6)
    owned = slice(m.function_space.dofmap.index_map.size_local)
    assert found["same_gradient"].x.array[owned] == pytest.approx(found["gradient"].array[owned])

    found["move_split_mesh"](found["duct"], found["step"])
    twice, _ = found["shape_gradient"]()
    change = found["predicted"] - found["before"]
    remainders = twice - found["before"] - 2 * change, found["after"] - found["predicted"]
    assert np.divide(*remainders) == pytest.approx(4, rel=0.01)
    assert abs(remainders[1]) < 0.01 * abs(change)


@pytest.mark.in_turn
@pytest.mark.slow
def test_own_solvers_give_what_the_problems_do():
    found = run_examples("docs/own_solver.md")
    a, L, V0, msh = (found[name] for name in ("a", "L", "V0", "msh"))
    for prefix, data in (("", {"source": 2}), ("stored_", {"source": 1, "storage": 1})):
        problem = LinearProblem(a, L, V0, **data)
        assert norm(found[f"{prefix}flux"] - problem.solve(), msh) < 1e-7
        assert norm(found[f"{prefix}pressure"] - problem.pressure(), msh) < 1e-7
        flow = Unknown(V0.function_space, V0.bcs, flow=True, **data)
        (flux,), (pressure,) = blocked_solution([[a]], [L], [flow])
        assert_close(whole(found[f"{prefix}flux"]), flux, 1e-7)
        assert_close(whole(found[f"{prefix}pressure"]), pressure, 1e-7)
    assert found["solver"].getIterationNumber() <= 10
    assert 1 < found["least_resistance"] < 1.1


@pytest.mark.large
@pytest.mark.in_turn
def test_electromagnetic_examples_do_what_they_say():
    found = run_examples("docs/electromagnetics.md")
    assert found["modes"].values == pytest.approx([2, 2, 2, 3, 3], rel=3e-3)
    names = "A_step", "A", "A_iron"
    shielded, plain, with_iron = (
        integral(ufl.inner(found["J"], found[n]) * ufl.dx).real for n in names
    )
    assert plain == pytest.approx(norm(ufl.curl(found["A"]), found["msh"]) ** 2)
    assert 0 < shielded < plain < with_iron
    # The bar takes less current than its resistance alone allows, and stores the rest as a field.
    E = -found["A_bar"] / 0.1 - ufl.grad(found["V_bar"])
    powers = [E[0], ufl.inner(E, E)]
    maps = {"entity_maps": [found["to_box"]]}
    forms = [fem.form(each * found["d_bar"], **maps) for each in powers]
    supplied, heat = (COMM.allreduce(fem.assemble_scalar(form)).real for form in forms)
    stored = norm(ufl.curl(found["A_bar"]), found["msh"]) ** 2 / 0.1
    assert supplied == pytest.approx(heat + stored) and min(heat, stored) > 0.01 * supplied
    assert whole(found["current"]) == pytest.approx([10 / (2 + plain / 0.1)])


@pytest.mark.slow
def test_tank_example_sloshes_far_below_its_walls_and_gives_the_base_shear():
    found = run_examples("docs/hydroelastic.md")
    assert found["waves"].frequencies[:2] == pytest.approx([5.316553, 7.836343], rel=1e-4)
    assert found["walls"].frequencies[0] > 100 * found["waves"].frequencies[0]
    expected = None
    if COMM.rank == 0:
        alone = run_examples(
            "docs/hydroelastic.md",
            edit=lambda code: code.replace("WORLD", "SELF").split("walls =")[0],
        )
        body, given = (alone[n] for n in ("msh", "water", "base")), {"young": alone["young"]}
        given["free_surface"] = alone["top"]
        expected = 2 * harmonic_shear([found["omega"]], *body, found["walls"].degree, **given)[0]
    assert found["shear"] == pytest.approx(COMM.bcast(expected), rel=1e-3)


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("docs/timings/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
