"""The modes at given degrees of solid and fluid, by the method that suits each.

Where the solid is factored, Lanczos's method finds the modes. Where it is not, Davidson's does,
from those of lower degrees. Under ``"auto"``, factors take over from an iteration that fails.
"""

import logging
from collections.abc import Callable

from mpi4py import MPI

from dolfinx_divfree._applications.hydroelastic.degrees import SolidDegrees
from dolfinx_divfree._applications.hydroelastic.factored_search import nearest_modes
from dolfinx_divfree._applications.hydroelastic.fluid import Fluid
from dolfinx_divfree._applications.hydroelastic.iterated_search import ERROR, lowest_modes
from dolfinx_divfree._applications.hydroelastic.least_energy import FluidUse, IteratedFluid
from dolfinx_divfree._applications.hydroelastic.pencil import StatePencil
from dolfinx_divfree._applications.hydroelastic.shapes import ModeShapes
from dolfinx_divfree._applications.hydroelastic.solid import DegreeTransfer, Solid
from dolfinx_divfree._applications.hydroelastic.stiffness import IteratedStiffness
from dolfinx_divfree._arrays import Array
from dolfinx_divfree._errors import METHOD_FAILURES, NotApplicableError, log
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.exchange import anywhere

_START_ERROR = 0.05
"""The relative error of the modes from which a higher degree starts. Their own is larger."""


class CountError(ValueError):
    """More modes are wanted than the elements have."""


class ModeSolver:
    """Keeps the solids and the fluid of the last solve for the next. All is collective.

    Attributes:
        solids: The solid at its degrees, or ``None`` in a rigid tank.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        solids: SolidDegrees | None,
        new_fluid: Callable[[int, FluidUse], Fluid],
        method: str,
        options: Options,
    ) -> None:
        """Take the two media.

        Args:
            comm: The communicator.
            solids: The solid, or ``None`` in a rigid tank.
            new_fluid: Sets the fluid up, given its degree and its use.
            method: ``"direct"``, ``"iterative"`` or ``"auto"``.
            options: The user's options for the eigensolver.
        """
        self.solids = solids
        self._comm = comm
        self._is_iterating = False
        self._new_fluid = new_fluid
        self._method = method
        self._options = options
        self._fluid: Fluid | None = None
        # The solid's dofs in the last modes, with that solid.
        self._last: tuple[Array, Solid] | None = None

    def solve(
        self, degrees: tuple[int, int | None], count: int, spare: int, target: float
    ) -> ModeShapes:
        """Return the modes nearest to a target, or for a target of zero the lowest.

        Args:
            degrees: That of the solid, and that of the fluid or ``None`` to leave the solid dry.
            count: The number of modes.
            spare: So many more are returned, as far as the elements have them.
            target: The frequency.

        Raises:
            CountError: If the elements have fewer modes than ``count``.
        """
        if self._method == "auto" and not target:
            try:
                return self._solve(degrees, count, spare, target, "auto")
            except METHOD_FAILURES as error:
                if not self._is_iterating:
                    raise
                log(self._comm, logging.INFO, "Factoring, as the iteration stopped: %s", str(error))
        method = "iterative" if self._method == "iterative" else "direct"
        return self._solve(degrees, count, spare, target, method)

    def _solve(
        self, degrees: tuple[int, int | None], count: int, spare: int, target: float, method: str
    ) -> ModeShapes:
        self._is_iterating = False
        degree, fluid_degree = degrees
        stiffness = None
        if self.solids and method == "direct":
            stiffness = self.solids.factored(degree)
        elif self.solids:
            stiffness = self.solids.stiffness(degree, count + spare)
        use = FluidUse(method, count + spare, not isinstance(stiffness, IteratedStiffness))
        fluid = self._fluid_at(fluid_degree, use) if fluid_degree else None

        iterates_fluid = fluid is not None and isinstance(fluid.solver, IteratedFluid)
        self._is_iterating = iterates_fluid or not use.solid_is_factored
        pencil = StatePencil(self._comm, stiffness, fluid)
        if count > pencil.num_modes:
            raise CountError(
                f"count={count} is more than the {pencil.num_modes} modes that this mesh has. Ask "
                "for fewer, or refine."
            )
        count = min(count + spare, pencil.num_modes)
        if not use.solid_is_factored:
            error = self._options.number("eps_tol", ERROR)
            start = self._start(pencil, count, method)
            found = lowest_modes(pencil, count, start, error, self._options)
        else:
            found = nearest_modes(pencil, count, target, self._options)
        modes = ModeShapes.of(pencil, *found)
        if pencil.solid:
            self._last = modes.solid_dofs, pencil.solid
        return modes

    def _fluid_at(self, degree: int, use: FluidUse) -> Fluid:
        """Return the fluid at a degree. Any other is freed first."""
        fluid = self._fluid
        if fluid and use.method == "direct" and isinstance(fluid.solver, IteratedFluid):
            fluid = None
        if fluid and fluid.dofs.degree == degree:
            return fluid
        self._fluid = fluid = None
        fluid = self._fluid = self._new_fluid(degree, use)
        how = "Set up an iteration for" if isinstance(fluid.solver, IteratedFluid) else "Factored"
        message = "%s the fluid at degree %d: %d dofs"
        log(self._comm, logging.INFO, message, how, degree, fluid.dofs.numbering.layout.total)
        return fluid

    def _start(self, pencil: StatePencil, count: int, method: str) -> Array | None:
        """Return the modes of lower degrees, as states of a pencil, if they are worth having.

        They are not if the fluid has unknowns of its own, which then dominate the lowest modes.
        """
        if pencil.solid is None or anywhere(self._comm, pencil.fluid_stiffness.size):
            return None
        if self._last is None:
            lower = pencil.solid_stiffness
            assert lower is not None
            while isinstance(lower, IteratedStiffness):
                lower = lower.lower
            fluid = pencil.fluid
            if fluid and fluid.dofs.degree > 1:
                fluid = self._new_fluid(1, FluidUse(method, count, False))
            rough = StatePencil(self._comm, lower, fluid)
            try:
                _, vectors = lowest_modes(
                    rough, count + 1, None, _START_ERROR, Options("divfree_start_")
                )
            except NotApplicableError:  # The lower degree has too few modes.
                return None
            self._last = rough.projection.project(vectors), lower.solid
        dofs, solid = self._last
        return DegreeTransfer(solid, pencil.solid).prolong(dofs)
