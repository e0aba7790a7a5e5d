"""The error of each frequency, by the cheapest of the estimates in ``estimates.py`` that will do.

Each medium has a cheap estimate that errs on the high side, and a sharp one that sets up its next
degree. The sharp one is made only where the cheap one cannot show the goal to be met.
"""

import numpy as np

from dolfinx_divfree._applications.hydroelastic import estimates
from dolfinx_divfree._applications.hydroelastic.degrees import SolidDegrees
from dolfinx_divfree._applications.hydroelastic.shapes import ModeShapes
from dolfinx_divfree._applications.hydroelastic.solver import ModeSolver
from dolfinx_divfree._arrays import FloatArray

GOAL = 0.02
"""The relative error of a frequency at which the degrees are high enough."""
SOLID, FLUID = range(2)
"""The places of the two media in an array of degrees or of errors."""
_RECOVERY_SAFETY = 4
_LEAST_SCREENED_DOFS = 20_000
"""A fluid is not checked by the next degree if that many times its estimate by recovery is within
half of the goal. But one of fewer dofs is, if it has a lower degree than the solid: it may not see
all of the solid's motion, and the check is cheap."""


def frequency_errors(solver: ModeSolver, modes: ModeShapes, kept: slice) -> FloatArray:
    """Return the relative errors of the kept ones of some modes, with a row for each medium.

    Collective. Another mode whose error may put it before a kept one counts against that one.
    """
    errors = np.zeros((2, modes.frequencies.size))
    if modes.pencil.fluid:
        errors[FLUID] = _fluid_errors(solver, modes)
    if solver.solids:
        # A fluid that is far off will be raised anyway, and leaves the whole goal to the solid.
        allowed = GOAL - np.where(errors[FLUID] < GOAL / 2, errors[FLUID], 0)
        errors[SOLID] = _solid_errors(solver.solids, modes, allowed, kept)
    return _in_order(modes.frequencies, errors)[:, kept]


def _fluid_errors(solver: ModeSolver, modes: ModeShapes) -> FloatArray:
    """Return the fluid's errors: by recovery if that shows enough, or else by the gap."""
    fluid = modes.pencil.fluid
    assert fluid is not None
    recovered = estimates.errors_by_recovery(fluid.dofs, fluid.cell_masses, modes.displacements)
    cautious = _RECOVERY_SAFETY * recovered
    degree = fluid.dofs.degree
    solid = modes.pencil.solid
    is_large = fluid.dofs.numbering.layout.total >= _LEAST_SCREENED_DOFS
    can_screen = is_large or solid is None or solid.degree <= degree
    if (can_screen and cautious.max() <= GOAL / 2) or not solver.has_fluid_above(degree):
        return cautious
    # The gap does not see the errors of the surface's own shape, nor those of the compression.
    by_gap = estimates.errors_from_higher_fluid(modes, solver.next_fluid(modes))
    return np.maximum(by_gap, recovered)


def _solid_errors(
    solids: SolidDegrees, modes: ModeShapes, allowed: FloatArray, kept: slice
) -> FloatArray:
    """Return the solid's errors: by the degree below if those are allowed, or else by the next."""
    assert modes.pencil.solid is not None
    degree = modes.pencil.solid.degree
    can_look_ahead = solids.has_degree_above(degree)
    if degree > 1 and not (can_look_ahead and solids.is_set_up(degree + 1)):
        errors = estimates.errors_from_lower_degree(modes, solids.stiffness(degree - 1))
        is_allowed = _in_order(modes.frequencies, errors[None])[0] <= allowed
        if is_allowed[kept].all() or not can_look_ahead:
            return errors
    if not can_look_ahead:
        return np.full(modes.frequencies.size, np.nan)
    higher = solids.stiffness(degree + 1)
    return estimates.errors_from_higher_degree(modes, higher, solids.may_lock)


def _in_order(frequencies: FloatArray, errors: FloatArray) -> FloatArray:
    """Return errors that allow for a later mode's limit lying below an earlier one's.

    Args:
        frequencies: Some frequencies, ascending.
        errors: Their relative errors, with a row for each cause.
    """
    limits = np.sort(frequencies / (1 + errors), axis=1)
    return np.maximum(errors, frequencies / limits - 1)
