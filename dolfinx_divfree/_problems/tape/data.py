"""All that a solve reads, so that it can be made again with the values of an earlier time.

A replay writes those values into the user's own Functions and Constants, solves with the user's own
problem, and writes the present values back. So it compiles nothing, and keeps factors that serve.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from pyadjoint import OverloadedType

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._fem.data.slip_bc import SlipBC
from dolfinx_divfree._fem.data.values import functions_in, kind_of
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._problems.statement import Statement


class SolveData:
    """The inputs of one problem. Nothing here is collective.

    Attributes:
        tracked: The Functions of dolfinx-adjoint among them. The tape holds their values.
    """

    def __init__(self, statement: Statement, holders: Sequence[fem.Function]) -> None:
        """Take a problem as it was given, and the user's Functions of its unknowns."""
        functions: list[fem.Function] = []
        self._arrays: list[Array] = []
        for each in _expressions(statement):
            functions += functions_in(each)
            constants = ufl.algorithms.analysis.extract_constants(each)
            self._arrays += [constant.value for constant in constants]
        for n in range(len(statement.spaces)):
            for bc in statement.conditions_on(n):
                g = getattr(bc, "g", None)
                slip = functions_in(bc.data) if isinstance(bc, SlipBC) else []
                if any(isinstance(f, OverloadedType) for f in slip):
                    raise TypeError(
                        "The tape cannot differentiate flux_bc on Lagrange elements. Give the "
                        "whole velocity there, by dolfinx_adjoint.dirichletbc."
                    )
                if isinstance(g, OverloadedType):
                    functions.append(g)
                elif not hasattr(bc, "data"):
                    self._arrays.append(compat.condition_values(bc))
        unknowns = [] if statement.is_linear else [*holders, *statement.u]
        given = {id(f): f for f in functions if not any(f is u for u in unknowns)}.values()
        if any(len(f.function_space.component()) for f in given):
            raise TypeError(
                "The tape does not see through w.sub(i) or w.split(). Write ufl.split(w)[i]."
            )
        self.tracked = [f for f in given if isinstance(f, OverloadedType)]
        self._arrays += [f.x.array for f in given if not isinstance(f, OverloadedType)]
        self._holders = holders
        if not statement.is_linear:  # The first guess.
            self._arrays += [u.x.array for u in holders]
        self._last: list[Array] = []

    def snapshot(self) -> list[Array]:
        """Return copies of what the tape does not hold. One that has not changed is shared."""
        earlier = self._last or [np.empty(0)] * len(self._arrays)
        self._last = [
            old if np.array_equal(old, array) else array.copy()
            for old, array in zip(earlier, self._arrays, strict=True)
        ]
        return self._last

    @contextmanager
    def replaced(self, tracked: Sequence[fem.Function], snapshot: list[Array]) -> Iterator[None]:
        """Give the inputs earlier values for a while. The unknowns get theirs back afterwards too.

        Args:
            tracked: A Function with the values of each of :attr:`tracked`.
            snapshot: What :meth:`snapshot` returned at that time.
        """
        arrays = self._arrays + [f.x.array for f in (*self.tracked, *self._holders)]
        present = [array.copy() for array in arrays]
        try:
            for array, values in zip(arrays, snapshot + [f.x.array for f in tracked], strict=False):
                array[...] = values
            yield
        finally:
            for array, values in zip(arrays, present, strict=True):
                array[...] = values


def _expressions(statement: Statement) -> Iterator[Any]:
    """Yield the UFL forms and expressions of a problem, and refuse what cannot be recorded."""
    grids = [statement.a, statement.P or [], [statement.L]]
    for form in (form for grid in grids for row in grid for form in row):
        if isinstance(form, fem.Form):
            raise TypeError("The tape cannot differentiate a compiled form. Pass the UFL forms.")
        if isinstance(form, ufl.Form):
            yield form
    for name, data in statement.data():
        if kind_of(data, name) == "callable":
            raise TypeError(
                f"The tape cannot record the callable of {name}, whose values may change. Give a "
                "UFL expression or a Function."
            )
        if isinstance(data, ufl.core.expr.Expr):
            yield data
