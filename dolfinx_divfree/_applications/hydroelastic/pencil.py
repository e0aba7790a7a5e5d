"""The eigenproblem on the states: stiffness against mass."""

from functools import partial

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._applications.hydroelastic.admissible import Admissible
from dolfinx_divfree._applications.hydroelastic.solid import Solid
from dolfinx_divfree._applications.hydroelastic.stiffness import Stiffness
from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, Operator, by_row
from dolfinx_divfree._linalg.eigen.block_lanczos import largest_pairs
from dolfinx_divfree._linalg.eigen.pairs import RowPencil
from dolfinx_divfree._linalg.matrices import multiply, petsc_comm
from dolfinx_divfree._linalg.options import Options

_RANGE = 1e-6
"""The least eigenvalue of one search that is kept, relative to its largest."""


class StatePencil:
    """The factored stiffness of the states: that of any solid, then the fluid's, which is diagonal.

    Every method is collective, and takes states by row.
    """

    def __init__(
        self, comm: MPI.Comm, solid: Solid | None, diagonal: FloatArray, options: Options
    ) -> None:
        self._comm, self._solid, self._diagonal, self._options = comm, solid, diagonal, options
        self._split = solid.layout.size if solid else 0
        if solid:
            self._elastic = Stiffness(solid, options)

    def solid_mass(self, states: Array) -> Array:
        """Apply the mass of the solid alone."""
        forces = np.zeros(states.shape, dtype=SCALAR)
        if solid := self._solid:
            mass = by_row(partial(multiply, solid.mass))
            forces[:, : self._split] = mass(states[:, : self._split] * solid.free) * solid.free
        return forces

    def admissible(self, volumes: FloatArray, mass: Operator) -> Admissible:
        """Return the projection for these chambers and this mass."""
        rigid = self._solid.rigid if self._solid else np.empty((0, 0))
        rigid = np.pad(rigid, ((0, self._diagonal.size), (0, 0)))
        is_solid = np.arange(len(rigid)) < self._split
        return Admissible(self._comm, rigid, is_solid, volumes, mass, self._compliance)

    def lowest(
        self, admissible: Admissible, mass: Operator, count: int, dry: bool = False
    ) -> tuple[FloatArray, Array]:
        """Return the lowest frequencies, and their vectors of unit stiffness.

        Round-off in the slowest mode drowns those that are very much faster, as in a tiny tank the
        sloshing does the walls' modes. So those are found anew, with the slow ones projected out.
        """
        size, comm = self._split + self._diagonal.size, petsc_comm(self._comm)
        free = (self._solid.free.sum() if self._solid else 0) + (not dry) * self._diagonal.size
        if count > (modes := comm.allreduce(int(free)) - admissible.rank):
            raise ValueError(
                f"count={count} is more than the {modes} modes that this mesh has. Ask for fewer, "
                "or refine."
            )
        values, vectors = np.empty(0), np.empty((0, size), dtype=SCALAR)

        def projected_mass(states: Array) -> Array:
            return admissible.project_force(mass(admissible.project(states)))

        while len(values) < count:
            pencil, scale = self._pencil_without(vectors, projected_mass)
            found, rows = largest_pairs(pencil, count - len(values), self._options)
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
        if self._solid:
            solid = self._elastic.apply(solid)
        return np.hstack([solid, fluid * self._diagonal])

    def _compliance(self, forces: Array) -> Array:
        solid, fluid = np.split(forces, [self._split], axis=1)
        if self._solid:
            solid = self._elastic.solve(solid)
        return np.hstack([solid, fluid / self._diagonal])
