"""The test that a bilinear form vanishes on curl-free fields, however small its other terms are.

Beside a curl-curl term, a small one is lost in round-off. So the terms that are written with the
curl of an argument are first struck out, and what is left is judged by its own size. So is the part
of that with no derivative of the argument, as ``ufl.lhs`` and ``ufl.action`` spell the curls out.
"""

from collections.abc import Callable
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
from dolfinx_divfree._parallel.exchange import anywhere


class OtherTerms:
    """What a form holds besides curls, for each of its arguments. All is collective."""

    def __init__(self, a: AnyForm, u: fem.Function | None, dofs: Dofs, **compiler: Any) -> None:
        """Take a bilinear form, or a residual that is to be differentiated by ``u``."""
        parts = (
            [((0, 1), a)] if isinstance(a, fem.Form) else [((n,), f) for n, f in _suspects(a, u)]
        )
        self._dofs, self._passed = dofs, 0
        self._forms = [(sides, compile_form(f, dofs, 2, "a", **compiler)) for sides, f in parts]

    def vanish(
        self, sample: Callable[[], tuple[Array, float]], free: BoolArray, held: BoolArray
    ) -> bool:
        """Return whether they vanish on a generic curl-free field, against the ``free`` dofs.

        ``sample`` gives that field's local dofs, and the relative size of its curl's round-off.
        It is zero on the local dofs marked ``held``.
        """
        comm, layout = self._dofs.complex.comm, self._dofs.numbering.layout
        state = hash(tuple(fingerprint(form) for _, form in self._forms))
        if not self._forms or not anywhere(comm, state != self._passed):
            return True
        for sides, form in (each for each in self._forms if self._reaches(each[1], held)):
            field, round_off = sample()
            field, owned = field[: layout.size], free[: layout.size]
            bound = (1e-13 + 100 * round_off) * largest(comm, field) * (field != 0)
            rows = Rows.of(assemble_rows(form), layout)
            for times in ((Rows.transposed_times, Rows.times)[side] for side in sides):
                image, sizes = times(rows, field), times(abs(rows), bound)
                if anywhere(comm, (np.abs(image) > sizes)[owned].any()):
                    return False
        self._passed = state
        return True

    def _reaches(self, form: fem.Form, held: BoolArray) -> bool:
        """Return false if a form is exactly zero in each cell that has a dof which is not held."""
        dofs = self._dofs
        if why_no_tensors(form, dofs, cellwise=True):
            return True
        matrices, count = CellMatrices(form, dofs), dofs.complex.num_cells
        cells = np.flatnonzero(~held[dofs.of_cells[:count]].all(axis=1))
        parts = chunks(cells.size, dofs.element.dim**2)
        return anywhere(dofs.comm, any(matrices[cells[part]].any() for part in parts))


def _suspects(form: ufl.Form, u: fem.Function | None) -> list[tuple[int, ufl.Form]]:
    """Return the bilinear forms to test, each with the number of the argument that is curl-free."""
    if not isinstance(form, ufl.Form):
        return []
    rests = [_without(form, ufl.curl(each)) for each in form.arguments()]
    if u is not None:
        frozen = fem.Function(u.function_space, x=u.x, dtype=u.dtype)
        rests.append(ufl.replace(form, {ufl.curl(u): ufl.curl(frozen)}))
        trial = ufl.TrialFunction(u.function_space)
        rests = [
            ufl.derivative(r, u, trial) if u in r.coefficients() else ufl.Form([]) for r in rests
        ]
    suspects = []
    for side, rest in enumerate(map(ufl.algorithms.expand_derivatives, rests)):
        if not rest.empty():
            plain = _without(rest, ufl.grad(rest.arguments()[side]))
            suspects.append((side, rest))
            if not (plain.empty() or plain.equals(rest)):
                suspects.append((side, plain))
    return suspects


def _without(form: ufl.Form, part: ufl.core.expr.Expr) -> ufl.Form:
    return ufl.replace(form, {part: ufl.zero(*part.ufl_shape)})
