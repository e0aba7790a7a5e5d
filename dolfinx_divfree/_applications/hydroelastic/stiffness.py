"""The solid's stiffness and its inverse, accurate for thin walls too."""

from functools import partial

import numpy as np

from dolfinx_divfree._applications.hydroelastic.solid import Solid
from dolfinx_divfree._arrays import Array, Operator, ScalarArray, by_row
from dolfinx_divfree._linalg.factor import Factor
from dolfinx_divfree._linalg.krylov import Krylov, in_place, new_solver
from dolfinx_divfree._linalg.matrices import largest, multiply
from dolfinx_divfree._linalg.options import Options

_TRUSTED = 1e-8
"""The relative round-off up to which the assembled matrix and its factors are used as they are."""
_GMRES = {"ksp_gmres_restart": 100, "ksp_max_it": 100, "ksp_rtol": 1e-10, "ksp_atol": 0}


class Stiffness:
    """Construction and every method are collective. The methods take owned dofs by row.

    For a thin wall the factors only precondition GMRES, whose products go by way of the strain.
    """

    def __init__(self, solid: Solid, options: Options) -> None:
        comm = self._comm = solid.layout.comm
        self._factor = Factor(new_solver(comm, options), solid.stiffness, options)
        self._product: Operator = partial(multiply, solid.stiffness)
        self._krylov: Krylov | None = None
        if not self._factor.is_exact:
            return
        # The response to a load is mostly the softest mode, which round-off spoils first.
        load = multiply(solid.mass, np.random.default_rng(comm.rank).random(solid.layout.size))
        response = self._factor.solve(load * solid.free)
        error = self._factor.solve(load * solid.free - self._product(response))
        if largest(comm, error) > _TRUSTED * largest(comm, response):
            self._product = solid.forces
            self._krylov = Krylov(comm, Options("divfree_thin_wall_"))
            operators = in_place(solid.forces), in_place(self._factor.solve)
            self._krylov.use(solid.layout.size, *operators, _GMRES)
            self.solve(load[None] * solid.free)  # A refusal cannot pass through SLEPc.

    def apply(self, displacements: Array) -> ScalarArray:
        """Return the forces."""
        return by_row(self._product)(displacements)

    def solve(self, forces: Array) -> ScalarArray:
        """Return the displacements."""
        if self._krylov is None:
            return self._factor.solve_rows(forces)
        return by_row(partial(self._iterate, self._krylov))(forces)

    def _iterate(self, krylov: Krylov, forces: Array) -> ScalarArray:
        x = krylov.run(forces, None)
        if krylov.solver.getConvergedReason() <= 0:
            raise RuntimeError(
                "The solid is too thin or too soft for double precision: its bending is lost in "
                "the round-off of its stretching. Use a thicker wall with a lower Young's modulus "
                "and density, so that its bending stiffness and its mass stay the same."
            )
        return x
