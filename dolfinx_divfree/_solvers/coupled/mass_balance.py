"""Meeting a user's mass balance to round-off in every cell, by sweeps of the velocity.

The equations that the pressure's space tests are, in each cell,

    m div u + (other terms) = source.

The *multiple* ``m`` is the user's sign and scale, or a density. It is found by probing with random
velocities. A sweep along a tree gives the velocity any divergence, so one sweep for
``residual / m`` meets the equations if their other terms do not hold ``u``. If they do, as in
``div(rho u)``, several sweeps are combined by least squares. No sweep changes the total of a closed
piece, so that takes an approximate solve of the whole problem.

*Rows* are values of these equations on the pressure's owned dofs.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, Operator, ScalarArray
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.matrices import largest, normalising_phase
from dolfinx_divfree._solvers.field_block import random_velocities
from dolfinx_divfree._solvers.guess import least_squares
from dolfinx_divfree._spaces.constraints.mixed import PressureDofs
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal

_MOST_ROUNDS = 4
"""The times that the equations are evaluated anew. The flux may shrink, and they may be
nonlinear."""
_MOST_SWEEPS = 25
"""Those in one round."""
_SWEEPS_TO_HALVE = 7
"""Those in which the imbalance must halve."""


@dataclass(frozen=True)
class MassEquations:
    """A mass balance among a problem's equations, on vectors of all its unknowns. Collective.

    Attributes:
        residual: Gives the rows of the right-hand side less the left, which need not be linear.
        derivative: Gives the change of the left side's rows for a change of the unknowns.
        is_velocity: Marks the entries of the flow's velocity.
        sweep: Gives a vector whose velocity has a source, by its moments in each owned cell. That
            must balance in each closed piece.
        solve: Gives about the solution for a right-hand side in these rows alone.
    """

    residual: Operator
    derivative: Operator
    is_velocity: BoolArray
    sweep: Operator
    solve: Operator


class MassBalance:
    """The mass balance of one flow. Construction and every method are collective.

    Attributes:
        dofs: The dofs of the pressure.
        multiples: ``m`` in each owned cell. The caller sets it, from :meth:`multiples_of`.
    """

    multiples: ScalarArray

    def __init__(self, flow: Solenoidal) -> None:
        self.dofs = PressureDofs(flow)
        self._flow = flow
        self._comm = flow.dofs.comm

    def multiples_of(self, rows_of: Operator) -> ScalarArray:
        """Return the factor in each cell by which an operator on local velocities exceeds ``div``.

        All have one sign, and it is 1 in an inactive cell. Terms of lower order, as in
        ``div(rho u)``, change it little.
        """
        active = self._flow.active
        products, div_squares, squares = np.zeros((3, active.size), dtype=SCALAR)
        for u, divergence in self._probes:
            image = self.dofs.moments(rows_of(u))
            products += np.einsum("cm,cm->c", divergence.conj(), image)
            div_squares += np.einsum("cm,cm->c", divergence.conj(), divergence)
            squares += np.einsum("cm,cm->c", image.conj(), image)
        sizes = np.sqrt(squares.real / np.where(active, div_squares.real, 1))
        return np.where(active, sizes / normalising_phase(self._comm, products), 1)

    def source(self, residual: Array, terms: FloatArray) -> ScalarArray:
        """Return the source of one sweep for a residual, given the size of each row's terms."""
        weights = self.dofs.spread(1 / self.multiples)
        wanted = weights * self._above_round_off(residual, terms)
        round_off = tolerances.UNSWEPT * largest(self._comm, weights * terms)
        return self._sweepable(wanted * (largest(self._comm, wanted) > round_off))

    def balanced(self, x: Array, equations: MassEquations) -> ScalarArray | None:
        """Return unknowns near to ``x`` that balance each cell to round-off, or else ``None``."""
        comm = self._comm
        signs = np.random.default_rng(comm.rank).choice([-1.0, 1.0], x.size)
        weights = self.dofs.spread(1 / self.multiples)
        goal = 0.0
        for _ in range(_MOST_ROUNDS):
            residual = equations.residual(x)
            velocity = x * equations.is_velocity
            fluxes = np.abs(equations.derivative(signs * velocity))
            # The terms without the velocity: those of the other unknowns, and the source.
            others = np.abs(equations.derivative(signs * (x - velocity)))
            others += np.abs(residual + equations.derivative(x))

            wanted = weights * self._above_round_off(residual, others)
            # A flux that is all error shrinks in each round, and the goal may follow only so far.
            goal = max(
                1e-8 * goal, tolerances.BALANCED * largest(comm, weights * (fluxes + others))
            )
            if (
                self._unit_sources is not None
            ):  # A closed piece's total may be round-off. That stays.
                by_cell = self.dofs.sums(tolerances.UNSWEPT * others * np.abs(weights) + goal / 8)
                round_off = self._flow.piece_sums(by_cell)
                wanted -= self._uniform_part(wanted) - self._uniform_part(wanted, round_off)
            allowed = 10 * goal + tolerances.UNSWEPT * largest(comm, weights * others)
            if largest(comm, wanted) <= allowed:
                return x
            change = self._change(wanted, goal, equations)
            if change is None:
                return None
            x = x + change
        return None

    def _change(self, wanted: Array, goal: float, equations: MassEquations) -> ScalarArray | None:
        """Return a change of the unknowns whose rows over ``m`` are ``wanted``, up to a ``goal``.

        This is a minimal-residual method, whose directions are sweeps and approximate solves.
        """
        comm = self._comm
        weights = self.dofs.spread(1 / self.multiples)
        directions: list[Array] = []
        images: list[Array] = []
        left = wanted
        sizes = [largest(comm, left)]
        goal += tolerances.RESIDUAL_ROUND_OFF * sizes[0]
        for _ in range(_MOST_SWEEPS):
            new = [equations.sweep(self._sweepable(left))]
            if directions or largest(comm, self._uniform_part(left)) > goal / 4:
                solved = equations.solve(left / weights)
                its_source = self._sweepable(weights * equations.derivative(solved))
                new += [solved, equations.sweep(its_source)]
            directions += new
            images += [weights * equations.derivative(each) for each in new]
            factors = least_squares(comm, images, wanted, cutoff=None)
            left = wanted - factors @ images
            sizes.append(largest(comm, left))
            if sizes[-1] <= goal:
                return np.asarray(factors @ directions)
            if (
                len(sizes) > _SWEEPS_TO_HALVE + 1
                and not sizes[-1] < sizes[-1 - _SWEEPS_TO_HALVE] / 2
            ):
                break
        return None

    def _above_round_off(self, residual: Array, terms: FloatArray) -> Array:
        """Return a residual, but zeros in the cells where it is only its terms' round-off."""
        excess = self.dofs.sums(np.abs(residual) - tolerances.UNSWEPT * terms)
        return np.asarray(residual * self.dofs.spread(excess > 0))

    def _sweepable(self, rows: Array) -> ScalarArray:
        """Return the moments of some rows, less the part that no sweep can give."""
        return self.dofs.moments(rows - self._uniform_part(rows))

    def _uniform_part(self, rows: Array, least: Array | float = 0.0) -> ScalarArray:
        """Return the part of some rows that a constant source on each closed piece explains.

        Pieces whose total is at most ``least`` get zero.
        """
        if self._unit_sources is None:
            return 0 * rows
        totals = self._flow.piece_sums(self.dofs.sums(rows))
        totals = totals * (np.abs(totals) > least)
        return np.asarray(self.dofs.spread(totals) * self._unit_sources)

    @cached_property
    def _probes(self) -> list[tuple[ScalarArray, ScalarArray]]:
        """Random velocities, each with the moments of its divergence."""
        return [(u, self._flow.source_of(u)) for u in random_velocities(self._flow)]

    @cached_property
    def _unit_sources(self) -> FloatArray | None:
        """The rows of a uniform source of 1 in all, on each closed piece if there is any."""
        flow = self._flow
        if not largest(self._comm, flow.closed_roots):
            return None
        volumes = flow.pressures.volume_moments() * flow.active[:, None]
        of_pieces = flow.piece_sums(volumes[:, 0])
        return self.dofs.rows(volumes / np.where(of_pieces > 0, of_pieces, np.inf)[:, None])
