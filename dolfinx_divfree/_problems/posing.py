"""The spaces of a problem as a user gives them: one subspace, or a list with plain spaces too."""

from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Number
from typing import Any, cast

from mpi4py import MPI

from dolfinx import fem

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._fem.data.conditions import Conditions, checked_conditions
from dolfinx_divfree._fem.data.values import Data, functions_in
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.elements import family_of
from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._problems.balances import MassBalance
from dolfinx_divfree._problems.closed_pieces import ClosedPieces
from dolfinx_divfree._problems.load_noise import Flow
from dolfinx_divfree._problems.nullspaces import Nullspace, borders_for
from dolfinx_divfree._problems.wall_work import WallWork
from dolfinx_divfree._solvers.choice import ChosenMethod
from dolfinx_divfree._spaces.constraints.interface import (
    Constraint,
    Solution,
    Targets,
    first_fields,
)
from dolfinx_divfree._spaces.constraints.plain import Plain, Released
from dolfinx_divfree._spaces.constraints.product import Product
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal
from dolfinx_divfree._spaces.subspace import NO_STORAGE, Subspace, constraint_of, with_storage

type Spaces = Subspace | Sequence[Subspace | fem.FunctionSpace]
type PerSpace = Data | Sequence[Data | None] | None


class Posing:
    """Turns a problem's arguments into lists with an entry for each unknown. Collective to build.

    Attributes:
        constraint: That of all the unknowns.
        source: Its source.
        pieces: The closed pieces of each flow whose pressure is an unknown.
        balances: The mass balance of each such flow.
        nullspaces: The multipliers that take a null space out.
        is_rigid: Whether that was given as the rigid motions.
    """

    def __init__(
        self,
        V0: Spaces,
        bcs: Iterable[fem.DirichletBC] | None,
        source: PerSpace,
        storage: PerSpace,
        nullspace: Nullspace,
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
        self._pressures = _pressures(spaces, self._flows)
        self._data = self._each(source, "source"), self._each(storage, "storage")
        parts = zip(_dealt(bcs, spaces), *self._data, strict=True)
        factors = [self._factor(n, *each, **compiler) for n, each in enumerate(parts)]
        self._firsts = first_fields(factors)
        self._compiler, self._wall_work = compiler, dict[int, WallWork]()
        self.pieces, self.balances = list[ClosedPieces](), list[MassBalance]()
        for n, m in self._pressures.items():
            flow, Q, companions = (
                self._flow(n),
                Space(spaces[m]),
                cast(Released, factors[n]).companions,
            )
            companions.append(m)
            self.balances.append(MassBalance(flow, self._firsts[n], self._firsts[m]))
            if anywhere(Q.comm, flow.closed_roots.any()):
                companions.append(len(factors) + len(self.pieces))
                self.pieces.append(ClosedPieces(flow, Q, self._firsts[n], self._firsts[m]))
        self.is_rigid = isinstance(nullspace, str)
        self.nullspaces = borders_for(nullspace, factors, **compiler)
        factors += [*(each.border for each in self.pieces), *self.nullspaces]
        sources = self._data[0] + [None] * (len(factors) - len(spaces))
        self.constraint = Product(factors) if len(factors) > 1 else factors[0]
        self.source = sources if len(factors) > 1 else sources[0]

    def flows(self, a: Blocks, functions: Callable[[int], list[Array]]) -> dict[int, Flow]:
        """Return the flows by their place among the fields.

        Args:
            a: The bilinear form, or the Jacobian.
            functions: Gives the dofs of the Functions in a space's load that are in that space.
        """
        flows = {}
        for n in self._flows:
            first, has_storage = self._firsts[n], len(self.constraint.factors[n].fields) > 1
            pressure = first + 1 if has_storage else None
            if n in self._pressures:
                pressure = self._firsts[self._pressures[n]]
            stores = has_storage or (pressure, pressure) in a
            flows[first] = Flow(self._flow(n).dofs, pressure, stores, functions(n))
        return flows

    def check_walls(
        self, a: Blocks, method: ChosenMethod, solution: Solution, targets: Targets
    ) -> None:
        """Refuse a flow that its pressure drives along curved slip walls. Collective."""
        for n in self._flows:
            flow, first = self._flow(n), self._firsts[n]
            push = (
                a.get((first, self._firsts[self._pressures[n]])) if n in self._pressures else None
            )
            # A user who lists the pressure may have given it its term on the wall.
            has_term = push is not None and fem.IntegralType.exterior_facet in push.integral_types
            if flow.walls and flow.walls.is_curved and not has_term:
                if n not in self._wall_work:
                    self._wall_work[n] = WallWork(flow, first, **self._compiler)
                p = self.pressure(n, solution, targets)
                self._wall_work[n].check(self.constraint, method, solution.u, p)

    def refuse_unknowns_in_data(self, u: Sequence[fem.Function]) -> None:
        """Refuse data of a constraint that hold an unknown, which Newton's method would not see."""
        for n, each in enumerate(self._spaces):
            bcs = each.bcs if isinstance(each, Subspace) else ()
            given = [("source", self._data[0][n]), ("storage", self._data[1][n])]
            for name, data in given + [("flux_bc", getattr(bc, "data", None)) for bc in bcs]:
                if any(f is w or f.x is w.x for f in functions_in(data) for w in u):
                    term = "the mass balance" if name != "flux_bc" else "a term on ds in its place"
                    raise ValueError(
                        f"{name} holds an unknown, which would stay at its first guess. List "
                        f"V0.pressure_space after V0, and write the mixed forms with {term}. To "
                        "lag it on purpose, use a copy of the Function."
                    )

    def pressure(self, block: int | None, solution: Solution, targets: Targets) -> fem.Function:
        """Return the pressure of a flow: the constraint's multiplier, or a copy of an unknown."""
        block = self._chosen(block)
        place = self._pressures.get(block, block if block in self._pressures.values() else None)
        if place is None:
            return self.constraint.multiplier(solution, targets, block)
        values = self.constraint.stack.split(solution.u)[self._firsts[place]]
        return Space(self._spaces[place]).function(values, "pressure")

    def flow_of(self, block: int | None) -> Solenoidal:
        """Return the flow that has a pressure, given the place of either."""
        block = self._chosen(block)
        return self._flow(next((n for n, m in self._pressures.items() if m == block), block))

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

    def _chosen(self, block: int | None) -> int:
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

    def _flow(self, n: int) -> Solenoidal:
        return cast(Solenoidal, constraint_of(self._spaces[n]))

    def _factor(self, n: int, bcs: list[Any], source: Any, c: Any, **compiler: Any) -> Constraint:
        """Return the constraint of one space, given its conditions, its source and its storage."""
        each, stores = self._spaces[n], not (c is None or (isinstance(c, Number) and c == 0))
        if n in self._pressures:
            if stores or source is not None:
                raise ValueError(
                    "With pressure_space in the list, the forms hold the whole mass balance. Write "
                    "the source and the storage into them, and leave those keywords out."
                )
            return Released(self._flow(n), self._flow(n).walls)
        if isinstance(each, Subspace):
            return with_storage(each, c, **compiler) if stores else constraint_of(each)
        if stores:
            raise ValueError(NO_STORAGE)
        if (own := Conditions(Space(each), bcs)).slips:
            raise ValueError("flux_bc on Lagrange elements needs a DivFreeSpace. Give it to one.")
        for flow in (self._flow(m) for m, place in self._pressures.items() if place == n):
            if flow.ignored is not None:
                inactive = each.dofmap.list[: flow.active.size][~flow.active]
                return Plain(own, own.space.numbering.mark(inactive))
        return Plain(own)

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


def _pressures(spaces: list[Any], flows: list[int]) -> dict[int, int]:
    """Return the place of each flow's ``pressure_space``, if that is listed."""
    places: dict[int, int] = {}
    for n in flows:
        made = vars(spaces[n]).get("pressure_space")  # One that was never read is not listed.
        found = [m for m, each in enumerate(spaces) if each is made]
        if len(found) > 1 or set(found) & set(places.values()):
            raise ValueError(
                "A DivFreeSpace with its pressure_space may be listed once. Build another."
            )
        if found:
            places[n] = found[0]
    return places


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
