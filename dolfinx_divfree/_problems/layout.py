"""From the statement of a problem to the fields that are solved for.

Each unknown is a *field*, with a constraint of its own. The user's come first, in their order. Then
come the pressure of each flow that was given a ``storage``, and last the borders of multipliers:
for the mean pressures of closed pieces, and for a ``nullspace``. A flow whose pressure is a field,
by either way, has the mixed system of ``_spaces/constraints/mixed.py``.
"""

from dataclasses import dataclass
from numbers import Number
from typing import Any, cast

from dolfinx import fem

from dolfinx_divfree._fem.data.conditions import Conditions
from dolfinx_divfree._fem.hooks.elements import family_of
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._problems.closed_pieces import ClosedPieces
from dolfinx_divfree._problems.notations import function_space
from dolfinx_divfree._problems.nullspaces import borders_for
from dolfinx_divfree._problems.statement import Statement
from dolfinx_divfree._spaces.constraints.interface import Constraint, Solution
from dolfinx_divfree._spaces.constraints.mixed import MixedVelocity, StorageTerms, mixed_pressure
from dolfinx_divfree._spaces.constraints.plain import Plain
from dolfinx_divfree._spaces.constraints.product import Product
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal
from dolfinx_divfree._spaces.subspace import Subspace, constraint_of, storing_flow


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
        statement: What it was built from.
        count: The number of the user's unknowns.
        constraint: The constraint of all the fields.
        source: Its source.
        flows: The user's divergence-free spaces.
        closed_pieces: The closed pieces of each flow whose pressure is a field, if it has any.
        nullspaces: The borders that take a null space out.
        is_rigid: Whether that was given as the rigid motions.
    """

    def __init__(self, statement: Statement, **compiler: Any) -> None:
        """Take a problem, and the keywords of ``fem.form``."""
        self.statement = statement
        self._spaces = statement.spaces
        self.count = len(self._spaces)
        self.flows = self._flows(**compiler)

        nullspace = statement.nullspace
        factors = [self._factor(n, statement.bcs[n]) for n in range(self.count)]
        factors += [mixed_pressure(flow.constraint) for flow in self.flows if flow.storage]
        self.is_rigid = isinstance(nullspace, str)
        self.nullspaces = borders_for(nullspace, factors[: self.count], **compiler)
        self.closed_pieces = self._hold_closed_pieces(factors)
        factors += self.nullspaces
        self.constraint = Product(factors) if len(factors) > 1 else factors[0]

        # A storage's source is in the load of its pressure.
        sources = statement.sources + [None] * (len(factors) - self.count)
        for flow in self.flows:
            if flow.storage:
                sources[flow.velocity] = None
        self.source = sources if len(factors) > 1 else sources[0]

    def pressure(self, flow: Flow, solution: Solution) -> fem.Function:
        """Return the pressure of a flow: its multiplier, or a copy of a field. Collective."""
        pressures = flow.constraint.pressures
        split = self.constraint.stack.split
        if flow.pressure is None:
            forces = split(solution.residual())[flow.velocity]
            return pressures.function(flow.constraint.pressure_of(forces))
        return Space(pressures.space).function(split(solution.u)[flow.pressure], "pressure")

    def describe(self) -> str:
        """Return the user's spaces in a few words, for a ``repr``. Not collective."""
        names = []
        for space in self._spaces:
            V = function_space(space)
            element = V.ufl_element()
            kind = type(space).__name__
            family = "mixed" if element.is_mixed else family_of(V) or element.family_name
            names.append(f"{kind} of {family} degree {element.embedded_superdegree}")
        return ", ".join(names)

    # Building the fields

    def _flows(self, **compiler: Any) -> list[Flow]:
        statement = self.statement
        flows = []
        next_place = self.count
        for n, space in enumerate(self._spaces):
            storage = statement.storages[n]
            stores = not (storage is None or (isinstance(storage, Number) and storage == 0))
            pressure = statement.pressures.get(n)
            terms = None
            if pressure is not None and (stores or statement.sources[n] is not None):
                raise ValueError(
                    "With the pressure as an unknown, the forms hold the whole mass balance. Write "
                    "the source and the storage into them, and leave those keywords out."
                )
            if stores:
                terms = StorageTerms(storing_flow(space), storage, statement.sources[n], **compiler)
                pressure = next_place
                next_place += 1
            if n in statement.velocities:
                flows.append(Flow(cast(Solenoidal, constraint_of(space)), n, pressure, terms))
        return flows

    def _factor(self, n: int, bcs: list[Any]) -> Constraint:
        """Return the constraint of the user's space ``n``, given any conditions on a plain one."""
        for flow in self.flows:
            if flow.velocity == n and flow.pressure is not None:
                return MixedVelocity(flow.constraint, flow.storage)
            if flow.pressure == n:
                return mixed_pressure(flow.constraint, self._spaces[n], bcs)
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
                held = cast(Plain, factors[flow.pressure]).conditions.fixed
                found.append(ClosedPieces(flow.constraint, flow.velocity, flow.pressure, held))
                companions.append(len(factors))
                factors.append(found[-1].border)
        return found
