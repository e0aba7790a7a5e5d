"""Products and solves with a solid's stiffness matrix ``K``, accurate for thin walls too.

A thin wall is far stiffer in stretching than in bending. The round-off in the entries of ``K`` then
perturbs the energy of a bending mode, by a share that grows like ``(span / thickness)^4``. The
matrix-free product, which forms the strain first, does not have that error but costs more.

:class:`FactoredStiffness` factors ``K`` and measures the error of the factors. It then uses the
matrix-free product only as far as it must: not at all, or to correct the final energies, or in
every product and to refine every solve. ``refinement.py`` has the thresholds.
"""

from functools import partial

import numpy as np

from dolfinx_divfree._applications.hydroelastic.refinement import (
    NEGLIGIBLE_ERROR,
    REFINABLE_ERROR,
    USABLE_ERROR,
    RefinedInverse,
)
from dolfinx_divfree._applications.hydroelastic.solid import Solid
from dolfinx_divfree._arrays import Array, FloatArray, Operator, by_row
from dolfinx_divfree._linalg.factor import Factor
from dolfinx_divfree._linalg.krylov import new_solver
from dolfinx_divfree._linalg.matrices import multiply
from dolfinx_divfree._linalg.options import Options


class FactoredStiffness:
    """A solid with its stiffness matrix ``K`` factored.

    Construction and the operators are collective. The operators take and return arrays of shape
    ``(vectors, owned dofs)``.

    Attributes:
        solid: The solid.
        apply: Applies ``K``, and so gives the forces that hold some displacements.
        solve: Applies the inverse of ``K``, and so gives the displacements under some forces.
        solve_roughly: Does the same to at least three digits, which may be cheaper.
    """

    def __init__(self, solid: Solid, options: Options) -> None:
        """Factor the matrix. The user's ``options`` may choose any other PETSc solver."""
        comm = solid.layout.comm
        self.solid = solid
        factor = Factor(new_solver(comm, options), solid.stiffness, options)
        self.apply: Operator = by_row(partial(multiply, solid.stiffness))
        self.solve: Operator = factor.solve_rows
        self.solve_roughly: Operator = factor.solve_rows
        self._energies_need_correction = False
        if not factor.is_exact:
            return

        # The response to a load is mostly the softest mode, which round-off spoils first.
        trial_load = np.random.default_rng(comm.rank).random((1, solid.layout.size)) * solid.free
        matrix_free = by_row(solid.matrix_free_product)
        inverse = RefinedInverse(comm, self.apply, factor.solve_rows, trial_load, matrix_free)
        self.solve = inverse
        self.solve_roughly = partial(inverse, accuracy=REFINABLE_ERROR)
        if inverse.error > USABLE_ERROR:
            self.apply = matrix_free
        self._energies_need_correction = NEGLIGIBLE_ERROR < inverse.error <= USABLE_ERROR

    def energy_corrections(self, displacements: Array) -> FloatArray:
        """Return for each row ``u`` what must be added to ``u^H K u``, as :attr:`apply` gives it.

        Collective. The correction is zero if that product is accurate already.
        """
        if not self._energies_need_correction:
            return np.zeros(len(displacements))
        matrix_free = by_row(self.solid.matrix_free_product)
        force_errors = matrix_free(displacements) - self.apply(displacements)
        corrections = (displacements.conj() * force_errors).real.sum(axis=1)
        return np.asarray(self.solid.layout.comm.allreduce(corrections))
