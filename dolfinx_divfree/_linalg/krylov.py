"""Running PETSc's Krylov methods on operators that are written in Python."""

import weakref
from collections.abc import Callable, Mapping

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, Operator, ScalarArray
from dolfinx_divfree._errors import MethodError, NotApplicableError
from dolfinx_divfree._linalg.matrices import largest, petsc_comm
from dolfinx_divfree._linalg.options import FACTORISATIONS, Options
from dolfinx_divfree._linalg.upkeep import SET_UP, Tally

type InPlace = Callable[[Array, Array], None]
"""An operator that writes its image of the first array into the second."""

_REASONS = PETSc.KSP.ConvergedReason
_CAUSES = {
    _REASONS.DIVERGED_MAX_IT: 'Allow more with petsc_options={"ksp_max_it": ...}',
    _REASONS.DIVERGED_INDEFINITE_MAT: "This ksp_type needs a definite form. Choose gmres",
    _REASONS.DIVERGED_INDEFINITE_PC: "This ksp_type needs a definite preconditioner. Choose gmres",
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


class Krylov:
    """A KSP with a user's options. Construction and every method are collective.

    Attributes:
        solver: The KSP.
        options: Its options.
        steps: The iterations since the caller last set this to zero. The KSP reports them too.
        is_spent: Whether the last run reached its limit on the iterations.
        tally: That of the present solve. A run gives up once that has lost a whole set-up.
    """

    def __init__(self, comm: MPI.Comm, options: Options, is_inner: bool = False) -> None:
        """Take the options, and whether the KSP only serves another as a preconditioner."""
        self.solver, self.options, self.steps = new_solver(comm, options), options, 0
        self._is_inner, self.tally = is_inner, Tally()
        self._shells, self.is_spent = Shells(), False

    def renew(self) -> PETSc.KSP:
        """Free the operator and the preconditioner, and return the KSP."""
        solver, self._shells = self.solver, Shells()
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

    def reduce(self, right_side: Array, fall: float) -> ScalarArray:
        """Return the first iterate whose residual has fallen by a factor, or else the fiftieth."""
        goals: list[float] = []

        def test(_: PETSc.KSP, step: int, residual: float) -> int:
            goals.append(fall * residual)
            return int(_REASONS.CONVERGED_RTOL * (step >= 50 or not residual > goals[0]))

        is_zero = not largest(self.solver.comm.tompi4py(), right_side)
        return right_side if is_zero else self.run(right_side, test)

    def run(
        self, right_side: Array, test: Callable[..., int] | None, guess: Array | None = None
    ) -> ScalarArray:
        """Return the iterate at which a convergence test, or else PETSc's own, ends the method.

        The caller must judge it: a breakdown ends a run too, and the next may get further. Reaching
        the user's own limit on the iterations raises, unless this is an inner solver.
        """
        solver = self.solver
        PETSc.garbage_cleanup(solver.comm)
        x, b = solver.getOperators()[0].createVecs()
        b.array[:] = right_side
        solver.setInitialGuessNonzero(guess is not None)
        if guess is not None:
            x.array[:] = guess

        def watched(solver: PETSc.KSP, step: int, residual: float) -> int:
            assert test is not None
            self.tally.note(step, residual)
            gives_up = self.tally.excess() > SET_UP
            return int(_REASONS.DIVERGED_DTOL) if gives_up else test(solver, step, residual)

        solver.setConvergenceTest(test and watched)
        try:
            with PETSc.Log.Event("DivFreeSolve"), self.options.in_force("The solve"):
                solver.solve(b, x)
        finally:
            solver.setConvergenceTest(None)
        if self.tally.excess() > SET_UP:
            raise NotApplicableError("the preconditioner of earlier data no longer serves")
        self.steps += solver.getIterationNumber()
        solver.setIterationNumber(self.steps)
        self.is_spent = solver.getConvergedReason() == _REASONS.DIVERGED_MAX_IT
        if self.is_spent and not self._is_inner and self.options.get("ksp_max_it") is not None:
            require_converged(solver)
        return x.array.copy()

    def accept(self) -> None:
        """Have the KSP report a solve that the driver accepted, however its last run ended."""
        self.solver.setIterationNumber(self.steps)
        self.solver.setConvergedReason(_REASONS.CONVERGED_RTOL)


def new_solver(comm: MPI.Comm, options: Options) -> PETSc.KSP:
    """Return an empty KSP with the options' prefix. Collective."""
    solver = PETSc.KSP().create(petsc_comm(comm))
    solver.setOptionsPrefix(options.prefix)
    return solver


def require_converged(solver: PETSc.KSP) -> None:
    """Raise unless the last solve converged. The reason is the same on every rank."""
    if (reason := solver.getConvergedReason()) <= 0:
        names = {value: name for name, value in vars(_REASONS).items()}
        raise MethodError(
            f"The solver did not converge: {names.get(reason, reason)} after "
            f"{solver.getIterationNumber()} iterations. {_CAUSES.get(reason, _BREAKDOWN)}, or use "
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
