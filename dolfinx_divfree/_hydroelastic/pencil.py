"""The eigenproblem on the states: stiffness against mass."""

from functools import partial

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._algebra.block_lanczos import largest_pairs
from dolfinx_divfree._algebra.factor import Factor
from dolfinx_divfree._algebra.krylov import new_solver
from dolfinx_divfree._algebra.options import Options
from dolfinx_divfree._algebra.pairs import RowPencil
from dolfinx_divfree._arrays import Array, FloatArray, Operator, by_row
from dolfinx_divfree._hooks.elements import SCALAR
from dolfinx_divfree._hooks.matrices import multiply, petsc_comm
from dolfinx_divfree._hydroelastic.admissible import Admissible
from dolfinx_divfree._hydroelastic.solid import Solid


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
            self._factor = Factor(new_solver(comm, options), solid.stiffness, options)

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
        return Admissible(self._comm, rigid, volumes, mass, self._compliance)

    def lowest(
        self, admissible: Admissible, mass: Operator, count: int
    ) -> tuple[FloatArray, Array]:
        """Return the lowest frequencies, and their vectors of unit stiffness."""
        # The mass per stiffness of a rough state brings the eigenvalues to order 1 or more.
        size, comm = self._split + self._diagonal.size, petsc_comm(self._comm)
        rough = np.random.default_rng(comm.rank).standard_normal((1, size))
        inertia, energy = (
            comm.allreduce(np.vdot(rough, f(rough)).real) for f in (mass, self._stiffness)
        )
        scale = inertia / energy or 1.0

        def projected_mass(states: Array) -> Array:
            return admissible.project_force(mass(admissible.project(states))) / scale

        pencil = RowPencil(comm, size, projected_mass, self._stiffness, self._compliance)
        values, vectors = largest_pairs(pencil, count, self._options)
        if not (physical := values > 1e-12 * max(values[-1], 1)).all():
            raise ValueError(
                f"count={count} is more than the {physical.sum()} modes that this mesh has. Ask "
                "for fewer, or refine."
            )
        return (scale * values[::-1]) ** -0.5, vectors[::-1]

    def _stiffness(self, states: Array) -> Array:
        solid, fluid = np.split(states, [self._split], axis=1)
        if self._solid:
            solid = by_row(partial(multiply, self._solid.stiffness))(solid)
        return np.hstack([solid, fluid * self._diagonal])

    def _compliance(self, forces: Array) -> Array:
        solid, fluid = np.split(forces, [self._split], axis=1)
        if self._solid:
            solid = self._factor.solve_rows(solid)
        return np.hstack([solid, fluid / self._diagonal])
