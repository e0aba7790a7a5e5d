"""The modes at given degrees of solid and fluid, by the method that suits each.

Where the solid is factored, Lanczos's method finds the modes. Where it is not, Davidson's does,
from those of lower degrees. Under ``"auto"``, factors take over from an iteration that fails.
"""

import logging
from collections.abc import Callable

from dolfinx.mesh import Mesh

from dolfinx_divfree._applications.hydroelastic.degrees import (
    SolidDegrees,
    matrix_bytes,
    top_degree,
)
from dolfinx_divfree._applications.hydroelastic.factored_search import nearest_modes
from dolfinx_divfree._applications.hydroelastic.fluid import Fluid
from dolfinx_divfree._applications.hydroelastic.iterated_search import ERROR, lowest_modes
from dolfinx_divfree._applications.hydroelastic.least_energy import FluidUse, IteratedFluid
from dolfinx_divfree._applications.hydroelastic.pencil import StatePencil
from dolfinx_divfree._applications.hydroelastic.shapes import ModeShapes
from dolfinx_divfree._applications.hydroelastic.solid import DegreeTransfer, Solid
from dolfinx_divfree._applications.hydroelastic.stiffness import (
    FactoredStiffness,
    IteratedStiffness,
)
from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._errors import METHOD_FAILURES, NotApplicableError, log
from dolfinx_divfree._linalg.eigen.pairs import WrongPairsError
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.memory import fits_in_memory

_FLUID_MEMORY_RATIO = 4
"""An allowance for the memory of a fluid, as a multiple of :func:`matrix_bytes`."""
_START_ERROR = 0.05
"""The relative error of the modes from which a higher degree starts. Their own is larger."""


class CountError(ValueError):
    """More modes are wanted than the elements have."""


class ModeSolver:
    """Keeps the solids and the fluid of the last solve for the next. All is collective.

    Attributes:
        solids: The solid at its degrees, or ``None`` in a rigid tank.
        top: The highest degree that is chosen.
    """

    def __init__(
        self,
        fluid_mesh: Mesh,
        solids: SolidDegrees | None,
        new_fluid: Callable[[int, FluidUse], Fluid],
        method: str,
        options: Options,
    ) -> None:
        """Take the two media.

        Args:
            fluid_mesh: The fluid's submesh.
            solids: The solid, or ``None`` in a rigid tank.
            new_fluid: Sets the fluid up, given its degree and its use.
            method: ``"direct"``, ``"iterative"`` or ``"auto"``.
            options: The user's options for the eigensolver.
        """
        self.solids = solids
        self.top = top_degree(fluid_mesh)
        self._fluid_mesh = fluid_mesh
        self._comm = fluid_mesh.comm
        self._is_iterating = False
        self._new_fluid = new_fluid
        self._method = method
        self._options = options
        self._fluids: dict[int, Fluid] = {}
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
        if self._options.for_eigensolver():
            spare = 0  # Those options may be sized for the count.
        if self._method == "auto" and not target:
            try:
                return self._solve(degrees, count, spare, target, "auto")
            except METHOD_FAILURES as error:
                if not self._is_iterating:
                    raise
                log(self._comm, logging.INFO, "Factoring, as the iteration stopped: %s", str(error))
        method = "iterative" if self._method == "iterative" else "direct"
        return self._solve(degrees, count, spare, target, method)

    def _fluid(self, degree: int, use: FluidUse) -> Fluid:
        """Return the fluid at a degree. If it has not been set up, that is done for a use."""
        if degree not in self._fluids:
            fluid = self._fluids[degree] = self._new_fluid(degree, use)
            is_iterated = isinstance(fluid.solver, IteratedFluid)
            how = "Set up an iteration for" if is_iterated else "Factored"
            message = "%s the fluid at degree %d: %d dofs"
            log(self._comm, logging.INFO, message, how, degree, fluid.dofs.numbering.layout.total)
        return self._fluids[degree]

    def has_fluid_above(self, degree: int) -> bool:
        """Return whether the fluid's next degree may be chosen, and is there already or fits."""
        if degree >= self.top:
            return False
        needed = _FLUID_MEMORY_RATIO * matrix_bytes(self._fluid_mesh, degree + 1)
        return degree + 1 in self._fluids or fits_in_memory(self._comm, needed)

    def next_fluid(self, modes: ModeShapes) -> Fluid:
        """Return the fluid at the degree above that of some modes, ready for a like search."""
        pencil = modes.pencil
        assert pencil.fluid is not None
        is_factored = not pencil.has_iterated_solid
        method = "iterative" if self._method == "iterative" else "auto"
        use = FluidUse(method, modes.frequencies.size, is_factored)
        return self._fluid(pencil.fluid.dofs.degree + 1, use)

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
        fluid = None
        if fluid_degree:
            self._free_fluids(fluid_degree, method == "direct")
            fluid = self._fluid(fluid_degree, use)

        iterates_fluid = fluid is not None and isinstance(fluid.solver, IteratedFluid)
        self._is_iterating = iterates_fluid or not use.solid_is_factored
        pencil = StatePencil(self._comm, stiffness, fluid)
        if count > pencil.num_modes:
            raise CountError(
                f"count={count} is more than the {pencil.num_modes} modes that this mesh has. Ask "
                "for fewer, or refine."
            )
        count = min(count + spare, pencil.num_modes)
        if pencil.has_iterated_solid:
            found = self._by_iteration(pencil, count, method)
        else:
            try:
                found = nearest_modes(pencil, count, target, self._options)
            except WrongPairsError:
                if not (isinstance(stiffness, FactoredStiffness) and stiffness.refine_always()):
                    raise
                pencil = StatePencil(self._comm, stiffness, fluid)
                found = nearest_modes(pencil, count, target, self._options)
        modes = ModeShapes.of(pencil, *found)
        if pencil.solid and not pencil.has_fluid_unknowns:
            self._last = modes.solid_dofs, pencil.solid
        return modes

    def _by_iteration(
        self, pencil: StatePencil, count: int, method: str
    ) -> tuple[FloatArray, Array]:
        """Return the lowest frequencies and their vectors, with no factors of the solid."""
        error = self._options.number("eps_tol", ERROR)
        try:
            return lowest_modes(
                pencil, count, self._start(pencil, count, method), error, self._options
            )
        except (WrongPairsError, NotApplicableError):
            if method == "auto" or self._options.for_eigensolver():
                raise
        # Davidson's method cannot find waves and the far faster modes of the walls at once.
        log(self._comm, logging.INFO, "Going on by Lanczos's method, with CG for the solid")
        return nearest_modes(pencil, count, 0.0, self._options)

    def _free_fluids(self, least_degree: int, must_factor: bool) -> None:
        """Let go of the fluids that a search from a degree on cannot use."""
        self._fluids = {
            degree: fluid
            for degree, fluid in self._fluids.items()
            if degree >= least_degree
            and not (must_factor and isinstance(fluid.solver, IteratedFluid))
        }

    def _start(self, pencil: StatePencil, count: int, method: str) -> Array | None:
        """Return the modes of lower degrees, as states of a pencil, if they are worth having.

        They are not if the fluid has unknowns of its own, which then dominate the lowest modes.
        """
        if pencil.solid is None or pencil.has_fluid_unknowns:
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
