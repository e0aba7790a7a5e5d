"""A Hermitian eigenproblem under a constraint."""

from dolfinx_divfree._algebra.factor import SingularFormError
from dolfinx_divfree._algebra.lanczos import eigenpairs
from dolfinx_divfree._arrays import FloatArray, Operator, ScalarArray
from dolfinx_divfree._hooks.forms import AnyForm, compile_form
from dolfinx_divfree._interface import Constraint
from dolfinx_divfree._problems.pencils import Pencil, QuotientPencil
from dolfinx_divfree._problems.settings import Settings


class Eigen:
    """Two compiled forms. Construction and :meth:`solve` are collective."""

    def __init__(self, a: AnyForm, m: AnyForm, constraint: Constraint, settings: Settings) -> None:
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
        pencil = self._pencil()
        shift, inverse = _shifted_inverse(pencil, target / pencil.unit)
        values, vectors = eigenpairs(pencil.A, pencil.M, inverse, count, shift, options)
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


def _shifted_inverse(pencil: Pencil, shift: float) -> tuple[float, Operator]:
    """Return a shift and its inverse. One on an eigenvalue would drown the others, and is moved."""
    try:
        inverse = pencil.inverse(shift)
        if not shift or pencil.distance(inverse) > 1e-8 * abs(shift):
            return shift, inverse
        shift *= 1 - 1e-6
    except SingularFormError:
        shift -= 1e-6  # Both matrices are of size 1.
    return shift, pencil.inverse(shift)
