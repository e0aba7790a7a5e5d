"""The search for the lowest modes at linear cost, by Davidson's method.

The eigenproblem is that of ``pencil.py``. Each new vector takes one multigrid cycle for the solid,
and one solve for the fluid. Late vectors are small corrections, so their solves are loose.

The search starts from the modes of lower degrees, where there are any. Those may lack a mode, as
that of a slender part which they make too stiff. So each gets some smooth noise, in which every
mode has a share. The method cannot be rid of that share unless it finds the mode.
"""

import numpy as np

from dolfinx_divfree._applications.hydroelastic.pencil import StatePencil
from dolfinx_divfree._arrays import SCALAR, Array, FloatArray
from dolfinx_divfree._linalg.eigen.davidson import (
    Watch,
    require_search_room,
    softest_pairs,
    stall,
    start_width,
)
from dolfinx_divfree._linalg.eigen.pairs import RowPencil
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.messages import allreduce

ERROR = 2e-4
"""The relative error of a mode in the energy norm. That of its frequency is about the square."""
_NOISE = 0.05
"""The energy norm of the noise in a starting vector, over its own. A missing mode then has a share
of over ten times :data:`ERROR`, even if the lower degree makes it four times too stiff."""
_FLUID_SLACK = 10
"""The error of the fluid's solve, over that which it causes in a mode. It is mostly that of short
waves, to which the solid hardly yields."""
_NOISE_ERROR = 0.1
"""The relative error of the fluid's solves for that noise."""
_MOST_STEPS = 400
"""The steps after which the search has failed. Good cells take ten, and a ratio of 0.49 forty."""


def lowest_modes(
    states: StatePencil, count: int, known: Array | None, error: float, options: Options
) -> tuple[FloatArray, Array]:
    """Return the lowest frequencies, in any order, and their vectors with ``w^H K w = 1``.

    Collective.

    Args:
        states: The eigenproblem.
        count: The number of modes.
        known: Any approximations of the lowest modes, by row.
        error: The relative error of the vectors, in the energy norm.
        options: The user's options for the eigensolver.

    Raises:
        MethodError: If the search does not converge.
        NotApplicableError: If the elements have too few modes for it.
    """
    require_search_room(states.comm, states.num_modes, states.size, count)
    # The unknowns are scaled so that K has a unit diagonal, whatever the units.
    diagonal = states.solid.stiffness.scales if states.solid else np.empty(0)
    roots = np.sqrt(np.r_[diagonal, states.fluid_stiffness])
    start = _start(states, start_width(count), known, roots)
    # So is the mass, so that the eigenvalues are about 1.
    unit = abs(allreduce(states.comm, np.vdot(start[0], states.projected_mass(start[:1])[0])))
    pencil = RowPencil(
        states.comm,
        states.size,
        A=lambda rows: states.projected_mass(rows / roots) / (unit * roots),
        B=lambda rows: states.stiffness(rows / roots) / roots,
        inverse=lambda rows: states.precondition(rows * roots) * roots,
    )

    def allow_error(error: float) -> None:
        assert states.fluid is not None
        states.fluid.solver.rtol = _FLUID_SLACK * error

    start *= roots
    watch = Watch(
        lambda step, *_: step > _MOST_STEPS, allow_error if states.has_iterated_fluid else None
    )
    pairs = softest_pairs(pencil, count, start, error, options, watch)
    if pairs is None:
        raise stall()
    return (unit * pairs.values) ** -0.5, pairs.vectors / roots


def _start(states: StatePencil, width: int, known: Array | None, roots: FloatArray) -> Array:
    """Return so many starting vectors of about unit energy, the known ones first. Collective."""
    comm = states.comm
    if states.fluid:
        states.fluid.solver.rtol = _NOISE_ERROR
    # Forces that are white in the norm of the mass excite all modes alike.
    forces = np.random.default_rng(comm.rank).standard_normal((width, states.size)).astype(SCALAR)
    if known is None:
        forces = states.projected_mass(states.precondition(forces * roots))
    else:
        assert states.solid is not None
        forces *= np.sqrt(states.solid.mass_diagonal()) * states.solid.free
        forces = states.projection.project_transposed(forces)
        known = known[:width]
        known_forces = states.stiffness(known)
        gram = allreduce(comm, known.conj() @ known_forces.T)
        forces -= np.linalg.solve(gram, allreduce(comm, known.conj() @ forces.T)).T @ known_forces

    start = states.precondition(forces)
    start /= np.sqrt(np.abs(allreduce(comm, (start.conj() * forces).sum(axis=1))))[:, None]
    if known is not None:
        start[: len(known)] *= _NOISE
        start[: len(known)] += known / np.sqrt(gram.diagonal().real)[:, None]
    return start
