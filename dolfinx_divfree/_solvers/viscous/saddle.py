"""The condensed saddle-point system with an augmented Lagrangian, and its preconditioner.

With ``W`` a diagonal matrix, the system and the block triangle that preconditions it are

    [A + B^T W B   B^T] [u]   [f + B^T W g]          [cycle^-1    B^T]
    [B             0  ] [p] = [g          ]   and    [0          -S  ].

The added term changes no solution, but adds ``W`` to the inverse of the Schur complement. On flat
cells, where the constraint within a cell is stiff, ``W`` is as stiff and so stands for all of it.
``S^-1`` is that diagonal plus the inverse of a Darcy problem, as Cahouet and Chabard propose.
"""

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError, require_finite
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._linalg.driver import StallError, TrueResidual
from dolfinx_divfree._linalg.estimate import SINGULAR, energy_norm, residual_units
from dolfinx_divfree._linalg.factor import SingularFormError
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._linalg.upkeep import SoftFields, is_alike
from dolfinx_divfree._parallel.exchange import Layout, anywhere
from dolfinx_divfree._solvers.round_off import require_moderate_contrast
from dolfinx_divfree._solvers.viscous.condensation import Condensation, Condensed
from dolfinx_divfree._solvers.viscous.cycle import VelocityCycle
from dolfinx_divfree._solvers.viscous.pressure import CellPressures

_PENALTY = {True: 0.25, False: 4.0}
"""``W`` times the cells' compliances, by whether ``A`` is Hermitian. A larger one hides more of the
convection from the Schur complement, but makes the linear elements lock."""
_DIAGONAL, _DARCY = 0.05, 0.5
"""The weights of the compliances and of the Darcy problem in the inverse Schur complement."""
_RIGID = 1e-4
"""The energy norm of a rigid motion, over the norm that the diagonal gives it."""
_CONDENSED = 4e-16
"""The relative error that round-off in the condensed matrix causes, over ``sqrt(u.D u / u.A u)``
for the solution, times the same for the softest field. ``D`` is the diagonal of ``A``."""
_SWEPT = 1e-10
"""The relative round-off in the residual, once a sweep has gathered that of all cells."""


class SaddlePoint:
    """A vector holds the owned velocities and then the pressures, scaled to like energies.

    Construction and every method are collective.

    Attributes:
        size: The number of owned unknowns.
        skew: About the size of ``A - A^H`` beside the diagonal.
        is_hermitian: Whether that is round-off.
        flatness: The mean square of the cells' aspect ratios.
        diagonal: The size of its diagonal on the free owned unknowns.
    """

    is_hermitian = True

    def __init__(self, condensation: Condensation) -> None:
        self._matrix, self._free = condensation.matrix, condensation.free
        self._comm, cells = self._matrix.layout.comm, condensation.cells
        unknowns = Layout(self._comm, self._matrix.width * self._matrix.layout.offsets)
        self._pressures = CellPressures(condensation.cells, unknowns)
        self._divergence = self._pressures.divergence
        self._cycle = VelocityCycle(self._matrix, condensation.linears)
        self._condensation, self.flatness = (
            condensation,
            geometry.flatness(cells.complex.mesh, cells.active),
        )
        self._built_for: tuple[FloatArray, bool, SoftFields] | None = None
        self.size = self._free.size + condensation.cells.complex.num_cells

    def update(self, keep: bool = False) -> None:
        """Take the condensed matrix's new values, and add the augmenting term to them.

        With ``keep``, a matrix that was not Hermitian is not tested again.
        """
        matrix, comm, free, pressures = self._matrix, self._comm, self._free, self._pressures
        require_finite(comm, np.array(matrix.arrays[2].sum()), "the bilinear form a")
        diagonal = np.abs(matrix.diagonal())
        if anywhere(comm, not diagonal[free].all()):
            raise NotApplicableError("the form vanishes on some fields")
        self.diagonal = diagonal[free]
        self._divisors = np.sqrt(np.where(free, diagonal, 1))
        self._scale: FloatArray = free / self._divisors
        self._last = np.empty(0), np.empty(0)
        if self.is_hermitian or not keep:
            x, y = np.random.default_rng(comm.rank).uniform(-1, 1, (2, diagonal.size)) * self._scale
            skew = comm.allreduce(x @ matrix.multiply(y) - np.conj(y @ matrix.multiply(x)))
            self.skew = float(abs(skew) / max(comm.allreduce(diagonal.size), 1) ** 0.5)
            self.is_hermitian = self.skew <= 1e-10
        pressures.follow_diagonal(self._scale)
        self._pressure_scale = pressures.compliances**-0.5
        self._weights = _PENALTY[self.is_hermitian] / pressures.compliances
        self._schur = self._weights + _DIAGONAL / pressures.compliances
        matrix.augment(self._divergence.with_global_columns(), pressures.cells, self._weights)

    def prepare(self, options: Options, is_alone: bool = True) -> None:
        """Build the block triangle for the present values.

        Unless the flow ``is_alone``, other unknowns may hold a motion that its form leaves free.
        """
        matrix, comm = self._matrix, self._comm
        self._cycle.update(self._scale, self.is_hermitian, options)
        # One step of inverse iteration finds a rigid motion that nothing holds.
        roots, self._built_for = self._divisors * self._free, None
        soft = SoftFields(comm, self._cycle.apply, matrix.multiply, roots)
        energy = abs(soft.energies[0, 0])
        if is_alone and energy < SINGULAR and anywhere(comm, self._free.any()):
            require_moderate_contrast(comm, self.diagonal)
            raise StallError(str(SingularFormError()))
        if not np.isfinite(energy):
            raise NotApplicableError("its smoother is unstable on this form")
        self._darcy = self._pressures.darcy(self._cycle.apply)
        self._built_for = self.diagonal, self.is_hermitian, soft

    def fits(self) -> bool:
        """Return whether the block triangle of earlier values may serve for the present ones."""
        if self._built_for is None:
            return False
        diagonal, is_hermitian, soft = self._built_for
        if is_hermitian != self.is_hermitian or not is_alike(self._comm, diagonal, self.diagonal):
            return False
        return soft.are_alike(self._matrix.multiply)

    @property
    def step_seconds(self) -> float:
        """The cost of an iteration, in the seconds of a budget."""
        return 1e-3 + float(self._comm.allreduce(4e-10 * self._cycle.entries + 3e-7 * self.size))

    def right_side(self, forces: Array, sources: Array | None) -> ScalarArray:
        """Return the vector of the owned unknowns' forces, and of any outflows of the cells."""
        if sources is None:
            return np.r_[self._scale * forces, 0 * self._pressure_scale]
        forces = forces + self._divergence.transposed_times(self._weights * sources)
        return np.r_[self._scale * forces, self._pressure_scale * sources]

    def equations(self, vector: Array, augmented: bool = False) -> tuple[ScalarArray, ScalarArray]:
        """Return the inverse of :meth:`right_side`; if ``augmented``, with ``B^T W g`` left in."""
        forces, sources = np.split(vector, [self._free.size])
        forces, sources = forces * self._divisors, sources / self._pressure_scale
        if not augmented:
            forces -= self._divergence.transposed_times(self._weights * sources)
        return forces, sources

    def multiply(self, x: Array) -> ScalarArray:
        """Return the system's product with a vector."""
        u, p = self.unscaled(x)
        forces = self._matrix.multiply(u) + self._divergence.transposed_times(p)
        return np.r_[self._scale * forces, self._pressure_scale * self._divergence.times(u)]

    def precondition(self, residual: Array) -> ScalarArray:
        """Return the inverse of the block triangle, times a vector."""
        forces, sources = self.equations(residual, augmented=True)
        p = self._pressures.without_levels(-self._schur * sources - _DARCY * self._darcy(sources))
        u = self._cycle.apply(forces - self._divergence.transposed_times(p))
        return self.scaled(u, p)

    def norm(self, x: Array) -> float:
        """Return a vector's Euclidean norm."""
        return float(self._comm.allreduce(np.vdot(x, x).real) ** 0.5)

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

    def sizes(self, u: Array, data: Condensed | None = None) -> FloatArray:
        """Return two norms of owned velocities: the energy's, and the plain one of their values.

        Any solve's known field counts in the energy. A solution that is a rigid motion has none, so
        a share of its terms stands in, against which an error is more than round-off.
        """
        (terms, plain), energy = self.terms(u), self.energy(u, data)
        is_rigid = data is not None and abs(energy) < SINGULAR * terms**2
        return np.array([_RIGID * terms if is_rigid else energy_norm(energy, terms), plain])

    def energy(self, u: Array, data: Condensed | None = None) -> complex:
        """Return ``a(u, u)`` for owned velocities, with any solve's known field added to them."""
        energy = np.vdot(u, self._image(u) + (2 * data.coupling if data else 0))
        energy -= self._weights @ np.abs(self._divergence.times(u)) ** 2
        return complex(self._comm.allreduce(energy) + (data.energy if data else 0))

    def terms(self, u: Array) -> FloatArray:
        """Return the two norms of owned velocities, with the diagonal in place of ``A``."""
        return self.force_sizes(u * self._divisors**2)

    def force_sizes(self, forces: Array) -> FloatArray:
        """Return the two norms of owned forces that match :meth:`sizes`, by the diagonal alone."""
        return np.array([self.norm(forces * self._scale), self.norm(forces * self._scale**2)])

    def residual(self, u: Array, p: Array, data: Condensed) -> tuple[ScalarArray, TrueResidual]:
        """Return the forces that conserving velocities and pressures leave, and their norms."""
        gradient = self._divergence.transposed_times(p - self._weights * data.sources)
        left = (data.forces - self._image(u) - gradient) * self._free
        own, load = self.terms(u), self.force_sizes(data.forces)
        pushes = abs(self._divergence).transposed_times(np.abs(p))
        # Through the pressure, the round-off of stiff forces reaches the softest unknowns.
        leaked = 1e-16 * self.norm(u * self._divisors**2) * largest(self._comm, self._scale) ** 2
        noise = _SWEPT * self.force_sizes(pushes) + [0, leaked]
        round_off = _SWEPT + noise / np.maximum(load + own, 1e-300)
        units = self.units(u, data)
        return left, TrueResidual(self.force_sizes(left), units, load, own, round_off=round_off)

    def units(self, u: Array, data: Condensed) -> FloatArray:
        """Return the :meth:`force_sizes` that may go with an error as large as some velocities.

        A diagonal that the condensation has stiffened hides soft fields, as flat cells do.
        """
        own, softest = self.terms(u), largest(self._comm, self._scale)
        hidden = max(self.flatness, self._condensation.stiffening)
        return residual_units(self.sizes(u, data), own, softest, hidden)

    def require_digits(self, u: Array, data: Condensed, rtol: float, is_alone: bool = True) -> None:
        """Raise if round-off in the condensed matrix, which no residual of it shows, exceeds rtol.

        Unless the flow ``is_alone``, other unknowns may hold its softest fields.
        """
        ratio = self.terms(u)[0] / (self.sizes(u, data)[0] or np.inf)
        softest = 3 * ratio
        if is_alone and self._built_for:
            softest = abs(self._built_for[2].energies[0, 0] or 1.0) ** -0.5
        if (error := _CONDENSED * ratio * softest) > max(rtol, np.clip(10 * rtol, 1e-10, 1e-9)):
            require_moderate_contrast(self._comm, self.diagonal)
            raise StallError(
                f"Round-off in the iteration's matrix leaves a relative error near {error:.0e}, "
                f"above rtol={rtol:g}: the contrast is high, or the cells are very flat. Raise "
                'rtol, or use method="direct".'
            )

    def _image(self, u: Array) -> ScalarArray:
        """Return the matrix's product with owned velocities. An answer's is asked for often."""
        if anywhere(self._comm, not np.array_equal(u, self._last[0])):
            self._last = u.copy(), self._matrix.multiply(u)
        return self._last[1]
