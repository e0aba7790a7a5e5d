"""Finding the pressure in a user's mixed forms, and eliminating it where that is exact.

A mixed script has a DG space of its own. That is a flow's pressure if it equals the flow's
``pressure_space``, and the forms have ``(c p, div v)`` and ``(c div u, q)`` for some coefficients,
or those by parts. A tracer in the same space has not: its force is no such term, or its transport
has the tracer itself for a coefficient.

Most scripts have no more than this, with numbers ``alpha`` and ``beta``:

    a(u, v) + alpha (p, div v) = L(v),        beta (div u, q) = f(q).

Then ``u`` solves the problem on the subspace with the source ``f / beta``, and ``-alpha p`` is its
multiplier. So the pressure leaves the list of unknowns, and is recovered after the solve. Any other
stays, in the mixed system of ``_spaces/constraints/mixed.py``.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, ScalarArray
from dolfinx_divfree._fem.data.conditions import Conditions
from dolfinx_divfree._fem.data.source import WeakSource
from dolfinx_divfree._fem.hooks import compat, symbolic
from dolfinx_divfree._fem.hooks.couplings import Coupling
from dolfinx_divfree._fem.hooks.divergence_terms import (
    DivergenceTerm,
    divergence_weights,
    is_uniform_weight,
)
from dolfinx_divfree._fem.hooks.forms import vanishes
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._fem.hooks.symbolic import TEST, TRIAL
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._problems.statement import Statement
from dolfinx_divfree._problems.unknowns import Grid
from dolfinx_divfree._solvers.hidden_pressure import is_gradient
from dolfinx_divfree._spaces.constraints.mixed import PressureDofs
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal
from dolfinx_divfree._spaces.subspace import Subspace, constraint_of


def with_pressures(statement: Statement) -> Statement:
    """Return a statement that knows which of its unknowns are pressures. Collective."""
    pressures: dict[int, int] = {}
    for n in statement.velocities:
        found = _listed_places(statement, n) or _own_places(statement, n)
        if len(found) > 1 or set(found) & set(pressures.values()):
            raise ValueError(
                "A DivFreeSpace may have one pressure, which no other shares. List its "
                "pressure_space once for that unknown, and build another for a second flow."
            )
        if found:
            pressures[n] = found[0]
    return replace(statement, pressures=pressures)


class EliminatedPressure:
    """A pressure that is no unknown of the solve. Construction and every method are collective.

    A script may hold one of its dofs in each closed piece. That sets the pressure's level there. It
    also drops that dof's equation, so whatever the piece's data lack of balancing leaves by it.

    Attributes:
        velocity: The user's index of the flow.
        pressure: That of the pressure.
        space: The user's DG space.
        alpha: The factor on ``(p, div v)``, as of the last :meth:`update`.
        beta: That on ``(div u, q)``.
        inverse_beta: A Constant that follows ``1 / beta``.
    """

    def __init__(self, statement: Statement, n: int, terms: list[DivergenceTerm]) -> None:
        """Take the place of a flow, and its two blocks with the pressure."""
        m = statement.pressures[n]
        self.velocity = statement.labels[n]
        self.pressure = statement.labels[m]
        self.alpha: complex = 1.0
        self.beta: complex = 1.0
        self._flow = _flow_at(statement, n)
        self._terms = terms
        self._own_block = (statement.derivative or statement.a)[m][m]
        self.space = Space(statement.spaces[m])
        self._pins = Conditions(self.space, statement.bcs[m])
        self._dofs = PressureDofs(self._flow)
        self.inverse_beta = fem.Constant(statement.spaces[m].mesh, SCALAR(1))

    def has_one_pin_at_most(self) -> bool:
        """Return whether its conditions hold no more than the levels of closed pieces."""
        if not self._pins.bcs:
            return True
        counts = self._dofs.sums(1.0 * self._pins.fixed)
        is_alone = self._flow.piece_sums(counts)[counts > 0] == 1
        return not anywhere(self._flow.dofs.comm, not is_alone.all())

    def source(self, f: ufl.Form | None) -> WeakSource:
        """Return the flow's source, given the right side of the pressure's equation."""
        sinks = self._dofs.moments(1.0 * self._pins.fixed) if self._pins.bcs else None
        return WeakSource(None if f is None else self.inverse_beta * f, sinks)

    def update(self) -> None:
        """Take the current values of the Constants."""
        if not (vanishes(self._own_block) or symbolic.is_zero_for_now(self._own_block)):
            raise ValueError(
                "The term in (p, q) was zero when this problem was built, and is no longer. Build "
                "the problem again."
            )
        self.alpha, self.beta = (term.factor() for term in self._terms)
        if not (self.alpha and self.beta):
            raise ValueError(
                "The factor on (p, div v) or on (div u, q) is zero or not finite, so the problem "
                "is singular. Set its Constants before you solve."
            )
        self.inverse_beta.value = 1 / self.beta

    def recovered(self, multiplier: fem.Function) -> ScalarArray:
        """Return the local dofs of the user's pressure, given the flow's multiplier."""
        p = -multiplier.x.array / self.alpha
        return self._levelled(p, self._pins.values()) if self._pins.bcs else p

    def adjoint_load(self, load: Array) -> ScalarArray:
        """Apply the adjoint of :meth:`recovered` to a linear form on the local dofs."""
        if self._pins.bcs:
            load = load - self._pins.fixed * self._piece_sums(load)
        return np.asarray(-load / np.conj(self.alpha))

    def recovered_adjoint(self, multiplier: fem.Function) -> ScalarArray:
        """Return the local dofs of the user's adjoint pressure, given the adjoint multiplier."""
        q = -multiplier.x.array / np.conj(self.beta)
        return self._levelled(q, 0 * q) if self._pins.bcs else q

    def _levelled(self, p: Array, values: Array) -> ScalarArray:
        """Return a pressure plus the constant in each piece that gives its held dof a value."""
        return np.asarray(p + self._piece_sums(self._pins.fixed * (values - p)))

    def _piece_sums(self, values: Array) -> ScalarArray:
        """Return for each local dof the sum of some values over its closed piece."""
        sums = self._flow.piece_sums(self._dofs.sums(values))
        return self.space.numbering.extend(self._dofs.spread(sums))


def without_own_pressures(
    statement: Statement, options: Options
) -> tuple[Statement, list[EliminatedPressure]]:
    """Return a statement without the pressures that can be eliminated, and those. Collective."""
    eliminated: list[EliminatedPressure] = []
    if any(key.startswith("block_") for key in options.given()):  # They go by the user's places.
        return statement, eliminated
    for label in statement.velocities:
        n = statement.labels.index(label)
        terms = _divergence_terms(statement, n)
        if terms is None:
            continue
        pressure = EliminatedPressure(statement, n, terms)
        if pressure.has_one_pin_at_most():
            statement = _without_pressure(statement, n, pressure)
            eliminated.append(pressure)
    return statement, eliminated


def _flow_at(statement: Statement, n: int) -> Solenoidal:
    return cast(Solenoidal, constraint_of(statement.spaces[n]))


# Which unknown is the pressure


def _listed_places(statement: Statement, n: int) -> list[int]:
    """Return where the ``pressure_space`` of a flow itself stands in the list."""
    Q = vars(statement.spaces[n]).get("pressure_space")  # One that was never read is not listed.
    return [m for m, space in enumerate(statement.spaces) if space is Q]


def _own_places(statement: Statement, n: int) -> list[int]:
    """Return the places of the user's own spaces that best fit as the pressure of a flow."""
    flow = _flow_at(statement, n)
    a = statement.derivative or statement.a
    ranks = {}
    for m, Q in enumerate(statement.spaces):
        if isinstance(Q, Subspace) or vanishes(a[n][m]) or vanishes(a[m][n]):
            continue
        if flow.pressures.is_like_space(Q):
            ranks[m] = _rank_as_pressure(statement, n, m)
    best = max(ranks.values(), default=0)
    return [m for m, rank in ranks.items() if rank == best > 0]


def _rank_as_pressure(statement: Statement, n: int, m: int) -> int:
    """Return 0 if the unknown ``m`` is no pressure of the flow ``n``.

    Otherwise return 2 if both its terms have uniform coefficients, and else 1.
    """
    a = statement.derivative or statement.a
    force, balance = a[n][m], a[m][n]
    if isinstance(force, fem.Form):  # A compiled form shows nothing but its matrix.
        flow = _flow_at(statement, n)
        spaces = [flow.dofs, Space(statement.spaces[m])]
        return int(is_gradient(flow, Coupling(force, spaces, [flow.ignored, None], "a").matrix))
    if not (isinstance(force, ufl.Form) and isinstance(balance, ufl.Form)):
        return 0
    unknowns = [] if statement.is_linear else statement.u
    of_force = divergence_weights(force, TEST, False, unknowns)
    of_force += divergence_weights(force, TEST, True, unknowns)
    if not of_force:
        return 0
    # A density may depend on the unknowns. By parts, that would be a tracer's transport.
    of_balance = divergence_weights(balance, TRIAL, False)
    of_balance += divergence_weights(balance, TRIAL, True, unknowns)
    if not of_balance:
        return 0
    return 1 + all(any(map(is_uniform_weight, each)) for each in (of_force, of_balance))


# Whether it can be eliminated


def _divergence_terms(statement: Statement, n: int) -> list[DivergenceTerm] | None:
    """Return the two blocks of a flow's own pressure, if it is in nothing else, nor has more."""
    m = statement.pressures.get(n)
    a = statement.derivative
    if m is None or a is None or _listed_places(statement, n):
        return None
    has_keywords = statement.sources[n] is not None or statement.storages[n] is not None
    if has_keywords or _has_null_field(statement, m):
        return None
    # DOLFINx needs a block for the row of a held dof, so scripts write one that is zero.
    own = a[m][m]
    is_filler = statement.bcs[m] and isinstance(own, ufl.Form) and symbolic.is_zero_for_now(own)
    others = [i for i in range(len(a)) if i != n and not (i == m and is_filler)]
    if not all(vanishes(a[i][m]) and vanishes(a[m][i]) for i in others):
        return None
    forms: list[Any] = [a[n][m], a[m][n]] + ([] if vanishes(statement.L[m]) else [statement.L[m]])
    if not all(isinstance(form, ufl.Form) for form in forms):
        return None
    if [len(form.arguments()) for form in forms] != [2, 2, 1][: len(forms)]:
        return None
    if not _have_own_spaces(statement, forms, [(n, m), (m, n), (m,)]):
        return None
    if not statement.is_linear and _has_switches(statement, m):
        return None
    degree = 2 * (_flow_at(statement, n).pressures.degree - 1)
    terms = [DivergenceTerm(a[n][m], TEST, degree), DivergenceTerm(a[m][n], TRIAL, degree)]
    return terms if all(term.is_one() for term in terms) else None


def _have_own_spaces(statement: Statement, forms: list[Any], places: list[tuple[int, ...]]) -> bool:
    """Return whether the arguments of some forms are in the spaces of the unknowns at some places.

    If they are not, the forms stay in the problem, which says what is wrong with them.
    """
    return all(
        argument.ufl_function_space() == statement.u[n].function_space
        for form, own in zip(forms, places, strict=False)
        for argument, n in zip(form.arguments(), own, strict=True)
    )


def _has_null_field(statement: Statement, m: int) -> bool:
    fields = statement.nullspace if isinstance(statement.nullspace, list) else []
    Q = statement.spaces[m]
    return any(getattr(field, "function_space", None) == Q for field in fields)


def _has_switches(statement: Statement, m: int) -> bool:
    """Return whether a residual depends on the pressure, or its equation on any unknown, unseen.

    That is so through a condition, or through another Function with the same vector.
    """
    for row, form in enumerate(statement.L):
        unknowns = statement.u if row == m else [statement.u[m]]
        assert isinstance(form, ufl.Form)
        switches = symbolic.switching_functions(form)
        for function in form.coefficients():
            for u in unknowns:
                is_unseen = function is not u or function in switches
                if is_unseen and compat.shares_values(function, u):
                    return True
    return False


def _without_pressure(statement: Statement, n: int, pressure: EliminatedPressure) -> Statement:
    """Return the statement in which the pressure's equation is the source of the flow ``n``."""
    m = statement.pressures[n]
    L = list(statement.L)
    a, derivative, P = statement.a, statement.derivative, statement.P
    f = None if vanishes(L[m]) else L[m]
    if not statement.is_linear:
        at_rest = symbolic.substituted(f, {u: symbolic.zero_like(u) for u in statement.u})
        f = None if at_rest is None else -at_rest
        L = [_without_function(form, statement.u[m]) for form in L]
    sources = list(statement.sources)
    sources[n] = pressure.source(f)

    def others[T](entries: list[T]) -> list[T]:
        return entries[:m] + entries[m + 1 :]

    def other_blocks(grid: Grid) -> Grid:
        return [others(list(row)) for row in others(list(grid))]

    def place(i: int) -> int:
        return i - (i > m)

    assert derivative is not None
    other_derivative = other_blocks(derivative)
    return replace(
        statement,
        spaces=others(statement.spaces),
        u=others(statement.u),
        L=others(L),
        a=other_derivative if a is derivative else other_blocks(a),
        derivative=other_derivative,
        P=None if P is None else other_blocks(P),
        bcs=others(statement.bcs),
        sources=others(sources),
        storages=others(statement.storages),
        labels=others(statement.labels),
        pressures={place(i): place(j) for i, j in statement.pressures.items() if i != n},
    )


def _without_function(form: Any, p: fem.Function) -> ufl.Form | None:
    return symbolic.substituted(form, {p: symbolic.zero_like(p)})
