"""The direct method: factor ``Z^H A Z``."""

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._algebra.factor import Factor, SingularFormError
from dolfinx_divfree._algebra.options import Options
from dolfinx_divfree._arrays import Array, ScalarArray, by_row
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
        self._constraint, self._system = constraint, system
        self._stack, self._comm = constraint.stack, constraint.stack.comm
        self._factor = Factor(solver, system.matrix, options, deferred=True, cholesky=cholesky)
        self.update()

    def update(self) -> None:
        """Factor the system's current matrix. The ordering is kept."""
        system, self._diagonal = self._system, self._system.diagonal
        try:
            with PETSc.Log.Event("DivFreeSetUp"):
                self._factor.update(system.scaling())
                self._factor.require_regular(
                    lambda c: system.restrict(system.apply(system.expand(c)))
                )
        except SingularFormError:
            self._blame_contrast()
            raise

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution, to round-off if the solver is a complete factorisation."""
        constraint, stack = self._constraint, self._stack
        load = load + constraint.own_load(targets)
        with PETSc.Log.Event("DivFreeSolve"):
            u = self.minimise(constraint.lift(targets.boundary, targets), load, rtol=rtol)
        # The lift's round-off is large beside the solution. One more sweep takes it out, but would
        # put forces into the residual that no pressure balances: large ones, in flat cells.
        residual, u = self.apply(u) - load, constraint.lift(u, targets)
        free = constraint.free[: self._diagonal.size] & (self._diagonal > 0)
        noise = 1e-16 * load[: free.size] * free / np.where(free, self._diagonal, 1)
        if (stack.largest(noise) > 1e-6 * stack.largest(u)).any():
            self._blame_contrast()
        return Solution(u, lambda: residual, self._system.terms(stack.largest(u)))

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
                whole = np.maximum(self._stack.largest(u), 1e-300)
                sizes.append(float((self._stack.largest(change) / whole).max()))
                rate = sizes[-1] / max(sizes[-2:][0], 1e-300)
                if sizes[-1] * max(rate, 0.1) <= rtol * (1 - rate):
                    break
                if len(sizes) > 1 and not (
                    rate < 0.5 and sizes[-1] * rate ** (8 - len(sizes)) < rtol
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
        system, u, previous = self._system, lift, np.full(len(self._stack), np.inf)
        goal = min(rtol, 1e-10) if self._factor.is_exact else rtol
        while True:
            defect = system.restrict(system.apply(u) - load)
            step = system.expand(self._factor.solve(defect, 1e-6))
            u = u - step
            size, norm = self._sizes(step), self._sizes(u)
            is_open = (size > goal * norm).any(axis=0)
            if not is_open.any():
                return u
            if not (is_open & (size[0] <= previous / 2)).any():
                break
            previous = np.minimum(previous, size[0])
        # Round-off in the data sets a floor, above all for a fluid at rest.
        floor = 1e-13 * (self._stack.largest(load) + system.terms(norm[0]))
        stalls = (size > max(10 * rtol, 1e-10) * norm).any(axis=0)
        if stalls.any() and (system.unreduced_sizes(defect) > floor).any():
            if self._factor.is_exact:
                self._blame_contrast()
            error = (size[0, stalls] / norm[0, stalls]).max()
            raise RuntimeError(
                f"The solver stalls at a relative error of {error:.1e}, above "
                f"rtol={rtol:g}. Leave ksp_type and pc_type at their defaults, or raise rtol."
            )
        return u

    def _blame_contrast(self) -> None:
        """Raise if the form looks singular only because its scale varies so much in one block."""
        for field, owned in zip(self._constraint.fields, self._stack.owned, strict=True):
            diagonal = self._diagonal[owned]
            counts = ... if field.ignored is None else ~field.ignored[: diagonal.size]
            require_moderate_contrast(self._comm, diagonal[counts])

    def _sizes(self, u: Array) -> Array:
        """Return each block's largest dof, and below that the energy norm of the diagonal."""
        energies = self._stack.sums(self._diagonal * np.abs(u[: self._diagonal.size]) ** 2)
        return np.array([self._stack.largest(u), np.sqrt(energies)])
