"""The test that a bilinear form vanishes on the curl-free fields, however small its terms are.

A gauge is valid only if ``a(k, v) = a(u, k) = 0`` for each curl-free field ``k`` that it drops. One
random ``k`` tests that. But in ``(curl u, curl v) + eps (u, v)``, the round-off of the first term
hides the second if ``eps`` is small. So the test is made on parts of the form, each of which is
judged by its own size. For the trial and for the test function in turn, those are:

1. The form with the curl of that argument replaced by zero.
2. That form with all derivatives of the argument replaced by zero. This is needed because
   ``ufl.lhs`` and ``ufl.action`` spell the curls out, so that the first step finds none.

A compiled form cannot be taken apart, and is tested whole.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import Array, BoolArray, chunks
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.forms import AnyForm, assemble_rows, compile_form, fingerprint
from dolfinx_divfree._fem.hooks.tensors import CellMatrices, why_no_tensors
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.sparse import Rows
from dolfinx_divfree._parallel.messages import anywhere

_TEST = 0
"""UFL's number of the test function."""
_TRIAL = 1
"""UFL's number of the trial function."""
_PRODUCT_ROUND_OFF = 1e-13
"""The relative round-off allowed in assembly and in a product: some hundred machine epsilons."""
_SAMPLE_MARGIN = 100
"""A safety factor on the measured round-off in the curl of the random field."""


@dataclass(frozen=True)
class _Term:
    """A compiled bilinear form, and the numbers of the arguments to put a curl-free field in."""

    form: fem.Form
    arguments: tuple[int, ...]


class NonCurlTerms:
    """What a form holds besides curls. Construction and the methods are collective."""

    def __init__(self, a: AnyForm, u: fem.Function | None, dofs: Dofs, **compiler: Any) -> None:
        """Compile the parts to test.

        Args:
            a: A bilinear form, or a residual.
            u: For a residual, the unknown by which it is differentiated.
            dofs: The N1curl space.
            **compiler: Keywords for ``fem.form``.
        """
        self._dofs = dofs
        self._passed_fingerprint = 0
        if isinstance(a, fem.Form):
            self._terms = [_Term(compile_form(a, dofs, 2, "a", **compiler), (_TEST, _TRIAL))]
        else:
            self._terms = [
                _Term(compile_form(part, dofs, 2, "a", **compiler), (argument,))
                for argument, part in _parts_to_test(a, u)
            ]

    def vanish(
        self, sample: Callable[[], tuple[Array, float]], free: BoolArray, held: BoolArray
    ) -> bool:
        """Return whether the terms vanish on a random curl-free field, with their present data.

        Args:
            sample: Returns that field's local dofs, and the relative round-off in its curl. It is
                called only if some term has to be assembled.
            free: The local dofs over which the other argument ranges.
            held: The local dofs on which the field is zero.
        """
        if not self._terms:
            return True
        state = hash(tuple(fingerprint(term.form) for term in self._terms))
        if not anywhere(self._dofs.complex.comm, state != self._passed_fingerprint):
            return True
        for term in self._terms:
            if not self._may_be_nonzero(term.form, held):
                continue
            field, round_off = sample()
            if not self._vanishes_on(term, field, round_off, free):
                return False
        self._passed_fingerprint = state
        return True

    def _vanishes_on(self, term: _Term, field: Array, round_off: float, free: BoolArray) -> bool:
        """Return whether a term's matrix, times a curl-free field, is round-off on the free dofs.

        Each row is held against the bound ``|A| e``, where ``e`` bounds the error of the field.
        """
        comm = self._dofs.complex.comm
        layout = self._dofs.numbering.layout
        field = field[: layout.size]
        relative_error = _PRODUCT_ROUND_OFF + _SAMPLE_MARGIN * round_off
        field_error = relative_error * largest(comm, field) * (field != 0)
        matrix = Rows.of(assemble_rows(term.form), layout)
        for argument in term.arguments:
            times = Rows.times if argument == _TRIAL else Rows.transposed_times
            image = times(matrix, field)
            bound = times(abs(matrix), field_error)
            if anywhere(comm, (np.abs(image) > bound)[free[: layout.size]].any()):
                return False
        return True

    def _may_be_nonzero(self, form: fem.Form, held: BoolArray) -> bool:
        """Return whether ``form`` may be nonzero on a cell with a local dof outside ``held``.

        True if its cell matrices are unavailable. A term in the conductors alone gives False, and
        so is never assembled.
        """
        dofs = self._dofs
        if why_no_tensors(form, dofs, cellwise=True):
            return True
        matrices = CellMatrices(form, dofs)
        cells = np.flatnonzero(~held[dofs.of_cells[: dofs.complex.num_cells]].all(axis=1))
        parts = chunks(cells.size, dofs.element.dim**2)
        return anywhere(dofs.comm, any(matrices[cells[part]].any() for part in parts))


def _parts_to_test(form: ufl.Form, u: fem.Function | None) -> list[tuple[int, ufl.Form]]:
    """Return pairs of an argument's number and a bilinear form that must vanish if it is curl-free.

    ``form`` is bilinear, or else a residual whose Jacobian with respect to ``u`` is meant.
    """
    if not isinstance(form, ufl.Form):
        return []
    # Entry n lacks the curl of argument n.
    without_curl = [_with_zero_for(form, ufl.curl(argument)) for argument in form.arguments()]
    if u is not None:
        # This shares the values of u, but is a constant to differentiation. So the Jacobian gets no
        # curl of the trial function.
        frozen = fem.Function(u.function_space, x=u.x, dtype=u.dtype)
        without_curl.append(ufl.replace(form, {ufl.curl(u): ufl.curl(frozen)}))
        trial = ufl.TrialFunction(u.function_space)
        without_curl = [
            ufl.derivative(residual, u, trial) if u in residual.coefficients() else ufl.Form([])
            for residual in without_curl
        ]

    parts = []
    for number, part in enumerate(without_curl):
        part = ufl.algorithms.expand_derivatives(part)
        if part.empty():
            continue
        parts.append((number, part))
        without_derivatives = _with_zero_for(part, ufl.grad(part.arguments()[number]))
        if not (without_derivatives.empty() or without_derivatives.equals(part)):
            parts.append((number, without_derivatives))
    return parts


def _with_zero_for(form: ufl.Form, expression: ufl.core.expr.Expr) -> ufl.Form:
    """Return a form in which zero stands wherever an expression did."""
    return ufl.replace(form, {expression: ufl.zero(*expression.ufl_shape)})
