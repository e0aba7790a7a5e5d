"""The solid's stiffness and its inverse, accurate for thin walls too."""

from functools import partial

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._algebra.factor import Factor
from dolfinx_divfree._algebra.krylov import Action, new_solver, shell_matrix
from dolfinx_divfree._algebra.options import Options
from dolfinx_divfree._arrays import Array, Operator, ScalarArray, by_row
from dolfinx_divfree._hooks.matrices import largest, multiply
from dolfinx_divfree._hydroelastic.solid import Solid

_TRUSTED = 1e-8
"""The relative round-off up to which the assembled matrix and its factors are used as they are."""


class Stiffness:
    """Construction and every method are collective. The methods take owned dofs by row.

    For a thin wall the factors only precondition GMRES, whose products go by way of the strain.
    """

    def __init__(self, solid: Solid, options: Options) -> None:
        comm = self._comm = solid.layout.comm
        self._factor = Factor(new_solver(comm, options), solid.stiffness, options)
        self._product: Operator = partial(multiply, solid.stiffness)
        self._solver = None
        if not self._factor.is_exact:
            return
        # The response to a load is mostly the softest mode, which round-off spoils first.
        load = multiply(solid.mass, np.random.default_rng(comm.rank).random(solid.layout.size))
        response = self._factor.solve(load * solid.free)
        error = self._factor.solve(load * solid.free - self._product(response))
        if largest(comm, error) > _TRUSTED * largest(comm, response):
            self._product = solid.forces
            solver = self._solver = new_solver(comm, Options("divfree_thin_wall_"))
            solver.setOperators(shell_matrix(solver.comm, solid.layout.size, solid.forces))
            solver.setType("gmres")
            solver.setGMRESRestart(100)
            solver.setTolerances(rtol=1e-10, atol=0.0, max_it=100)
            solver.getPC().setType("python")
            solver.getPC().setPythonContext(Action(self._factor.solve))
            self._vectors = solid.stiffness.createVecs()
            self.solve(load[None] * solid.free)  # A refusal cannot pass through SLEPc.

    def apply(self, displacements: Array) -> ScalarArray:
        """Return the forces."""
        return by_row(self._product)(displacements)

    def solve(self, forces: Array) -> ScalarArray:
        """Return the displacements."""
        if self._solver is None:
            return self._factor.solve_rows(forces)
        return by_row(partial(self._iterate, self._solver))(forces)

    def _iterate(self, solver: PETSc.KSP, forces: Array) -> ScalarArray:
        x, b = self._vectors
        b.array[:] = forces
        solver.solve(b, x)
        if solver.getConvergedReason() <= 0:
            raise RuntimeError(
                "The solid is too thin or too soft for double precision: its bending is lost in "
                "the round-off of its stretching. Use a thicker wall with a lower Young's modulus "
                "and density, so that its bending stiffness and its mass stay the same."
            )
        return x.array.copy()
