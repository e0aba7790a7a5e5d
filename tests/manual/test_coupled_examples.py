"""The manual's coupled problems give their published values, and the mixed form's by MUMPS."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from support.manual import run_examples, value_at
from support.oracles import assert_close, integral, norm, pressure_space, whole

from dolfinx_divfree import DivFreeSpace, LinearProblem, NonlinearProblem

pytestmark = pytest.mark.in_turn

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
MUMPS |= {"mat_mumps_icntl_14": 300, "ksp_error_if_not_converged": True}


def keywords(spaces, bcs, **options):
    bcs = [*bcs, *(bc for each in spaces if isinstance(each, DivFreeSpace) for bc in each.bcs)]
    options |= MUMPS
    return {"bcs": bcs, "kind": "mpi", "petsc_options_prefix": "mixed_", "petsc_options": options}


def mixed_linear(a, L, spaces, bcs=(), u=None):
    tests = (ufl.TestFunction(getattr(each, "function_space", each)) for each in spaces)
    L = [ufl.ZeroBaseForm((v,)) if form is None else form for form, v in zip(L, tests, strict=True)]
    return petsc.LinearProblem(a, L, u=u, **keywords(spaces, bcs))


def mixed_newton(F, u, spaces, bcs=()):
    if spaces[1:] and spaces[1] is not spaces[0].pressure_space:
        Q = pressure_space(u[0].function_space)
        p, q, v = fem.Function(Q), ufl.TestFunction(Q), F[0].arguments()[0]
        held = (ufl.div(u[0]) + fem.Constant(Q.mesh, 0.0) * p) * q * ufl.dx
        F, u = [F[0] - p * ufl.div(v) * ufl.dx, *F[1:], held], [*u, p]
        bcs = [*bcs, fem.dirichletbc(0.0, np.arange(Q.mesh.comm.rank == 0, dtype=np.int32), Q)]
    elif spaces[1:]:  # DOLFINx's line search needs equations of like size.
        F = [F[0], 1e5 * F[1]]
    options = {"snes_rtol": 1e-11, "snes_stol": 1e-10, "snes_error_if_not_converged": True}
    return petsc.NonlinearProblem(F, u, **keywords(spaces, bcs, **options))


def by_each_method(section, fields):
    """Yield the variables of a section by each method, whose fields equal the mixed form's."""
    run = partial(run_examples, "docs/coupled.md", section)
    expected = fields(run(LinearProblem=mixed_linear, NonlinearProblem=mixed_newton))
    for method in ("direct", "iterative"):
        found = run(
            **{
                kind.__name__: partial(kind, method=method)
                for kind in (LinearProblem, NonlinearProblem)
            }
        )
        for ours, theirs in zip(fields(found), expected, strict=True):
            assert_close(whole(ours), whole(theirs), 1e-6)
        yield found


@pytest.mark.slow
def test_infiltration_has_the_head_of_tracys_series():
    for found in by_each_method("Infiltration", lambda found: (found["u"], found["h"])):
        heads = [value_at(found["h"], 7.62, 15.24 * z) for z in (0.5, 0.75)]
        assert heads == pytest.approx([-2.96629, -1.31575], rel=0.01)


def test_well_has_its_rate_by_peacemans_index_if_the_mass_is_lumped():
    def excess(found):
        return abs(integral(ufl.div(found["well_flux"]) * ufl.dx)) * np.log(1000) / 2 / np.pi - 1

    for found in by_each_method("A well", lambda f: (f["well_flux"], f["well_pressure"])):
        assert abs(excess(found)) < 5e-4
    exact_mass = run_examples("docs/coupled.md", "A well", lambda s: s.replace("* lumped", "* dx"))
    assert abs(excess(exact_mass)) > 0.1


@pytest.mark.slow
def test_consolidation_has_mandels_rise_of_pressure():
    for found in by_each_method("Consolidation", lambda found: found["found"]):
        assert value_at(found["found"][1], 0, 0.25) == pytest.approx(1.095414, rel=2e-3)


def test_convection_has_blankenbachs_nusselt_number_and_speed():
    for found in by_each_method("Convection", lambda found: (found["velocity"], found["T"])):
        u, T = found["velocity"], found["T"]
        assert integral((u[1] * T - T.dx(1)) * ufl.dx) == pytest.approx(4.884409, rel=1e-4)
        assert norm(u, found["mantle"]) == pytest.approx(42.864947, rel=1e-4)
