"""A curl-curl form with conductors as a block, on all free dofs and with no gauge.

The matrix is ``K + M``, where ``K`` is the curl term and ``M`` a mass term, perhaps imaginary, in
the conductors alone. A gauge would spoil multigrid. Without one the matrix is singular: it vanishes
on the curl-free fields of the air, which the gauge drops. So the load is replaced by one that
vanishes on those too, and a Krylov method converges on the consistent system. The approximate
inverse is the auxiliary-space cycle of ``cycle.py``.

A vector holds the free owned dofs, in the order of ``edges.py``.
"""

from functools import cached_property, partial
from typing import cast

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.hooks.tensors import cell_matrices
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.norms import energy_norm, euclidean_norm
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._solvers import costs
from dolfinx_divfree._solvers.interface import Block, SolverContext
from dolfinx_divfree._solvers.maxwell.cycle import CurlCycle
from dolfinx_divfree._solvers.maxwell.edges import EdgeBlocks
from dolfinx_divfree._solvers.maxwell.system import CurlSystem
from dolfinx_divfree._spaces.constraints.gauge import Gauge
from dolfinx_divfree._spaces.constraints.interface import Targets

_MOST_LOOPS = 44
"""Each loop of the cycle is a dense field, and a collective has the square of their number. Beyond
so many, those between fixed patches are left to multigrid, which costs one more scalar cycle."""
_LEAST_JOINED_MASS = 1e-6
"""That cycle sees a mass beside the curl term down to about a tenth of this. A weaker conductor
keeps all its loops."""


def conductor_cycle(system: CurlSystem, gauge: Gauge) -> CurlCycle:
    """Return the cycle for a system's matrix. Collective."""
    conducts = system.masses > 0
    comm = gauge.dofs.comm
    is_weak = anywhere(comm, (conducts & (system.masses < _LEAST_JOINED_MASS)).any())
    may_join = anywhere(comm, conducts.any()) and not is_weak
    takes_all = not may_join or gauge.num_cohomology_fields <= _MOST_LOOPS
    loops = partial(gauge.cohomology_fields, between_patches=takes_all)
    return CurlCycle(system.blocks, system.matrix, conducts, loops, has_all_loops=takes_all)


class UngaugedBlock(Block):
    """Every method is collective.

    It has three norms: the energy's, and the plain norms of the curl and of the dofs in conductors.

    Attributes:
        system: The matrix, times the ``sign`` that makes it positive.
        roots: The root of its diagonal, as a vector.
        diagonal: The size of that diagonal on the owned dofs.
        boundary: The present solve's values of the fixed local dofs.
    """

    def __init__(self, context: SolverContext) -> None:
        self._context = context
        self._comm = context.comm
        self._gauge = cast(Gauge, context.constraint)
        self._owned = slice(self._gauge.dofs.numbering.layout.size)

    def update(self, keep: bool) -> None:
        """Assemble the form, and build its cycle. That smooths with the matrix, so none is kept."""
        self._context.krylov.renew()
        vars(self).pop("_cycle", None)
        vars(self).pop("system", None)
        matrices = cell_matrices(self._context.preconditioning_form, self._edges.dofs)
        system = self.system = CurlSystem(self._edges, matrices)
        self._require_masses()
        self.roots: FloatArray = np.sqrt(system.diagonal)
        self.diagonal = self._edges.to_dofs(system.diagonal).real[self._owned]
        self.size = self.roots.size
        with PETSc.Log.Event("DivFreeSetUp"):
            self._cycle = conductor_cycle(system, self._gauge)
        entries = allreduce(self._comm, self._cycle.entries + system.matrix.entries)
        self.step_seconds = costs.multigrid_step(entries)

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the free local dofs."""
        of_fixed = self._forces_of_fixed(u * ~self._gauge.free)[self._edges.order]
        image = self.multiply(self.vector(u)) + of_fixed
        return self._edges.to_dofs(image / self.system.sign)

    def right_side(self, targets: Targets, load: Array) -> ScalarArray:
        """Return the consistent load, less the forces of the boundary values."""
        self.boundary = targets.boundary
        forces = self._forces_of_fixed(self.boundary)
        self._boundary_forces = self.vector(forces)
        owned = self._owned
        self._boundary_energy = allreduce(self._comm, np.vdot(self.boundary[owned], forces[owned]))
        return self.consistent_load(load) - self._boundary_forces

    def multiply(self, x: Array) -> ScalarArray:
        """Return the matrix's product with a vector."""
        return self.system.multiply(x)

    def precondition(self, residual: Array) -> ScalarArray:
        """Return one cycle's solution."""
        return self._cycle(residual)

    def norms(self, x: Array) -> FloatArray:
        """Return the three norms of a vector."""
        return self._norms(x, 0.0, 0.0)

    def sizes(self, x: Array) -> FloatArray:
        """Return those of the whole potential, with more room in the plain ones."""
        cross_term = allreduce(self._comm, np.vdot(x, self._boundary_forces)).real
        norms = self._norms(x, self.boundary, 2 * cross_term + self._boundary_energy.real)
        norms[2] = max(norms[2], tolerances.LEAST_IN_CONDUCTORS * norms[1])
        return np.asarray(tolerances.CONDUCTOR_SLACK * norms)

    def boundary_norms(self) -> FloatArray:
        """Return the three norms of the present solve's boundary values alone."""
        zero = np.zeros_like(self._boundary_forces)
        return self._norms(zero, self.boundary, self._boundary_energy.real)

    def vector(self, u: Array) -> ScalarArray:
        """Return the vector of some local dofs. Not collective."""
        return u[self._edges.order]

    def consistent_load(self, load: Array) -> ScalarArray:
        """Return the vector that is a load on gauged fields, and zero on the dropped ones."""
        with PETSc.Log.Event("DivFreeSweep"):
            return self.system.sign * self.vector(self._gauge.dropped.remove_transposed(load))

    def consistent(self, residual: Array) -> ScalarArray:
        """Return the same for a vector, whose round-off would else drive the curl-free fields."""
        return self.consistent_load(self._edges.to_dofs(residual)) / self.system.sign

    def gauged(self, x: Array) -> ScalarArray:
        """Return the local dofs of a vector, less the curl-free field that has its tree values."""
        with PETSc.Log.Event("DivFreeSweep"):
            return self._gauge.dropped.remove(self._edges.to_dofs(x))

    def _norms(self, x: Array, boundary: Array | float, boundary_energy: float) -> FloatArray:
        """Return the norms of a vector plus boundary values, given the energy that those add."""
        comm = self._comm
        energy = boundary_energy + allreduce(comm, np.vdot(x, self.system.matrix.times(x)).real)
        u = self._edges.to_dofs(x) + boundary
        in_conductors = u[self._owned][self._gauge.conducting[self._owned]]
        return np.array(
            [
                energy_norm(energy, euclidean_norm(comm, x * self.roots)),
                euclidean_norm(comm, self._gauge.dropped.inverse.curl(u)),
                euclidean_norm(comm, in_conductors),
            ]
        )

    def _forces_of_fixed(self, values: Array) -> ScalarArray:
        """Return the matrix's product with values on the fixed dofs, on the local dofs."""
        dofs = self._gauge.dofs
        if not anywhere(self._comm, values.any()):
            return dofs.zeros()
        is_touched = (values != 0)[dofs.of_cells[: dofs.complex.num_cells]].any(axis=1)
        return self.system.forces(values, np.flatnonzero(is_touched))

    def _require_masses(self) -> None:
        """Refuse a form that is singular on more than the fields that the gauge drops."""
        complex = self._gauge.dofs.complex
        conducts = self._gauge.conducts
        vertices = complex.cell_entities(0)[: conducts.size]
        has_mass = self.system.masses > tolerances.LEAST_CONDUCTOR_MASS
        touches_mass = complex.numbering[0].mark(vertices[has_mass])
        if anywhere(self._comm, not touches_mass[vertices[conducts]].all()):
            raise NotApplicableError(
                "some cells that are not gauged have no mass term, or one that is lost in the "
                "round-off of the curls; gauge those cells too"
            )

    @cached_property
    def _edges(self) -> EdgeBlocks:
        return EdgeBlocks(self._gauge.cardinal, ~self._gauge.free)
