"""Creating a KSP, using it again, and checking its result."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_divfree._algebra.options import Options
from dolfinx_divfree._arrays import Operator
from dolfinx_divfree._hooks.matrices import petsc_comm


class Action:
    """A function of owned values, as the context of a PETSc matrix or preconditioner."""

    def __init__(self, function: Operator) -> None:
        self.function = function

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y`` to the function of ``x``."""
        y.array[:] = self.function(x.array_r)

    apply = mult


def shell_matrix(comm: PETSc.Comm, size: int, function: Operator) -> PETSc.Mat:
    """Return the square matrix that applies a function to ``size`` owned values. Collective."""
    sizes = size, PETSc.DECIDE
    return PETSc.Mat().createPython((sizes, sizes), Action(function), comm).setUp()


def new_solver(comm: MPI.Comm, options: Options) -> PETSc.KSP:
    """Return an empty KSP with the options' prefix. Collective."""
    solver = PETSc.KSP().create(petsc_comm(comm))
    solver.setOptionsPrefix(options.prefix)
    return solver


def renew(solver: PETSc.KSP) -> PETSc.KSP:
    """Return the KSP with a new preconditioner, which frees the old one's memory. Collective."""
    solver.reset()
    solver.setNormType(PETSc.KSP.NormType.DEFAULT)
    preconditioner = PETSc.PC().create(solver.comm)
    preconditioner.setOptionsPrefix(solver.getOptionsPrefix())
    solver.setPC(preconditioner)
    return solver


def solve_until(
    solver: PETSc.KSP, test: Callable[..., int], options: Options, b: PETSc.Vec, x: PETSc.Vec
) -> None:
    """Solve with a convergence test, which the KSP does not keep. Collective."""
    solver.setConvergenceTest(test)
    try:
        with PETSc.Log.Event("DivFreeSolve"), options.in_force("The solve"):
            solver.solve(b, x)
    finally:
        solver.setConvergenceTest(None)


def require_converged(solver: PETSc.KSP) -> None:
    """Raise unless the last solve converged. The reason is the same on every rank."""
    reason = solver.getConvergedReason()
    if reason <= 0:
        names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items()}
        raise RuntimeError(
            f"The solver did not converge: {names.get(reason, reason)} after "
            f"{solver.getIterationNumber()} iterations. Allow more with petsc_options="
            '{"ksp_max_it": ...}, or use method="direct" with its default options.'
        )


def require_iterations(solver: PETSc.KSP) -> None:
    """Refuse a solver that applies an inexact preconditioner just once."""
    kind = solver.getPC().getType()
    if solver.getType() == "preonly" and kind not in ("cholesky", "lu"):
        raise ValueError(
            f"One application of pc_type={kind!r} is no solve. Choose a Krylov ksp_type in "
            "petsc_options, or a complete factorisation."
        )
