"""A problem's arguments, with an entry for each unknown.

``notations.py`` reads the user's forms as blocks, and this module does the same for the other
arguments. ``own_pressure.py`` and ``scalar_potential.py`` may then restate the problem, before
``layout.py`` builds its fields.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from mpi4py import MPI

import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import BoolArray
from dolfinx_divfree._fem.data.conditions import Condition, acts_on, checked_conditions
from dolfinx_divfree._fem.data.values import Data, functions_in
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.forms import is_zero
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._problems.notations import Notation, function_space
from dolfinx_divfree._problems.nullspaces import Nullspace
from dolfinx_divfree._problems.unknowns import Grid, Row
from dolfinx_divfree._spaces.subspace import Subspace, constraint_of

type PerSpace = Data | Sequence[Data | None] | None


@dataclass(frozen=True)
class ScalarPotential:
    """The two unknowns of an A-V form.

    Attributes:
        gauge: The place of the vector potential.
        place: That of the scalar one.
        held: Which of the latter's local dofs are held at zero, though the user left them free.
    """

    gauge: int
    place: int
    held: BoolArray


@dataclass(frozen=True)
class Statement:
    """A linear or a nonlinear problem. Each list has an entry for each unknown.

    Attributes:
        spaces: Subspaces, and plain function spaces.
        u: The Functions of the unknowns.
        L: The linear form, or the residual ``F``.
        a: The bilinear form, or the Jacobian to solve with.
        derivative: The true derivative of the equations, if it is known. It may be ``a`` itself.
        P: Any form to precondition with.
        is_linear: Whether ``L`` is a load, and no residual.
        bcs: The conditions on each plain space.
        sources: The source of each flow, or ``None``.
        storages: Likewise its storage.
        nullspace: As the user gives it, with Functions in the unknowns' own spaces.
        labels: The index by which the user knows each unknown.
        pressures: The place of each flow's pressure, by that of the flow, if it is an unknown.
        potentials: The A-V forms among the unknowns.
    """

    spaces: list[Any]
    u: list[fem.Function]
    L: Row
    a: Grid
    derivative: Grid | None
    P: Grid | None
    is_linear: bool
    bcs: list[list[Condition]]
    sources: list[Any]
    storages: list[Any]
    nullspace: Nullspace
    labels: list[int]
    pressures: dict[int, int] = field(default_factory=dict)
    potentials: list[ScalarPotential] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        notation: Notation,
        L: Any,
        a: Any,
        P: Any,
        *,
        is_linear: bool,
        bcs: Iterable[Condition] | None,
        source: PerSpace,
        storage: PerSpace,
        nullspace: Nullspace,
    ) -> Self:
        """Read a problem's arguments. A nonlinear one has ``F`` and ``J`` for ``L`` and ``a``."""
        spaces = notation.spaces
        _require_same_ranks(spaces)
        _check_functions(spaces, notation.u)
        derivative: Grid | None
        if is_linear:
            a = derivative = notation.grid(a, "a")
            L = notation.row(L, "L")
        else:
            L, a, P = map(notation.in_unknowns, (L, a, P))
            L = notation.row(L, "F")
            derivative = _jacobian(L, notation.u)
            a = derivative if a is None else notation.grid(a, "J")
        if a is None:
            raise TypeError("A compiled F cannot be differentiated. Pass J too, or the UFL form.")
        statement = cls(
            spaces=spaces,
            u=notation.u,
            L=L,
            a=a,
            derivative=derivative,
            P=None if P is None else notation.grid(P, "P"),
            is_linear=is_linear,
            bcs=_conditions_by_space(bcs, spaces),
            sources=for_each_flow(notation, source, "source"),
            storages=for_each_flow(notation, storage, "storage"),
            nullspace=_null_fields(notation, nullspace),
            labels=list(range(len(spaces))),
        )
        if not is_linear:
            statement.refuse_in_data(notation.holders())
        return statement

    @property
    def velocities(self) -> list[int]:
        """The places of the divergence-free spaces."""
        return [n for n, space in enumerate(self.spaces) if _is_flow(space)]

    def conditions_on(self, n: int) -> Sequence[Condition]:
        """Return the boundary conditions of an unknown of either kind."""
        space = self.spaces[n]
        return space.bcs if isinstance(space, Subspace) else self.bcs[n]

    def data(self) -> Iterator[tuple[str, Any]]:
        """Yield the data of the constraints, each with the name of its argument."""
        for n in range(len(self.spaces)):
            given = [("source", self.sources[n]), ("storage", self.storages[n])]
            given += [("flux_bc", getattr(bc, "data", None)) for bc in self.conditions_on(n)]
            yield from ((name, data) for name, data in given if data is not None)

    def refuse_in_data(self, u: Sequence[fem.Function]) -> None:
        """Refuse data of a constraint that hold an unknown, which Newton's method would not see."""
        for name, data in self.data():
            if any(compat.shares_values(f, w) for f in functions_in(data) for w in u):
                term = "the mass balance" if name != "flux_bc" else "a term on ds in its place"
                raise ValueError(
                    f"{name} holds an unknown, which would stay at its first guess. List "
                    f"V0.pressure_space after V0, and write the mixed forms with {term}. To "
                    "lag it on purpose, use a copy of the Function."
                )


def _is_flow(space: Any) -> bool:
    return isinstance(space, Subspace) and constraint_of(space).is_solenoidal


def _indexed(name: str, n: int, count: int) -> str:
    return f"{name}[{n}]" if count > 1 else name


def _require_same_ranks(spaces: list[Any]) -> None:
    comms = [function_space(space).mesh.comm for space in spaces]
    if any(MPI.Comm.Compare(comms[0], each) not in (MPI.IDENT, MPI.CONGRUENT) for each in comms):
        raise ValueError("The spaces are on different ranks. Create their meshes on one comm.")


def _check_functions(spaces: list[Any], u: list[fem.Function]) -> None:
    """Refuse anything but a Function of its own in each space."""
    for n, (space, function) in enumerate(zip(spaces, u, strict=True)):
        is_subspace = isinstance(space, Subspace)
        dofs = constraint_of(space).dofs if is_subspace else Space(space)
        dofs.check_function(function, _indexed("u", n, len(u)))
    if len(set(map(id, u))) < len(u):
        raise ValueError("u holds one Function twice. Give each unknown its own.")


def _jacobian(F: Row, u: Sequence[fem.Function]) -> Grid | None:
    """Return the derivative of a residual, or ``None`` if that is compiled."""
    for n, form in enumerate(F):
        name = _indexed("F", n, len(F))
        if is_zero(form):
            raise TypeError(f"{name} must be a linear UFL form, and it is zero.")
        if isinstance(form, fem.Form):
            continue
        if not isinstance(form, ufl.Form):
            raise TypeError(f"{name} must be a linear UFL form, not {type(form).__name__}.")
        if len(form.arguments()) != 1:
            raise ValueError(
                f"{name} must be a linear form, with a test function and no trial function. Write "
                "it with the Function u."
            )
    if not all(isinstance(form, ufl.Form) for form in F):
        return None
    for n, unknown in enumerate(u):
        if not any(unknown in form.coefficients() for form in F if form is not None):
            name = _indexed("u", n, len(u))
            raise ValueError(
                f"F does not depend on {name}. Write it with the Function {name} in place of "
                "a trial function."
            )
    return [[_derivative(form, unknown, len(u) > 1) for unknown in u] for form in F]


def _derivative(F: ufl.Form, u: fem.Function, may_vanish: bool) -> ufl.Form | None:
    """Return ``dF/du``. That is ``None`` if ``u`` is not in ``F``, or if it may and does vanish."""
    if u not in F.coefficients():
        return None
    # UFL wants both arguments to be parts of a mixed space, or neither.
    parts = [argument.part() for argument in F.arguments()]
    J = ufl.derivative(F, u, ufl.TrialFunction(u.function_space, *parts[:1]))
    return None if may_vanish and ufl.algorithms.expand_derivatives(J).empty() else J


def for_each_flow(notation: Notation, data: Any, name: str) -> list[Any]:
    """Return an argument such as ``source`` for each space. A single one is the flow's."""
    spaces = notation.spaces
    if not notation.has_blocks or data is None or isinstance(data, list | tuple):
        return notation.entries(data, name)
    count = sum(map(_is_flow, spaces))
    if count != 1:
        raise ValueError(
            f"One {name} suits one DivFreeSpace, and there are {count}. Give a "
            "list with an entry for each space, and None where there is none."
        )
    return [data if _is_flow(space) else None for space in spaces]


def _null_fields(notation: Notation, nullspace: Nullspace) -> Nullspace:
    """Return a null space with each Function on a mixed space replaced by its one nonzero part."""
    if not isinstance(nullspace, list | tuple):
        return nullspace
    fields = []
    for given in nullspace:
        parts = notation.placed(given) if isinstance(given, fem.Function) else [given]
        if len(parts) > 1:
            comm = given.function_space.mesh.comm
            parts = [part for part in parts if anywhere(comm, part.x.array.any())]
        if len(parts) != 1:
            raise ValueError("Each Function of nullspace must be nonzero in just one part of W.")
        fields += parts
    return fields


def _conditions_by_space(
    bcs: Iterable[Condition] | None, spaces: list[Any]
) -> list[list[Condition]]:
    """Return the conditions of each plain space. Those that a subspace has may be listed again.

    A subspace of a view hands on those that it was given for the other parts.
    """
    handed_on = [
        bc
        for space in spaces
        if isinstance(space, Subspace)
        for bc in constraint_of(space).conditions.for_other_parts
    ]
    by_space: list[list[Condition]] = [[] for _ in spaces]
    for bc in [*handed_on, *checked_conditions(bcs)]:
        fitting = [n for n, each in enumerate(spaces) if acts_on(bc, function_space(each))]
        plain = [n for n in fitting if not isinstance(spaces[n], Subspace)]
        # Unknowns may share a space. A condition on a whole mixed space is on each of its parts.
        sharing = [n for n in plain if compat.contains(spaces[n], bc)]
        if any(bc is own for n in set(fitting) - set(plain) for own in spaces[n].bcs):
            plain = [n for n in plain if n not in sharing]
        elif len(sharing) > 1:
            raise ValueError(
                f"A boundary condition fits the unknowns {plain}, as they share a space. Give each "
                "its own, with W.clone()."
            )
        elif not fitting:
            raise ValueError(
                "A boundary condition is on none of the spaces. Create it on one of them."
            )
        elif plain != fitting and not sharing:
            raise ValueError(
                "A boundary condition is on the space of a subspace. Give it to that subspace."
            )
        for n in plain:
            by_space[n].append(bc)
    return by_space
