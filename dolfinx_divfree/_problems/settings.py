"""The keywords that every problem shares with DOLFINx's: PETSc's options, and the compiler's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypedDict

from dolfinx.mesh import EntityMap

from dolfinx_divfree._linalg.options import Options

_NOT_TAKEN = {
    "bcs": "Give them to the subspace.",
    "kind": "There is one matrix, on the subspace, and it is always of the type AIJ. Leave it out.",
}
"""Keywords of DOLFINx's problems that have no meaning here, and why."""


class Keywords(TypedDict, total=False):
    """Their names and types."""

    petsc_options: Mapping[str, Any] | None
    petsc_options_prefix: str
    form_compiler_options: dict[str, Any] | None
    jit_options: dict[str, Any] | None
    entity_maps: Sequence[EntityMap] | None


@dataclass(frozen=True)
class Settings:
    """The options of a problem's solver, and the keywords for ``fem.form``."""

    options: Options
    compiler: dict[str, Any]

    @classmethod
    def of(cls, prefix: str, keywords: Keywords) -> Self:
        """Return the settings that a user's keywords make, given the default prefix."""
        unknown = keywords.keys() - Keywords.__optional_keys__
        if unknown:
            cure = _NOT_TAKEN.get(min(unknown), "Check its spelling.")
            raise TypeError(f"Unexpected keyword argument {min(unknown)!r}. {cure}")
        prefix = keywords.get("petsc_options_prefix", prefix) or ""
        compiler = {name: value for name, value in keywords.items() if "petsc" not in name}
        return cls(Options(prefix, keywords.get("petsc_options")), compiler)
