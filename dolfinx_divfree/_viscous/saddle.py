"""The condensed saddle-point system with an augmented Lagrangian, and its preconditioner.

With ``W`` a diagonal matrix, the system and the block triangle that preconditions it are

    [A + B^T W B   B^T] [u]   [f + B^T W g]          [cycle^-1    B^T]
    [B             0  ] [p] = [g          ]   and    [0          -S  ].

The added term changes no solution, but adds ``W`` to the inverse of the Schur complement. On flat
cells, where the constraint within a cell is stiff, ``W`` is as stiff and so stands for all of it.
``S^-1`` is that diagonal plus the inverse of a Darcy problem, as Cahouet and Chabard propose.
"""

import numpy as np

from dolfinx_divfree._algebra.options import Options
from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import require_finite
from dolfinx_divfree._graphs.exchange import Layout, anywhere
from dolfinx_divfree._interface import NotApplicableError
from dolfinx_divfree._viscous.condensation import Condensation, Condensed
from dolfinx_divfree._viscous.cycle import VelocityCycle
from dolfinx_divfree._viscous.pressure import CellPressures

_PENALTY = {True: 0.25, False: 4.0}
"""``W`` times the cells' compliances, by whether ``A`` is Hermitian. A larger one hides more of the
convection from the Schur complement, but makes the linear elements lock."""
_SINGULAR = 1e-14
"""The energy of a field, over that which the diagonal gives it, that is lost in round-off."""
_DIAGONAL, _DARCY = 0.05, 0.5
"""The weights of the compliances and of the Darcy problem in the inverse Schur complement."""


class SaddlePoint:
    """A vector holds the owned velocities and then the pressures, scaled to like energies.

    Construction and every method are collective.

    Attributes:
        size: The number of owned unknowns.
        cycle: The velocity's preconditioner.
    """

    def __init__(self, condensation: Condensation) -> None:
        self._matrix, self._free = condensation.matrix, condensation.free
        self._comm = self._matrix.layout.comm
        unknowns = Layout(self._comm, self._matrix.width * self._matrix.layout.offsets)
        self._pressures = CellPressures(condensation.cells, unknowns)
        self._divergence = self._pressures.divergence
        self.cycle = VelocityCycle(self._matrix, condensation.linears)
        self.size = self._free.size + condensation.cells.complex.num_cells

    def update(self, options: Options) -> None:
        """Take the condensed matrix's new values, and add the augmenting term to them."""
        matrix, comm, free, pressures = self._matrix, self._comm, self._free, self._pressures
        require_finite(comm, np.array(matrix.arrays[2].sum()), "the bilinear form a")
        diagonal = np.abs(matrix.diagonal())
        if anywhere(comm, not diagonal[free].all()):
            raise NotApplicableError("the form vanishes on some fields")
        self._divisors = np.sqrt(np.where(free, diagonal, 1))
        self._scale: FloatArray = free / self._divisors
        x, y = np.random.default_rng(comm.rank).uniform(-1, 1, (2, diagonal.size)) * self._scale
        skew = comm.allreduce(x @ matrix.multiply(y) - np.conj(y @ matrix.multiply(x)))
        is_hermitian = abs(skew) <= 1e-10 * comm.allreduce(diagonal.size) ** 0.5

        pressures.follow_diagonal(self._scale)
        self._pressure_scale = pressures.compliances**-0.5
        self._weights = _PENALTY[bool(is_hermitian)] / pressures.compliances
        self._schur = self._weights + _DIAGONAL / pressures.compliances
        matrix.augment(self._divergence.rows, pressures.cells, self._weights)
        self.cycle.update(self._scale, is_hermitian, options)
        # One step of inverse iteration finds a rigid motion that nothing holds.
        softest = self.cycle.apply(x * self._divisors**2)
        energy = abs(comm.allreduce(np.vdot(softest, matrix.multiply(softest))))
        if not energy >= _SINGULAR * self.norm(softest * self._divisors) ** 2:
            raise NotApplicableError("the form is singular on the subspace, to working precision")
        pressures.set_up_darcy(self.cycle.apply)

    @property
    def step_seconds(self) -> float:
        """The cost of an iteration, in the seconds of a budget."""
        return 1e-3 + float(self._comm.allreduce(4e-10 * self.cycle.entries + 3e-7 * self.size))

    def right_side(self, data: Condensed) -> ScalarArray:
        """Return the vector of a solve's data."""
        forces = data.forces + self._divergence.transposed_times(self._weights * data.sources)
        return np.r_[self._scale * forces, self._pressure_scale * data.sources]

    def multiply(self, x: Array) -> ScalarArray:
        """Return the system's product with a vector."""
        u, p = self.unscaled(x)
        forces = self._matrix.multiply(u) + self._divergence.transposed_times(p)
        return np.r_[self._scale * forces, self._pressure_scale * self._divergence.times(u)]

    def precondition(self, residual: Array) -> ScalarArray:
        """Return the inverse of the block triangle, times a vector."""
        forces, sources = np.split(residual, [self._free.size])
        sources = sources / self._pressure_scale
        p = -self._schur * sources - _DARCY * self._pressures.darcy_pressure(sources)
        u = self.cycle.apply(forces * self._divisors - self._divergence.transposed_times(p))
        return self.scaled(u, p)

    def norm(self, x: Array) -> float:
        """Return a vector's Euclidean norm."""
        return float(self._comm.allreduce(np.vdot(x, x).real) ** 0.5)

    def norms(self, x: Array) -> tuple[float, float]:
        """Return that of its velocities, and that of its pressures."""
        return self.norm(x[: self._free.size]), self.norm(x[self._free.size :])

    def unscaled(self, x: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return the velocities and the pressures of a vector."""
        return x[: self._free.size] * self._scale, x[self._free.size :] * self._pressure_scale

    def scaled(self, u: Array, p: Array) -> ScalarArray:
        """Return the vector of velocities and pressures."""
        return np.r_[u * self._divisors, p / self._pressure_scale]

    def conserving(self, x: Array, data: Condensed) -> ScalarArray:
        """Return a vector's velocities, swept so that each cell has its outflow exactly."""
        u = self.unscaled(x)[0]
        return np.asarray(u + self._pressures.sweep(data.sources - self._divergence.times(u)))

    def unbalanced(self, u: Array, p: Array, data: Condensed) -> ScalarArray:
        """Return the forces that conserving velocities and some pressures leave."""
        gradient = self._divergence.transposed_times(p - self._weights * data.sources)
        return np.asarray((data.forces - self._matrix.multiply(u) - gradient) * self._free)

    def energy(self, u: Array, data: Condensed | None = None) -> float:
        """Return ``|a(u, u)|`` for owned unknowns, with any solve's known field added to them.

        A rigid motion has none, so it is kept well above the round-off in its terms.
        """
        energy = np.vdot(u, self._matrix.multiply(u) + (2 * data.coupling if data else 0))
        energy -= self._weights @ np.abs(self._divergence.times(u)) ** 2
        energy, terms = self._comm.allreduce(
            np.array([energy, np.linalg.norm(u * self._divisors) ** 2])
        )
        return float(max(abs(energy + (data.energy if data else 0)), 1e-10 * abs(terms)))
