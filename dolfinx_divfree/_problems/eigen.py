"""A Hermitian eigenproblem under a constraint."""

import numpy as np

from dolfinx_divfree._algebra.factor import SingularFormError
from dolfinx_divfree._algebra.lanczos import eigenpairs, require_room
from dolfinx_divfree._algebra.options import Options
from dolfinx_divfree._algebra.pairs import WrongPairsError
from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._hooks.forms import AnyForm, compile_form
from dolfinx_divfree._interface import SpaceConstraint
from dolfinx_divfree._problems.pencils import Pencil, QuotientPencil
from dolfinx_divfree._problems.settings import Settings


class Eigen:
    """Two compiled forms. Construction and :meth:`solve` are collective."""

    def __init__(
        self, a: AnyForm, m: AnyForm, constraint: SpaceConstraint, settings: Settings
    ) -> None:
        self._constraint, self._settings, self._a = constraint, settings, a
        self._forms = [
            compile_form(form, constraint.dofs, 2, name, **settings.compiler)
            for name, form in (("a", a), ("m", m))
        ]

    def solve(self, count: int, target: float) -> tuple[FloatArray, list[ScalarArray]]:
        """Return the values nearest to the target, and the owned dofs of their functions."""
        options = self._settings.options
        for key in ("eps_target", "st_shift"):
            if options.number(key, target) != target:
                raise ValueError(
                    f"The option {key} differs from target={target:g}. Leave it out, and call "
                    f"solve(target={options.get(key)})."
                )
        require_room(self._constraint.dofs.complex.comm, self._constraint.dim, count, options)
        pencil = self._pencil()
        values, vectors = _nearest_pairs(pencil, count, target / pencil.unit, options)
        return values * pencil.unit, [pencil.expand(c) for c in vectors]

    def _pencil(self) -> Pencil:
        (a, m), compiler = self._forms, self._settings.compiler
        self._constraint.require_current_basis()
        constraint = self._constraint.dropped.narrower(self._a, **compiler) or self._constraint
        constraint.dropped.bind_form(self._a, **compiler)()
        dropped = constraint.dropped.basis()
        if dropped is None or not dropped.getSize()[1]:
            return Pencil(a, m, constraint, self._settings.options)
        return QuotientPencil(a, m, constraint, self._settings.options, dropped)


def _nearest_pairs(
    pencil: Pencil, count: int, target: float, options: Options
) -> tuple[FloatArray, Array]:
    """Return the pairs nearest to a target, by inverse iteration with a shift at or below it.

    An eigenvalue on the shift would drown the others in its round-off. The shift then moves away,
    no further than it must, as it finds the pairs between itself and the target too.
    """
    # Both matrices are of size 1, so a move below 1e-14 is lost in their round-off.
    moves = [move * abs(target) for move in (1e-3, 1e-1) if move * abs(target) > 1e-14]
    moves += [move for move in (1e-12, 1e-9, 1e-6) if move > abs(target)]
    found, failure = None, RuntimeError()
    for shift in target - np.array([0, *moves]):
        try:
            inverse = pencil.inverse(shift)
            if shift and pencil.distance(inverse) < 1e-6 * abs(shift):
                raise SingularFormError
            found = eigenpairs(pencil.A, pencil.M, inverse, count, options, shift, target)
        except (SingularFormError, WrongPairsError) as error:
            failure = error.with_traceback(None)
            continue
        distances = np.abs(found[0] - shift)
        if not shift or distances.max() < 1e6 * distances.min():
            break
    if found is None:
        raise failure
    return found
