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
from dolfinx_divfree._fem.hooks.forms import AnyForm, Blocks, assemble_vector, compile_form, is_zero
from dolfinx_divfree._spaces.constraints.interface import Constraint

type Row = Sequence[AnyForm | None]
type Grid = Sequence[Row]


class Unknowns:
    """Every method is collective. A ``name`` is what errors call an argument.

    Attributes:
        spaces: The spaces of the user's unknowns.
    """

    def __init__(self, constraint: Constraint, count: int, **compiler: Any) -> None:
        """Take the number of the user's unknowns, and the keywords of ``fem.form``."""
        self._stack = constraint.stack
        self._fields = constraint.fields
        self._compiler = compiler
        self.spaces = [field.space for field in self._fields[:count] if field.space]

    def bilinear(self, a: Grid, name: str) -> Blocks:
        """Return the compiled blocks of a form, refusing one that leaves out an unknown."""
        count = len(self.spaces)
        blocks = {}
        for i, j in np.ndindex(count, count):
            if count == 1 or not _vanishes(a[i][j]):
                test, trial = self.spaces[i], self.spaces[j]
                label = self._indexed(name, i, j)
                blocks[i, j] = compile_form(a[i][j], test, 2, label, trial, **self._compiler)
        for side, kind in enumerate(("Row", "Column")):
            empty = set(range(count)) - {key[side] for key in blocks}
            if empty:
                raise ValueError(
                    f"{kind} {min(empty)} of {name} is empty, so the problem is singular. Each "
                    "unknown needs an equation, and must appear in one."
                )
        return blocks

    def preconditioner(self, P: Grid | None, a: Grid) -> Blocks:
        """Return the compiled blocks on the diagonal of ``P`` that are not those of ``a``."""
        blocks = {}
        for n, row in enumerate(P or ()):
            if not (_vanishes(row[n]) or _are_equal(row[n], a[n][n])):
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
            return self._joined(blocks)

        return assemble

    def functions_in_load(self, n: int, unknown: fem.Function | None = None) -> list[Array]:
        """Return the local dofs of each Function of space ``n`` in its :meth:`linear` form.

        Any ``unknown`` is left out. Not collective.
        """
        form = self._linear_forms[n]
        found = compat.coefficients(form) if form else []
        own = [each for each in found if self.spaces[n].is_space(each.function_space)]
        return [each.x.array for each in own if each is not compat.unwrapped(unknown)]

    def derivative(self, F: Row, u: Sequence[fem.Function]) -> Grid | None:
        """Return the Jacobian of a residual, or ``None`` if that is compiled."""
        for n, form in enumerate(F):
            if is_zero(form):
                name = self._indexed("F", n)
                raise TypeError(f"{name} must be a linear UFL form, and it is zero.")
        if not all(isinstance(form, ufl.Form) for form in F):
            return None
        for n, unknown in enumerate(u):
            if not any(unknown in form.coefficients() for form in F if form is not None):
                name = self._indexed("u", n)
                raise ValueError(
                    f"F does not depend on {name}. Write it with the Function {name} in place of "
                    "a trial function."
                )
        return [[_derivative(form, unknown, len(u) > 1) for unknown in u] for form in F]

    def check(self, u: Sequence[fem.Function]) -> None:
        """Refuse anything but a Function of its own in each space."""
        for n, (space, function) in enumerate(zip(self.spaces, u, strict=True)):
            space.check_function(function, self._indexed("u", n))
        if len(set(map(id, u))) < len(u):
            raise ValueError("u holds one Function twice. Give each unknown its own.")

    def get(self, u: Sequence[fem.Function]) -> ScalarArray:
        """Return a copy of the Functions' local dofs."""
        pairs = zip(self.spaces, u, strict=True)
        return self._joined([space.values(function, "u") for space, function in pairs])

    def put(self, values: Array, u: Sequence[fem.Function]) -> None:
        """Write local dofs into the Functions."""
        for function, block in zip(u, self._stack.split(values), strict=False):
            function.x.array[:] = block

    def _joined(self, blocks: list[Array]) -> ScalarArray:
        """Return the problem's local array, given those of the user's unknowns."""
        further = self._fields[len(blocks) :]
        zeros = [np.zeros(field.numbering.size, SCALAR) for field in further]
        return self._stack.join(blocks + zeros)

    def _indexed(self, name: str, *indices: int) -> str:
        """Return what the user calls an entry of an argument, such as ``a[0][1]``."""
        return name + "".join(f"[{n}]" for n in indices if len(self.spaces) > 1)


def _are_equal(first: object, second: object) -> bool:
    return first is second or (isinstance(first, ufl.Form) and first.equals(second))


def _vanishes(block: object) -> bool:
    return is_zero(block) or isinstance(block, ufl.ZeroBaseForm)


def _derivative(F: ufl.Form, u: fem.Function, may_vanish: bool) -> ufl.Form | None:
    """Return ``dF/du``. That is ``None`` if ``u`` is not in ``F``, or if it may and does vanish."""
    if u not in F.coefficients():
        return None
    # UFL wants both arguments to be parts of a mixed space, or neither.
    parts = [argument.part() for argument in F.arguments()]
    J = ufl.derivative(F, u, ufl.TrialFunction(u.function_space, *parts[:1]))
    return None if may_vanish and ufl.algorithms.expand_derivatives(J).empty() else J
