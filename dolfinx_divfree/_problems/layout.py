"""From a problem's arguments to its unknowns: one subspace, or a list with plain spaces too.

Each unknown is a *field*, with a constraint of its own. The user's come first, in their order. Then
come the pressure of each flow that was given a ``storage``, and last the borders of multipliers:
for the mean pressures of closed pieces, and for a ``nullspace``. A flow whose pressure is a field,
by either way, has the mixed system of ``_spaces/constraints/mixed.py``.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Number
from typing import Any, cast

from mpi4py import MPI

from dolfinx import fem

from dolfinx_divfree._fem.data.conditions import Conditions, checked_conditions
from dolfinx_divfree._fem.data.values import Data, functions_in
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.elements import family_of
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._problems.closed_pieces import ClosedPieces
from dolfinx_divfree._problems.nullspaces import Nullspace, borders_for
from dolfinx_divfree._spaces.constraints.interface import Constraint, Solution, Targets
from dolfinx_divfree._spaces.constraints.mixed import MixedVelocity, StorageTerms, mixed_pressure
from dolfinx_divfree._spaces.constraints.plain import Plain
from dolfinx_divfree._spaces.constraints.product import Product
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal
from dolfinx_divfree._spaces.subspace import Subspace, constraint_of, storing_flow

type Spaces = Subspace | Sequence[Subspace | fem.FunctionSpace]
type PerSpace = Data | Sequence[Data | None] | None


@dataclass(frozen=True)
class Flow:
    """A user's ``DivFreeSpace`` among the fields.

    Attributes:
        constraint: The subspace's own.
        velocity: The place of its field.
        pressure: The place of its pressure, if that is a field and not a multiplier.
        storage: The terms in that pressure, if the package has written them.
    """

    constraint: Solenoidal
    velocity: int
    pressure: int | None
    storage: StorageTerms | None


class BlockLayout:
    """Construction is collective.

    Attributes:
        count: The number of the user's unknowns.
        constraint: The constraint of all the fields.
        source: Its source.
        flows: The user's divergence-free spaces.
        closed_pieces: The closed pieces of each flow whose pressure is a field, if it has any.
        nullspaces: The borders that take a null space out.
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
        """Take a problem's arguments of these names, and the keywords of ``fem.form``."""
        self._is_list = isinstance(V0, Sequence)
        self._spaces: list[Any] = list(V0) if isinstance(V0, Sequence) else [V0]
        self.count = len(self._spaces)
        if not self._is_list:
            constraint_of(V0)
            if bcs is not None:
                raise TypeError("bcs is for the plain spaces in a list. Give them to the subspace.")
        _check_spaces(self._spaces)
        self._velocities = [n for n, space in enumerate(self._spaces) if _is_flow(space)]
        listed_pressures = _listed_pressures(self._spaces, self._velocities)
        self._sources = self._for_each_space(source, "source")
        self._storages = self._for_each_space(storage, "storage")
        conditions = _conditions_by_space(bcs, self._spaces)
        self.flows = self._flows(listed_pressures, **compiler)

        factors = [self._factor(n, conditions[n]) for n in range(self.count)]
        factors += [mixed_pressure(flow.constraint) for flow in self.flows if flow.storage]
        self.is_rigid = isinstance(nullspace, str)
        self.nullspaces = borders_for(nullspace, factors[: self.count], **compiler)
        self.closed_pieces = self._hold_closed_pieces(factors)
        factors += self.nullspaces
        self.constraint = Product(factors) if len(factors) > 1 else factors[0]

        # A storage's source is in the load of its pressure.
        sources = self._sources + [None] * (len(factors) - self.count)
        for flow in self.flows:
            if flow.storage:
                sources[flow.velocity] = None
        self.source = sources if len(factors) > 1 else sources[0]

    # The user's other arguments, and the results

    def row(self, given: Any, name: str) -> list[Any]:
        """Return the forms or Functions of an argument with this name, one for each space."""
        if not self._is_list or given is None:
            return [given] * self.count
        if not isinstance(given, Sequence) or len(given) != self.count:
            raise ValueError(
                f"{name} must be a list with an entry for each of the {self.count} spaces."
            )
        return list(given)

    def grid(self, given: Any, name: str) -> list[list[Any]]:
        """Return the blocks of a bilinear form, by row."""
        return [self.row(row, f"Each row of {name}") for row in self.row(given, name)]

    def result(self, u: list[fem.Function]) -> Any:
        """Return the Functions as the spaces were given: a list, or one."""
        return u if self._is_list else u[0]

    def flow_of(self, block: int | None) -> Flow | None:
        """Return the flow that a user's index names, by its velocity or by its pressure."""
        if block is None:
            if len(self.flows) > 1:
                first = self._velocities[0]
                raise ValueError(
                    f"Spaces {self._velocities} each have one. Choose, as in pressure({first})."
                )
            return self.flows[0] if self.flows else None
        if not (isinstance(block, Integral) and 0 <= block < self.count):
            raise ValueError(f"block must be an index in the list of spaces, not {block!r}.")
        return next((each for each in self.flows if block in (each.velocity, each.pressure)), None)

    def pressure(self, block: int | None, solution: Solution, targets: Targets) -> fem.Function:
        """Return the pressure of a flow: its multiplier, or a copy of a field. Collective."""
        flow = self.flow_of(block)
        if flow is None or flow.pressure is None:  # Any other space refuses.
            place = flow.velocity if flow else block or 0
            return self.constraint.multiplier(solution, targets, place)
        space = self.constraint.fields[flow.pressure].space
        assert space is not None
        return space.function(self.constraint.stack.split(solution.u)[flow.pressure], "pressure")

    def refuse_unknowns_in_data(self, u: Sequence[fem.Function]) -> None:
        """Refuse data of a constraint that hold an unknown, which Newton's method would not see."""
        for n, space in enumerate(self._spaces):
            given = [("source", self._sources[n]), ("storage", self._storages[n])]
            if isinstance(space, Subspace):
                given += [("flux_bc", getattr(bc, "data", None)) for bc in space.bcs]
            for name, data in given:
                if any(f is w or f.x is w.x for f in functions_in(data) for w in u):
                    term = "the mass balance" if name != "flux_bc" else "a term on ds in its place"
                    raise ValueError(
                        f"{name} holds an unknown, which would stay at its first guess. List "
                        f"V0.pressure_space after V0, and write the mixed forms with {term}. To "
                        "lag it on purpose, use a copy of the Function."
                    )

    def describe(self) -> str:
        """Return the user's spaces in a few words, for a ``repr``. Not collective."""
        names = []
        for space in self._spaces:
            V = _function_space(space)
            element = V.ufl_element()
            kind = type(space).__name__
            family = "mixed" if element.is_mixed else family_of(V) or element.family_name
            names.append(f"{kind} of {family} degree {element.embedded_superdegree}")
        return ", ".join(names)

    # Building the fields

    def _for_each_space(self, data: Any, name: str) -> list[Any]:
        """Return a source or a storage for each space. A single one is the one DivFreeSpace's."""
        if not self._is_list or data is None or isinstance(data, list | tuple):
            return self.row(data, name)
        if len(self._velocities) != 1:
            raise ValueError(
                f"One {name} suits one DivFreeSpace, and there are {len(self._velocities)}. Give a "
                "list with an entry for each space, and None where there is none."
            )
        return [data if n in self._velocities else None for n in range(self.count)]

    def _flows(self, listed_pressures: dict[int, int], **compiler: Any) -> list[Flow]:
        flows = []
        next_place = self.count
        for n, space in enumerate(self._spaces):
            storage = self._storages[n]
            stores = not (storage is None or (isinstance(storage, Number) and storage == 0))
            pressure = listed_pressures.get(n)
            terms = None
            if pressure is not None and (stores or self._sources[n] is not None):
                raise ValueError(
                    "With pressure_space in the list, the forms hold the whole mass balance. Write "
                    "the source and the storage into them, and leave those keywords out."
                )
            if stores:
                terms = StorageTerms(storing_flow(space), storage, self._sources[n], **compiler)
                pressure = next_place
                next_place += 1
            if n in self._velocities:
                flows.append(Flow(cast(Solenoidal, constraint_of(space)), n, pressure, terms))
        return flows

    def _factor(self, n: int, bcs: list[Any]) -> Constraint:
        """Return the constraint of the user's space ``n``, given any conditions on a plain one."""
        for flow in self.flows:
            if flow.velocity == n and flow.pressure is not None:
                return MixedVelocity(flow.constraint, flow.storage)
            if flow.pressure == n:
                return mixed_pressure(flow.constraint, bcs)
        space = self._spaces[n]
        if isinstance(space, Subspace):
            return constraint_of(space)
        conditions = Conditions(Space(space), bcs)
        if conditions.slips:
            raise ValueError("flux_bc on Lagrange elements needs a DivFreeSpace. Give it to one.")
        return Plain(conditions)

    def _hold_closed_pieces(self, factors: list[Constraint]) -> list[ClosedPieces]:
        """Add a border for each pressure with closed pieces, and tell its velocity of both."""
        found = []
        for flow in self.flows:
            if flow.pressure is None:
                continue
            companions = cast(MixedVelocity, factors[flow.velocity]).companions
            companions.append(flow.pressure)
            if anywhere(flow.constraint.dofs.comm, flow.constraint.closed_roots.any()):
                found.append(ClosedPieces(flow.constraint, flow.velocity, flow.pressure))
                companions.append(len(factors))
                factors.append(found[-1].border)
        return found


def _function_space(space: Any) -> fem.FunctionSpace:
    return space.function_space if isinstance(space, Subspace) else space


def _is_flow(space: Any) -> bool:
    return isinstance(space, Subspace) and constraint_of(space).is_solenoidal


def _check_spaces(spaces: list[Any]) -> None:
    if not spaces:
        raise ValueError("The list of spaces is empty.")
    for space in spaces:
        if not isinstance(space, Subspace | fem.FunctionSpace):
            raise TypeError(
                "Each space must be a DivFreeSpace, a CotreeGauge or a FunctionSpace, not "
                f"{type(space).__name__}."
            )
        if isinstance(space, fem.FunctionSpace) and space.component():
            raise ValueError("A space is a view into another. Pass W.sub(i).collapse()[0].")
    comms = [_function_space(space).mesh.comm for space in spaces]
    if any(MPI.Comm.Compare(comms[0], each) not in (MPI.IDENT, MPI.CONGRUENT) for each in comms):
        raise ValueError("The spaces are on different ranks. Create their meshes on one comm.")


def _listed_pressures(spaces: list[Any], velocities: list[int]) -> dict[int, int]:
    """Return the place of each flow's ``pressure_space``, if that is listed."""
    places: dict[int, int] = {}
    for n in velocities:
        Q = vars(spaces[n]).get("pressure_space")  # One that was never read is not listed.
        found = [m for m, space in enumerate(spaces) if space is Q]
        if len(found) > 1 or set(found) & set(places.values()):
            raise ValueError(
                "A DivFreeSpace with its pressure_space may be listed once. Build another."
            )
        if found:
            places[n] = found[0]
    return places


def _conditions_by_space(
    bcs: Iterable[fem.DirichletBC] | None, spaces: list[Any]
) -> list[list[Any]]:
    """Return the conditions of each plain space. Those that a subspace has may be listed again."""
    by_space: list[list[Any]] = [[] for _ in spaces]
    for bc in checked_conditions(bcs):
        fitting = [n for n, each in enumerate(spaces) if compat.contains(_function_space(each), bc)]
        plain = [n for n in fitting if not isinstance(spaces[n], Subspace)]
        if any(bc is own for n in set(fitting) - set(plain) for own in spaces[n].bcs):
            continue
        if len(plain) > 1:
            raise ValueError(
                f"A boundary condition fits the unknowns {plain}, as they share a space. Give each "
                "its own, with W.clone()."
            )
        if not plain:
            raise ValueError(
                "A boundary condition is on the space of a subspace. Give it to that subspace."
                if fitting
                else "A boundary condition is on none of the spaces. Create it on one of them."
            )
        by_space[plain[0]].append(bc)
    return by_space
