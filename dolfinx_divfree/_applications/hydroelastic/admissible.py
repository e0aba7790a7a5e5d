"""The states that keep each chamber's volume and hold no rigid motion."""

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, Operator

_DEPENDENT = 1e-12


class Admissible:
    """A projection ``T`` onto those states, made of three low-rank steps ``I - X Y^T``.

    The eigenproblem ``T^T M T w = mu K w`` has the physical modes ``T w`` at ``mu = 1 / omega^2``.
    All that ``T`` removes is at ``mu = 0``, the far end of the spectrum. All is collective.

    Attributes:
        rank: The number of independent states that ``T`` removes.
        removed: States that span those, by column.
        loose: The rigid motions that keep each volume, by column. Their frequency is zero.
        volumes: The volume that a state adds to each chamber, by column.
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
            is_solid: Which unknowns of a state are the solid's.
            volumes: The volume that a state adds to each chamber, by column.
            mass: Applies ``M`` to rows.
            compliance: Applies the inverse of ``K`` to rows.
        """
        self._comm, self.volumes = comm, volumes
        self._yields = _apply(compliance, volumes)

        # A rigid motion that changes a volume, as a piston does, takes up that constraint.
        # A wall that the rigid motions move by round-off alone is none.
        moving = np.maximum(np.abs(rigid).max(axis=1, initial=0), 1e-4 * is_solid)
        sizes = comm.allreduce(moving @ np.abs(volumes))
        sizes = np.where(sizes > 0, sizes, 1)
        left, strokes, right = np.linalg.svd(self._dot(volumes, rigid) / sizes[:, None])
        left, pistons = left / sizes[:, None], int((strokes > 1e-9).sum())
        taken, others = left[:, :pistons], left[:, pistons:]
        loose = rigid @ right[pistons:].T
        momenta = _apply(mass, loose)
        self.loose, self.removed = loose, np.hstack([rigid, self._yields @ others])

        steps = [
            self._step(self._yields @ others, volumes @ others),
            self._step(rigid @ right[:pistons].T, volumes @ taken),
            self._step(loose, momenta),
        ]
        # A chamber that nothing can deform constrains nothing.
        constraints = _unit_diagonal(self._dot(volumes @ others, self._yields @ others))[0]
        self.rank = rigid.shape[1] + int((np.linalg.eigvalsh(constraints) > _DEPENDENT).sum())
        self._steps = [step for step in steps if step[0].shape[1]]

    def project(self, states: Array) -> Array:
        """Return ``T state`` for each row."""
        for along, measure in self._steps:
            states = states - self._dot(states.T, measure) @ along.T
        return states

    def project_force(self, forces: Array) -> Array:
        """Return ``T^T force`` for each row."""
        for along, measure in reversed(self._steps):
            forces = forces - self._dot(forces.T, along) @ measure.T
        return forces

    def chamber_pressures(self, state: Array, inertia: Array) -> Array:
        """Return the uniform pressures that balance ``K state - inertia``."""
        unbalanced = self._dot(self.volumes, state) - self._dot(self._yields, inertia)
        return pseudo_inverse(self._dot(self.volumes, self._yields)) @ unbalanced

    def _dot(self, left: Array, right: Array) -> Array:
        return np.asarray(self._comm.allreduce(left.T @ right))

    def _step(self, along: FloatArray, measure: FloatArray) -> tuple[FloatArray, FloatArray]:
        return along @ pseudo_inverse(self._dot(measure, along)), measure


def _apply(operator: Operator, columns: FloatArray) -> FloatArray:
    return operator(columns.T).real.T if columns.shape[1] else columns


def pseudo_inverse(gram: FloatArray) -> FloatArray:
    """Invert a Gram matrix in which a chamber that nothing can deform has a zero row."""
    scaled, scale = _unit_diagonal(gram)
    return np.linalg.pinv(scaled, _DEPENDENT) / scale


def _unit_diagonal(gram: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return a Gram matrix scaled to the diagonal 1 or 0, and what it was divided by."""
    scale = np.sqrt(np.abs(np.diag(gram)))
    scale = np.outer(scale, scale) + (np.outer(scale, scale) == 0)
    return gram / scale, scale
