"""The derivatives of a functional by a problem's data, from its solution and its adjoint.

With the residual ``F`` or ``a(u, .) - L``, the Lagrangian is

    G = F(u; z) - (p, div z) - (div u + storage p - source, q),

where the terms in ``p`` and ``q`` are those of each flow whose forms do not hold its pressure. Then
``dJ/dm = -dG/dm`` for any coefficient ``m``. For the value of a fixed dof, it is the *reaction*
``dJ/du - dG/du`` at that dof.
"""

from collections.abc import Sequence
from typing import Any, cast

import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, ScalarArray
from dolfinx_divfree._fem.data.conditions import Conditions
from dolfinx_divfree._fem.data.values import functions_in
from dolfinx_divfree._fem.hooks.forms import assemble_vector, compile_form, vanishes
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._problems.statement import Statement
from dolfinx_divfree._problems.tape.flux_data import FluxData
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal
from dolfinx_divfree._spaces.subspace import constraint_of


class Lagrangian:
    """The form ``G`` of one problem. Construction and every method are collective.

    Attributes:
        u: A Function for each unknown, into which the caller puts the solution.
        z: Likewise for the adjoint.
        p: Likewise for the pressure of each such flow, by the flow's place.
        q: Likewise for its adjoint.
    """

    def __init__(self, statement: Statement, **compiler: Any) -> None:
        """Take a problem as it was given, with its pressures found."""
        self._statement = statement
        self._compiler = compiler
        self.u = [fem.Function(each.function_space, dtype=SCALAR) for each in statement.u]
        self.z = [fem.Function(each.function_space, dtype=SCALAR) for each in statement.u]
        self.p: dict[int, fem.Function] = {}
        self.q: dict[int, fem.Function] = {}
        self._form = sum(self._equations()) + sum(map(self._mass_balance, statement.velocities))
        self._derivatives: dict[tuple[int, int], tuple[Space, fem.Form | None]] = {}
        self._conditions = [
            Conditions(Space(u.function_space), statement.conditions_on(n))
            for n, u in enumerate(self.u)
        ]
        self._flux_data: dict[tuple[int, int], FluxData] = {}

    def gradient(self, m: fem.Function, dJ_du: Sequence[Array]) -> ScalarArray:
        """Return ``dJ/dm`` on the local dofs of a Function, given that by each unknown."""
        gradient = -self._derivative(self._form, m)
        for n, conditions in enumerate(self._conditions):
            for place, bc in enumerate(conditions.bcs):
                is_in_data = any(m is f for f in functions_in(getattr(bc, "data", None)))
                if not (is_in_data or getattr(bc, "g", None) is m):
                    continue
                holds = conditions.last == place
                self._require_plain_condition(n, place)
                reactions = holds * (dJ_du[n] - self._derivative(self._form, self.u[n]))
                if not is_in_data:
                    gradient[conditions.array_of(bc)[1]] += reactions
                    continue
                if (n, place) not in self._flux_data:
                    V = conditions.space.V
                    self._flux_data[n, place] = FluxData(V, bc.data, holds, **self._compiler)
                self._flux_data[n, place].take(reactions)
                gradient += self._derivative(self._flux_data[n, place].form, m)
        return gradient

    def _require_plain_condition(self, n: int, place: int) -> None:
        """Refuse a condition whose values reach more than the dofs that it fixes."""
        statement = self._statement
        conditions = self._conditions[n]
        meets_wall = False
        if conditions.slips:
            walls = cast(Solenoidal, constraint_of(statement.spaces[n])).walls
            meets_wall = bool(walls and (walls.on_wall & (conditions.last == place)).any())
        if anywhere(conditions.space.comm, meets_wall) or statement.nullspace:
            raise NotImplementedError(
                "The tape cannot differentiate by a condition that touches a slip wall, nor by any "
                "beside a nullspace. Write slip as a condition on one component, and hold the body."
            )

    def _derivative(self, functional: ufl.Form, m: fem.Function) -> ScalarArray:
        """Return that of one of this object's own functionals, on the local dofs of a Function."""
        key = id(functional), id(m)
        if key not in self._derivatives:
            space = Space(m.function_space)
            form = ufl.algorithms.expand_derivatives(ufl.derivative(functional, m))
            compiled = None if form.empty() else compile_form(form, space, 1, "a", **self._compiler)
            self._derivatives[key] = space, compiled
        space, compiled = self._derivatives[key]
        if compiled is None:
            return space.zeros()
        return assemble_vector(compiled, space, None, "the gradient")

    def _equations(self) -> list[ufl.Form]:
        """Return the user's forms, with the solution and the adjoint for their arguments."""
        statement = self._statement
        forms = []
        for i, (load, row) in enumerate(zip(statement.L, statement.a, strict=True)):
            if not statement.is_linear:
                unknowns = dict(zip(statement.u, self.u, strict=True))
                forms.append(ufl.replace(_at(load, self.z[i]), unknowns))
                continue
            forms += [
                _at(a, self.z[i], u) for a, u in zip(row, self.u, strict=True) if not vanishes(a)
            ]
            forms += [] if vanishes(load) else [-_at(load, self.z[i])]
        return forms

    def _mass_balance(self, n: int) -> ufl.Form | int:
        statement = self._statement
        if n in statement.pressures:
            return 0
        Q = cast(Solenoidal, constraint_of(statement.spaces[n])).pressures.space
        p = self.p[n] = fem.Function(Q, dtype=SCALAR)
        q = self.q[n] = fem.Function(Q, dtype=SCALAR)
        dx = ufl.dx(Q.mesh)
        form = -(p * ufl.div(self.z[n]) + ufl.div(self.u[n]) * q) * dx
        # Other data are plain numbers, which have no gradient and no part in a reaction.
        if isinstance(statement.storages[n], ufl.core.expr.Expr):
            form -= statement.storages[n] * p * q * dx
        if isinstance(statement.sources[n], ufl.core.expr.Expr):
            form += statement.sources[n] * q * dx
        return form


def _at(form: Any, *functions: fem.Function) -> ufl.Form:
    """Return a form with Functions in place of its test function, and of any trial function."""
    return ufl.replace(form, dict(zip(form.arguments(), functions, strict=True)))
