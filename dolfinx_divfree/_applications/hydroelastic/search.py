"""The choice of the degrees: they are raised until the frequencies are near their limits.

1. The solid starts at degree 2. If that may lock, it starts at the first degree whose softest
   motions are near those of the next: see ``degrees.py``.
2. The modes are found, with a few spare ones beyond them.
3. ``estimates.py`` gives the solid's and the fluid's part of each frequency's error. A spare mode
   whose error may put it before a wanted one counts against that one.
4. While an error is above the goal, the degree that causes it is raised, and step 2 is repeated.
   So it is if the frequencies reach that at which a single flat cell may bend.

A degree that the user has given is kept, and gets the same estimates.
"""

import logging
from dataclasses import dataclass

import numpy as np

from dolfinx_divfree._applications.hydroelastic import estimates
from dolfinx_divfree._applications.hydroelastic.degrees import SolidDegrees, matrix_bytes
from dolfinx_divfree._applications.hydroelastic.parts import Part
from dolfinx_divfree._applications.hydroelastic.shapes import ModeShapes
from dolfinx_divfree._applications.hydroelastic.soft_modes import NUM_SOFT_MODES
from dolfinx_divfree._applications.hydroelastic.solver import CountError, ModeSolver
from dolfinx_divfree._arrays import Array, BoolArray, FloatArray
from dolfinx_divfree._errors import log, warn
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._parallel.memory import fits_in_memory

_GOAL = 0.02
"""The relative error of a frequency at which the degrees are high enough."""
_LIMIT = 0.1
"""The error above which chosen degrees are refused, and given ones get a warning. A degree whose
softest motions are so far from those of the next *locks*."""
_WORTH_RAISING = 0.25
"""The share of the goal below which a medium's error is not worth a higher degree."""
_WARNING = 0.03
"""The error above which chosen degrees get a warning, when no higher ones are tried."""
_TOP_DEGREE = {2: 9, 3: 6}
_TOP_COMPILED_DEGREE = 5
"""The highest degree that is chosen, or set up to check another: by dimension on straight
simplices, and on other cells, whose kernels take long to compile."""
_RECOVERY_SAFETY = 4
_LEAST_SCREENED_DOFS = 20_000
"""A fluid is not checked by the next degree if that many times its estimate by recovery is within
half of the goal. But one of fewer dofs is, if it has a lower degree than the solid: it may not see
all of the solid's motion, and the check is cheap."""
_PANEL_DEGREE = 4
"""The least degree at which a flat cell can bend by itself, with its edges held."""
_SPARE_MODES = 2
"""The modes that are found beyond the wanted ones, while degrees are being chosen."""
_FLUID_MEMORY_RATIO = 4
"""An allowance for the memory of a fluid, as a multiple of :func:`matrix_bytes`."""
_SOLID, _FLUID = range(2)
"""The places of the two media in an array of degrees or of errors."""
_CULPRITS = (
    ("solid", "degree", "its corners and along its walls"),
    ("fluid", "fluid_degree", "its corners and its surface"),
)
"""For each of those, its name, the keyword of its degree, and where its error mostly arises."""


@dataclass(frozen=True)
class Wanted:
    """What the user has asked for.

    Attributes:
        count: The number of modes.
        target: The frequency to which they are nearest; zero for the lowest.
        dry: Whether the frequencies of the solid alone are wanted too.
        degree: The solid's degree, if it is given.
        fluid_degree: The fluid's, likewise.
    """

    count: int
    target: float
    dry: bool
    degree: int | None
    fluid_degree: int | None


@dataclass(frozen=True)
class Found:
    """The wanted modes, the relative error of each frequency, and any dry frequencies."""

    modes: ModeShapes
    errors: FloatArray
    dry_frequencies: FloatArray | None


class DegreeSearch:
    """The search for one call. It is collective, and all ranks take the same decisions."""

    def __init__(self, solver: ModeSolver, fluid: Part, wanted: Wanted) -> None:
        self._solver = solver
        self._solids = solver.solids
        self._fluid_mesh = fluid.mesh
        self._comm = fluid.complex.comm
        self._wanted = wanted
        chooses_solid = self._solids is not None and wanted.degree is None
        self._is_chosen: BoolArray = np.array([chooses_solid, wanted.fluid_degree is None])
        self._spare = _SPARE_MODES if self._is_chosen.any() else 0
        # Modes near a target may lie far up, so as many soft ones are compared as can be.
        self._num_compared = NUM_SOFT_MODES if wanted.target else wanted.count
        self._has_warned = False
        is_affine = geometry.is_affine(fluid.mesh)
        self._top = _TOP_DEGREE[fluid.complex.dim] if is_affine else _TOP_COMPILED_DEGREE

    def run(self) -> Found:
        """Return the modes at the first degrees that meet the goal, or at the last that can be had.

        Raises:
            ValueError: If chosen degrees leave an error above the limit.
        """
        degree = self._first_solid_degree(self._solids) if self._solids else 0
        degrees = np.array([degree, self._wanted.fluid_degree or 1])
        while True:
            if self._is_chosen[_FLUID]:
                # A lower degree would not see the solid's shortest waves, nor would its estimate.
                degrees[_FLUID] = max(degrees[_FLUID], min(degrees[_SOLID] - 1, 2))
            can_rise = self._can_rise(degrees)
            try:
                found, errors = self._solve(int(degrees[_SOLID]), int(degrees[_FLUID]), can_rise)
            except CountError:
                if not can_rise.any():
                    raise
                rises = can_rise  # A higher degree has more modes.
            else:
                rises = self._to_raise(errors, can_rise)
                if self._solids and self._may_lack_panel_modes(found, degrees):
                    del found
                    degrees[_SOLID] = self._first_unlocked(self._solids, _PANEL_DEGREE)
                    continue
                if not rises.any():
                    self._judge(errors, degrees)
                    return found
                del found
            if self._solids and rises[_SOLID]:
                self._solids.forget(degrees[_SOLID] - 1)
            degrees += rises

    # Step 1

    def _first_solid_degree(self, solids: SolidDegrees) -> int:
        """Return the user's degree, or else the least that loses no modes."""
        if self._wanted.degree:
            self._check_given_degree(solids, self._wanted.degree)
            return self._wanted.degree
        degree = 2
        while not solids.solid(degree).can_rotate:
            degree += 1
        return self._first_unlocked(solids, degree)

    def _first_unlocked(self, solids: SolidDegrees, degree: int) -> int:
        """Return the first degree, from a given one on, whose softest motions the next confirms."""
        while solids.may_lock and degree < self._top:
            solids.require_room_for(degree + 1)
            if solids.softest_excess(degree, self._num_compared) <= _LIMIT:
                break
            solids.forget(degree)
            degree += 1
        return degree

    def _may_lack_panel_modes(self, found: Found, degrees: Array) -> bool:
        """Return whether a chosen degree is too low for single cells that may bend as slowly."""
        assert self._solids is not None
        if not self._is_chosen[_SOLID] or degrees[_SOLID] >= _PANEL_DEGREE:
            return False
        highest = found.modes.frequencies[-1]
        if found.dry_frequencies is not None:
            highest = max(highest, found.dry_frequencies[-1])
        return bool(self._solids.panel_frequency < highest)

    def _check_given_degree(self, solids: SolidDegrees, degree: int) -> None:
        """Refuse a degree that cannot describe the rotations, and warn of one that locks."""
        if not solids.solid(degree).can_rotate:
            raise ValueError(
                "The solid can rotate, but displacements of this degree cannot describe a rotation "
                "of its curved cells. Raise degree to that of the mesh, or clamp the solid."
            )
        if not solids.may_lock:
            return
        # Agreement of degrees 1 and 2 would prove nothing, since both may lock just as much.
        evidence = "the cells are flat, or the solid is nearly incompressible"
        if degree > 1:
            # If the degree below does not lock, nor does this one. That is the cheaper test.
            if degree > 2 and solids.softest_excess(degree - 1, self._num_compared) <= _LIMIT:
                return
            if degree >= self._top or not solids.has_room_for(degree + 1):
                return  # The estimates by the degree below then warn.
            excess = solids.softest_excess(degree, self._num_compared)
            if excess <= _LIMIT:
                return
            evidence = f"a frequency is {excess:.0%} above that of degree {degree + 1}"
        self._has_warned = True
        warn(
            f"The solid locks at degree={degree}: {evidence}. The frequencies are too high, and "
            "modes may be missing. Leave degree out to have one chosen, or raise it."
        )

    # Steps 2 and 3

    def _solve(
        self, degree: int, fluid_degree: int, can_rise: BoolArray
    ) -> tuple[Found, FloatArray]:
        """Return the modes at some degrees, and the errors with a row for each medium.

        If the wet modes will do, any dry ones are found too, and their errors are further columns.
        """
        modes, errors = self._estimated_modes(degree, fluid_degree)
        totals = errors.sum(axis=0)
        solid = f"the solid at degree {degree} and " if self._solids else ""
        message = "Found %d modes with %sthe fluid at degree %d: errors up to about %.1f%%"
        log(self._comm, logging.INFO, message, totals.size, solid, fluid_degree, 100 * totals.max())
        if not self._wanted.dry or self._to_raise(errors, can_rise).any():
            return Found(modes, totals, None), errors
        dry, dry_errors = self._estimated_modes(degree, None)
        return Found(modes, totals, dry.frequencies), np.hstack([errors, dry_errors])

    def _estimated_modes(
        self, degree: int, fluid_degree: int | None
    ) -> tuple[ModeShapes, FloatArray]:
        """Return the wanted modes, and their errors with a row for each medium."""
        wanted = self._wanted
        modes = self._solver.solve((degree, fluid_degree), wanted.count, self._spare, wanted.target)
        frequencies = modes.frequencies
        first = np.argsort(np.abs(frequencies - wanted.target), kind="stable")[: wanted.count].min()
        kept = slice(first, first + wanted.count)

        errors = np.zeros((2, frequencies.size))
        if fluid_degree:
            errors[_FLUID] = self._fluid_errors(modes)
        if self._solids:
            errors[_SOLID] = self._solid_errors(self._solids, degree, modes, errors[_FLUID], kept)
        return modes.only(kept), _in_order(frequencies, errors)[:, kept]

    def _fluid_errors(self, modes: ModeShapes) -> FloatArray:
        """Return the fluid's errors: by recovery if that shows enough, or else by the gap."""
        fluid = modes.pencil.fluid
        assert fluid is not None
        recovered = estimates.errors_by_recovery(fluid.dofs, fluid.cell_masses, modes.displacements)
        cautious = _RECOVERY_SAFETY * recovered
        degree = fluid.dofs.degree
        solid = modes.pencil.solid
        is_large = fluid.dofs.numbering.layout.total >= _LEAST_SCREENED_DOFS
        can_screen = is_large or solid is None or solid.degree <= degree
        if (can_screen and cautious.max() <= _GOAL / 2) or not self._has_fluid_above(degree):
            return cautious
        # The gap does not see the errors of the surface's own shape, nor those of the compression.
        by_gap = estimates.errors_from_higher_fluid(modes, self._solver.next_fluid(modes))
        return np.maximum(by_gap, recovered)

    def _has_fluid_above(self, degree: int) -> bool:
        """Return whether the fluid may be set up at the next degree."""
        needed = _FLUID_MEMORY_RATIO * matrix_bytes(self._fluid_mesh, degree + 1)
        return degree < self._top and fits_in_memory(self._comm, needed)

    def _solid_errors(
        self,
        solids: SolidDegrees,
        degree: int,
        modes: ModeShapes,
        of_fluid: FloatArray,
        kept: slice,
    ) -> FloatArray:
        """Return the solid's errors: by the degree below if that shows enough, or else the next."""
        can_look_ahead = degree < self._top and solids.has_room_for(degree + 1)
        if degree > 1 and not (can_look_ahead and solids.is_set_up(degree + 1)):
            errors = estimates.errors_from_lower_degree(modes, solids.stiffness(degree - 1))
            # A fluid that is to be raised anyway leaves the whole goal to the solid.
            totals = errors + np.where(of_fluid < _GOAL / 2, of_fluid, 0) * self._is_chosen[_SOLID]
            if (
                not can_look_ahead
                or _in_order(modes.frequencies, totals[None])[:, kept].max() <= _GOAL
            ):
                return errors
        if not can_look_ahead:
            return np.full(modes.frequencies.size, np.nan)
        return estimates.errors_from_higher_degree(
            modes, solids.stiffness(degree + 1), solids.may_lock
        )

    # Step 4

    def _can_rise(self, degrees: Array) -> BoolArray:
        """Return for each medium whether its degree is ours to raise, and the next one fits."""
        can_rise = self._is_chosen & (degrees < self._top)
        if self._solids and can_rise[_SOLID]:
            can_rise[_SOLID] = self._solids.has_room_for(int(degrees[_SOLID]) + 1)
        if can_rise[_FLUID]:
            can_rise[_FLUID] = self._has_fluid_above(int(degrees[_FLUID]))
        return can_rise

    def _to_raise(self, errors: FloatArray, can_rise: BoolArray) -> BoolArray:
        """Return for each medium whether to raise its degree, given the errors of each by row."""
        is_off = errors[self._is_chosen].sum(axis=0) > _GOAL
        worst = np.where(can_rise, errors[:, is_off].max(axis=1, initial=0), 0)
        return np.asarray((worst > _WORTH_RAISING * _GOAL) & (worst >= min(worst.max(), _GOAL)))

    def _judge(self, errors: FloatArray, degrees: Array) -> None:
        """Refuse chosen degrees whose errors are above the limit, and warn of other large ones."""
        of_chosen = errors[self._is_chosen].sum(axis=0).max()
        total = errors.sum(axis=0).max()
        blames_chosen = of_chosen > _WARNING
        if not blames_chosen and (self._has_warned or not total > _LIMIT):
            return
        blamed = int(np.where(self._is_chosen == blames_chosen, errors.max(axis=1), -1).argmax())
        medium, keyword, where = _CULPRITS[blamed]
        finding = (
            f"The {medium}'s cells are too large for these modes: at {keyword}={degrees[blamed]}, "
            f"some frequency is off by about {total:.0%}."
        )
        cure = f"Refine the {medium}, most of all at {where}, or ask for fewer modes."
        if not blames_chosen:
            warn(f"{finding} Leave the degrees out to have them chosen, or raise that one. {cure}")
        elif of_chosen <= _LIMIT:
            warn(f"{finding} No higher degree is tried. {cure}")
        else:
            raise ValueError(
                f"{finding} No higher degree is tried. {cure} To have the modes as they are, with "
                "their errors, give a degree."
            )


def _in_order(frequencies: FloatArray, errors: FloatArray) -> FloatArray:
    """Return errors that allow for a later mode's limit lying below an earlier one's.

    Args:
        frequencies: Some frequencies, ascending.
        errors: Their relative errors, with a row for each cause.
    """
    limits = np.sort(frequencies / (1 + errors), axis=1)
    return np.maximum(errors, frequencies / limits - 1)
