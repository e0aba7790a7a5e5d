"""Solves with a factorisation whose round-off is too large to ignore, as that of a thin wall is.

Let ``F`` be the approximate inverse of a matrix ``A`` that the factors give. One trial solve
estimates its relative error ``e``, by the size of the correction ``F (b - A x)`` to ``x = F b``.
That decides how ``A x = b`` is solved:

- up to ``USABLE_ERROR``, by ``F`` alone;
- up to ``REFINABLE_ERROR``, by iterative refinement, ``x += F (b - A x)``, of which each step
  multiplies the error by about ``e``;
- beyond that, by GMRES with ``F`` as its preconditioner.
"""

from mpi4py import MPI

from dolfinx_divfree._arrays import Array, Operator, ScalarArray, by_row
from dolfinx_divfree._errors import PrecisionError
from dolfinx_divfree._linalg.krylov import Krylov, on_vector
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.options import Options

NEGLIGIBLE_ERROR = 1e-9
"""The relative error up to which the factors give both the shape and the energy of a mode."""
USABLE_ERROR = 1e-6
"""That up to which they give its shape. An accurate product then gives its energy, with the square
of that error."""
REFINABLE_ERROR = 1e-3
"""That up to which iterative refinement is used. Each step then gains three digits or more."""
ACCURACY = 1e-10
"""The relative error that a solve aims at by default. It is the eigensolver's tolerance."""
_GMRES_OPTIONS = {"ksp_gmres_restart": 100, "ksp_max_it": 100, "ksp_rtol": ACCURACY, "ksp_atol": 0}


class RefinedInverse:
    """The inverse of a matrix by its factors, corrected as far as their round-off requires.

    Construction and use are collective. All operators take and return arrays of shape
    ``(vectors, owned unknowns)``.

    Attributes:
        error: The estimated relative error of the factors alone.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        product: Operator,
        factors: Operator,
        trial_load: Array,
        accurate_product: Operator | None = None,
    ) -> None:
        """Estimate the error of the factors.

        Args:
            comm: The communicator.
            product: Applies the matrix.
            factors: Applies its inverse, by the factors.
            trial_load: A right side, as an array of one row.
            accurate_product: Applies the matrix with less round-off, at a higher cost. It is used
                only if ``product`` shows an error that is not negligible.

        Raises:
            PrecisionError: If not even GMRES can solve for the trial load.
        """
        self._factors = factors
        self._product = accurate_product or product
        solution = factors(trial_load)

        def relative_correction(apply_matrix: Operator) -> float:
            correction = factors(trial_load - apply_matrix(solution))
            return largest(comm, correction) / (largest(comm, solution) or 1)

        self.error = relative_correction(product)
        # The negation lets an error of NaN count as large.
        if accurate_product and not self.error <= NEGLIGIBLE_ERROR:
            self.error = relative_correction(accurate_product)

        if self.error > REFINABLE_ERROR:
            size = trial_load.shape[1]
            self._krylov = Krylov(comm, Options("divfree_thin_wall_"))
            self._krylov.use(size, on_vector(self._product), on_vector(factors), _GMRES_OPTIONS)
            # Later solves may run inside SLEPc, through which an exception cannot pass. So let a
            # failure show now.
            self(trial_load)

    def __call__(self, loads: Array, accuracy: float = ACCURACY) -> ScalarArray:
        """Return the solution for each row of ``loads``.

        Iterative refinement stops at the relative error ``accuracy``. GMRES always goes on to its
        own tolerance.
        """
        if self.error > REFINABLE_ERROR:
            solutions = by_row(self._solve_by_gmres)(loads)
            if self.error > 1:  # Such factors distort the residual by which GMRES stops.
                solutions += by_row(self._solve_by_gmres)(loads - self._product(solutions))
            return solutions
        solutions = self._factors(loads)
        if self.error > USABLE_ERROR:
            remaining_error = self.error
            while remaining_error > accuracy:
                solutions += self._factors(loads - self._product(solutions))
                remaining_error *= self.error
        return solutions

    def _solve_by_gmres(self, load: Array) -> ScalarArray:
        solution = self._krylov.run(load, None)
        if self._krylov.solver.getConvergedReason() <= 0:
            raise PrecisionError(
                "The solid is too thin or too soft for double precision: its bending is lost in "
                "the round-off of its stretching. Use a thicker wall with a lower Young's modulus "
                "and density, so that its bending stiffness and its mass stay the same."
            )
        return solution
