"""The one place where defaults, the command line and ``petsc_options`` meet."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from dolfinx_divfree._errors import NotApplicableError, detached

FACTORISATIONS = ("lu", "cholesky")


class Options:
    """A user's options for one solver: ``petsc_options`` over the command line.

    Attributes:
        prefix: That of the solver, and of its options on the command line.
    """

    def __init__(self, prefix: str, chosen: Mapping[str, Any] | None = None) -> None:
        self.prefix = prefix
        self._chosen = {key.lstrip("-").lower(): value for key, value in (chosen or {}).items()}

    def given(self) -> dict[str, Any]:
        """Return all that the user has set, without the prefix."""
        prefix, everything = self.prefix.lower(), PETSc.Options().getAll()
        typed = {key.lower(): value or None for key, value in everything.items()}
        mine = {key.removeprefix(prefix): typed[key] for key in typed if key.startswith(prefix)}
        return mine | self._chosen

    def nested(self, prefix: str) -> "Options":
        """Return the options of an inner solver, whose keys begin with a further prefix."""
        chosen = {
            k.removeprefix(prefix): v for k, v in self._chosen.items() if k.startswith(prefix)
        }
        return Options(self.prefix + prefix, chosen)

    def get(self, key: str, default: Any = None) -> Any:
        """Return what the user has set for one key."""
        return self.given().get(key, default)

    def number(self, key: str, default: float) -> float:
        """Return what the user has set for a key that takes a number."""
        value = self.get(key, default)
        try:
            return float(value)
        except (TypeError, ValueError):
            raise ValueError(f"The option {key} takes a number, not {value!r}.") from None

    def ask_for_factorisation(self) -> bool:
        """Return whether the user has named a complete factorisation."""
        default = "lu" if self.get("ksp_type") == "preonly" else None
        return self.get("pc_type", default) in FACTORISATIONS

    def ask_for_iteration(self) -> bool:
        """Return whether the user has named a Krylov method, or a preconditioner for one."""
        named = any(
            key.startswith(("ksp_type", "pc_type", "mg_", "block_")) for key in self.given()
        )
        return named and not self.ask_for_factorisation()

    def for_eigensolver(self) -> list[str]:
        """Return the keys that the user has set for SLEPc."""
        return [key for key in self.given() if key.startswith(("eps_", "st_", "bv_", "ds_", "rg_"))]

    @contextmanager
    def in_force(
        self,
        activity: str,
        defaults: Mapping[str, Any] | None = None,
        forced: Mapping[str, Any] | None = None,
    ) -> Iterator[None]:
        """Put the options into PETSc's database for a block, and leave no trace there.

        Args:
            activity: What the block does, for the ``RuntimeError`` that replaces PETSc's own.
            defaults: Options that give way to the user's.
            forced: Options that the user's give way to.
        """
        database = PETSc.Options(self.prefix)
        cure = " Check petsc_options." if self.given() else ""
        options = {key: value for key, value in (defaults or {}).items() if key not in database}
        options |= self._chosen | dict(forced or {})
        before = {key: database.getString(key) for key in options if key in database}
        try:
            for key, value in options.items():
                database[key] = value
            yield
        except (PETSc.Error, SystemError) as error:
            # slepc4py wraps PETSc's error in a SystemError, and petsc4py wraps a callback's.
            if not isinstance(_innermost(error), PETSc.Error | SystemError):
                raise _unwrapped(error) from None
            message = f"{activity} failed in PETSc.{cure}\n{_innermost(error)}"
            raise RuntimeError(message) from detached(error)
        finally:
            for key in options:
                del database[key]
            for key, value in before.items():
                database[key] = value or None


def _innermost(error: BaseException) -> BaseException:
    """Return the exception that the libraries have wrapped, or else their own first one."""
    while isinstance(error, PETSc.Error | SystemError) and error.__cause__ is not None:
        error = error.__cause__
    return error


def _unwrapped(error: Exception) -> BaseException:
    """Return :func:`_innermost`, cut off from its wrapper so that raising it closes no cycle."""
    inner = _innermost(error)
    detached(error)
    return inner


def require_own_solver(options: Options, kinds: tuple[str, ...], subject: str) -> None:
    """Refuse options that name a preconditioner, or a ``ksp_type`` of other than these kinds."""
    named = any(key.startswith(("pc_", "mg_")) for key in options.given())
    if named or options.get("ksp_type") not in (None, *kinds):
        raise NotApplicableError(
            f"{subject} takes {kinds[0]} with a preconditioner of its own, and the options name "
            "another solver"
        )
