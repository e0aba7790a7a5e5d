"""Running PETSc's Krylov methods on operators that are written in Python.

An operator here is a function on the owned values of a vector. :class:`Shells` wraps such functions
as PETSc's shell matrices and preconditioners. :class:`Krylov` holds a KSP with a user's options,
and runs it under one of the convergence tests of ``stopping.py`` or ``estimate.py``.
"""

import math
import weakref
from collections.abc import Callable, Mapping

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, Operator, ScalarArray
from dolfinx_divfree._errors import MethodError, NotApplicableError
from dolfinx_divfree._linalg.matrices import largest, petsc_comm
from dolfinx_divfree._linalg.options import FACTORISATIONS, Options
from dolfinx_divfree._linalg.stopping import REASONS, ConvergenceTest

type InPlace = Callable[[Array, Array], None]
"""An operator that writes its image of the first array into the second."""

GMRES = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "ksp_max_it": 600,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
}
"""The package's defaults for GMRES. Few solves reach the restart."""
_MOST_INNER_STEPS = 50
"""The steps after which :meth:`Krylov.reduce` leaves the rest to the outer iteration."""
_CURES = {
    REASONS.DIVERGED_MAX_IT: 'Allow more with petsc_options={"ksp_max_it": ...}',
    REASONS.DIVERGED_INDEFINITE_MAT: "This ksp_type needs a definite form. Choose gmres",
    REASONS.DIVERGED_INDEFINITE_PC: "This ksp_type needs a definite preconditioner. Choose gmres",
}
_BREAKDOWN = (
    "The preconditioner is unstable or singular on this form, so more iterations would not help. "
    "Choose another pc_type"
)


def in_place(function: Operator) -> InPlace:
    """Return the operator that copies a function's value into its second argument."""
    return lambda x, y: np.copyto(y, function(x))


def on_vector(by_rows: Operator) -> InPlace:
    """Return the operator on one vector, given a function that maps the rows of an array."""
    return in_place(lambda vector: by_rows(vector[None])[0])


class _Context:
    """An operator on owned values, as the context of a PETSc matrix or preconditioner."""

    def __init__(self, function: InPlace, transpose: InPlace | None = None) -> None:
        self._function = function
        if transpose is not None:
            self.applyTranspose = lambda _, x, y: transpose(x.array_r, y.array)

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._function(x.array_r, y.array)

    apply = mult


class Shells:
    """Makes PETSc objects of Python operators, which live only as long as this does. Collective.

    In parallel, petsc4py destroys a dropped object in a later clean-up. Any PETSc object that its
    context alone held would be dropped during that clean-up, and lost. So PETSc holds none of them.
    """

    def __init__(self) -> None:
        self._kept: list[InPlace] = []

    def matrix(self, comm: PETSc.Comm, size: int, operator: InPlace) -> PETSc.Mat:
        """Return the square matrix that applies an operator to ``size`` owned values."""
        sizes = size, PETSc.DECIDE
        return PETSc.Mat().createPython((sizes, sizes), self._context(operator), comm).setUp()

    def precondition(self, solver: PETSc.KSP, inverse: InPlace) -> None:
        """Make an operator the preconditioner of a KSP."""
        solver.getPC().setType("python")
        solver.getPC().setPythonContext(self._context(inverse))

    def inverse(self, matrix: PETSc.Mat, inverse: InPlace, transpose: InPlace) -> PETSc.PC:
        """Return a preconditioner for a matrix, given an operator and its transpose."""
        pc = PETSc.PC().createPython(self._context(inverse, transpose), matrix.comm)
        pc.setOperators(matrix)
        return pc

    def _context(self, *functions: InPlace) -> _Context:
        self._kept += functions
        return _Context(*map(weakref.proxy, functions))


class ConvergenceRate:
    """The steps of the runs of one solve, and the digits that their residuals gain in them."""

    def __init__(self, expected: float | None = None, most_extra_steps: float = math.inf) -> None:
        """Start on a solve.

        Args:
            expected: The steps for each digit with a new preconditioner, if an old one is in use.
            most_extra_steps: The :meth:`extra_steps` at which the solve is to be given up.
        """
        self._expected = expected
        self._most_extra_steps = most_extra_steps
        self._steps = 0
        self._digits = 0.0
        self._residual = 1.0

    def note(self, step: int, residual: float) -> None:
        """Take the residual's norm at a step of a run."""
        if not 0 < residual < math.inf:
            return
        if step:
            self._steps += 1
            self._digits += math.log10(self._residual) - math.log10(residual)
        self._residual = residual

    def steps_per_digit(self) -> float | None:
        """Return the rate so far, if anything was gained."""
        return self._steps / self._digits if self._digits > 0 else None

    def extra_steps(self) -> float:
        """Return the steps beyond those that the expected rate would have taken."""
        return 0.0 if self._expected is None else self._steps - self._digits * self._expected

    def is_hopeless(self) -> bool:
        """Return whether those are too many."""
        return self.extra_steps() > self._most_extra_steps


class Krylov:
    """A KSP with a user's options. Construction and every method are collective.

    Attributes:
        solver: The KSP.
        options: Its options.
        steps: The iterations since the caller last set this to zero. The KSP reports them too.
        is_spent: Whether the last run reached its limit on the iterations.
    """

    def __init__(self, comm: MPI.Comm, options: Options, is_inner: bool = False) -> None:
        """Take the options, and whether the KSP only serves another as a preconditioner."""
        self.solver = new_solver(comm, options)
        self.options = options
        self.steps = 0
        self.is_spent = False
        self._is_inner = is_inner
        self._shells = Shells()

    def renew(self) -> PETSc.KSP:
        """Free the operator and the preconditioner, and return the KSP."""
        solver = self.solver
        self._shells = Shells()
        solver.reset()
        solver.setNormType(PETSc.KSP.NormType.DEFAULT)
        preconditioner = PETSc.PC().create(solver.comm)
        preconditioner.setOptionsPrefix(solver.getOptionsPrefix())
        solver.setPC(preconditioner)
        return solver

    def use(
        self, size: int, operator: InPlace, inverse: InPlace, defaults: Mapping[str, object]
    ) -> None:
        """Take an operator on ``size`` owned values, its approximate inverse, and the defaults."""
        self.solver.setOperators(self._shells.matrix(self.solver.comm, size, operator))
        self._shells.precondition(self.solver, inverse)
        self.configure(defaults)

    def configure(
        self, defaults: Mapping[str, object], forced: Mapping[str, object] | None = None
    ) -> None:
        """Set the KSP up. The user's options override the ``defaults``, but not the ``forced``."""
        with self.options.in_force("Setting up the solver", defaults, forced):
            self.solver.setFromOptions()
            self.solver.setUp()
            self.solver.getPC().setUpOnBlocks()

    def begin(self, rtol: float) -> float:
        """Start to count the steps of a solve, and return ``rtol`` or any smaller ``ksp_rtol``."""
        self.steps = 0
        return min(rtol, self.options.number("ksp_rtol", rtol))

    def reduce(self, right_side: Array, reduction: float) -> ScalarArray:
        """Return the first iterate whose residual has fallen by a factor, for an outer method."""
        if not largest(self.solver.comm.tompi4py(), right_side):
            return right_side
        residuals: list[float] = []

        def test(_: PETSc.KSP, step: int, residual: float) -> int:
            residuals.append(residual)
            goes_on = step < _MOST_INNER_STEPS and residual > reduction * residuals[0]
            return int(REASONS.ITERATING if goes_on else REASONS.CONVERGED_RTOL)

        return self._solve(right_side, test)

    def run(
        self,
        right_side: Array,
        test: ConvergenceTest | None,
        guess: Array | None = None,
        rate: ConvergenceRate | None = None,
    ) -> ScalarArray:
        """Return the owned iterate at which a convergence test ends the method.

        The caller must judge it: a breakdown ends a run too, and the next may get further.

        Args:
            right_side: Its owned values.
            test: The test, or ``None`` for PETSc's own.
            guess: The first iterate, if that is not zero.
            rate: Takes each residual that the test sees, and may end the run.

        Raises:
            NotApplicableError: If the test's budget or the ``rate`` has given the run up.
            MethodError: If an outer solver reaches the user's own limit on the iterations.
        """
        if test is None:
            return self._solve(right_side, None, guess)
        rate = rate or ConvergenceRate()

        def watched(solver: PETSc.KSP, step: int, residual: float) -> int:
            rate.note(step, residual)
            if rate.is_hopeless():
                return int(REASONS.DIVERGED_DTOL)
            return test(solver, step, residual)

        x = self._solve(right_side, watched, guess)
        if rate.is_hopeless():
            raise NotApplicableError("the preconditioner of earlier data no longer serves")
        if test.forecast.objection:
            raise NotApplicableError(test.forecast.objection)
        return x

    def accept(self) -> None:
        """Have the KSP report a solve that has been accepted, however its last run ended."""
        self.solver.setIterationNumber(self.steps)
        self.solver.setConvergedReason(REASONS.CONVERGED_RTOL)

    def _solve(
        self, right_side: Array, test: Callable[..., int] | None, guess: Array | None = None
    ) -> ScalarArray:
        solver = self.solver
        PETSc.garbage_cleanup(solver.comm)
        x, b = solver.getOperators()[0].createVecs()
        b.array[:] = right_side
        solver.setInitialGuessNonzero(guess is not None)
        if guess is not None:
            x.array[:] = guess
        solver.setConvergenceTest(test)
        try:
            with PETSc.Log.Event("DivFreeSolve"), self.options.in_force("The solve"):
                solver.solve(b, x)
        finally:
            solver.setConvergenceTest(None)
        self.steps += solver.getIterationNumber()
        solver.setIterationNumber(self.steps)
        self.is_spent = solver.getConvergedReason() == REASONS.DIVERGED_MAX_IT
        if self.is_spent and not self._is_inner and self.options.get("ksp_max_it") is not None:
            require_converged(solver)
        return x.array.copy()


def new_solver(comm: MPI.Comm, options: Options) -> PETSc.KSP:
    """Return an empty KSP with the options' prefix. Collective."""
    solver = PETSc.KSP().create(petsc_comm(comm))
    solver.setOptionsPrefix(options.prefix)
    return solver


def require_converged(solver: PETSc.KSP) -> None:
    """Raise unless the last solve converged. The reason is the same on every rank."""
    reason = solver.getConvergedReason()
    if reason <= 0:
        names = {value: name for name, value in vars(REASONS).items()}
        raise MethodError(
            f"The solver did not converge: {names.get(reason, reason)} after "
            f"{solver.getIterationNumber()} iterations. {_CURES.get(reason, _BREAKDOWN)}, or use "
            'method="direct" with its default options.'
        )


def require_iterations(solver: PETSc.KSP) -> None:
    """Refuse a solver that applies an inexact preconditioner just once."""
    kind = solver.getPC().getType()
    if solver.getType() == "preonly" and kind not in FACTORISATIONS:
        raise ValueError(
            f"One application of pc_type={kind!r} is no solve. Choose a Krylov ksp_type in "
            "petsc_options, or a complete factorisation."
        )
