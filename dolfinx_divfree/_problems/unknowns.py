"""A user's forms and Functions, one for each unknown, as arrays on a problem's local dofs.

The user's unknowns are the first fields of the problem's constraint. This module compiles their
forms, refuses those of the wrong shape by the names that the user knows, and moves values between
their Functions and the solvers' arrays. The package's own further fields get zeros.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, ScalarArray
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.forms import (
    AnyForm,
    Blocks,
    assemble_vector,
    compile_form,
    is_zero,
    vanishes,
)
from dolfinx_divfree._fem.hooks.parts import Part
from dolfinx_divfree._spaces.constraints.interface import Constraint

type Row = Sequence[AnyForm | None]
type Grid = Sequence[Row]


class Unknowns:
    """Every method is collective. A ``name`` is what errors call an argument.

    Attributes:
        spaces: The spaces of the user's unknowns.
    """

    def __init__(self, constraint: Constraint, labels: list[int], **compiler: Any) -> None:
        """Take the user's index of each unknown, and the keywords of ``fem.form``."""
        self._labels = labels
        self._stack = constraint.stack
        self._fields = constraint.fields
        self._compiler = compiler
        self.spaces = [field.space for field in self._fields[: len(labels)] if field.space]

    def bilinear(self, a: Grid, name: str) -> Blocks:
        """Return the compiled blocks of a form, refusing one that leaves out an unknown."""
        count = len(self.spaces)
        blocks = {}
        for i, j in np.ndindex(count, count):
            if count == 1 or not vanishes(a[i][j]):
                test, trial = self.spaces[i], self.spaces[j]
                label = self._indexed(name, i, j)
                blocks[i, j] = compile_form(a[i][j], test, 2, label, trial, **self._compiler)
        for side, kind in enumerate(("Row", "Column")):
            empty = set(range(count)) - {key[side] for key in blocks}
            if empty:
                raise ValueError(
                    f"{kind} {self._labels[min(empty)]} of {name} is empty, so the problem is "
                    "singular. Each unknown needs an equation, and must appear in one."
                )
        return blocks

    def preconditioner(self, P: Grid | None, a: Grid) -> Blocks:
        """Return the compiled blocks on the diagonal of ``P`` that are not those of ``a``."""
        blocks = {}
        for n, row in enumerate(P or ()):
            if not (vanishes(row[n]) or _are_equal(row[n], a[n][n])):
                label = self._indexed("P", n, n)
                blocks[n, n] = compile_form(row[n], self.spaces[n], 2, label, **self._compiler)
        return blocks

    def linear(self, L: Row, name: str) -> Callable[[], ScalarArray]:
        """Return what assembles linear forms on the local dofs. Any way of writing 0 will do."""
        forms: list[fem.Form | None] = []
        for n, (form, space) in enumerate(zip(L, self.spaces, strict=True)):
            label = self._indexed(name, n)
            is_given = not is_zero(form)
            forms.append(
                compile_form(form, space, 1, label, **self._compiler) if is_given else None
            )
        self._linear_forms = forms
        title = "the residual F" if name == "F" else f"the linear form {name}"

        def assemble() -> ScalarArray:
            blocks = []
            for form, space, field in zip(forms, self.spaces, self._fields, strict=False):
                if form is None:
                    blocks.append(space.zeros())
                else:
                    blocks.append(assemble_vector(form, space, field.ignored, title))
            return self.joined(blocks)

        return assemble

    def flows_in_load(self, n: int, unknown: fem.Function | None = None) -> list[Array]:
        """Return the local dofs of each Function in a :meth:`linear` form that has its element.

        Of a Function on the mixed space, they are those of part ``n``. Any ``unknown`` is left out.
        Not collective.
        """
        form = self._linear_forms[n]
        V = self.spaces[n].V
        found = []
        for function in compat.coefficients(form) if form else []:
            space = function.function_space
            if isinstance(V, Part) and V.overlaps(space):
                found.append(function.x.array[V.in_whole])
            elif compat.has_element_of(space, V) and function is not compat.unwrapped(unknown):
                found.append(function.x.array)
        return found

    def get(self, u: Sequence[fem.Function]) -> ScalarArray:
        """Return a copy of the Functions' local dofs."""
        pairs = zip(self.spaces, u, strict=True)
        return self.joined([space.values(function, "u") for space, function in pairs])

    def put(self, values: Array, u: Sequence[fem.Function]) -> None:
        """Write local dofs into the Functions."""
        for function, block in zip(u, self._stack.split(values), strict=False):
            function.x.array[:] = block

    def joined(self, blocks: list[Array]) -> ScalarArray:
        """Return the problem's local array, given those of the user's unknowns."""
        further = self._fields[len(blocks) :]
        zeros = [np.zeros(field.numbering.size, SCALAR) for field in further]
        return self._stack.join(blocks + zeros)

    def _indexed(self, name: str, *indices: int) -> str:
        """Return what the user calls an entry of an argument, such as ``a[0][1]``."""
        return name + "".join(f"[{self._labels[n]}]" for n in indices if len(self.spaces) > 1)


def _are_equal(first: object, second: object) -> bool:
    return first is second or (isinstance(first, ufl.Form) and first.equals(second))
