"""Whether the package's answer to a drawn problem is right, or its refusal fair."""

import logging
import warnings
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import ufl
from support.blocks import mixed_system
from support.oracles import (
    IS_COMPLEX,
    constant,
    divergence,
    function,
    integral,
    matrix,
    pressure_space,
    vector,
    whole,
)

from dolfinx_divfree._shortcuts import lowered
from drawn.problems import pose
from drawn.scripts import parts_of

NOISE = 1e-14
"""The relative change of the mixed system's entries that stands for round-off."""
REGULAR = 1e-6
"""A problem is regular if that changes its solution by less than this."""
EXTREME = 1e12
"""The range of a matrix's diagonal from which a refusal may blame that, as the manual says."""
PLAIN = 100
"""The multiple of the tolerance within which the error must be with no coefficient in the norm."""


def norm_in(A, x):
    return abs(np.vdot(x, A @ x)) ** 0.5


def refusal(recipe, error, is_regular, energy):
    diagonal = abs(energy.diagonal())
    is_extreme = "contrast" in str(error) and diagonal.max() > EXTREME * diagonal.min()
    is_fair = recipe.method == "iterative" or is_extreme or not is_regular
    assert is_fair, f"A regular problem: {error}"
    logging.getLogger("drawn").info("Seed %d: %s", recipe.seed, error)
    return "refused"


def allowance(tolerance, sizes, floors):
    # Where round-off is near, the manual allows ten times the tolerance.
    allowed = np.clip(1000 * floors, tolerance * sizes, 10 * tolerance * sizes) + 10 * floors
    return allowed + sizes * (floors > 0.01 * sizes)  # For a zero, the reference is round-off too.


def holds_still(recipe, posed, noise):
    """Return whether the form is regular enough to keep a fluid at rest, given a noisy solution."""
    mass = posed.norms[0][1]
    volume = integral(constant(posed.unknowns[0].V.mesh, 1.0) * ufl.dx)
    speed = recipe.units[2] * recipe.weight / max(1, recipe.mass) / max(1, recipe.contrast)
    return bool(norm_in(mass, noise) <= 1e-9 * speed * abs(volume) ** 0.5)


def shortcuts(recipe):
    if recipe.shortcuts:
        return lowered()
    return lowered(kept_factors=0) if recipe.earlier else nullcontext()


def cubic_drag(recipe, posed, exact, is_regular):
    """Return a monotone term for a flow and its test function, which vanishes at the solution."""
    if IS_COMPLEX:
        return None
    V, energy = posed.unknowns[0].V, posed.norms[0][0]
    solution, dx = function(V, np.nan_to_num(exact) * is_regular), ufl.dx(degree=4)
    # Beside the form, on the solution or else on a flow of the recipe's unit, it is of some size.
    size = recipe.units[1] / recipe.units[0] ** 2 / recipe.units[2] ** 2
    if is_regular and (fourth := integral(ufl.dot(solution, solution) ** 2 * dx)):
        size = norm_in(energy, exact) ** 2 / fourth
    factor = constant(V.mesh, recipe.sign * recipe.newton * size * (is_regular or recipe.at_rest))

    def term(u, v):
        return factor * ufl.dot(ufl.dot(u, u) * u - ufl.dot(solution, solution) * solution, v) * dx

    return term


def judge(recipe):
    """Return "right", "refused" or "singular", or raise ``AssertionError``. Collective."""
    posed = pose(recipe)
    solve = mixed_system(posed.a, posed.L, posed.unknowns)
    with np.errstate(all="ignore"):
        (exact, (pressure,)), (noisy, (noisy_pressure,)) = solve(), solve(NOISE)
    flow = posed.unknowns[0]
    p, q = (f(pressure_space(flow.V)) for f in (ufl.TrialFunction, ufl.TestFunction))
    mass = matrix(ufl.inner(p, q) * ufl.dx)
    storage = 0.0 if flow.storage is None else flow.storage.value
    stored = abs(storage) ** 0.5 * norm_in(mass, pressure)

    def distances(answer):
        """By unknown, the distance from the exact solution in energy and in the plain norm."""
        parts = zip(posed.norms, answer, exact, strict=True)
        return np.array([[norm_in(A, x - y) for A in norms] for norms, x, y in parts])

    sizes, floors = distances([0 * x for x in exact]), distances(noisy)
    sizes[0, 0] = np.hypot(sizes[0, 0], stored)
    if recipe.at_rest:  # The solution is zero, so all of the reference is round-off.
        floors = np.maximum(floors, sizes)
    is_regular = (floors <= REGULAR * sizes).all() and sizes.any()
    try:
        with warnings.catch_warnings(action="error", category=UserWarning), shortcuts(recipe):
            cubic = recipe.newton and cubic_drag(recipe, posed, exact[0], is_regular)
            keywords = {"method": recipe.method, "rtol": recipe.rtol}
            problem = posed.problem(recipe.mass_row, cubic, recipe.script, **keywords)
            if recipe.earlier:
                posed.solve_earlier(problem, *recipe.earlier, recipe.seed)
            if recipe.history:
                posed.solve_history(problem, *recipe.history, recipe.seed)
            found = problem.solve()
    except (ValueError, RuntimeError) as error:
        # At rest the solution is all round-off, which must be small beside what the weight drives.
        is_still = recipe.at_rest and holds_still(recipe, posed, noisy[0])
        return refusal(recipe, error, is_regular or is_still, posed.norms[0][0])
    if not np.isfinite(floors).all():
        return "singular"

    found = [whole(u) for u in by_unknown(found, posed)]
    is_far = is_regular and distances(found)[0, 0] > 0.01 * sizes[0, 0]
    if cubic and recipe.facet_spot < 0 and is_far:
        # The form may be indefinite, and the cubic term then gives further solutions.
        exact, (other_pressure,) = posed.root_near(found, cubic)
        noisy_pressure, pressure = noisy_pressure - pressure + other_pressure, other_pressure
    errors, tolerance = distances(found), max(recipe.rtol, 1e-10) * np.array([1, PLAIN])
    with np.errstate(all="ignore"):
        message = f"Errors {errors / sizes}, where round-off explains {floors / sizes}"
    assert (errors <= allowance(tolerance, sizes, floors)).all(), message

    B, found_pressure = divergence(flow.V), whole(problem.pressure())
    terms = [
        B @ found[0],
        storage * mass @ found_pressure,
        -vector(ufl.inner(flow.source, q) * ufl.dx),
    ]
    scale = abs(B).max() * abs(found[0]).max() + np.abs(terms).max()
    leak = np.abs(sum(terms)).max()
    assert leak <= 1e-12 * scale or not is_regular, f"Mass is off by {leak:.1e} in {scale:.1e}"
    if is_regular and recipe.rtol <= 1e-8 and recipe.contrast == recipe.aspect == 1:
        error, floor = (norm_in(mass, x - pressure) for x in (found_pressure, noisy_pressure))
        size = norm_in(mass, pressure) + recipe.units[1] ** 0.5 * sizes[0, 0]  # With the stress.
        assert error <= 1e-4 * size + 100 * floor, (
            f"The pressure is off by {error:.1e} in {size:.1e}"
        )
    if recipe.adjoint and is_regular:
        return judge_adjoint(recipe, posed, problem)
    return "right"


def by_unknown(found, posed):
    """Return a result's Function for each of the reference's unknowns."""
    spaces = [each.V for each in posed.unknowns]
    if isinstance(found, list):
        return found[: len(spaces)]
    return parts_of(found, spaces) if found.ufl_element().is_mixed else [found]


def judge_adjoint(recipe, posed, problem):
    """Hold the adjoint's velocity against the transposed mixed system's, for a load on the flow."""
    V = posed.unknowns[0].V
    goal = function(V, np.cos(np.arange(V.dofmap.index_map.size_global * V.dofmap.bs)))
    load = ufl.inner(goal, ufl.TestFunction(V)) * ufl.dx
    a = [[row[j] and ufl.adjoint(row[j]) for row in posed.a] for j in range(len(posed.a))]
    others = [None] * (len(a) - 1)
    unknowns = [replace(each, source=None) for each in posed.unknowns]
    solve = mixed_system(a, [load, *others], unknowns, homogeneous=True)
    with np.errstate(all="ignore"):
        exact, noisy = solve()[0][0], solve(NOISE)[0][0]
    energy = posed.norms[0][0]
    size, floor = norm_in(energy, exact), norm_in(energy, noisy - exact)
    if recipe.script == "element":
        v = ufl.TestFunctions(problem.u.function_space)[0]
        given = ufl.inner(goal, v) * ufl.dx
    else:
        given = [load] + [None] * (len(problem.u) - 1) if isinstance(problem.u, list) else load
    try:
        with shortcuts(recipe):
            found = problem.solve_adjoint(given)
    except (ValueError, RuntimeError) as error:
        assert recipe.method == "iterative" or not floor <= REGULAR * size, f"Adjoint: {error}"
        return "right"
    z = by_unknown(found[0] if isinstance(found, tuple) else found, posed)[0]
    error = norm_in(energy, whole(z) - exact)
    allowed = allowance(max(recipe.rtol, 1e-10), size, floor)
    assert error <= allowed, f"The adjoint is off by {error / size:.1e}, not {floor / size:.1e}"
    return "right"
