"""The search for modes by Lanczos's method, which needs accurate solves, as factors give them.

The eigenproblem is that of ``pencil.py``. Its lowest modes are found from solves with ``K`` alone.
For those near a target the method runs on a shifted inverse, which ``shifted.py`` provides.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dolfinx_divfree._applications.hydroelastic.pencil import StatePencil
from dolfinx_divfree._applications.hydroelastic.refinement import RefinedInverse
from dolfinx_divfree._applications.hydroelastic.shifted import MixedPencil
from dolfinx_divfree._arrays import SCALAR, Array, FloatArray
from dolfinx_divfree._errors import PrecisionError
from dolfinx_divfree._linalg.eigen.block_lanczos import eigenpairs
from dolfinx_divfree._linalg.eigen.pairs import RowPencil, WrongPairsError
from dolfinx_divfree._linalg.matrices import largest, petsc_comm
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.messages import allreduce

_TOLERANCE = 1e-8
"""The eigensolver's tolerance for the lowest modes. Their frequencies have its square."""
_EIGENVALUE_RANGE = 1e-6
"""The least eigenvalue of one search that is kept, relative to its largest. The round-off of the
largest is then 1e-10 of it, which is well within that tolerance."""
_ITERATED_FLUID_ERROR = 1e-9
_ITERATED_TOLERANCE = 1e-6
"""The error of the solves with a fluid that is not factored, and the eigensolver's tolerance then.
The ratio of the two takes the place of that range."""
_SHIFT = 1.001
"""The shift for the eigenvalue ``(target / omega)^2``. A target is often a frequency that has been
found before, and a shift of exactly 1 would then make the matrix singular."""
_TARGET_MARGIN = 10
"""A target that is this many times below an estimate of the lowest frequency needs no shift. The
margin allows for the estimate being too high."""
_POWER_STEPS = 3
"""The steps of the power method that give that estimate."""


def nearest_modes(
    states: StatePencil, count: int, target: float, options: Options
) -> tuple[FloatArray, Array]:
    """Return frequencies, in any order, and their vectors ``w`` by row, with ``w^H K w = 1``.

    Collective.

    Args:
        states: The eigenproblem.
        count: The number of modes.
        target: The frequency to which they are nearest; zero for the lowest.
        options: The user's options for the eigensolver.
    """
    if states.fluid:
        states.fluid.solver.rtol = _ITERATED_FLUID_ERROR
    if target and count < states.num_modes and _is_worth_a_shift(states, target):
        with suppress(PrecisionError, WrongPairsError):
            return _nearest_by_shift(states, count, target, options)
    return _nearest_from_below(states, count, target, options)


def _is_worth_a_shift(states: StatePencil, target: float) -> bool:
    """Return false if the target is so low that the nearest modes are surely the lowest."""
    mass = states.projected_mass
    state = np.random.default_rng(states.comm.rank).standard_normal((1, states.size))
    for _ in range(_POWER_STEPS):
        force = mass(state / largest(states.comm, state))
        state = states.compliance(force)
    # The Rayleigh quotient energy / modal_mass estimates the lowest omega^2, from above.
    momentum = mass(state)
    energy = allreduce(states.comm, np.vdot(state, force))
    modal_mass = allreduce(states.comm, np.vdot(state, momentum))
    return bool(_TARGET_MARGIN**2 * target**2 * abs(modal_mass) > abs(energy))


def _nearest_by_shift(
    states: StatePencil, count: int, target: float, options: Options
) -> tuple[FloatArray, Array]:
    """Return the frequencies nearest to a target and their vectors, by shift and invert.

    The mass is scaled by ``target^2``, so that the eigenvalue is ``(target / omega)^2``.
    """
    comm = petsc_comm(states.comm)
    fluid_matrices = states.fluid.mixed_form() if states.fluid else None
    mixed = MixedPencil(states.comm, states.solid, fluid_matrices, states.fluid_stiffness)

    def scaled_mass(rows: Array) -> Array:
        return target**2 * states.projected_mass(rows)

    def shifted_matrix(rows: Array) -> Array:
        return scaled_mass(rows) - _SHIFT * states.stiffness(rows)

    def distance(eigenvalues: Array) -> Array:
        """Return ``|omega / target - 1|``, since nearness is meant in frequency."""
        return np.abs(np.maximum(eigenvalues, 1e-300) ** -0.5 - 1)

    rng = np.random.default_rng(comm.rank)
    inverse = RefinedInverse(
        comm,
        product=shifted_matrix,
        factors=mixed.inverse(target**2, _SHIFT, states.projection, states.stiffness),
        trial_load=scaled_mass(rng.random((1, states.size))),
    )
    pencil = RowPencil(comm, states.size, scaled_mass, states.stiffness, inverse, _SHIFT, distance)
    eigenvalues, vectors, _ = eigenpairs(pencil, count, options)
    return target * eigenvalues**-0.5, vectors


def _nearest_from_below(
    states: StatePencil, count: int, target: float, options: Options
) -> tuple[FloatArray, Array]:
    """Return the frequencies nearest to a target and their vectors, with no shift.

    More and more of the lowest modes are found, up to all, until the nearest are
    among them. This also serves where a shift fails: modes over a hundred times slower than
    the target have nearly equal shifted eigenvalues, which cannot be told apart.
    """
    num_lowest = count
    while True:
        frequencies, vectors = _lowest(states, num_lowest, options)
        distances = np.abs(frequencies - target)
        nearest = np.argsort(distances, kind="stable")[:count]
        higher_ones_are_farther = frequencies[-1] - target >= distances[nearest].max()
        if num_lowest == states.num_modes or higher_ones_are_farther:
            return frequencies[nearest], vectors[nearest]
        num_lowest = min(2 * num_lowest, states.num_modes)


def _lowest(states: StatePencil, count: int, options: Options) -> tuple[FloatArray, Array]:
    """Return the lowest frequencies, ascending, and their vectors.

    Round-off in the slowest mode drowns those that are very much faster, as in a tiny tank the
    sloshing drowns the walls' modes. So those are found anew, with the slow ones deflated.
    """
    tolerance, least = _TOLERANCE, _EIGENVALUE_RANGE
    if states.has_iterated_fluid or states.has_iterated_solid:
        tolerance, least = _ITERATED_TOLERANCE, _ITERATED_FLUID_ERROR / _ITERATED_TOLERANCE
    eigenvalues = np.empty(0)
    vectors = np.empty((0, states.size), dtype=SCALAR)
    while len(eigenvalues) < count:
        pencil, scale = _deflated_pencil(states, vectors)
        pencil = replace(pencil, tolerance=tolerance)
        new_values, new_vectors, _ = eigenpairs(pencil, count - len(eigenvalues), options)
        largest_value = new_values[-1]
        if not largest_value > 0:
            raise RuntimeError("The eigensolver found a mode without mass. Ask for fewer.")
        accurate = np.flatnonzero(new_values >= least * largest_value)[::-1]
        new_vectors = new_vectors[accurate]
        if len(eigenvalues) + accurate.size < count:
            # These are about to be deflated, so they must hold nothing of the fast modes.
            new_vectors = _power_step(pencil, new_vectors)
        eigenvalues = np.r_[eigenvalues, scale * new_values[accurate]]
        vectors = np.vstack([vectors, new_vectors])
    return eigenvalues**-0.5, vectors


def _deflated_pencil(states: StatePencil, known: Array) -> tuple[RowPencil, float]:
    """Return the eigenproblem in which some known modes have no mass.

    Args:
        states: The eigenproblem.
        known: Their vectors by row, which are orthonormal in ``K``. There may be none.

    Returns:
        The pencil, and the factor that turns its eigenvalues into ``1 / omega^2``.
    """
    comm = petsc_comm(states.comm)
    mass = states.projected_mass
    known_forces = states.stiffness(known) if len(known) else known

    def deflated_mass(rows: Array) -> Array:
        if not len(known):
            return mass(rows)
        forces = mass(rows - allreduce(comm, rows @ known_forces.T.conj()) @ known)
        return np.asarray(forces - allreduce(comm, forces @ known.T.conj()) @ known_forces)

    # Dividing by the Rayleigh quotient of a random state brings the largest eigenvalue to 1 or
    # more, whatever the units.
    state = np.random.default_rng(comm.rank).standard_normal((1, states.size))
    modal_mass = allreduce(comm, np.vdot(state, deflated_mass(state)).real)
    energy = allreduce(comm, np.vdot(state, states.stiffness(state)).real)
    scale = abs(modal_mass / energy) or 1.0

    def scaled_mass(rows: Array) -> Array:
        return deflated_mass(rows) / scale

    return RowPencil(comm, states.size, scaled_mass, states.stiffness, states.compliance), scale


def _power_step(pencil: RowPencil, vectors: Array) -> Array:
    """Return ``B^-1 A`` times some vectors by row, made ``B``-orthonormal again. Collective."""
    vectors = pencil.inverse(pencil.A(vectors))
    gram = pencil.products(vectors, pencil.B(vectors))
    return np.linalg.inv(np.linalg.cholesky(gram)).conj() @ vectors
