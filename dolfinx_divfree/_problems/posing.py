"""The spaces of a problem as a user gives them: one subspace, or a list with plain spaces too."""

from collections.abc import Iterable, Sequence
from numbers import Integral, Number
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from dolfinx_divfree._fem.data.conditions import Conditions, checked_conditions
from dolfinx_divfree._fem.data.values import Data
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.elements import family_of
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._spaces.constraints.interface import Constraint
from dolfinx_divfree._spaces.constraints.plain import Plain
from dolfinx_divfree._spaces.constraints.product import Product
from dolfinx_divfree._spaces.subspace import NO_STORAGE, Subspace, constraint_of, with_storage

type Spaces = Subspace | Sequence[Subspace | fem.FunctionSpace]
type PerSpace = Data | Sequence[Data | None] | None


class Posing:
    """Turns a problem's arguments into lists with an entry for each unknown. Collective to build.

    Attributes:
        constraint: That of all the unknowns.
        source: Its source.
    """

    def __init__(
        self,
        V0: Spaces,
        bcs: Iterable[fem.DirichletBC] | None,
        source: PerSpace,
        storage: PerSpace,
        **compiler: Any,
    ) -> None:
        self._is_blocked = isinstance(V0, Sequence)
        spaces = self._spaces = list(V0) if isinstance(V0, Sequence) else [V0]
        if not self._is_blocked:
            constraint_of(V0)
            if bcs is not None:
                raise TypeError("bcs is for the plain spaces in a list. Give them to the subspace.")
        _check_spaces(spaces)
        self._flows = [
            n
            for n, each in enumerate(spaces)
            if isinstance(each, Subspace) and family_of(each.function_space) != "N1curl"
        ]
        factors: list[Constraint] = []
        storages, conditions = self._each(storage, "storage"), _dealt(bcs, spaces)
        for each, its_bcs, c in zip(spaces, conditions, storages, strict=True):
            stores = not (c is None or (isinstance(c, Number) and c == 0))
            if isinstance(each, Subspace):
                factors.append(with_storage(each, c, **compiler) if stores else constraint_of(each))
            elif stores:
                raise ValueError(NO_STORAGE)
            else:
                if (own := Conditions(Space(each), its_bcs)).slips:
                    raise ValueError(
                        "flux_bc on Lagrange elements needs a DivFreeSpace. Give it to one."
                    )
                factors.append(Plain(own))
        sources = self._each(source, "source")
        self.constraint = Product(factors) if len(factors) > 1 else factors[0]
        self.source = sources if len(factors) > 1 else sources[0]

    def row(self, given: Any, name: str) -> list[Any]:
        """Return the forms or Functions of an argument, one for each space."""
        count = len(self._spaces)
        if not self._is_blocked or given is None:
            return [given] * count
        if not isinstance(given, Sequence) or len(given) != count:
            raise ValueError(f"{name} must be a list with an entry for each of the {count} spaces.")
        return list(given)

    def grid(self, given: Any, name: str) -> list[list[Any]]:
        """Return the blocks of a bilinear form."""
        return [self.row(row, f"Each row of {name}") for row in self.row(given, name)]

    def result(self, u: list[fem.Function]) -> Any:
        """Return the Functions as the spaces were given: a list, or one."""
        return u if self._is_blocked else u[0]

    def flow(self, block: int | None) -> int:
        """Return the space whose pressure is asked for."""
        if block is None and len(self._flows) > 1:
            raise ValueError(
                f"Spaces {self._flows} each have one. Choose, as in pressure({self._flows[0]})."
            )
        if block is None:
            return self._flows[0] if self._flows else 0
        if not (isinstance(block, Integral) and 0 <= block < len(self._spaces)):
            raise ValueError(f"block must be an index in the list of spaces, not {block!r}.")
        return block

    def _each(self, data: Any, name: str) -> list[Any]:
        """Return data for each space. What is no list belongs to the one DivFreeSpace."""
        if not self._is_blocked or data is None or isinstance(data, list | tuple):
            return self.row(data, name)
        if len(self._flows) != 1:
            raise ValueError(
                f"One {name} suits one DivFreeSpace, and there are {len(self._flows)}. Give a list "
                "with an entry for each space, and None where there is none."
            )
        return [data if n in self._flows else None for n in range(len(self._spaces))]


def _check_spaces(spaces: list[Any]) -> None:
    if not spaces:
        raise ValueError("The list of spaces is empty.")
    for each in spaces:
        if not isinstance(each, Subspace | fem.FunctionSpace):
            raise TypeError(
                "Each space must be a DivFreeSpace, a CotreeGauge or a FunctionSpace, not "
                f"{type(each).__name__}."
            )
        if isinstance(each, fem.FunctionSpace) and each.component():
            raise ValueError("A space is a view into another. Pass W.sub(i).collapse()[0].")
    comms = [_space_of(each).mesh.comm for each in spaces]
    if any(MPI.Comm.Compare(comms[0], each) not in (MPI.IDENT, MPI.CONGRUENT) for each in comms):
        raise ValueError("The spaces are on different ranks. Create their meshes on one comm.")


def _space_of(each: Any) -> fem.FunctionSpace:
    return each.function_space if isinstance(each, Subspace) else each


def _dealt(bcs: Iterable[fem.DirichletBC] | None, spaces: list[Any]) -> list[list[Any]]:
    """Return the conditions of each plain space. Those that a subspace has may be listed again."""
    dealt: list[list[Any]] = [[] for _ in spaces]
    for bc in checked_conditions(bcs):
        homes = [n for n, each in enumerate(spaces) if compat.contains(_space_of(each), bc)]
        plain = [n for n in homes if not isinstance(spaces[n], Subspace)]
        if any(bc is own for n in set(homes) - set(plain) for own in spaces[n].bcs):
            continue
        if len(plain) > 1:
            raise ValueError(
                f"A boundary condition fits the unknowns {plain}, as they share a space. Give each "
                "its own, with W.clone()."
            )
        if not plain:
            raise ValueError(
                "A boundary condition is on the space of a subspace. Give it to that subspace."
                if homes
                else "A boundary condition is on none of the spaces. Create it on one of them."
            )
        dealt[plain[0]].append(bc)
    return dealt
