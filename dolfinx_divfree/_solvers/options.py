"""PETSc options that hold for one solver, and leave no trace in the global database."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

type Options = Mapping[str, Any]


@contextmanager
def options_in_force(prefix: str, defaults: Options, chosen: Options) -> Iterator[None]:
    """Set options under a prefix for the length of a block, where inner solvers can read them.

    ``chosen`` overrides the command line, which overrides ``defaults``.
    """
    database = PETSc.Options(prefix)
    options = {key: value for key, value in defaults.items() if key not in database}
    options |= {key.lstrip("-"): value for key, value in chosen.items()}
    before = {key: database.getString(key) for key in options if key in database}
    try:
        for key, value in options.items():
            database[key] = value
        yield
    finally:
        for key in options:
            del database[key]
        for key, value in before.items():
            database[key] = value or None


@contextmanager
def petsc_failures(activity: str) -> Iterator[None]:
    """Report PETSc's own errors as ``RuntimeError`` with the activity that met them."""
    try:
        yield
    except PETSc.Error as error:
        raise RuntimeError(f"{activity} failed in PETSc. Check petsc_options.\n{error}") from error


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


def new_solver(comm: MPI.Comm, prefix: str) -> PETSc.KSP:
    """Return an empty KSP with an options prefix. Collective."""
    solver = PETSc.KSP().create(comm)
    solver.setOptionsPrefix(prefix)
    return solver
