"""The direct method: factor ``Z^H A Z``."""

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._algebra.factor import Factor, SingularFormError
from dolfinx_divfree._algebra.options import Options
from dolfinx_divfree._arrays import Array, ScalarArray, by_row
from dolfinx_divfree._hooks.matrices import largest
from dolfinx_divfree._interface import Constraint, Solution, Targets
from dolfinx_divfree._methods.contrast import require_moderate_contrast
from dolfinx_divfree._methods.reduction import ReducedSystem


class DirectMethod:
    """A factored reduced system, which must be regular. Every method is collective."""

    def __init__(
        self,
        constraint: Constraint,
        system: ReducedSystem,
        solver: PETSc.KSP,
        options: Options,
        cholesky: bool = True,
    ) -> None:
        self._constraint, self._system, self._comm = (
            constraint,
            system,
            constraint.dofs.complex.comm,
        )
        self._factor = Factor(solver, system.matrix, options, deferred=True, cholesky=cholesky)
        self.update()

    def update(self) -> None:
        """Factor the system's current matrix. The ordering is kept."""
        system, self._diagonal = self._system, self._system.diagonal
        try:
            with PETSc.Log.Event("DivFreeSetUp"):
                self._factor.update()
                self._factor.require_regular(
                    lambda c: system.restrict(system.apply(system.expand(c)))
                )
        except SingularFormError:
            self._blame_contrast()
            raise

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution, to round-off if the solver is a complete factorisation."""
        constraint = self._constraint
        with PETSc.Log.Event("DivFreeSolve"):
            u = self.minimise(constraint.lift(targets.boundary, targets), load, rtol=rtol)
        # The lift's round-off is large beside the solution. One more sweep takes it out, but would
        # put forces into the residual that no pressure balances: large ones, in flat cells.
        residual, u = self.apply(u) - load, constraint.lift(u, targets)
        free = constraint.free[: self._diagonal.size] & (self._diagonal > 0)
        noise = 1e-16 * load[: free.size][free] / self._diagonal[free]
        if largest(self._comm, noise) > 1e-6 * largest(self._comm, u):
            self._blame_contrast()
        terms = largest(self._comm, self._diagonal) * largest(self._comm, u)
        return Solution(u, lambda: residual, terms)

    def step(self, load: Array, rtol: float, is_current: bool) -> ScalarArray | None:
        """Return a solution in the subspace that is accurate to ``rtol`` and no further.

        Factors of an earlier matrix serve if a few substitutions do; otherwise return ``None``.
        """
        system, sizes = self._system, []
        if not self._factor.is_exact:
            return None
        with PETSc.Log.Event("DivFreeSolve"):
            u = change = system.expand(self._factor.solve(system.restrict(load)))
            while not is_current:
                sizes.append(largest(self._comm, change))
                rate, goal = sizes[-1] / max(sizes[-2:][0], 1e-300), rtol * largest(self._comm, u)
                if sizes[-1] * max(rate, 0.1) <= goal * (1 - rate):
                    break
                if len(sizes) > 1 and not (
                    rate < 0.5 and sizes[-1] * rate ** (8 - len(sizes)) < goal
                ):
                    return None
                change = system.expand(self._factor.solve(system.restrict(load - self.apply(u))))
                u = u + change
        return u

    def steps(self, loads: Array) -> ScalarArray | None:
        """Return the solution in the subspace for each row, by one substitution for all.

        With no complete factorisation, return ``None``.
        """
        system = self._system
        if not self._factor.is_exact:
            return None
        with PETSc.Log.Event("DivFreeSolve"):
            return by_row(system.expand)(self._factor.solve_rows(by_row(system.restrict)(loads)))

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the local dofs."""
        return self._system.apply(u)

    def minimise(self, lift: Array, load: Array, rtol: float = 1e-8) -> ScalarArray:
        """Return the local dofs of the solution in ``lift`` + the subspace.

        Forming the reduced matrix loses digits, a lift is far larger than the solution, and a
        Krylov method's residual says little about its error. So the solver is applied to the
        residual on ``V`` until its steps, which measure the error, are small enough.
        """
        system, u, previous = self._system, lift, np.inf
        goal = min(rtol, 1e-10) if self._factor.is_exact else rtol
        while True:
            defect = system.restrict(system.apply(u) - load)
            step = system.expand(self._factor.solve(defect, 1e-6))
            u = u - step
            size, norm = self._sizes(step), self._sizes(u)
            if (size <= goal * norm).all():
                return u
            if size[0] > previous / 2:
                break
            previous = size[0]
        # Round-off in the data sets a floor, above all for a fluid at rest.
        terms = largest(self._comm, load) + largest(self._comm, self._diagonal) * norm[0]
        floor = 1e-13 * terms * self._constraint.basis.matrix.norm(PETSc.NormType.NORM_1)
        if (size > max(10 * rtol, 1e-10) * norm).any() and largest(self._comm, defect) > floor:
            if self._factor.is_exact:
                self._blame_contrast()
            raise RuntimeError(
                f"The solver stalls at a relative error of {size[0] / norm[0]:.1e}, above "
                f"rtol={rtol:g}. Leave ksp_type and pc_type at their defaults, or raise rtol."
            )
        return u

    def _blame_contrast(self) -> None:
        """Raise if the form looks singular only because its scale varies so much."""
        ignored = self._constraint.ignored
        diagonal = self._diagonal[... if ignored is None else ~ignored[: self._diagonal.size]]
        require_moderate_contrast(self._comm, diagonal)

    def _sizes(self, u: Array) -> Array:
        """Return the largest dof, and the energy norm that the diagonal gives."""
        energy = self._comm.allreduce(self._diagonal @ np.abs(u[: self._diagonal.size]) ** 2)
        return np.array([largest(self._comm, u), np.sqrt(energy)])
