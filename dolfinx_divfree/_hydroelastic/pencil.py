"""The eigenproblem on the states: stiffness against mass."""

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._algebra.factor import Factor
from dolfinx_divfree._algebra.krylov import Action, new_solver
from dolfinx_divfree._algebra.lanczos import eigenpairs
from dolfinx_divfree._algebra.options import Options
from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._hooks.matrices import multiply
from dolfinx_divfree._hydroelastic.admissible import Admissible, Operator
from dolfinx_divfree._hydroelastic.solid import Solid


class Pencil:
    """The factored stiffness of the states: the solid's, then the fluid's bulk modulus.

    Every method is collective.
    """

    def __init__(self, solid: Solid, bulk: FloatArray, options: Options) -> None:
        self._solid, self._bulk, self._options = solid, bulk, options
        self._comm = solid.layout.comm
        self._factor = Factor(new_solver(self._comm, options), solid.stiffness, options)

    def solid_mass(self, state: Array) -> Array:
        """Apply the mass of the solid alone."""
        solid = self._solid
        force = multiply(solid.mass, state[: solid.free.size] * solid.free) * solid.free
        return np.pad(force, (0, self._bulk.size))

    def admissible(self, volumes: FloatArray, mass: Operator) -> Admissible:
        """Return the projection for these chambers and this mass."""
        rigid = np.pad(self._solid.rigid, ((0, self._bulk.size), (0, 0)))
        return Admissible(self._comm, rigid, volumes, mass, self._compliance)

    def lowest(
        self, admissible: Admissible, mass: Operator, count: int
    ) -> tuple[FloatArray, list[Array]]:
        """Return the lowest frequencies, and their vectors of unit stiffness."""
        # The largest mass per stiffness of a dof brings the eigenvalues to order 1 or more.
        ratios = self._solid.mass.getDiagonal() / self._solid.stiffness.getDiagonal()
        scale = ratios.norm(PETSc.NormType.INFINITY)
        A = self._shell(lambda w: admissible.project_force(mass(admissible.project(w))) / scale)
        values, vectors = eigenpairs(
            A, self._shell(self._stiffness), self._compliance, count, None, self._options
        )
        if not (physical := values > 1e-12 * max(values[-1], 1)).all():
            raise ValueError(
                f"count={count} is more than the {physical.sum()} modes that this mesh has. Ask "
                "for fewer, or refine."
            )
        return (scale * values[::-1]) ** -0.5, vectors[::-1]

    def _stiffness(self, state: Array) -> Array:
        return np.r_[
            multiply(self._solid.stiffness, state), state[self._solid.free.size :] * self._bulk
        ]

    def _compliance(self, force: Array) -> Array:
        split = self._solid.free.size
        return np.r_[self._factor.solve(force[:split]), force[split:] / self._bulk]

    def _shell(self, operator: Operator) -> PETSc.Mat:
        sizes = (self._solid.free.size + self._bulk.size, PETSc.DECIDE)
        return (
            PETSc.Mat()
            .createPython((sizes, sizes), Action(operator), self._solid.mass.comm)
            .setUp()
        )
