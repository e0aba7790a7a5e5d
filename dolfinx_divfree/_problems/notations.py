"""The three ways in which a user may write a problem's forms, each read as blocks.

- :class:`Notation` itself: one subspace, with forms and a Function on its space.
- :class:`ListOfUnknowns`: a list of spaces, with lists of blocks. The forms of a
  ``MixedFunctionSpace`` may also come whole.
- :class:`MixedElement`: subspaces of the views ``W.sub(i)``, with forms and a Function on ``W``.

Each gives a space and a Function for every unknown, splits forms to match, and hands the results
back in the way that they were asked for.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.forms import is_vector, linear_form_values, vanishes
from dolfinx_divfree._fem.hooks.parts import Part, leaves
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._fem.hooks.symbolic import (
    TEST,
    TRIAL,
    substituted,
    with_its_quadrature,
    zero_like,
)
from dolfinx_divfree._spaces.subspace import Subspace, constraint_of

type Spaces = Subspace | Sequence[Subspace | fem.FunctionSpace]

_PASS_WHOLE = (
    "Pass the UFL forms on the mixed space W as they are, and a subspace of a view: "
    "V0 = DivFreeSpace(W.sub(0), bcs), and then LinearProblem(a, L, V0)."
)


class Notation:
    """The interface, and the case of one unknown. Construction is collective.

    A ``name`` is what errors call an argument.

    Attributes:
        has_blocks: Whether the user may have several unknowns.
        spaces: A subspace or a plain space for each unknown.
        u: A Function for each, which the solvers read and fill.
    """

    has_blocks = False

    def __init__(self, spaces: list[Any], u: Any, kind: type = fem.Function) -> None:
        """Take the spaces and the user's ``u``. Where that is ``None``, make a ``kind``."""
        self.spaces = spaces
        self.u = [
            kind(function_space(space), name="u", dtype=SCALAR) if given is None else given
            for space, given in zip(spaces, self.entries(u, "u"), strict=True)
        ]

    def entries(self, given: Any, name: str) -> list[Any]:
        """Return anything that is given for each unknown, as a list."""
        return [given] * len(self.spaces)

    def row(self, given: Any, name: str) -> list[Any]:
        """Return the blocks of a linear form."""
        return self.entries(given, name)

    def functional(self, given: Any, name: str) -> list[Any]:
        """Return the blocks of a linear form that is assembled once, and so may be a vector."""
        return self.row(given, name)

    def grid(self, given: Any, name: str) -> list[list[Any]]:
        """Return the blocks of a bilinear form, by row."""
        return [[given]]

    def in_unknowns(self, form: Any) -> Any:
        """Return a form of a nonlinear problem, with :attr:`u` in place of the user's Function."""
        return form

    def placed(self, function: fem.Function) -> list[fem.Function]:
        """Return a user's Function as Functions in the unknowns' spaces."""
        return [function]

    def holders(self) -> list[fem.Function]:
        """Return the user's own Functions that hold the unknowns."""
        return self.u

    def by_unknown(self, arrays: list[Array]) -> list[Array]:
        """Return values on the local dofs of each unknown, given some on those of the holders."""
        return arrays

    def read(self) -> None:
        """Bring :attr:`u` up to date with the :meth:`holders`."""

    def write(self) -> None:
        """Bring the :meth:`holders` up to date with :attr:`u`."""

    def solution(self) -> Any:
        """Return the :meth:`holders` as the user expects: a Function, or a list."""
        return self.joined(self.u)

    def joined(self, functions: list[fem.Function]) -> Any:
        """Return a Function for each unknown in that way too."""
        return functions[0]


class ListOfUnknowns(Notation):
    """The user's lists are those of the unknowns."""

    has_blocks = True

    def entries(self, given: Any, name: str) -> list[Any]:
        """Return a list of the right length, or ``None`` for each unknown."""
        count = len(self.spaces)
        if given is None:
            return [None] * count
        if not isinstance(given, Sequence) or len(given) != count:
            raise ValueError(f"{name} must be a list with an entry for each of the {count} spaces.")
        return list(given)

    def row(self, given: Any, name: str) -> list[Any]:
        """Return the list, or the blocks of a whole form."""
        count = len(self.spaces)
        if isinstance(given, tuple) and any(map(_has_parts, given)):
            given += (None,) * (count - len(given))  # ``extract_blocks`` ends at the last it finds.
        if not _has_parts(given):
            return self.entries(given, name)
        if max(argument.part() for argument in given.arguments()) >= count:
            raise ValueError(f"{name} has more unknowns than the {count} spaces. List them all.")
        return [_with_one_part(given, TEST, n) for n in range(count)]

    def grid(self, given: Any, name: str) -> list[list[Any]]:
        """Return the list of rows, or the blocks of a whole form."""
        rows = self.row(given, name)
        if _has_parts(given):
            return [[_with_one_part(row, TRIAL, n) for n in range(len(rows))] for row in rows]
        return [self.entries(row, f"Each row of {name}") for row in rows]

    def joined(self, functions: list[fem.Function]) -> Any:
        """Return the list."""
        return functions


class MixedElement(ListOfUnknowns):
    """The unknowns are the parts of ``W``, nested ones too, in the order of their components.

    A block is the form with one part's test and trial functions in its place, and zeros for the
    other components.
    """

    def __init__(self, W: fem.FunctionSpace, given: list[Any], w: Any, kind: type) -> None:
        """Take the mixed space, some subspaces of its views, and any Function of the user's."""
        self._whole = Space(W)
        self._w = kind(W, name="u", dtype=SCALAR) if w is None else w
        self._whole.check_function(self._w, "u")
        self._parts: list[Part] = []
        spaces = []
        subspaces = [each for each in given if isinstance(each, Subspace)]
        for subspace in subspaces:
            V = subspace.function_space
            if not (isinstance(V, Part) and V.overlaps(W)):
                raise ValueError(
                    f"The forms are on a mixed space, but the subspace is on another. {_PASS_WHOLE}"
                )
        for view in leaves(W):
            own = [each for each in subspaces if each.function_space.overlaps(view)]
            if len(own) > 1:
                raise ValueError("Two subspaces are on one part of the mixed space. List one.")
            spaces.append(own[0] if own else Part(view))
            self._parts.append(function_space(spaces[-1]))
        super().__init__(spaces, None)

    def row(self, given: Any, name: str) -> list[Any]:
        """Return the blocks of a linear form on ``W``."""
        if vanishes(given):
            return self.entries(None, name)
        return self._blocks(self._checked(given, name, 1), TEST)

    def functional(self, given: Any, name: str) -> list[Any]:
        """Return the blocks of a functional; of a vector or a compiled form, as vectors."""
        if not (is_vector(given) or isinstance(given, fem.Form)):
            return self.row(given, name)
        values = self._whole.function(linear_form_values(given, self._whole, None, name))
        return [each.x for each in self.placed(values)]

    def grid(self, given: Any, name: str) -> list[list[Any]]:
        """Return the blocks of a bilinear form on ``W``."""
        rows = self._blocks(self._checked(given, name, 2), TEST)
        return [self._blocks(row, TRIAL) for row in rows]

    def in_unknowns(self, form: Any) -> Any:
        """Return a form with the parts' Functions in place of ``w`` and of its ``w.sub(i)``."""
        if not isinstance(form, ufl.Form):
            return form
        mapping = {}
        for function in form.coefficients():
            if compat.shares_values(function, self._w):
                mapping[function] = self._assembled_from_unknowns(function)
        return ufl.replace(form, mapping)

    def placed(self, function: fem.Function) -> list[fem.Function]:
        """Return a copy of each part of a Function on ``W``."""
        if not self._whole.is_space(function.function_space):
            return [function]
        copies = [fem.Function(part, dtype=SCALAR) for part in self._parts]
        self._scatter(function, copies)
        return copies

    def holders(self) -> list[fem.Function]:
        """Return ``w`` alone."""
        return [self._w]

    def by_unknown(self, arrays: list[Array]) -> list[Array]:
        """Return each part's share of an array on ``W``."""
        return [arrays[0][part.in_whole] for part in self._parts]

    def read(self) -> None:
        """Copy ``w`` into its parts."""
        self._scatter(self._w, self.u)

    def write(self) -> None:
        """Copy the parts into ``w``."""
        self._gather(self.u, self._w)

    def solution(self) -> Any:
        """Return ``w``."""
        return self._w

    def joined(self, functions: list[fem.Function]) -> Any:
        """Return a new Function on ``W``."""
        whole = fem.Function(self._whole.V, dtype=SCALAR)
        self._gather(functions, whole)
        return whole

    def _scatter(self, whole: fem.Function, functions: list[fem.Function]) -> None:
        for function, values in zip(functions, self.by_unknown([whole.x.array]), strict=True):
            function.x.array[:] = values

    def _gather(self, functions: list[fem.Function], whole: fem.Function) -> None:
        for part, function in zip(self._parts, functions, strict=True):
            whole.x.array[part.in_whole] = function.x.array

    def _checked(self, form: Any, name: str, rank: int) -> ufl.Form:
        kind = "linear" if rank == 1 else "bilinear"
        if not isinstance(form, ufl.Form):
            found = "compiled" if isinstance(form, fem.Form) else type(form).__name__
            raise TypeError(f"{name} must be a {kind} UFL form, and is {found}. {_PASS_WHOLE}")
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        if len(spaces) != rank or not all(map(self._whole.is_space, spaces)):
            raise ValueError(
                f"{name} must be a {kind} form in the test and trial functions of the mixed space."
            )
        return with_its_quadrature(form)

    def _blocks(self, form: ufl.Form | None, number: int) -> list[ufl.Form | None]:
        """Return a form with each part's own function in turn as the argument of this number."""
        if form is None:
            return [None] * len(self._parts)
        whole = form.arguments()[number]
        arguments = [ufl.Argument(part, number) for part in self._parts]
        blocks = []
        for chosen in arguments:
            pieces = [each if each is chosen else zero_like(each) for each in arguments]
            blocks.append(substituted(form, {whole: _as_one_vector(pieces)}))
        return blocks

    def _assembled_from_unknowns(self, function: fem.Function) -> Any:
        """Return the expression in the parts' Functions that equals ``w``, or a view of it."""
        space = function.function_space
        own = [u for part, u in zip(self._parts, self.u, strict=True) if part.overlaps(space)]
        if space.ufl_element().is_mixed:
            return _as_one_vector(own)
        if function.ufl_shape == own[0].ufl_shape:
            return own[0]
        return _as_one_vector(own)[int(space.component()[-1])]


def notation_of(V0: Spaces, form: Any, u: Any, kind: type) -> Notation:
    """Return the notation of a problem's arguments, given its ``a`` or ``F``. Collective.

    Any Function that the user has not given is made of the class ``kind``.
    """
    given = list(V0) if isinstance(V0, Sequence) else [V0]
    if not isinstance(V0, Sequence):
        constraint_of(V0)
    spaces = list(_argument_spaces(form))
    if any(type(space) is ufl.FunctionSpace for space in spaces):
        raise TypeError(f"DOLFINx cannot compile the blocks of a mixed element. {_PASS_WHOLE}")
    if isinstance(form, fem.Form):
        V = function_space(given[0]) if given else None
        if isinstance(V, Part) and V.overlaps(form.function_spaces[0]):
            raise TypeError(f"A compiled form on a mixed element cannot be split. {_PASS_WHOLE}")
    elif isinstance(form, ufl.Form) and spaces and spaces[0].ufl_element().is_mixed:
        if not _has_parts(form) and any(isinstance(each, Subspace) for each in given):
            return MixedElement(spaces[0], given, u, kind)
    _check_spaces(given)
    if _has_parts(form) and len(set(map(id, spaces))) > 1 and not isinstance(V0, Sequence):
        raise TypeError("The forms have several unknowns. List a space for each, as in [V0, Q].")
    return (ListOfUnknowns if isinstance(V0, Sequence) else Notation)(given, u, kind)


def function_space(space: Subspace | fem.FunctionSpace) -> Any:
    """Return the function space of a subspace, and a plain one as it is."""
    return space.function_space if isinstance(space, Subspace) else space


def _check_spaces(spaces: list[Any]) -> None:
    if not spaces:
        raise ValueError("The list of spaces is empty.")
    for space in spaces:
        if not isinstance(space, Subspace | fem.FunctionSpace):
            raise TypeError(
                "Each space must be a DivFreeSpace, a CotreeGauge or a FunctionSpace, not "
                f"{type(space).__name__}."
            )
        if isinstance(space, fem.FunctionSpace) and len(space.component()):
            raise ValueError(f"A space is a view into another, which has no forms. {_PASS_WHOLE}")


def _argument_spaces(form: Any) -> Iterator[Any]:
    """Yield the spaces of the test and trial functions in a UFL form, or in lists of those."""
    if isinstance(form, list | tuple):
        for block in form:
            yield from _argument_spaces(block)
    elif isinstance(form, ufl.Form):
        yield from (argument.ufl_function_space() for argument in form.arguments())


def _has_parts(form: Any) -> bool:
    """Return whether something is a UFL form in the functions of a ``MixedFunctionSpace``."""
    arguments = form.arguments() if isinstance(form, ufl.Form) else ()
    return bool(arguments) and all(argument.part() is not None for argument in arguments)


def _with_one_part(form: ufl.Form | None, number: int, part: int) -> ufl.Form | None:
    """Return such a form with zeros for the arguments of a number, but for that of one part."""
    if form is None:
        return None
    others = [each for each in form.arguments() if each.number() == number and each.part() != part]
    return substituted(form, {each: zero_like(each) for each in others})


def _as_one_vector(pieces: list[Any]) -> Any:
    """Return the components of some expressions of any shapes, end to end."""
    return ufl.as_vector([each[index] for each in pieces for index in np.ndindex(each.ufl_shape)])
