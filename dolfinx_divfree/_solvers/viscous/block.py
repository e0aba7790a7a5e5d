"""Viscous flow as a block: the saddle point of ``saddle.py``, on the condensed unknowns.

Static condensation leaves the velocities that carry flux between cells, and one pressure for each
cell. So the form's whole matrix is never assembled. On Lagrange elements it also eliminates the
divergence-free *bubbles* inside each parent cell. Among other unknowns, their forces drive those
bubbles too. So there the bubbles' amplitudes are unknowns, with the identity as their operator, and
they follow the saddle point's vector.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import cast

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.hooks.tensors import why_no_tensors
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.norms import euclidean_norm, inverse_root
from dolfinx_divfree._linalg.options import require_own_solver
from dolfinx_divfree._solvers.field_block import FlowBlock, random_velocities
from dolfinx_divfree._solvers.interface import SolverContext
from dolfinx_divfree._solvers.viscous.condensation import Condensation, Condensed
from dolfinx_divfree._solvers.viscous.hdiv import FacetCondensation
from dolfinx_divfree._solvers.viscous.lagrange import ParentCondensation
from dolfinx_divfree._solvers.viscous.saddle import SaddlePoint
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.interface import Targets
from dolfinx_divfree._spaces.constraints.lagrange import SplitDivergence
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal

_COUPLED_COST, _MIXED_COST = 1.3, 3
"""The cost of a step with the way to the dofs and back, and with the whole form too, in plain
ones."""


class ViscousBlock(FlowBlock):
    """The inverse is built on the user's ``P``, if there is one. Every method is collective.

    Attributes:
        data: The present solve's load and targets, condensed.
    """

    data: Condensed
    may_be_singular = True

    def __init__(self, context: SolverContext) -> None:
        super().__init__(context)
        self._flow = cast(Solenoidal, context.constraint)
        self._is_alone = not context.places
        if self._flow.dofs.family == "vector Lagrange":
            for form in (context.preconditioning_form, context.form):
                reason = why_no_tensors(form, self._flow.dofs, cellwise=True)
                if reason:
                    raise NotApplicableError(reason)

    @cached_property
    def saddle(self) -> SaddlePoint:
        """The saddle point of the form. Its condensation must have taken data."""
        return SaddlePoint(self._condensation)

    # The set-up

    def update(self, keep: bool) -> None:
        """Condense the form, and any other that is to precondition it."""
        context = self.context
        options = context.krylov.options
        if not self._is_alone:
            require_own_solver(options, ("preonly",), "a block of viscous flow")
        self._condensation.update(context.form)
        with PETSc.Log.Event("DivFreeSetUp"):
            self.saddle.update(keep)
        self.sign = self.saddle.sign
        if context.P:
            self._condensation_of_P.update(context.P[0, 0])
            with PETSc.Log.Event("DivFreeSetUp"):
                self._guide.update(keep)
        with PETSc.Log.Event("DivFreeSetUp"):
            self.is_stale = keep and self._guide.suits_preconditioner()
            if not self.is_stale:
                self._guide.prepare(options, self._is_alone)
        self.flatness = self.saddle.flatness
        self.size = self.saddle.size + self._bubbles
        self.scale = np.ones(self.size)
        self.step_seconds = (1 if self._is_alone else _COUPLED_COST) * self._guide.step_seconds()

    @cached_property
    def _condensation(self) -> Condensation:
        return _new_condensation(self._flow)

    @cached_property
    def _condensation_of_P(self) -> Condensation:
        return _new_condensation(self._flow)

    @cached_property
    def _guide(self) -> SaddlePoint:
        """The saddle point whose block triangle is the approximate inverse."""
        return SaddlePoint(self._condensation_of_P) if self.context.P else self.saddle

    @cached_property
    def _bubbles(self) -> int:
        """The number of owned amplitudes in a vector."""
        if self._is_alone:
            return 0
        return self._condensation.restrict(self._flow.dofs.zeros())[1].size

    # The operator and its approximate inverse

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs, which may cost an assembly."""
        return self._condensation.forces(u)()

    def right_side(self, targets: Targets, load: Array) -> ScalarArray:
        """Condense the data."""
        with PETSc.Log.Event("DivFreeReduce"):
            self.data = self._condensation.condense(targets, load).times(self.sign)
        b = self.saddle.right_side(self.data.forces, self.data.sources)
        return np.pad(b, (0, self._bubbles))

    def multiply(self, x: Array) -> ScalarArray:
        """Return the saddle point's image."""
        return self._with_amplitudes(self.saddle.multiply(x), x)

    def precondition(self, residual: Array) -> ScalarArray:
        """Return the image under the inverse of the block triangle."""
        saddle = self.saddle
        guide = self._guide
        if guide is saddle:
            return self._with_amplitudes(saddle.precondition(residual), residual)
        # The two forms have scales and signs of their own.
        forces, sources = saddle.equations(residual)
        factor = guide.sign / saddle.sign
        x = guide.precondition(guide.right_side(factor * forces, sources))
        step = saddle.scaled(guide.velocity(x), guide.pressure(x) / factor)
        return self._with_amplitudes(step, residual)

    def conserve_mass(self, x: Array) -> Array:
        """Return the vector with its velocity swept."""
        return self._with_amplitudes(self.saddle.swept(x, self.data), x)

    def _with_amplitudes(self, of_saddle: ScalarArray, x: Array) -> ScalarArray:
        """Return a vector of the saddle point, followed by the amplitudes of ``x``."""
        return np.concatenate([of_saddle, x[self.saddle.size :]]) if self._bubbles else of_saddle

    # Between vectors and dofs

    def known_dofs(self) -> list[Array]:
        """Return the velocity that the targets give, with the bubbles that the load drives."""
        return [self.data.expand(0 * self.data.forces)[self.stack.owned[0]]]

    def dofs(self, x: Array) -> list[Array]:
        """Return the velocity."""
        u = self._condensation.extend(self.saddle.velocity(x), x[self.saddle.size :])
        return [u[self.stack.owned[0]]]

    def restrict(self, loads: Sequence[Array]) -> ScalarArray:
        """Return the condensed forces, no outflow, and the amplitudes that the forces drive."""
        forces, amplitudes = self._condensation.restrict(self.stack.numbering.extend(loads[0]))
        return np.r_[self.saddle.right_side(self.sign * forces, None), amplitudes]

    def inverse_diagonal(self, field: int) -> FloatArray:
        """Return ones: the diagonal on the whole space is not at hand."""
        return np.ones(self.stack.numbering.layout.size)

    def multiplier_forces(
        self, x: Array, residual: Array, load: Array
    ) -> Callable[[], ScalarArray]:
        """Return what gives the forces of the pressure."""
        u = self.stack.numbering.extend(self.known_dofs()[0] + self.dofs(x)[0])
        return self.pressure_forces(u, self.saddle.equations(residual)[0], load)

    def pressure_forces(
        self, u: Array, unbalanced: Array, load: Array
    ) -> Callable[[], ScalarArray]:
        """Return what gives ``a(u, v) - load(v)`` on the local dofs, less the iteration's error.

        So it is the gradient of the iteration's own pressure, with the part inside the cells.

        Args:
            u: The local dofs of the velocity.
            unbalanced: The forces that it and that pressure leave on the condensed unknowns.
            load: The load on the local dofs.
        """
        forces = self._condensation.forces(u)
        rest = self._condensation.embed(unbalanced / self.sign) - load
        return cache(lambda: forces() + rest)

    # Norms

    def norms(self, x: Array) -> FloatArray:
        """Return the velocity's two norms."""
        return self._plus_amplitudes(self.saddle.norms(self.saddle.velocity(x)), x)

    def sizes(self, x: Array) -> FloatArray:
        """Return the norms of the whole velocity, with more room in the plain one."""
        norms = self.saddle.norms(self.saddle.velocity(x), self.data)
        return np.asarray(tolerances.PLAIN_SLACK * self._plus_amplitudes(norms, x))

    def residual_norms(self, residual: Array) -> FloatArray:
        """Return the momentum equation's two norms."""
        forces, _ = self.saddle.equations(residual, augmented=True)
        return self._plus_amplitudes(self.saddle.force_norms(forces), residual)

    def residual_units(self, x: Array) -> FloatArray:
        """Return those of the saddle point."""
        return self.saddle.residual_units(self.saddle.velocity(x), self.data)

    def energies(self, x: Array) -> tuple[float, float]:
        """Return the velocity's energy by the form, and by its diagonal."""
        u = self.saddle.velocity(x)
        return abs(self.saddle.energy(u)), self.saddle.diagonal_norms(u)[0] ** 2

    def require_digits(self, x: Array, rtol: float) -> None:
        """Raise if the condensation has lost too many."""
        self.saddle.require_digits(x, self.data, rtol, self._is_alone)

    def _plus_amplitudes(self, norms: FloatArray, x: Array) -> FloatArray:
        """Add a vector's amplitudes, whose squares are about their energies, to a pair of norms."""
        amplitudes = euclidean_norm(self.stack.comm, x[self.saddle.size :])
        return np.array([np.hypot(norms[0], amplitudes), norms[1]])

    # For a mixed system

    def update_mixed(self, storage: FloatArray, keep: bool) -> None:
        """Take the form's current data. The preconditioner ignores the storage."""
        flow = self._flow
        self.update(keep)
        self.diagonal = self._condensation.store_form()
        self.step_seconds = _MIXED_COST * self.saddle.step_seconds()
        # The diagonal of B D^-1 B^T is the mean square of the divergence of such random fields.
        scale = flow.dofs.numbering.extend(inverse_root(self.diagonal))
        squares = [np.abs(flow.source_of(scale * u)) ** 2 for u in random_velocities(flow)]
        self.compliances = np.mean(squares, axis=(0, 2)) * flow.active

    def precondition_mixed(self, forces: Array, source: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return the velocity of one step, and the pressure that holds it inside the cells too."""
        saddle = self.saddle
        data = self._condensation.condense(Targets(0 * forces, source), forces).times(self.sign)
        b = saddle.right_side(data.forces, data.sources)
        x = saddle.precondition(b)
        u = data.expand(saddle.velocity(x))
        unbalanced, _ = saddle.equations(b - saddle.multiply(x))
        return u, self._flow.pressure_of(self.pressure_forces(u, unbalanced, forces)())

    def sweep(self, source: Array) -> ScalarArray:
        """Return local dofs with a divergence."""
        zero = self._flow.dofs.zeros()
        return self._flow.lift(zero, Targets(zero, source))


def _new_condensation(flow: Solenoidal) -> Condensation:
    """Return the condensed unknowns of a constraint's space. Collective."""
    with PETSc.Log.Event("DivFreeSetUp"):
        if flow.dofs.family == "vector Lagrange":
            split = cast(SplitDivergence, flow)
            parents = split.coarse
            return ParentCondensation(
                split.parent_fluxes, split.free, parents.active, parents.closed_roots, split.walls
            )
        fluxes = cast(Divergence, flow)
        return FacetCondensation(fluxes.dofs, fluxes.fixed, fluxes.active, fluxes.closed_roots)
