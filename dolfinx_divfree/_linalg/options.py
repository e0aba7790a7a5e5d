"""The one place where the sources of a solver's PETSc options are merged.

From the lowest priority to the highest, they are:

1. the package's defaults;
2. PETSc's global database, which holds the command line, under the solver's prefix;
3. the user's ``petsc_options``;
4. the few options that the package forces, because the user's would give a wrong answer.

PETSc reads options from its global database alone. :meth:`Options.in_force` puts the merged ones
there for the length of a ``with`` block, so that one solver's options never reach another.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from dolfinx_divfree._errors import NotApplicableError, detached

FACTORISATIONS = ("lu", "cholesky")
"""The values of ``pc_type`` that name a complete factorisation."""
_ITERATION_KEYS = ("ksp_type", "pc_type", "mg_", "block_")
"""The beginnings of the keys that name a Krylov method or a preconditioner."""
_SLEPC_KEYS = ("eps_", "st_", "bv_", "ds_", "rg_")
"""The beginnings of the keys that SLEPc's objects read."""


class Options:
    """A user's options for one solver. No method is collective.

    Keys are in lower case, with neither the prefix nor a leading dash.

    Attributes:
        prefix: The solver's options prefix, which its keys have on the command line.
    """

    def __init__(self, prefix: str, chosen: Mapping[str, Any] | None = None) -> None:
        """Take the solver's prefix, and the user's ``petsc_options`` if there are any."""
        self.prefix = prefix
        self._chosen = {key.lstrip("-").lower(): value for key, value in (chosen or {}).items()}

    def given(self) -> dict[str, Any]:
        """Return all that the user has set, on the command line or in ``petsc_options``."""
        # PETSc gives a flag that has no value as an empty string.
        database = {key.lower(): value or None for key, value in PETSc.Options().getAll().items()}
        return _under_prefix(database, self.prefix.lower()) | self._chosen

    def nested(self, prefix: str) -> "Options":
        """Return the options of an inner solver, whose keys begin with a further ``prefix``."""
        return Options(self.prefix + prefix, _under_prefix(self._chosen, prefix))

    def get(self, key: str, default: Any = None) -> Any:
        """Return what the user has set for one key, or else ``default``."""
        return self.given().get(key, default)

    def number(self, key: str, default: float) -> float:
        """Return :meth:`get` as a number, or raise ``ValueError`` if it is none."""
        value = self.get(key, default)
        try:
            return float(value)
        except (TypeError, ValueError):
            raise ValueError(f"The option {key} takes a number, not {value!r}.") from None

    def names_factorisation(self) -> bool:
        """Return whether the user has named a complete factorisation, or ``preonly`` alone."""
        default = "lu" if self.get("ksp_type") == "preonly" else None
        return self.get("pc_type", default) in FACTORISATIONS

    def names_iteration(self) -> bool:
        """Return whether the user has named a Krylov method, or a preconditioner for one."""
        names_solver = any(key.startswith(_ITERATION_KEYS) for key in self.given())
        return names_solver and not self.names_factorisation()

    def for_eigensolver(self) -> list[str]:
        """Return the keys that the user has set for SLEPc."""
        return [key for key in self.given() if key.startswith(_SLEPC_KEYS)]

    @contextmanager
    def in_force(
        self,
        activity: str,
        defaults: Mapping[str, Any] | None = None,
        forced: Mapping[str, Any] | None = None,
    ) -> Iterator[None]:
        """Put the options into PETSc's database for a ``with`` block, and restore it afterwards.

        An error of PETSc's own in the block becomes a ``RuntimeError``. An exception that a Python
        callback has raised inside PETSc is raised again as itself.

        Args:
            activity: What the block does, as the subject of that error's message.
            defaults: Options that give way to the user's.
            forced: Options that the user's give way to.
        """
        database = PETSc.Options(self.prefix)
        advice = " Check petsc_options." if self.given() else ""
        options = {key: value for key, value in (defaults or {}).items() if key not in database}
        options |= self._chosen
        options |= dict(forced or {})
        overwritten = {key: database.getString(key) for key in options if key in database}
        try:
            for key, value in options.items():
                database[key] = value
            yield
        except (PETSc.Error, SystemError) as error:
            # slepc4py wraps PETSc's error in a SystemError, and petsc4py wraps a callback's. The
            # root cause gets no local name, which would tie it and this frame into a cycle.
            if not isinstance(_root_cause(error), PETSc.Error | SystemError):
                raise _detached_root_cause(error) from None
            message = f"{activity} failed in PETSc.{advice}\n{_root_cause(error)}"
            raise RuntimeError(message) from detached(error)
        finally:
            for key in options:
                del database[key]
            for key, value in overwritten.items():
                database[key] = value or None


def require_own_solver(options: Options, kinds: tuple[str, ...], subject: str) -> None:
    """Raise :class:`NotApplicableError` if the options name a solver that an iteration cannot use.

    Args:
        options: The user's options. They must name no preconditioner.
        kinds: The values of ``ksp_type`` that the iteration accepts, its default first.
        subject: The iteration's name, for the message.
    """
    names_preconditioner = any(key.startswith(("pc_", "mg_")) for key in options.given())
    if names_preconditioner or options.get("ksp_type") not in (None, *kinds):
        raise NotApplicableError(
            f"{subject} takes {kinds[0]} with a preconditioner of its own, and the options name "
            "another solver"
        )


def _under_prefix(options: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Return the options whose keys begin with ``prefix``, with that removed."""
    return {
        key.removeprefix(prefix): value for key, value in options.items() if key.startswith(prefix)
    }


def _root_cause(error: BaseException) -> BaseException:
    """Return the exception that petsc4py or slepc4py has wrapped, or else their first own one."""
    while isinstance(error, PETSc.Error | SystemError) and error.__cause__ is not None:
        error = error.__cause__
    return error


def _detached_root_cause(error: Exception) -> BaseException:
    """Return :func:`_root_cause`, cut off from its wrapper so that raising it closes no cycle."""
    cause = _root_cause(error)
    detached(error)
    return cause
