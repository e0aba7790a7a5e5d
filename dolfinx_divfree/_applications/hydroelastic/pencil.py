"""The eigenproblem on the states: stiffness against mass."""

from contextlib import suppress
from functools import partial

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._applications.hydroelastic.admissible import Admissible
from dolfinx_divfree._applications.hydroelastic.fluid import Fluid
from dolfinx_divfree._applications.hydroelastic.shifted import MixedPencil
from dolfinx_divfree._applications.hydroelastic.stiffness import Inverse, Stiffness
from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, Operator, by_row
from dolfinx_divfree._errors import PrecisionError
from dolfinx_divfree._linalg.eigen.block_lanczos import eigenpairs
from dolfinx_divfree._linalg.eigen.pairs import RowPencil, WrongPairsError
from dolfinx_divfree._linalg.matrices import largest, multiply, petsc_comm
from dolfinx_divfree._linalg.options import Options

_RANGE = 1e-6
"""The least eigenvalue of one search that is kept, relative to its largest."""
_SHIFT = 1.001
"""A target is often a frequency that has been found before, so the shift keeps clear of it."""


class CountError(ValueError):
    """More modes are wanted than the elements have."""


class StatePencil:
    """The factored stiffness of the states: that of any solid, then the fluid's, which is diagonal.

    Every method is collective, and takes states by row.
    """

    def __init__(
        self, comm: MPI.Comm, elastic: Stiffness | None, diagonal: FloatArray, options: Options
    ) -> None:
        self._comm, self._elastic, self._diagonal, self._options = comm, elastic, diagonal, options
        self._solid = elastic.solid if elastic else None
        self._split = self._solid.layout.size if self._solid else 0

    def mass(self, states: Array, fluid: Fluid | None) -> Array:
        """Apply the mass of the solid, and that of any fluid."""
        forces = fluid.added_mass(states) if fluid else np.zeros(states.shape, dtype=SCALAR)
        if solid := self._solid:
            mass = by_row(partial(multiply, solid.mass))
            forces[:, : self._split] += mass(states[:, : self._split] * solid.free) * solid.free
        return forces

    def admissible(self, volumes: FloatArray, fluid: Fluid | None) -> Admissible:
        """Return the projection for these chambers, and for the mass with any fluid."""
        rigid = self._solid.rigid if self._solid else np.empty((0, 0))
        rigid = np.pad(rigid, ((0, self._diagonal.size), (0, 0)))
        is_solid = np.arange(len(rigid)) < self._split
        mass = partial(self.mass, fluid=fluid)
        return Admissible(self._comm, rigid, is_solid, volumes, mass, self._compliance)

    def modes(
        self, admissible: Admissible, fluid: Fluid | None, count: int, target: float | None
    ) -> tuple[FloatArray, Array]:
        """Return ascending frequencies, and their vectors of unit stiffness.

        They are the nearest to any target, or else the lowest. With no fluid, the solid is dry.
        """
        free = self._solid.free.sum() if self._solid else 0
        free += self._diagonal.size if fluid else 0
        if count > (modes := self._comm.allreduce(int(free)) - admissible.rank):
            raise CountError(
                f"count={count} is more than the {modes} modes that this mesh has. Ask for fewer, "
                "or refine."
            )

        def mass(states: Array) -> Array:
            return admissible.project_force(self.mass(admissible.project(states), fluid))

        found = None
        if target and count < modes and self._may_be_above_lowest(target, mass):
            form = fluid.mixed_form() if fluid else None
            mixed = MixedPencil(self._comm, self._solid, form, self._diagonal)
            with suppress(PrecisionError, WrongPairsError):
                found = self._nearest(admissible, mixed, mass, count, target)
        frequencies, vectors = found or self._from_below(mass, count, target or 0.0, modes)
        if self._elastic:  # The Rayleigh quotient has the square of the vectors' error.
            roots = np.sqrt(1 + self._elastic.lost_energies(vectors[:, : self._split]))
            frequencies, vectors = frequencies * roots, vectors / roots[:, None]
        order = np.argsort(frequencies, kind="stable")
        return frequencies[order], vectors[order]

    def _may_be_above_lowest(self, target: float, mass: Operator) -> bool:
        """Return whether a frequency is above a tenth of a few steps' estimate of the lowest."""
        size = self._split + self._diagonal.size
        state = np.random.default_rng(self._comm.rank).standard_normal((1, size))
        for _ in range(3):
            state = self._compliance(inertia := mass(state / largest(self._comm, state)))
        energy, kinetic = (self._comm.allreduce(np.vdot(state, f)) for f in (inertia, mass(state)))
        return bool(100 * target**2 * abs(kinetic) > abs(energy))

    def _nearest(
        self, admissible: Admissible, mixed: MixedPencil, mass: Operator, count: int, target: float
    ) -> tuple[FloatArray, Array]:
        """Shift and invert. The eigenvalue is ``(target / omega)^2``."""
        comm, size = petsc_comm(self._comm), self._split + self._diagonal.size

        def inertia(states: Array) -> Array:
            return target**2 * mass(states)

        def distance(values: Array) -> Array:
            return np.abs(np.maximum(values, 1e-300) ** -0.5 - 1)

        inverse = Inverse(
            comm,
            lambda states: inertia(states) - _SHIFT * self._stiffness(states),
            mixed.inverse(target**2, _SHIFT, admissible, self._stiffness),
            inertia(np.random.default_rng(comm.rank).random((1, size))),
        )
        pencil = RowPencil(comm, size, inertia, self._stiffness, inverse, _SHIFT, distance)
        values, vectors = eigenpairs(pencil, count, self._options)
        return target * values**-0.5, vectors

    def _from_below(
        self, mass: Operator, count: int, target: float, most: int
    ) -> tuple[FloatArray, Array]:
        """Find more and more of the lowest modes, until those nearest to a target are among them.

        A shift cannot tell modes apart that are over a hundred times slower than it.
        """
        wanted = count
        while True:
            frequencies, vectors = self._lowest(mass, wanted)
            best = np.argsort(distances := np.abs(frequencies - target), kind="stable")[:count]
            if wanted == most or frequencies[-1] - target >= distances[best].max():
                return frequencies[best], vectors[best]
            wanted = min(2 * wanted, most)

    def _lowest(self, mass: Operator, count: int) -> tuple[FloatArray, Array]:
        """Find the largest ``1 / omega^2``.

        Round-off in the slowest mode drowns those that are very much faster, as in a tiny tank the
        sloshing does the walls' modes. So those are found anew, with the slow ones projected out.
        """
        size = self._split + self._diagonal.size
        values, vectors = np.empty(0), np.empty((0, size), dtype=SCALAR)
        while len(values) < count:
            pencil, scale = self._pencil_without(vectors, mass)
            found, rows = eigenpairs(pencil, count - len(values), self._options)
            if not found[-1] > 0:
                raise RuntimeError("The eigensolver found a mode without mass. Ask for fewer.")
            kept = np.flatnonzero(found >= _RANGE * found[-1])[::-1]
            rows = rows[kept]
            if len(values) + kept.size < count:
                # A step of the power method rids them of the fast modes.
                rows = pencil.inverse(pencil.A(rows))
                gram = pencil.products(rows, pencil.B(rows))
                rows = np.linalg.inv(np.linalg.cholesky(gram)).conj() @ rows
            values, vectors = np.r_[values, scale * found[kept]], np.vstack([vectors, rows])
        return values**-0.5, vectors

    def _pencil_without(self, known: Array, mass: Operator) -> tuple[RowPencil, float]:
        """Return the pencil in which known modes have no mass, and the mass's divisor in it."""
        comm, size = petsc_comm(self._comm), known.shape[1]
        forces = self._stiffness(known) if len(known) else known

        def rest(states: Array) -> Array:
            if not len(known):
                return mass(states)
            inertia = mass(states - comm.allreduce(states @ forces.T.conj()) @ known)
            return np.asarray(inertia - comm.allreduce(inertia @ known.T.conj()) @ forces)

        # The mass per stiffness of a rough state brings the eigenvalues to order 1 or more.
        rough = np.random.default_rng(comm.rank).standard_normal((1, size))
        inertia, energy = (
            comm.allreduce(np.vdot(rough, f(rough)).real) for f in (rest, self._stiffness)
        )
        scale = abs(inertia / energy) or 1.0
        operators = (lambda states: rest(states) / scale), self._stiffness, self._compliance
        return RowPencil(comm, size, *operators), scale

    def _stiffness(self, states: Array) -> Array:
        solid, fluid = np.split(states, [self._split], axis=1)
        if self._elastic:
            solid = self._elastic.apply(solid)
        return np.hstack([solid, fluid * self._diagonal])

    def _compliance(self, forces: Array) -> Array:
        solid, fluid = np.split(forces, [self._split], axis=1)
        if self._elastic:
            solid = self._elastic.solve(solid)
        return np.hstack([solid, fluid / self._diagonal])
