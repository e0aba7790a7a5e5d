"""Hermitian eigenproblems on a subspace."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._fem.hooks.forms import AnyForm, compile_form
from dolfinx_divfree._linalg.eigen.block_lanczos import eigenpairs
from dolfinx_divfree._linalg.eigen.lanczos import require_count, require_room
from dolfinx_divfree._linalg.eigen.pairs import WrongPairsError
from dolfinx_divfree._linalg.factor import SingularFormError
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._problems.pencils import Pencil, QuotientPencil
from dolfinx_divfree._problems.settings import Keywords, Settings
from dolfinx_divfree._spaces.subspace import Subspace, constraint_of


@dataclass(frozen=True)
class Eigenpairs:
    """Eigenvalues in ascending order, and their Functions, orthonormal in ``m``."""

    values: FloatArray
    functions: list[fem.Function]


class EigenProblem:
    """Find ``u`` in a subspace with ``a(u, v) = lambda m(u, v)`` for all ``v`` in it.

    The functions vanish on the dofs of the subspace's ``bcs``, whatever values those have.
    Construction and :meth:`solve` are collective.

    Args:
        a: A Hermitian form on ``V``.
        m: A Hermitian positive one.
        V0: The subspace. A :class:`CotreeGauge` gives the eigenvalues on all of ``V`` but the
            zeros of the curl-free fields. The functions are orthogonal to those, and not gauged.
        **keywords: As in DOLFINx: ``petsc_options``, ``petsc_options_prefix`` (by default
            ``"divfree_eigen_"``), ``form_compiler_options``, ``jit_options`` and ``entity_maps``.
            The options reach SLEPc's EPS (``eps_*``) and the factorisation.
    """

    def __init__(self, a: AnyForm, m: AnyForm, V0: Subspace, **keywords: Unpack[Keywords]) -> None:
        self._constraint, self._a = constraint_of(V0), a
        self._settings, self._dofs = Settings.of("divfree_eigen_", keywords), self._constraint.dofs
        self._forms = [
            compile_form(form, self._dofs, 2, name, **self._settings.compiler)
            for name, form in (("a", a), ("m", m))
        ]

    def solve(self, count: int = 6, target: float = 0.0) -> Eigenpairs:
        """Return the ``count`` pairs nearest to ``target``, with every copy of a multiple one.

        Each pair's residual and orthogonality are checked. Options that choose other eigenvalues,
        such as ``eps_target``, ``st_shift`` or ``eps_largest_magnitude``, are refused.

        Raises:
            ValueError: If a form is not Hermitian, ``m`` is not positive, or the options ask for
                other eigenvalues.
            RuntimeError: If fewer pairs converge, or one fails the check of its residual.
        """
        require_count(count)
        if np.iscomplexobj(target) or not np.isfinite(target):
            raise ValueError(f"target must be a finite real number, not {target!r}.")
        options = self._settings.options
        for key in ("eps_target", "st_shift"):
            if options.number(key, target) != target:
                raise ValueError(
                    f"The option {key} differs from target={target:g}. Leave it out, and call "
                    f"solve(target={options.get(key)})."
                )
        require_room(self._dofs.comm, self._constraint.dim, count, options)
        pencil = self._pencil()
        values, vectors = _nearest_pairs(pencil, count, target / pencil.unit, options)
        functions = [self._dofs.function(pencil.expand(c)) for c in vectors]
        return Eigenpairs(values * pencil.unit, functions)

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
    no further than it must.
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
            distance = None if shift == target else lambda values: np.abs(values - target)
            found = eigenpairs(pencil.on_rows(inverse, shift, distance), count, options)
        except (SingularFormError, WrongPairsError) as error:
            failure = error.with_traceback(None)
            continue
        distances = np.abs(found[0] - shift)
        if not shift or distances.max() < 1e6 * distances.min():
            break
    if found is None:
        raise failure
    return found
