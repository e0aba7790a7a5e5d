"""A user's forms and Functions, one for each unknown, as arrays on a constraint's dofs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, ScalarArray
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.forms import AnyForm, Blocks, assemble_vector, compile_form, is_zero
from dolfinx_divfree._spaces.constraints.interface import Constraint

type Row = Sequence[AnyForm | None]
type Grid = Sequence[Row]


class Unknowns:
    """The fields of a constraint that have a user's space. Every method is collective.

    Attributes:
        blocks: Where each stands among all the fields.
        spaces: Their spaces.
    """

    def __init__(self, constraint: Constraint, **compiler: Any) -> None:
        self._stack, self._fields, self._compiler = constraint.stack, constraint.fields, compiler
        self.blocks = [n for n, each in enumerate(self._fields) if each.space]
        self.spaces = [each.space for each in self._fields if each.space]

    def bilinear(self, a: Grid, name: str) -> Blocks:
        """Return the compiled blocks of a form, refusing one that leaves out an unknown."""
        blocks, count = {}, len(self.spaces)
        for i, j in np.ndindex(count, count):
            if count == 1 or not _vanishes(a[i][j]):
                arguments = self.spaces[i], 2, self._named(name, i, j), self.spaces[j]
                form = compile_form(a[i][j], *arguments, **self._compiler)
                blocks[self.blocks[i], self.blocks[j]] = form
        for side, kind in enumerate(("Row", "Column")):
            for n in sorted(set(self.blocks) - {key[side] for key in blocks}):
                raise ValueError(
                    f"{kind} {self.blocks.index(n)} of {name} is empty, so the problem is "
                    "singular. Each unknown needs an equation, and must appear in one."
                )
        return blocks

    def diagonal(self, P: Grid | None, a: Grid) -> Blocks:
        """Return the compiled blocks on a preconditioner's diagonal that are not those of ``a``."""
        forms = {
            n: row[n]
            for n, row in enumerate(P or ())
            if not (_vanishes(row[n]) or _same(row[n], a[n][n]))
        }
        return {
            (self.blocks[n],) * 2: compile_form(
                form, self.spaces[n], 2, self._named("P", n, n), **self._compiler
            )
            for n, form in forms.items()
        }

    def linear(self, L: Row, name: str) -> Callable[[], ScalarArray]:
        """Return what assembles linear forms on the local dofs. Any way of writing 0 will do."""
        forms = [
            None
            if is_zero(form)
            else compile_form(form, V, 1, self._named(name, n), **self._compiler)
            for n, (form, V) in enumerate(zip(L, self.spaces, strict=True))
        ]
        self._loads, ignored = forms, [self._fields[n].ignored for n in self.blocks]
        title = "the residual F" if name == "F" else f"the linear form {name}"

        def assemble() -> ScalarArray:
            parts = zip(forms, self.spaces, ignored, strict=True)
            return self._joined(
                [
                    V.zeros() if f is None else assemble_vector(f, V, its, title)
                    for f, V, its in parts
                ]
            )

        return assemble

    def functions_in_load(self, n: int, unknown: fem.Function | None = None) -> list[Array]:
        """Return the local dofs of each Function of space ``n`` in its :meth:`linear` form.

        Any ``unknown`` is left out. Not collective.
        """
        found = compat.coefficients(form) if (form := self._loads[n]) else []
        own = [each for each in found if self.spaces[n].is_space(each.function_space)]
        return [each.x.array for each in own if each is not compat.unwrapped(unknown)]

    def derivative(self, F: Row, u: Sequence[fem.Function]) -> Grid | None:
        """Return the Jacobian of a residual, or ``None`` if that is compiled."""
        for n in np.flatnonzero([is_zero(each) for each in F]).tolist():
            raise TypeError(f"{self._named('F', n)} must be a linear UFL form, and it is zero.")
        if not all(isinstance(each, ufl.Form) for each in F):
            return None
        for n, unknown in enumerate(u):
            if not any(unknown in each.coefficients() for each in F if each is not None):
                name = self._named("u", n)
                raise ValueError(
                    f"F does not depend on {name}. Write it with the Function {name} in place of "
                    "a trial function."
                )
        return [[_derivative(each, unknown, len(u) > 1) for unknown in u] for each in F]

    def check(self, u: Sequence[fem.Function]) -> None:
        """Refuse anything but a Function of its own in each space."""
        for n, (V, each) in enumerate(zip(self.spaces, u, strict=True)):
            V.check_function(each, self._named("u", n))
        if len(set(map(id, u))) < len(u):
            raise ValueError("u holds one Function twice. Give each unknown its own.")

    def get(self, u: Sequence[fem.Function]) -> ScalarArray:
        """Return a copy of the Functions' local dofs, with zeros for the constraint's own."""
        return self._joined([V.values(each, "u") for V, each in zip(self.spaces, u, strict=True)])

    def put(self, values: Array, u: Sequence[fem.Function]) -> None:
        """Write local dofs into the Functions."""
        parts = self._stack.split(values)
        for n, each in zip(self.blocks, u, strict=True):
            each.x.array[:] = parts[n]

    def _joined(self, given: list[Array]) -> ScalarArray:
        parts = iter(given)
        return self._stack.join(
            [next(parts) if f.space else np.zeros(f.numbering.size, SCALAR) for f in self._fields]
        )

    def _named(self, name: str, *indices: int) -> str:
        return name + "".join(f"[{n}]" for n in indices if len(self.spaces) > 1)


def _same(first: object, second: object) -> bool:
    return first is second or (isinstance(first, ufl.Form) and first.equals(second))


def _vanishes(block: object) -> bool:
    return is_zero(block) or isinstance(block, ufl.ZeroBaseForm)


def _derivative(F: ufl.Form, u: fem.Function, may_vanish: bool) -> ufl.Form | None:
    if u not in F.coefficients():
        return None
    parts = [argument.part() for argument in F.arguments()]
    J = ufl.derivative(F, u, ufl.TrialFunction(u.function_space, *parts[:1]))
    return None if may_vanish and ufl.algorithms.expand_derivatives(J).empty() else J
