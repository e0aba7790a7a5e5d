"""The choice of the degrees: they are raised until the frequencies are near their limits.

1. The solid starts at degree 2. If that may lock, it starts at the first degree whose softest
   motions are near those of the next: see ``locking.py``.
2. The modes are found, with a few spare ones beyond them.
3. ``assessment.py`` gives the solid's and the fluid's part of each frequency's error. The
   fluid's is at least the distance from any mode that it lacks: see ``waves.py``.
4. While an error is above the goal, the degree that causes it is raised, and step 2 is repeated.
   So it is if the frequencies reach that at which a single cell of the solid may vibrate.

A degree that the user has given is kept, and gets the same estimates.
"""

import logging
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._applications.hydroelastic.assessment import (
    FLUID,
    GOAL,
    SOLID,
    frequency_errors,
)
from dolfinx_divfree._applications.hydroelastic.locking import (
    CELL_MODE_DEGREE,
    first_unlocked,
    warns_of_locking,
)
from dolfinx_divfree._applications.hydroelastic.shapes import ModeShapes
from dolfinx_divfree._applications.hydroelastic.soft_modes import NUM_SOFT_MODES
from dolfinx_divfree._applications.hydroelastic.solver import CountError, ModeSolver
from dolfinx_divfree._applications.hydroelastic.waves import FluidWaves
from dolfinx_divfree._arrays import Array, BoolArray, FloatArray
from dolfinx_divfree._errors import log, warn

_LIMIT = 0.1
"""The error above which chosen degrees are refused, and given ones get a warning."""
_WORTH_RAISING = 0.25
"""The share of the goal below which a medium's error is not worth a higher degree."""
_WARNING = 0.03
"""The error above which chosen degrees get a warning, when no higher ones are tried."""
_SPARE_MODES = 2
"""The modes that are found beyond the wanted ones, while degrees are being chosen."""
_CULPRITS = (
    ("solid", "degree", "its corners and along its walls"),
    ("fluid", "fluid_degree", "its corners and its surface"),
)
"""For each medium, its name, the keyword of its degree, and where its error mostly arises."""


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

    def __init__(
        self, comm: MPI.Comm, solver: ModeSolver, waves: FluidWaves, wanted: Wanted
    ) -> None:
        self._waves = waves
        self._solver = solver
        self._solids = solver.solids
        self._comm = comm
        self._wanted = wanted
        chooses_solid = self._solids is not None and wanted.degree is None
        self._is_chosen: BoolArray = np.array([chooses_solid, wanted.fluid_degree is None])
        self._spare = _SPARE_MODES if self._is_chosen.any() else 0
        # Modes near a target may lie far up, so as many soft ones are compared as can be.
        self._num_compared = NUM_SOFT_MODES if wanted.target else wanted.count
        self._has_warned = False

    def run(self) -> Found:
        """Return the modes at the first degrees that meet the goal, or at the last that can be had.

        Raises:
            ValueError: If chosen degrees leave an error above the limit.
        """
        solids = self._solids
        degree = self._wanted.degree or 0
        if solids and degree:
            self._has_warned = warns_of_locking(solids, degree, self._num_compared)
        elif solids:
            degree = first_unlocked(solids, 2, self._num_compared)
        degrees = np.array([degree, self._wanted.fluid_degree or 1])
        while True:
            if self._is_chosen[FLUID]:
                # A lower degree would not see the solid's shortest waves, nor would its estimate.
                degrees[FLUID] = max(degrees[FLUID], min(degrees[SOLID] - 1, 2))
            can_rise = self._can_rise(degrees)
            try:
                found, errors = self._solve(degrees, can_rise)
            except CountError:
                if not can_rise.any():
                    raise
                rises = can_rise  # A higher degree has more modes.
            else:
                rises = self._to_raise(errors, can_rise, degrees)
                may_lack_modes = not rises.any() and self._may_lack_cell_modes(found, degrees)
                if not (rises.any() or may_lack_modes):
                    self._judge(errors, degrees)
                    return found
                del found
                if solids and may_lack_modes:
                    degrees[SOLID] = first_unlocked(solids, CELL_MODE_DEGREE, self._num_compared)
            if solids and rises[SOLID]:
                solids.forget(int(degrees[SOLID]) - 1)
            degrees += rises

    def _may_lack_cell_modes(self, found: Found, degrees: Array) -> bool:
        """Return whether a chosen degree is too low for single cells that may be as slow."""
        if not (self._solids and self._is_chosen[SOLID]) or degrees[SOLID] >= CELL_MODE_DEGREE:
            return False
        highest = found.modes.frequencies[-1]
        if found.dry_frequencies is not None:
            highest = max(highest, found.dry_frequencies[-1])
        return bool(self._solids.cell_frequency < highest)

    def _solve(self, degrees: Array, can_rise: BoolArray) -> tuple[Found, FloatArray]:
        """Return the modes at some degrees, and the errors with a row for each medium.

        If the wet modes will do, any dry ones are found too, and their errors are further columns.
        """
        degree, fluid_degree = degrees.tolist()
        modes, errors = self._estimated_modes(degree, fluid_degree)
        totals = errors.sum(axis=0)
        solid = f"the solid at degree {degree} and " if self._solids else ""
        message = "Found %d modes with %sthe fluid at degree %d: errors up to about %.1f%%"
        log(self._comm, logging.INFO, message, totals.size, solid, fluid_degree, 100 * totals.max())
        if not self._wanted.dry or self._to_raise(errors, can_rise, degrees).any():
            return Found(modes, totals, None), errors
        dry, dry_errors = self._estimated_modes(degree, None)
        return Found(modes, totals, dry.frequencies), np.hstack([errors, dry_errors])

    def _estimated_modes(
        self, degree: int, fluid_degree: int | None
    ) -> tuple[ModeShapes, FloatArray]:
        """Return the wanted modes, and their errors with a row for each medium."""
        wanted = self._wanted
        is_above_waves = bool(fluid_degree and self._solids) and wanted.target > self._waves.reach
        spare = 0 if is_above_waves else self._spare
        modes = self._solver.solve((degree, fluid_degree), wanted.count, spare, wanted.target)
        frequencies = modes.frequencies
        first = np.argsort(np.abs(frequencies - wanted.target), kind="stable")[: wanted.count].min()
        kept = slice(first, first + wanted.count)
        errors = frequency_errors(self._solver, modes, kept)
        modes = modes.only(kept)
        if is_above_waves and self._is_chosen[FLUID]:
            _refuse_short_waves(modes)
        if fluid_degree:
            # A mode may be missing at that frequency, and all above it would then be too high.
            lacking = self._waves.first_lacking(fluid_degree, not is_above_waves)
            floors = np.maximum(modes.frequencies, wanted.target) / lacking - 1
            errors[FLUID] = np.maximum(errors[FLUID], floors)
        return modes, errors

    def _can_rise(self, degrees: Array) -> BoolArray:
        """Return for each medium whether its degree is ours to raise, and the next one fits."""
        can_rise = self._is_chosen.copy()
        if self._solids and can_rise[SOLID]:
            can_rise[SOLID] = self._solids.has_degree_above(int(degrees[SOLID]))
        if can_rise[FLUID]:
            can_rise[FLUID] = self._solver.has_fluid_above(int(degrees[FLUID]))
        return can_rise

    def _to_raise(self, errors: FloatArray, can_rise: BoolArray, degrees: Array) -> BoolArray:
        """Return for each medium whether to raise its degree, given the errors of each by row."""
        totals = errors[self._is_chosen].sum(axis=0)
        # The top degree is dear, and has no sharp estimate. It is taken only to spare a warning.
        can_rise = can_rise & ((degrees + 1 < self._solver.top) | (totals.max() > _WARNING))
        worst = np.where(can_rise, errors[:, totals > GOAL].max(axis=1, initial=0), 0)
        return np.asarray((worst > _WORTH_RAISING * GOAL) & (worst >= min(worst.max(), GOAL)))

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


def _refuse_short_waves(modes: ModeShapes) -> None:
    """Refuse modes near a target above all waves that can be resolved, if some are waves."""
    fluid = modes.pencil.fluid
    assert fluid is not None
    num_waves = int((fluid.surface_energies(modes.states) > modes.frequencies**2 / 2).sum())
    if num_waves:
        num_others = modes.frequencies.size - num_waves
        fewer = f", or ask for count={num_others}" * (num_others > 0)
        raise ValueError(
            f"Of the modes nearest to the target, {num_waves} are the shortest surface waves that "
            "this mesh has. The true waves near the target are far shorter still. For the modes of "
            f"the walls, leave gravity out{fewer}."
        )
