"""The condensed saddle point of viscous flow, with an augmented Lagrangian, and its preconditioner.

``A`` is the form on the condensed velocities, and ``B`` gives each cell's outflow. With ``W`` a
diagonal matrix, the system and the block triangle that preconditions it are

    [A + B^T W B   B^T] [u]   [f + B^T W g]          [cycle^-1    B^T]
    [B             0  ] [p] = [g          ]   and    [0          -S  ].

The added term changes no solution, but adds ``W`` to the inverse of the Schur complement ``S``. On
flat cells, where the constraint within a cell is stiff, ``W`` is as stiff and so stands for all of
it. ``S^-1`` is that diagonal plus the inverse of a Darcy problem, as Cahouet and Chabard propose.
A cell's *compliance* is its entry on the diagonal of ``B D^-1 B^T``, with ``D`` that of ``A``.
"""

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError, StallError, require_finite
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.evidence import TrueResidual
from dolfinx_divfree._linalg.factor import SingularFormError
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.norms import energy_norm, euclidean_norm, residual_units
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._solvers import costs
from dolfinx_divfree._solvers.reuse import FormSnapshot
from dolfinx_divfree._solvers.round_off import require_moderate_contrast
from dolfinx_divfree._solvers.viscous.condensation import Condensation, Condensed
from dolfinx_divfree._solvers.viscous.cycle import VelocityCycle
from dolfinx_divfree._solvers.viscous.pressure import CellPressures

_HERMITIAN_PENALTY, _GENERAL_PENALTY = 0.25, 4.0
"""``W`` times the compliances. A larger one hides more of any convection from the Schur complement,
but makes the linear elements of the coarse level lock. Both were found by counting steps."""
_DIAGONAL_WEIGHT, _DARCY_WEIGHT = 0.05, 0.5
"""The factors on the inverse compliances and on the Darcy problem in ``S^-1``, found likewise."""
_HERMITIAN = 1e-10
"""The size of ``A - A^H``, beside the diagonal, that is round-off."""


class SaddlePoint:
    """Construction and every method are collective.

    A *vector* holds the owned velocities times ``sqrt(D)``, and then the pressures times the roots
    of the compliances. So all its entries have the units of an energy's root.

    Attributes:
        size: The length of a vector.
        sign: The factor of modulus 1 on the form, that makes the diagonal of ``A`` positive.
        skew: About the size of ``A - A^H`` beside the diagonal.
        is_hermitian: Whether that is round-off.
        flatness: The mean square of the cells' aspect ratios.
        diagonal: The size of ``D`` on the free owned unknowns.
    """

    def __init__(self, condensation: Condensation) -> None:
        matrix = condensation.matrix
        cells = condensation.cells
        self._condensation = condensation
        self._matrix = matrix
        self._free = condensation.free
        self._comm = matrix.layout.comm
        unknowns = Layout(self._comm, matrix.width * matrix.layout.offsets)
        self._pressures = CellPressures(cells, unknowns)
        self._B = self._pressures.divergence
        self._cycle = VelocityCycle(matrix, condensation.linears)
        self._snapshot: FormSnapshot | None = None
        self._was_hermitian = self.is_hermitian = True
        self.flatness = geometry.flatness(cells.complex.mesh, cells.active)
        self.size = self._free.size + cells.complex.num_cells

    # The set-up

    def update(self, keep: bool = False) -> None:
        """Take the condensed matrix's new values, and add the augmenting term to them.

        With ``keep``, a matrix that was not Hermitian is not tested again.
        """
        matrix = self._matrix
        free = self._free
        self.sign: complex = matrix.sign
        require_finite(self._comm, np.array(matrix.arrays[2].sum()), "the bilinear form a")
        diagonal = np.abs(matrix.diagonal())
        if anywhere(self._comm, not diagonal[free].all()):
            raise NotApplicableError("the form vanishes on some fields")
        self.diagonal = diagonal[free]
        self._roots = np.sqrt(np.where(free, diagonal, 1))
        self._scale: FloatArray = free / self._roots
        self._last_products: list[tuple[Array, ScalarArray]] = []
        if self.is_hermitian or not keep:
            self.skew = self._measure_skew()
            self.is_hermitian = self.skew <= _HERMITIAN

        self._pressures.update_diagonal(self._scale)
        compliances = self._pressures.compliances
        self._pressure_scale = compliances**-0.5
        self._W = (_HERMITIAN_PENALTY if self.is_hermitian else _GENERAL_PENALTY) / compliances
        self._schur_diagonal = self._W + _DIAGONAL_WEIGHT / compliances
        matrix.augment(self._B.with_global_columns(), self._pressures.cells, self._W)

    def prepare(self, options: Options, is_alone: bool) -> None:
        """Build the block triangle for the present values.

        Unless the flow ``is_alone``, other unknowns may hold a motion that its form leaves free.
        """
        comm = self._comm
        self._snapshot = None
        self._cycle.update(self._scale, self.is_hermitian, options)
        # Its one step of inverse iteration also finds a rigid motion that nothing holds.
        roots = self._roots * self._free
        snapshot = FormSnapshot(comm, self._cycle.apply, self._matrix.multiply_four, roots)
        is_singular = snapshot.least_energy < tolerances.SINGULAR
        if is_alone and is_singular and anywhere(comm, self._free.any()):
            require_moderate_contrast(comm, self.diagonal)
            raise StallError(str(SingularFormError()))
        if not np.isfinite(snapshot.least_energy):
            raise NotApplicableError("its smoother is unstable on this form")
        self._darcy = self._pressures.darcy(self._cycle.apply)
        self._snapshot = snapshot
        self._was_hermitian = self.is_hermitian

    def suits_preconditioner(self) -> bool:
        """Return whether the block triangle of earlier values may serve for the present ones."""
        if self._snapshot is None or self._was_hermitian != self.is_hermitian:
            return False
        return self._snapshot.is_like(self._matrix.multiply_four, self._roots * self._free)

    def step_seconds(self) -> float:
        """Return the cost of a product and of a step of the preconditioner."""
        entries, unknowns = allreduce(self._comm, np.array([self._cycle.entries, self.size]))
        return costs.viscous_step(float(entries), int(unknowns))

    def _measure_skew(self) -> float:
        """Return about the size of an entry of ``A - A^H``, by one pair of random vectors."""
        comm = self._comm
        x, y = np.random.default_rng(comm.rank).uniform(-1, 1, (2, self._scale.size)) * self._scale
        skew = allreduce(comm, x @ self._matrix.multiply(y) - np.conj(y @ self._matrix.multiply(x)))
        return float(abs(skew) / max(allreduce(comm, self._scale.size), 1) ** 0.5)

    # Vectors

    def scaled(self, u: Array, p: Array) -> ScalarArray:
        """Return the vector of owned velocities and pressures."""
        return np.concatenate([u * self._roots, p / self._pressure_scale])

    def velocity(self, x: Array) -> ScalarArray:
        """Return the owned velocities of a vector."""
        return x[: self._free.size] * self._scale

    def pressure(self, x: Array) -> ScalarArray:
        """Return the pressures of a vector."""
        return x[self._free.size : self.size] * self._pressure_scale

    def right_side(self, forces: Array, sources: Array | None) -> ScalarArray:
        """Return the vector of the equations with ``f``, and with any ``g``."""
        if sources is None:
            return np.concatenate([self._scale * forces, 0 * self._pressure_scale])
        forces = forces + self._B.transposed_times(self._W * sources)
        return np.concatenate([self._scale * forces, self._pressure_scale * sources])

    def equations(self, vector: Array, augmented: bool = False) -> tuple[ScalarArray, ScalarArray]:
        """Return a right side's ``f`` and ``g``; if ``augmented``, with ``B^T W g`` in ``f``."""
        forces = vector[: self._free.size] * self._roots
        sources = vector[self._free.size : self.size] / self._pressure_scale
        if not augmented:
            forces -= self._B.transposed_times(self._W * sources)
        return forces, sources

    # The operator and its approximate inverse

    def multiply(self, x: Array) -> ScalarArray:
        """Return the system's product with a vector."""
        u = self.velocity(x)
        forces = self._matrix.multiply(u) + self._B.transposed_times(self.pressure(x))
        return np.concatenate([self._scale * forces, self._pressure_scale * self._B.times(u)])

    def precondition(self, residual: Array) -> ScalarArray:
        """Return the inverse of the block triangle, times a vector."""
        forces, sources = self.equations(residual, augmented=True)
        p = -self._schur_diagonal * sources - _DARCY_WEIGHT * self._darcy(sources)
        p = self._pressures.without_piece_means(p)
        u = self._cycle.apply(forces - self._B.transposed_times(p))
        return self.scaled(u, p)

    def swept(self, x: Array, data: Condensed) -> ScalarArray:
        """Return a vector with its velocities swept, so that each cell has its outflow exactly."""
        u = self.velocity(x)
        u = u + self._pressures.sweep(data.sources - self._B.times(u))
        return np.concatenate([u * self._roots, x[self._free.size : self.size]])

    # Norms, in the pairs of ``_linalg/norms.py``, of owned velocities and forces

    def norms(self, u: Array, data: Condensed | None = None) -> FloatArray:
        """Return the energy norm and the plain one.

        With the ``data`` of a solve, its known field counts in the energy. A solution that is a
        rigid motion has none, so a share of its terms stands in, against which an error is more
        than round-off.
        """
        diagonal_norm, plain = self.diagonal_norms(u)
        energy = self.energy(u, data)
        if data is not None and abs(energy) < tolerances.SINGULAR * diagonal_norm**2:
            return np.array([tolerances.RIGID_ENERGY * diagonal_norm, plain])
        return np.array([energy_norm(energy, diagonal_norm), plain])

    def energy(self, u: Array, data: Condensed | None = None) -> complex:
        """Return ``a(u, u)``; with the ``data`` of a solve, for ``u`` plus its known field."""
        energy = np.vdot(u, self._product(u) + (2 * data.coupling if data else 0))
        energy -= self._W @ np.abs(self._B.times(u)) ** 2
        return complex(allreduce(self._comm, energy) + (data.energy if data else 0))

    def diagonal_norms(self, u: Array) -> FloatArray:
        """Return the two norms with ``D`` in place of ``A``."""
        return self.force_norms(u * self._roots**2)

    def force_norms(self, forces: Array) -> FloatArray:
        """Return the norms of ``forces / sqrt(D)`` and of ``forces / D``."""
        scaled = forces * self._scale, forces * self._scale**2
        return np.array([euclidean_norm(self._comm, each) for each in scaled])

    def residual_units(self, u: Array, data: Condensed) -> FloatArray:
        """Return the :meth:`force_norms` that may go with an error as large as the solution ``u``.

        A diagonal that the condensation has stiffened hides soft fields, as flat cells do.
        """
        softest = largest(self._comm, self._scale)
        hidden = max(self.flatness, self._condensation.stiffening)
        return residual_units(self.norms(u, data), self.diagonal_norms(u), softest, hidden)

    # What is known of an answer, a vector that has been swept

    def unbalanced_forces(self, x: Array, data: Condensed) -> ScalarArray:
        """Return ``f - A u - B^T p`` on the free owned unknowns."""
        gradient = self._B.transposed_times(self.pressure(x) - self._W * data.sources)
        return np.asarray((data.forces - self._product(self.velocity(x)) - gradient) * self._free)

    def true_residual(self, x: Array, data: Condensed) -> TrueResidual:
        """Return the norms of those forces, and of what they are compared with."""
        u = self.velocity(x)
        terms = self.diagonal_norms(u)
        load = self.force_norms(data.forces)
        pressure_terms = abs(self._B).transposed_times(np.abs(self.pressure(x)))
        # Through the pressure, the round-off of stiff forces reaches the softest unknowns.
        stiff_forces = euclidean_norm(self._comm, u * self._roots**2)
        leaked = 1e-16 * stiff_forces * largest(self._comm, self._scale) ** 2
        noise = tolerances.SWEPT_ROUND_OFF * self.force_norms(pressure_terms) + [0, leaked]
        round_off = tolerances.SWEPT_ROUND_OFF + noise / np.maximum(load + terms, 1e-300)
        norms = self.force_norms(self.unbalanced_forces(x, data))
        return TrueResidual(norms, self.residual_units(u, data), load, terms, round_off=round_off)

    def require_digits(self, x: Array, data: Condensed, rtol: float, is_alone: bool) -> None:
        """Raise if round-off in the condensed matrix, which no residual of it shows, exceeds rtol.

        The *softness* of a field is its norm by ``D`` over its energy norm. Unless the flow
        ``is_alone``, other unknowns may hold its softest fields, and the solution stands for them.
        """
        u = self.velocity(x)
        softness = self.diagonal_norms(u)[0] / (self.norms(u, data)[0] or np.inf)
        most_softness = 3 * softness
        if is_alone and self._snapshot:
            most_softness = (self._snapshot.least_energy or 1.0) ** -0.5
        error = tolerances.CONDENSED_ROUND_OFF * softness * most_softness
        excused = np.clip(tolerances.EXCESS * rtol, tolerances.TIGHTEST, tolerances.CONDENSED_FLOOR)
        if error > max(rtol, excused):
            require_moderate_contrast(self._comm, self.diagonal)
            raise StallError(
                f"Round-off in the iteration's matrix leaves a relative error near {error:.0e}, "
                f"above rtol={rtol:g}: the contrast is high, or the cells are very flat. Raise "
                'rtol, or use method="direct".'
            )

    def _product(self, u: Array) -> ScalarArray:
        """Return ``(A + B^T W B) u``.

        That of an answer is asked for often, in turn with that of some error, so two are kept.
        """
        kept = self._last_products
        differ = allreduce(self._comm, np.array([not np.array_equal(u, v) for v, _ in kept], int))
        if differ.all():
            kept.insert(0, (u.copy(), self._matrix.multiply(u)))
        else:
            kept.insert(0, kept.pop(differ.argmin()))
        del kept[2:]
        return kept[0][1]
