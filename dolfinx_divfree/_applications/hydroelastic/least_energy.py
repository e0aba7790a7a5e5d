"""The fluid's displacement of least kinetic energy, with a given normal trace and divergence.

That is Darcy's problem with the density as the resistance, and a search for modes solves it some
dozens of times. A small fluid is factored, on the divergence-free basis. A large one takes the
package's iteration for Darcy flow, which has linear cost and may stop early.

Either way the displacement meets its constraints exactly. So an error in it enters the kinetic
energy, and with that a frequency, only by its square.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, ScalarArray, by_row
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.krylov import Krylov, new_solver
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._solvers import costs
from dolfinx_divfree._solvers.budget import FactorisationBudget
from dolfinx_divfree._solvers.darcy.iteration import DarcySolver
from dolfinx_divfree._solvers.direct.factors import ReducedFactors
from dolfinx_divfree._solvers.direct.reduction import Span, reduced_system
from dolfinx_divfree._solvers.direct.refinement import Refinement
from dolfinx_divfree._solvers.interface import SolverContext
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.interface import Targets

_ACCURATE_SOLVE = 0.6
_LOOSE_SOLVE = 0.3
"""The cost of one solve for Lanczos's method and for Davidson's, over that of a first one."""
_BLOCK_GAIN = 2
"""The substitutions that cost as much as one, in the blocks of Lanczos's method."""
_LEAST_GAIN = 1.0
"""The seconds that an iteration must save, since factors give more digits."""
_ITERATED_ERROR = 1e-5
"""The relative error of a solve by iteration, until a search sets another."""
_PREFIX = "divfree_fluid_"


class LeastEnergy(ABC):
    """A solver for that problem. Construction and every method are collective.

    Arrays hold the fluid's local dofs.

    Attributes:
        rtol: The relative error that the next solves may have, as a search sets it.
    """

    rtol = _ITERATED_ERROR

    @abstractmethod
    def minimise(self, targets: list[Targets]) -> tuple[ScalarArray, ScalarArray]:
        """Return the displacement for each trace and divergence, and its momentum, by row."""

    @abstractmethod
    def circulation(self, momentum: Array) -> ScalarArray:
        """Return the displacement with neither, whose momentum is nearest to a given one."""


class FactoredFluid(LeastEnergy):
    """The solver that factors the reduced mass matrix."""

    def __init__(self, mass: fem.Form, constraint: Divergence) -> None:
        options = Options(_PREFIX)
        self._constraint = constraint
        system = reduced_system(mass, Span.of(constraint))
        solver = new_solver(constraint.dofs.comm, options)
        self._factors = ReducedFactors(constraint, system, solver, options)
        self._refinement = Refinement(self._factors)
        self._needs_refinement: bool | None = None

    def minimise(self, targets: list[Targets]) -> tuple[ScalarArray, ScalarArray]:
        """Lift the targets, and take the circulations out."""
        lifts = np.array([each.boundary for each in targets])
        for lift, each in zip(lifts, targets, strict=True):
            self._constraint.sweeps.correct(lift, each.source)
        displacements = self._without_circulations(lifts)
        return displacements, by_row(self._factors.system.apply)(displacements)

    def circulation(self, momentum: Array) -> ScalarArray:
        """Solve by the factors."""
        return self._refinement.solve(self._constraint.no_targets(), momentum, 1e-8).u

    def _without_circulations(self, lifts: Array) -> ScalarArray:
        """Take out the circulations. The first call tells whether one substitution does that."""
        factors = self._factors
        comm = self._constraint.dofs.comm
        unrefined = None
        if factors.factor.is_exact and not self._needs_refinement:
            unrefined = lifts + factors.solve_rows(-by_row(factors.system.apply)(lifts))
            if self._needs_refinement is False:
                return unrefined
        refined = np.array([self._refinement.minimise(lift) for lift in lifts])
        size = 0.0 if unrefined is None else largest(comm, refined)
        if size:
            self._needs_refinement = largest(comm, unrefined - refined) > tolerances.TIGHTEST * size
        return refined


class IteratedFluid(LeastEnergy):
    """The solver that runs CG on the facet pressures."""

    def __init__(self, mass: fem.Form, constraint: Divergence) -> None:
        self._constraint = constraint
        krylov = Krylov(constraint.dofs.comm, Options(_PREFIX))
        self._darcy = DarcySolver(SolverContext.alone(constraint, mass, krylov))
        self._darcy.update(keep=False)

    def minimise(self, targets: list[Targets]) -> tuple[ScalarArray, ScalarArray]:
        """Return momenta that are exactly the gradients of the iteration's own pressures."""
        no_load = self._constraint.dofs.zeros()
        solutions = [self._darcy.solve(each, no_load, self.rtol) for each in targets]
        displacements = np.array([each.u for each in solutions])
        return displacements, np.array([each.residual() for each in solutions])

    def circulation(self, momentum: Array) -> ScalarArray:
        """Solve by iteration."""
        return self._darcy.solve(self._constraint.no_targets(), momentum, _ITERATED_ERROR).u


class FluidUse(NamedTuple):
    """What a fluid is set up for.

    Attributes:
        method: ``"direct"``, ``"iterative"``, or ``"auto"`` for the faster.
        num_modes: The number of modes that are going to be found.
        solid_is_factored: Whether that is by Lanczos's method, which needs accurate solves.
    """

    method: str
    num_modes: int
    solid_is_factored: bool


def least_energy_solver(mass: fem.Form, constraint: Divergence, use: FluidUse) -> LeastEnergy:
    """Return the solver that suits a use. Collective.

    Args:
        mass: The form of the kinetic energy.
        constraint: Says which facets have a given trace.
        use: What it is for.
    """
    method = use.method
    if method == "auto":
        budget = FactorisationBudget(constraint, {(0, 0): mass})
        solves = costs.SOLVES_PER_MODE * use.num_modes
        share = _ACCURATE_SOLVE if use.solid_is_factored else _LOOSE_SOLVE
        iterating = _LEAST_GAIN + costs.darcy(constraint) * (1 + share * solves)
        factoring = budget.seconds_for(solves // (_BLOCK_GAIN if use.solid_is_factored else 1))
        is_better = budget.is_large and (iterating < factoring or not budget.has_spare_room())
        method = "iterative" if is_better else "direct"
    return (IteratedFluid if method == "iterative" else FactoredFluid)(mass, constraint)
