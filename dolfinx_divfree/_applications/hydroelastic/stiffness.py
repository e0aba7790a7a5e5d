"""Products and solves with a solid's stiffness matrix ``K``: by factors, or by p-multigrid.

:class:`IteratedStiffness` has linear cost. Its cycle is a sweep of Gauss-Seidel on the nodes, a
correction by the same solid at the degree below, and a sweep back. The lowest degree is factored.

A thin wall is far stiffer in stretching than in bending. The round-off in the entries of ``K`` then
perturbs the energy of a bending mode, by a share that grows like ``(span / thickness)^4``. The
matrix-free product, which forms the strain first, does not have that error but costs more.

:class:`FactoredStiffness` factors ``K`` and measures the error of the factors. It then uses the
matrix-free product only as far as it must: not at all, or to correct the final energies, or in
every product and to refine every solve. ``refinement.py`` has the thresholds.
"""

from abc import ABC, abstractmethod

import numpy as np

from dolfinx_divfree._applications.hydroelastic.refinement import (
    NEGLIGIBLE_ERROR,
    REFINABLE_ERROR,
    USABLE_ERROR,
    RefinedInverse,
)
from dolfinx_divfree._applications.hydroelastic.solid import DegreeTransfer, Solid
from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, Operator, ScalarArray, by_row
from dolfinx_divfree._errors import MethodError
from dolfinx_divfree._linalg.factor import Factor
from dolfinx_divfree._linalg.krylov import Krylov, new_solver
from dolfinx_divfree._linalg.multigrid.cycle import Level
from dolfinx_divfree._linalg.multigrid.smoother import Smoother
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.messages import allreduce

_CG = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_atol": 0, "ksp_max_it": 1000}


class Stiffness(ABC):
    """A solid with a solver for its ``K``.

    Construction and every method are collective. Displacements and forces are arrays of shape
    ``(vectors, owned dofs)``.

    Attributes:
        solid: The solid.
        apply: Applies ``K``, and so gives the forces that hold some displacements.
    """

    def __init__(self, solid: Solid) -> None:
        self.solid = solid
        self.apply: Operator = by_row(solid.stiffness.times)

    @abstractmethod
    def solve(self, forces: Array, rtol: float) -> ScalarArray:
        """Return the displacements under some forces, to a relative error of about ``rtol``."""

    @abstractmethod
    def precondition(self, forces: Array) -> ScalarArray:
        """Apply a linear, symmetric and positive approximation of the inverse of ``K``."""

    def energy_corrections(self, displacements: Array) -> FloatArray:
        """Return for each row ``u`` what ``u^H K u`` lacks, as :attr:`apply` gives it."""
        return np.zeros(len(displacements))


class FactoredStiffness(Stiffness):
    """A solid with its ``K`` factored.

    Attributes:
        factor: The factors.
    """

    def __init__(self, solid: Solid, options: Options) -> None:
        """Factor the matrix. The user's ``options`` may choose any other PETSc solver."""
        super().__init__(solid)
        comm = solid.layout.comm
        factor = self.factor = Factor(new_solver(comm, options), solid.petsc_stiffness(), options)
        self._refined: RefinedInverse | None = None
        self._energies_need_correction = False
        if not factor.is_exact:
            return

        # The response to a load is mostly the softest mode, which round-off spoils first.
        trial_load = np.random.default_rng(comm.rank).random((1, solid.layout.size)) * solid.free
        matrix_free = by_row(solid.matrix_free_product)
        inverse = RefinedInverse(comm, self.apply, factor.solve_rows, trial_load, matrix_free)
        self._refined = inverse
        if inverse.error > USABLE_ERROR:
            self.apply = matrix_free
        self._energies_need_correction = NEGLIGIBLE_ERROR < inverse.error <= USABLE_ERROR

    def refine_always(self) -> bool:
        """Take the factors for worse than their trial has shown. Return whether that is new.

        One trial may miss the error of some mode by a factor of ten or more.
        """
        if not (self._refined and self._energies_need_correction):
            return False
        self._refined.error = 100 * USABLE_ERROR
        self.apply = by_row(self.solid.matrix_free_product)
        self._energies_need_correction = False
        return True

    def solve(self, forces: Array, rtol: float) -> ScalarArray:
        """Substitute, and refine as far as the factors' round-off requires."""
        return self._refined(forces, rtol) if self._refined else self.factor.solve_rows(forces)

    def precondition(self, forces: Array) -> ScalarArray:
        """Return the solution, to three digits at least."""
        return self.solve(forces, REFINABLE_ERROR)

    def energy_corrections(self, displacements: Array) -> FloatArray:
        """Return zeros if :attr:`apply` is accurate already, or else what the strain shows."""
        if not self._energies_need_correction:
            return np.zeros(len(displacements))
        matrix_free = by_row(self.solid.matrix_free_product)
        force_errors = matrix_free(displacements) - self.apply(displacements)
        corrections = (displacements.conj() * force_errors).real.sum(axis=1)
        return np.asarray(allreduce(self.solid.layout.comm, corrections))


class IteratedStiffness(Stiffness):
    """A solid above the lowest degree, with a cycle for its ``K``.

    Attributes:
        lower: The same solid at the degree below.
    """

    def __init__(self, solid: Solid, lower: Stiffness) -> None:
        super().__init__(solid)
        self.lower = lower
        matrix = solid.stiffness
        self._cycle = Level(Smoother(matrix), _LowerDegreeCorrection(solid, lower))
        self._krylov = Krylov(solid.layout.comm, Options("divfree_solid_"), is_inner=True)
        self._krylov.use(solid.layout.size, matrix.multiply, self._cycle.apply, _CG)

    def solve(self, forces: Array, rtol: float) -> ScalarArray:
        """Run CG for each row, or raise :class:`MethodError`."""

        def by_cg(force: Array) -> ScalarArray:
            self._krylov.solver.setTolerances(rtol=rtol)
            displacement = self._krylov.run(force, None)
            if self._krylov.solver.getConvergedReason() <= 0:
                raise MethodError(
                    "The iteration for the solid does not converge: its cells are too flat, or it "
                    'is too nearly incompressible. Use method="direct" or "auto".'
                )
            return displacement

        return by_row(by_cg)(forces)

    def precondition(self, forces: Array) -> ScalarArray:
        """Apply one cycle to each row."""
        displacements = np.empty(forces.shape, dtype=SCALAR)
        for force, displacement in zip(forces, displacements, strict=True):
            self._cycle.apply(np.ascontiguousarray(force, SCALAR), displacement)
        return displacements


class _LowerDegreeCorrection:
    """The coarse correction of a cycle, by the same solid at a lower degree."""

    def __init__(self, solid: Solid, lower: Stiffness) -> None:
        self._transfer = DegreeTransfer(lower.solid, solid)
        self._lower = lower
        self.entries = lower.solid.stiffness.entries

    def add(self, residual: Array, x: Array) -> None:
        """Add the correction for ``residual`` to ``x``. Both are owned dofs. Collective."""
        forces = self._transfer.restrict(residual[None])
        x += self._transfer.prolong(self._lower.precondition(forces))[0]
