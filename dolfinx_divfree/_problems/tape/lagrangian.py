"""The derivatives of a functional by a problem's data, from its solution and its adjoint.

With the residual ``F`` or ``a(u, .) - L``, the Lagrangian is

    G = F(u; z) - (p, div z) - (div u + storage p - source, q),

where the terms in ``p`` and ``q`` are those of each flow whose forms do not hold its pressure. Then
``dJ/dm = -dG/dm`` for any coefficient ``m``. For the value of a fixed dof, it is the *reaction*
``dJ/du - dG/du`` at that dof.
"""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, ScalarArray
from dolfinx_divfree._fem.data.conditions import Conditions
from dolfinx_divfree._fem.hooks.forms import assemble_vector, compile_form
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._problems.statement import Statement
from dolfinx_divfree._problems.unknowns import vanishes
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
        self._derivatives: dict[int, tuple[Space, fem.Form | None]] = {}

    def gradient(self, m: fem.Function) -> ScalarArray:
        """Return ``-dG/dm`` on the local dofs of a Function."""
        if id(m) not in self._derivatives:
            space = Space(m.function_space)
            form = ufl.algorithms.expand_derivatives(ufl.derivative(self._form, m))
            compiled = None if form.empty() else compile_form(form, space, 1, "a", **self._compiler)
            self._derivatives[id(m)] = space, compiled
        space, compiled = self._derivatives[id(m)]
        if compiled is None:
            return space.zeros()
        return -assemble_vector(compiled, space, None, "the gradient")

    def boundary_gradient(self, g: fem.Function, dJ_du: Sequence[Array]) -> ScalarArray:
        """Return the derivative by the values ``g`` of any conditions, given those by ``u``."""
        gradient = np.zeros(g.x.array.size, dtype=SCALAR)
        for n, u in enumerate(self.u):
            listed = self._statement.conditions_on(n)
            own = [place for place, bc in enumerate(listed) if getattr(bc, "g", None) is g]
            if not own:
                continue
            conditions = Conditions(Space(u.function_space), listed)
            reaction = (dJ_du[n] + self.gradient(u)) * np.isin(conditions.last, own)
            _, places = conditions.array_of(listed[own[0]])
            gradient[places] += reaction
        return gradient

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
