"""The solver for a Darcy flow whose mixed forms the package has written, from a user's ``storage``.

The unknowns are those of any mixed system: the flux, the DG pressure, and in closed pieces a
border's multiplier ``l`` each. With ``V`` the volume of such a piece, the equations are

    a(u, v) - (p, div v) = load(v)
    div u + c p = source + l s,    where the shape s has the integral V over the piece
    (p, s) = a given number.

Where the border is idle, the last one is ``l = 0`` instead. Since ``c`` is known in each cell, the
iteration of ``storage.py`` can solve all of that but the level of ``p`` in each closed piece, with
a bound on the error. That level and ``l`` follow from the sum of the piece's mass equations.
"""

from functools import cached_property
from typing import cast

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._linalg.norms import reciprocal
from dolfinx_divfree._parallel.changes import ChangeDetector
from dolfinx_divfree._solvers.darcy.storage import StoringCG
from dolfinx_divfree._solvers.interface import Solver, SolverContext
from dolfinx_divfree._solvers.reuse import state_of
from dolfinx_divfree._spaces.constraints.border import Border
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets
from dolfinx_divfree._spaces.constraints.mixed import MixedVelocity, StorageTerms


class StorageSolver(Solver):
    """The fields are the flux, the pressure, and any border. Every method is collective."""

    def __init__(self, context: SolverContext) -> None:
        velocity, _, *borders = context.constraint.factors
        self._context = context
        self._stack = context.constraint.stack
        self._terms = cast(StorageTerms, cast(MixedVelocity, velocity).storage)
        self._border = cast(Border, borders[0]) if borders else None
        self._flow = self._terms.flow
        self._iteration = StoringCG(self._flow, context)
        self._changes = ChangeDetector(context.comm)

    def update(self, keep: bool) -> None:
        """Take the current form and storage. A change of the border alone takes no work."""
        context = self._context
        if self._changes.has_changed(state_of([context.form, self._terms.storage.form])):
            self._iteration.levels.update(self._terms.storage.matrices)
            self._iteration.take_form(context.form)
            if self._iteration.system.cells.sign != 1:
                raise NotApplicableError(
                    "with a storage, the form must be positive: check its sign"
                )
            vars(self).pop("_volumes", None)
            self._changes.confirm()

    def apply(self, u: Array) -> ScalarArray:
        """Return the left side of all the equations, on the local dofs."""
        flux, pressure, *multipliers = self._stack.split(u)
        gradient, mass = self._terms.apply(flux, pressure)
        zeros = [0 * each for each in multipliers]
        image = self._stack.join([self._iteration.forces(flux) + gradient, mass, *zeros])
        return image + self._context.constraint.border_terms(u)

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution. Its bound covers the flux, and what is stored."""
        forces, mass_load, *border_loads = self._stack.split(load)
        boundary = self._stack.split(targets.boundary)[0]
        source = whole_source = -self._terms.dofs.moments(mass_load)
        totals = np.zeros(len(source), dtype=SCALAR)
        if self._border:
            outflow = self._flow.dofs.outflow(boundary)[0] if boundary.any() else 0
            sink = self._unit_sink()
            # The second pass takes out the first one's round-off, which may exceed the flux.
            for _ in range(2):
                excess = self._iteration.levels.sums(source[:, 0] - outflow)
                source = source - excess[:, None] * sink
                totals += excess
        found, noise, noisy = self._iteration.solve(Targets(boundary, source), forces, rtol)

        assert found.pressure is not None
        pressure = found.pressure
        multipliers = [self._add_levels(pressure, totals, each) for each in border_loads]
        values = self._terms.dofs.values(pressure * self._flow.active[:, None])
        numbering = self._context.constraint.fields[1].numbering
        u = self._stack.join([found.u, numbering.extend(values), *multipliers])
        return Solution(
            u,
            lambda: self.apply(u) - load,
            is_noisy=noisy,
            steps=self._context.krylov.steps,
            error=found.error,
            is_bound=True,
            noise=max(noise, self._iteration.source_noise(found, whole_source, pressure)),
        )

    def _unit_sink(self) -> Array:
        """Return the moments of a source of 1 in all on each closed piece, that drives no flow.

        It is what a uniform pressure stores. In a piece with no storage, it is uniform.
        """
        levels = self._iteration.levels
        shape = levels.matrices[:, 0]
        if levels.any_without_storage:
            shape = np.where(levels.totals[:, None] > 0, shape, self._volumes)
        return np.asarray(shape * reciprocal(levels.sums(shape[:, 0]))[:, None])

    def _add_levels(self, pressure: Array, totals: Array, border_load: Array) -> ScalarArray:
        """Add each closed piece's level to a pressure's factors, in place, and return ``l``.

        Args:
            pressure: The factors in each owned cell.
            totals: For each owned cell, the source less the outflow of its piece.
            border_load: The right side of the border's own equations.
        """
        assert self._border is not None
        border = self._border
        levels = self._iteration.levels
        roots = self._flow.closed_roots
        volumes = levels.sums(self._volumes[:, 0])[roots]
        storages = levels.totals[roots]

        means = border.residual(self._terms.dofs.values(pressure), 0 * border_load)
        given_levels = (border_load - means) / volumes
        stored_levels = totals[roots] * reciprocal(storages)
        piece_levels = np.where(border.is_on, given_levels, stored_levels)

        on_roots = np.zeros(len(pressure), dtype=SCALAR)
        on_roots[roots] = piece_levels
        pressure[:, 0] += levels.sums(on_roots)
        lacking = (piece_levels * storages - totals[roots]) / volumes
        return np.where(border.is_on, lacking, border_load)

    @cached_property
    def _volumes(self) -> FloatArray:
        """The moments of the function 1 in each active cell."""
        return self._flow.pressures.volume_moments() * self._flow.active[:, None]
