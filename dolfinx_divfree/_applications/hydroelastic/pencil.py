"""The eigenproblem of a solid with a fluid, at one degree of each.

The unknown is a *state*: the solid's dofs, followed by the fluid's surface elevation and its
divergence, where it has those. The problem is::

    T^T M T x = (1 / omega^2) K x

``K`` is the stiffness: the solid's matrix, and a diagonal for the fluid's unknowns. ``M`` is the
solid's mass plus the fluid's added mass, which is known only through its products. ``T`` is the
projection of ``admissible.py``, which keeps the volume of each closed piece of fluid and removes
the rigid motions. The mode of the frequency ``omega`` is ``T x``.

The lowest modes have the largest eigenvalues, so they are found with no shift: by
``factored_search.py`` where the solid is factored, and else by ``iterated_search.py``.
"""

from functools import partial

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._applications.hydroelastic.admissible import AdmissibleProjection
from dolfinx_divfree._applications.hydroelastic.fluid import Fluid
from dolfinx_divfree._applications.hydroelastic.least_energy import IteratedFluid
from dolfinx_divfree._applications.hydroelastic.refinement import ACCURACY
from dolfinx_divfree._applications.hydroelastic.stiffness import IteratedStiffness, Stiffness
from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, by_row
from dolfinx_divfree._parallel.messages import allreduce, anywhere

_RESPONSE_ERROR = 1e-5
"""The relative error of a solve by iteration for the projection's directions. It enters an
eigenvalue by its square."""


class StatePencil:
    """The stiffness and the mass of the states. Construction and every method are collective.

    States and forces have the shape ``(vectors, owned unknowns)``.

    Attributes:
        comm: The communicator.
        solid_stiffness: The solid with its solver, or ``None`` in a rigid tank.
        solid: That solid.
        fluid: The fluid against it, or ``None`` for the dry solid.
        fluid_stiffness: The diagonal of ``K`` on the fluid's owned unknowns in a state.
        has_iterated_solid: Whether the solid is solved by iteration.
        has_iterated_fluid: Whether the fluid is solved by iteration, so that ``M`` is inexact.
        has_fluid_unknowns: Whether a state holds more than the solid's dofs, on any rank.
        solid_size: The number of the solid's owned dofs, which lead a state.
        size: The length of a state on this rank.
        cell_in_chamber: Which closed piece of the fluid each of its owned cells is in, by column.
        projection: The projection ``T``.
        num_modes: The number of modes of nonzero frequency that the elements have.
    """

    def __init__(
        self, comm: MPI.Comm, solid_stiffness: Stiffness | None, fluid: Fluid | None
    ) -> None:
        self.comm = comm
        self.solid_stiffness = solid_stiffness
        solid = self.solid = solid_stiffness.solid if solid_stiffness else None
        self.fluid = fluid.wetting(solid) if fluid else None
        self.fluid_stiffness: FloatArray = fluid.stiffness if fluid else np.empty(0)
        self.has_iterated_solid = isinstance(solid_stiffness, IteratedStiffness)
        self.has_iterated_fluid = fluid is not None and isinstance(fluid.solver, IteratedFluid)
        self.has_fluid_unknowns = anywhere(comm, self.fluid_stiffness.size)
        self.solid_size = solid.layout.size if solid else 0
        self.size = self.solid_size + self.fluid_stiffness.size

        volumes: FloatArray = np.empty((self.size, 0))
        if self.fluid:
            self.cell_in_chamber, volumes = self.fluid.chambers()
        rigid = solid.rigid if solid else np.empty((0, 0))
        rigid = np.pad(rigid, ((0, self.fluid_stiffness.size), (0, 0)))
        is_solid = np.arange(self.size) < self.solid_size
        responses = partial(
            self.compliance, rtol=_RESPONSE_ERROR if self.has_iterated_solid else ACCURACY
        )
        self.projection = AdmissibleProjection(comm, rigid, is_solid, volumes, self.mass, responses)
        num_free = (int(solid.free.sum()) if solid else 0) + self.fluid_stiffness.size
        self.num_modes: int = allreduce(comm, num_free) - self.projection.nullity

    def solid_mass(self, states: Array) -> Array:
        """Apply the mass of the solid's free dofs alone."""
        forces = np.zeros(states.shape, dtype=SCALAR)
        solid = self.solid
        if solid:
            dofs = slice(self.solid_size)
            forces[:, dofs] = by_row(solid.momentum)(states[:, dofs] * solid.free) * solid.free
        return forces

    def mass(self, states: Array) -> Array:
        """Apply ``M``: that mass, plus the added mass of any fluid."""
        forces = self.solid_mass(states)
        return forces + self.fluid.added_mass(states) if self.fluid else forces

    def projected_mass(self, states: Array) -> Array:
        """Apply ``T^T M T``."""
        return self.projection.project_transposed(self.mass(self.projection.project(states)))

    def stiffness(self, states: Array) -> Array:
        """Apply ``K``."""
        in_solid, in_fluid = np.split(states, [self.solid_size], axis=1)
        if self.solid_stiffness:
            in_solid = self.solid_stiffness.apply(in_solid)
        return np.hstack([in_solid, in_fluid * self.fluid_stiffness])

    def compliance(self, forces: Array, rtol: float = ACCURACY) -> Array:
        """Apply the inverse of ``K``, to a relative error."""
        in_solid, in_fluid = np.split(forces, [self.solid_size], axis=1)
        if self.solid_stiffness:
            in_solid = self.solid_stiffness.solve(in_solid, rtol)
        return np.hstack([in_solid, in_fluid / self.fluid_stiffness])

    def precondition(self, forces: Array) -> Array:
        """Apply an approximate inverse of ``K``."""
        in_solid, in_fluid = np.split(forces, [self.solid_size], axis=1)
        if self.solid_stiffness:
            in_solid = self.solid_stiffness.precondition(in_solid)
        return np.hstack([in_solid, in_fluid / self.fluid_stiffness])
