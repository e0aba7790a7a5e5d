"""The solid's stiffness and its inverse, accurate for thin walls too."""

from functools import partial

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._applications.hydroelastic.solid import Solid
from dolfinx_divfree._arrays import Array, FloatArray, Operator, ScalarArray, by_row
from dolfinx_divfree._errors import PrecisionError
from dolfinx_divfree._linalg.factor import Factor
from dolfinx_divfree._linalg.krylov import Krylov, new_solver, on_vector
from dolfinx_divfree._linalg.matrices import largest, multiply
from dolfinx_divfree._linalg.options import Options

_EXACT, _TRUSTED = 1e-9, 1e-6
"""The relative round-off up to which the factors give a mode's energy, and its shape."""
_ROUGH = 1e-3
"""That up to which steps of refinement mend them. Beyond it they precondition GMRES."""
_GMRES = {"ksp_gmres_restart": 100, "ksp_max_it": 100, "ksp_rtol": 1e-10, "ksp_atol": 0}


class Inverse:
    """An operator's inverse by its factors, mended as far as round-off has spoilt them.

    Construction and use are collective. All operators take owned values by row.

    Attributes:
        error: The relative error of the factors alone.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        product: Operator,
        factors: Operator,
        load: Array,
        exact: Operator | None = None,
    ) -> None:
        """Test the factors on a load of one row, and take any more ``exact`` product to mend by."""
        self._factors, self._product, response = factors, exact or product, factors(load)
        for times in (product, exact) if exact else (product,):
            self.error = largest(comm, factors(load - times(response))) / (
                largest(comm, response) or 1
            )
            if self.error <= _EXACT:
                break
        if self.error > _ROUGH:
            self._krylov = Krylov(comm, Options("divfree_thin_wall_"))
            self._krylov.use(load.shape[1], on_vector(self._product), on_vector(factors), _GMRES)
            self(load)  # A refusal cannot pass through SLEPc.

    def __call__(self, loads: Array, accuracy: float = 1e-10) -> ScalarArray:
        """Return the responses."""
        if self.error > _ROUGH:
            return by_row(self._iterate)(loads)
        responses, left = self._factors(loads), self.error
        while left > accuracy and self.error > _TRUSTED:
            responses += self._factors(loads - self._product(responses))
            left *= self.error
        return responses

    def _iterate(self, load: Array) -> ScalarArray:
        x = self._krylov.run(load, None)
        if self._krylov.solver.getConvergedReason() <= 0:
            raise PrecisionError(
                "The solid is too thin or too soft for double precision: its bending is lost in "
                "the round-off of its stretching. Use a thicker wall with a lower Young's modulus "
                "and density, so that its bending stiffness and its mass stay the same."
            )
        return x


class Stiffness:
    """The factored solid. For a thin wall, its products go by way of the strain.

    Construction and the operators are collective, and take owned dofs by row.

    Attributes:
        solid: The solid.
        apply: Gives the forces of displacements.
        solve: Gives the displacements under forces.
        estimate: Gives those to three digits.
    """

    def __init__(self, solid: Solid, options: Options) -> None:
        comm, self.solid = solid.layout.comm, solid
        factor = Factor(new_solver(comm, options), solid.stiffness, options)
        self.apply: Operator = by_row(partial(multiply, solid.stiffness))
        self.solve: Operator = factor.solve_rows
        self.estimate, self._is_rough = self.solve, False
        if factor.is_exact:
            # The response to a load is mostly the softest mode, which round-off spoils first.
            load = np.random.default_rng(comm.rank).random((1, solid.layout.size)) * solid.free
            inverse = Inverse(comm, self.apply, self.solve, load, by_row(solid.forces))
            self.solve, self.estimate = inverse, partial(inverse, accuracy=_ROUGH)
            self.apply = by_row(solid.forces) if inverse.error > _TRUSTED else self.apply
            self._is_rough = _EXACT < inverse.error <= _TRUSTED

    def lost_energies(self, displacements: Array) -> FloatArray:
        """Return what round-off in :attr:`apply` has taken off the energy of each row."""
        if not self._is_rough:
            return np.zeros(len(displacements))
        errors = by_row(self.solid.forces)(displacements) - self.apply(displacements)
        return np.asarray(
            self.solid.layout.comm.allreduce((displacements.conj() * errors).real.sum(axis=1))
        )
