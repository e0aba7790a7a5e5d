"""The projection that imposes a vibration problem's few global constraints.

The unknown is a *state* ``x``: the solid's dofs, followed by any unknowns of the fluid's own. It
has the stiffness matrix ``K``, made definite by pinning terms, and the mass matrix ``M``. A state
is *admissible* if it meets two kinds of constraint:

- ``V^T x = 0``. A *chamber* is a closed piece of the fluid, and its column of ``V`` gives the
  volume that a state adds to it, beyond what the fluid's own expansion fills.
- ``(M r)^T x = 0`` for each rigid motion ``r`` that keeps all volumes. Those motions have frequency
  zero, and every other mode is orthogonal to them.

The projection ``T`` onto the admissible states takes three steps. Each has the form
``x - X (Y^T X)^-1 Y^T x``, with a few columns ``X`` along which it moves until ``Y^T x = 0``:

1. It restores the volumes that no rigid motion can change, along the deformations ``K^-1 V`` that
   uniform pressures cause.
2. It restores the other volumes, along the rigid motions that change them, as a piston does.
3. It removes the remaining rigid motions.

The eigenproblem ``T^T M T w = mu K w`` then has the physical modes ``T w``, at
``mu = 1 / omega^2``. All that ``T`` removes is at ``mu = 0``, the far end of the spectrum. So the
eigensolver needs neither multipliers nor a shift.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, Operator
from dolfinx_divfree._parallel.messages import allreduce

_NULL_EIGENVALUE = 1e-12
"""In a Gram matrix with a unit diagonal, the eigenvalues up to this count as zero. That leaves
about four digits above their round-off."""
_PISTON_STROKE = 1e-9
"""The change of a volume, relative to what the motion of its walls would sweep with no
cancellation, from which a rigid motion counts as a piston. Anything less is taken for round-off."""
_LEAST_WALL_MOTION = 1e-4
"""In that comparison, each dof of the solid counts as moving by at least this much. Otherwise a
wall that the rigid motions move by round-off alone would be compared with round-off."""


@dataclass(frozen=True)
class _ProjectionStep:
    """The oblique projection ``I - directions constraints^T``, of low rank.

    Attributes:
        directions: The columns ``X (Y^T X)^-1``, on the owned unknowns.
        constraints: The columns ``Y``, likewise.
    """

    directions: FloatArray
    constraints: FloatArray


class AdmissibleProjection:
    """The projection ``T`` onto the admissible states.

    Construction and every method are collective. The arrays below have a row for each owned
    unknown of a state.

    Attributes:
        volumes: The matrix ``V``, with a column for each chamber.
        zero_modes: The rigid motions that keep every volume, by column. Their frequency is zero.
        null_space: Columns that span the states that ``T`` maps to zero.
        nullity: The dimension of that span.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        rigid: FloatArray,
        is_solid: BoolArray,
        volumes: FloatArray,
        mass: Operator,
        compliance: Operator,
    ) -> None:
        """Build the projection.

        Args:
            comm: The communicator.
            rigid: The states without strain, by column. Each is of size about 1.
            is_solid: Which owned unknowns of a state are the solid's.
            volumes: The matrix ``V``.
            mass: Applies ``M`` to states by row.
            compliance: Applies the inverse of ``K`` to forces by row.
        """
        self._comm = comm
        self.volumes = volumes
        self._pressure_responses = _apply_to_columns(compliance, volumes)

        # The SVD of V^T rigid tells the combinations of rigid motions that change some volume from
        # those that do not, and likewise for the combinations of chambers.
        wall_motion = np.maximum(
            np.abs(rigid).max(axis=1, initial=0), _LEAST_WALL_MOTION * is_solid
        )
        swept = allreduce(comm, wall_motion @ np.abs(volumes))
        swept = np.where(swept > 0, swept, 1)
        chambers, strokes, motions = np.linalg.svd(self._dot(volumes, rigid) / swept[:, None])
        chambers = chambers / swept[:, None]
        num_pistons = int((strokes > _PISTON_STROKE).sum())

        pistons = rigid @ motions[:num_pistons].T
        piston_volumes = volumes @ chambers[:, :num_pistons]
        elastic_volumes = volumes @ chambers[:, num_pistons:]
        elastic_responses = self._pressure_responses @ chambers[:, num_pistons:]
        self.zero_modes = rigid @ motions[num_pistons:].T
        momenta = _apply_to_columns(mass, self.zero_modes)
        steps = [
            self._step(elastic_responses, elastic_volumes),
            self._step(pistons, piston_volumes),
            self._step(self.zero_modes, momenta),
        ]
        self._steps = [step for step in steps if step.directions.shape[1]]

        self.null_space = np.hstack([rigid, elastic_responses])
        # A chamber that nothing can deform constrains nothing, and adds nothing to the nullity.
        flexibility, _ = _scale_to_unit_diagonal(self._dot(elastic_volumes, elastic_responses))
        num_constraints = int((np.linalg.eigvalsh(flexibility) > _NULL_EIGENVALUE).sum())
        self.nullity = rigid.shape[1] + num_constraints

    def project(self, states: Array) -> Array:
        """Return ``T x`` for each row ``x``."""
        for step in self._steps:
            states = states - self._dot(states.T, step.constraints) @ step.directions.T
        return states

    def project_transposed(self, forces: Array) -> Array:
        """Return ``T^T f`` for each row ``f``."""
        for step in reversed(self._steps):
            forces = forces - self._dot(forces.T, step.directions) @ step.constraints.T
        return forces

    def chamber_pressures(self, eigenvector: Array, inertia: Array) -> Array:
        """Return the uniform pressure in each chamber: the multiplier of its volume constraint.

        This is the ``p`` for which ``K w = inertia + V p``, from that equation's product with
        ``V^T K^-1``.

        Args:
            eigenvector: The vector ``w`` of one mode, before the projection.
            inertia: The mode's inertial force ``omega^2 M T w``.
        """
        responses = self._pressure_responses
        volume_changes = self._dot(self.volumes, eigenvector) - self._dot(responses, inertia)
        return pseudo_inverse(self._dot(self.volumes, responses)) @ volume_changes

    def _step(self, directions: FloatArray, constraints: FloatArray) -> _ProjectionStep:
        """Return the projection along the columns ``X`` onto the states with ``Y^T x = 0``."""
        inverse = pseudo_inverse(self._dot(constraints, directions))
        return _ProjectionStep(directions @ inverse, constraints)

    def _dot(self, left: Array, right: Array) -> Array:
        """Return ``left^T right``, where both have a row for each owned unknown."""
        return np.asarray(allreduce(self._comm, left.T @ right))


def _apply_to_columns(operator: Operator, columns: FloatArray) -> FloatArray:
    """Apply a real operator that takes vectors by row to columns, of which there may be none."""
    if not columns.shape[1]:
        return columns
    return operator(columns.T).real.T


def pseudo_inverse(gram: FloatArray) -> FloatArray:
    """Return a generalised inverse of a small Gram matrix whose vectors may be dependent or zero.

    The matrix is first scaled to a unit diagonal, so the sizes of the vectors do not affect the
    rank that is found.
    """
    scaled, divisors = _scale_to_unit_diagonal(gram)
    return np.linalg.pinv(scaled, _NULL_EIGENVALUE) / divisors


def _scale_to_unit_diagonal(gram: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return a Gram matrix scaled so that its diagonal is 1 or 0, and the divisor of each entry."""
    norms = np.sqrt(np.abs(np.diag(gram)))
    divisors = np.outer(norms, norms)
    divisors[divisors == 0] = 1
    return gram / divisors, divisors
