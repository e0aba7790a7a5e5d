"""The eigenproblem of a solid with a fluid, and the searches for its modes.

The unknown is a *state*: the solid's dofs, followed by the fluid's surface elevation and its
divergence, where it has those. The problem is::

    T^T M T x = (1 / omega^2) K x

``K`` is the stiffness: the solid's matrix, and a diagonal for the fluid's unknowns. ``M`` is the
solid's mass plus the fluid's added mass, which is known only through its products. ``T`` is the
projection of ``admissible.py``, which keeps the volume of each closed piece of fluid and removes
the rigid motions. The mode of the frequency ``omega`` is ``T x``.

The lowest modes have the largest eigenvalues, so Lanczos's method finds them from solves with ``K``
alone. For those near a target it runs on a shifted inverse, which ``shifted.py`` provides.
"""

from contextlib import suppress
from functools import partial

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._applications.hydroelastic.admissible import AdmissibleProjection
from dolfinx_divfree._applications.hydroelastic.fluid import Fluid
from dolfinx_divfree._applications.hydroelastic.refinement import RefinedInverse
from dolfinx_divfree._applications.hydroelastic.shifted import MixedPencil
from dolfinx_divfree._applications.hydroelastic.stiffness import FactoredStiffness
from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, Operator, by_row
from dolfinx_divfree._errors import PrecisionError
from dolfinx_divfree._linalg.eigen.block_lanczos import eigenpairs
from dolfinx_divfree._linalg.eigen.pairs import RowPencil, WrongPairsError
from dolfinx_divfree._linalg.matrices import largest, multiply, petsc_comm
from dolfinx_divfree._linalg.options import Options

_EIGENVALUE_RANGE = 1e-6
"""The least eigenvalue of one search that is kept, relative to its largest. The round-off of the
largest is then 1e-10 of it, which is the eigensolver's tolerance."""
_SHIFT = 1.001
"""The shift for the eigenvalue ``(target / omega)^2``. A target is often a frequency that has been
found before, and a shift of exactly 1 would then make the matrix singular."""
_TARGET_MARGIN = 10
"""A target that is this many times below an estimate of the lowest frequency needs no shift. The
margin allows for the estimate being too high."""
_POWER_STEPS = 3
"""The steps of the power method that give that estimate."""


class CountError(ValueError):
    """More modes are wanted than the elements have."""


class StatePencil:
    """The stiffness and the mass of the states, and the search for their eigenpairs.

    Every method is collective. States and forces have the shape ``(vectors, owned unknowns)``.
    Where a method takes a fluid, ``None`` stands for the dry solid.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        solid_stiffness: FactoredStiffness | None,
        fluid_stiffness: FloatArray,
        options: Options,
    ) -> None:
        """Take the two diagonal blocks of ``K``.

        Args:
            comm: The communicator.
            solid_stiffness: The factored solid, or ``None`` in a rigid tank.
            fluid_stiffness: The diagonal of ``K`` on the fluid's owned unknowns in a state.
            options: The user's options for the eigensolver.
        """
        self._comm = comm
        self._solid_stiffness = solid_stiffness
        self._fluid_stiffness = fluid_stiffness
        self._options = options
        self._solid = solid_stiffness.solid if solid_stiffness else None
        self._solid_size = self._solid.layout.size if self._solid else 0
        self._size = self._solid_size + fluid_stiffness.size

    def mass(self, states: Array, fluid: Fluid | None) -> Array:
        """Apply ``M``: the mass of the solid's free dofs, plus the added mass of any fluid."""
        forces = fluid.added_mass(states) if fluid else np.zeros(states.shape, dtype=SCALAR)
        solid = self._solid
        if solid:
            solid_mass = by_row(partial(multiply, solid.mass))
            dofs = slice(self._solid_size)
            forces[:, dofs] += solid_mass(states[:, dofs] * solid.free) * solid.free
        return forces

    def projection(self, volumes: FloatArray, fluid: Fluid | None) -> AdmissibleProjection:
        """Return the projection ``T``.

        Args:
            volumes: The volume that each owned unknown adds to each closed piece of fluid, with a
                column for each piece.
            fluid: The fluid whose added mass is part of ``M``.
        """
        rigid = self._solid.rigid if self._solid else np.empty((0, 0))
        rigid = np.pad(rigid, ((0, self._fluid_stiffness.size), (0, 0)))
        is_solid = np.arange(self._size) < self._solid_size
        mass = partial(self.mass, fluid=fluid)
        return AdmissibleProjection(self._comm, rigid, is_solid, volumes, mass, self._compliance)

    def modes(
        self,
        projection: AdmissibleProjection,
        fluid: Fluid | None,
        count: int,
        target: float | None,
    ) -> tuple[FloatArray, Array]:
        """Return frequencies, ascending, and their vectors ``w`` by row, with ``w^H K w = 1``.

        Args:
            projection: The projection ``T``.
            fluid: The fluid whose added mass is part of ``M``.
            count: The number of modes.
            target: The frequency to which they are nearest, or ``None`` for the lowest.

        Raises:
            CountError: If the elements have fewer modes than ``count``.
        """
        num_modes = self._num_modes(projection, fluid)
        if count > num_modes:
            raise CountError(
                f"count={count} is more than the {num_modes} modes that this mesh has. Ask for "
                "fewer, or refine."
            )

        def projected_mass(states: Array) -> Array:
            return projection.project_transposed(self.mass(projection.project(states), fluid))

        found = None
        if target and count < num_modes and self._is_worth_a_shift(target, projected_mass):
            fluid_matrices = fluid.mixed_form() if fluid else None
            mixed = MixedPencil(self._comm, self._solid, fluid_matrices, self._fluid_stiffness)
            with suppress(PrecisionError, WrongPairsError):
                found = self._nearest_by_shift(projection, mixed, projected_mass, count, target)
        if found is None:
            found = self._nearest_from_below(projected_mass, count, target or 0.0, num_modes)
        frequencies, vectors = found

        if self._solid_stiffness:
            # A thin wall's bending energy is a small difference of K's large entries. So take the
            # Rayleigh quotient anew, more accurately. It has only the square of the vectors' error.
            corrections = self._solid_stiffness.energy_corrections(vectors[:, : self._solid_size])
            energy_norms = np.sqrt(1 + corrections)
            frequencies = frequencies * energy_norms
            vectors = vectors / energy_norms[:, None]
        order = np.argsort(frequencies, kind="stable")
        return frequencies[order], vectors[order]

    def _num_modes(self, projection: AdmissibleProjection, fluid: Fluid | None) -> int:
        """Return the number of modes of nonzero frequency that the discrete problem has."""
        num_free = int(self._solid.free.sum()) if self._solid else 0
        if fluid:
            num_free += self._fluid_stiffness.size
        return self._comm.allreduce(num_free) - projection.nullity

    def _is_worth_a_shift(self, target: float, mass: Operator) -> bool:
        """Return false if the target is so low that the nearest modes are surely the lowest.

        Here and below, ``mass`` applies ``T^T M T``.
        """
        state = np.random.default_rng(self._comm.rank).standard_normal((1, self._size))
        for _ in range(_POWER_STEPS):
            force = mass(state / largest(self._comm, state))
            state = self._compliance(force)
        # The Rayleigh quotient energy / modal_mass estimates the lowest omega^2, from above.
        momentum = mass(state)
        energy = self._comm.allreduce(np.vdot(state, force))
        modal_mass = self._comm.allreduce(np.vdot(state, momentum))
        return bool(_TARGET_MARGIN**2 * target**2 * abs(modal_mass) > abs(energy))

    def _nearest_by_shift(
        self,
        projection: AdmissibleProjection,
        mixed: MixedPencil,
        mass: Operator,
        count: int,
        target: float,
    ) -> tuple[FloatArray, Array]:
        """Return the frequencies nearest to a target and their vectors, by shift and invert.

        The mass is scaled by ``target^2``, so that the eigenvalue is ``(target / omega)^2``.
        """
        comm = petsc_comm(self._comm)

        def scaled_mass(states: Array) -> Array:
            return target**2 * mass(states)

        def shifted_matrix(states: Array) -> Array:
            return scaled_mass(states) - _SHIFT * self._stiffness(states)

        def distance(eigenvalues: Array) -> Array:
            """Return ``|omega / target - 1|``, since nearness is meant in frequency."""
            return np.abs(np.maximum(eigenvalues, 1e-300) ** -0.5 - 1)

        rng = np.random.default_rng(comm.rank)
        inverse = RefinedInverse(
            comm,
            product=shifted_matrix,
            factors=mixed.inverse(target**2, _SHIFT, projection, self._stiffness),
            trial_load=scaled_mass(rng.random((1, self._size))),
        )
        pencil = RowPencil(
            comm, self._size, scaled_mass, self._stiffness, inverse, _SHIFT, distance
        )
        eigenvalues, vectors, _ = eigenpairs(pencil, count, self._options)
        return target * eigenvalues**-0.5, vectors

    def _nearest_from_below(
        self, mass: Operator, count: int, target: float, num_modes: int
    ) -> tuple[FloatArray, Array]:
        """Return the frequencies nearest to a target and their vectors, with no shift.

        More and more of the lowest modes are found, up to all ``num_modes``, until the nearest are
        among them. This also serves where a shift fails: modes over a hundred times slower than
        the target have nearly equal shifted eigenvalues, which cannot be told apart.
        """
        num_lowest = count
        while True:
            frequencies, vectors = self._lowest(mass, num_lowest)
            distances = np.abs(frequencies - target)
            nearest = np.argsort(distances, kind="stable")[:count]
            higher_ones_are_farther = frequencies[-1] - target >= distances[nearest].max()
            if num_lowest == num_modes or higher_ones_are_farther:
                return frequencies[nearest], vectors[nearest]
            num_lowest = min(2 * num_lowest, num_modes)

    def _lowest(self, mass: Operator, count: int) -> tuple[FloatArray, Array]:
        """Return the lowest frequencies, ascending, and their vectors.

        Round-off in the slowest mode drowns those that are very much faster, as in a tiny tank the
        sloshing drowns the walls' modes. So those are found anew, with the slow ones deflated.
        """
        eigenvalues = np.empty(0)
        vectors = np.empty((0, self._size), dtype=SCALAR)
        while len(eigenvalues) < count:
            pencil, scale = self._deflated_pencil(vectors, mass)
            new_values, new_vectors, _ = eigenpairs(pencil, count - len(eigenvalues), self._options)
            largest_value = new_values[-1]
            if not largest_value > 0:
                raise RuntimeError("The eigensolver found a mode without mass. Ask for fewer.")
            accurate = np.flatnonzero(new_values >= _EIGENVALUE_RANGE * largest_value)[::-1]
            new_vectors = new_vectors[accurate]
            if len(eigenvalues) + accurate.size < count:
                # These are about to be deflated, so they must hold nothing of the fast modes.
                new_vectors = _power_step(pencil, new_vectors)
            eigenvalues = np.r_[eigenvalues, scale * new_values[accurate]]
            vectors = np.vstack([vectors, new_vectors])
        return eigenvalues**-0.5, vectors

    def _deflated_pencil(self, known: Array, mass: Operator) -> tuple[RowPencil, float]:
        """Return the eigenproblem in which some known modes have no mass.

        Args:
            known: Their vectors by row, which are orthonormal in ``K``. There may be none.
            mass: Applies ``T^T M T``.

        Returns:
            The pencil, and the factor that turns its eigenvalues into ``1 / omega^2``.
        """
        comm = petsc_comm(self._comm)
        known_forces = self._stiffness(known) if len(known) else known

        def deflated_mass(states: Array) -> Array:
            if not len(known):
                return mass(states)
            forces = mass(states - comm.allreduce(states @ known_forces.T.conj()) @ known)
            return np.asarray(forces - comm.allreduce(forces @ known.T.conj()) @ known_forces)

        # Dividing by the Rayleigh quotient of a random state brings the largest eigenvalue to 1 or
        # more, whatever the units.
        state = np.random.default_rng(comm.rank).standard_normal((1, self._size))
        modal_mass = comm.allreduce(np.vdot(state, deflated_mass(state)).real)
        energy = comm.allreduce(np.vdot(state, self._stiffness(state)).real)
        scale = abs(modal_mass / energy) or 1.0

        def scaled_mass(states: Array) -> Array:
            return deflated_mass(states) / scale

        return RowPencil(comm, self._size, scaled_mass, self._stiffness, self._compliance), scale

    def _stiffness(self, states: Array) -> Array:
        """Apply ``K``."""
        in_solid, in_fluid = np.split(states, [self._solid_size], axis=1)
        if self._solid_stiffness:
            in_solid = self._solid_stiffness.apply(in_solid)
        return np.hstack([in_solid, in_fluid * self._fluid_stiffness])

    def _compliance(self, forces: Array) -> Array:
        """Apply the inverse of ``K``."""
        in_solid, in_fluid = np.split(forces, [self._solid_size], axis=1)
        if self._solid_stiffness:
            in_solid = self._solid_stiffness.solve(in_solid)
        return np.hstack([in_solid, in_fluid / self._fluid_stiffness])


def _power_step(pencil: RowPencil, vectors: Array) -> Array:
    """Return ``B^-1 A`` times some vectors by row, made ``B``-orthonormal again. Collective."""
    vectors = pencil.inverse(pencil.A(vectors))
    gram = pencil.products(vectors, pencil.B(vectors))
    return np.linalg.inv(np.linalg.cholesky(gram)).conj() @ vectors
