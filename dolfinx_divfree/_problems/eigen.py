"""Hermitian eigenproblems on a subspace."""

import logging
from dataclasses import dataclass
from typing import Unpack

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray
from dolfinx_divfree._errors import METHOD_FAILURES, detached, log, require_choice
from dolfinx_divfree._fem.hooks.forms import AnyForm, compile_form
from dolfinx_divfree._linalg.eigen.block_lanczos import eigenpairs
from dolfinx_divfree._linalg.eigen.lanczos import require_count, require_room
from dolfinx_divfree._linalg.eigen.pairs import RowPencil, WrongPairsError
from dolfinx_divfree._linalg.factor import SingularFormError
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._problems.pencils import Pencil, QuotientPencil
from dolfinx_divfree._problems.settings import Keywords, Settings
from dolfinx_divfree._solvers.budget import FactorisationBudget
from dolfinx_divfree._solvers.table import modes_for
from dolfinx_divfree._spaces.constraints.interface import SpaceConstraint
from dolfinx_divfree._spaces.soundness import require_valid_cells
from dolfinx_divfree._spaces.subspace import Subspace, constraint_of

type _Pairs = tuple[FloatArray, list[ScalarArray]]
"""Eigenvalues, and the owned dofs of their functions."""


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
        method: ``"direct"`` factors a shifted matrix. ``"iterative"`` has linear cost, for a
            :class:`CotreeGauge` and the lowest modes; it finds those below a target too. Its
            functions are right to about 3e-6, and its values to 1e-10. ``"auto"`` takes the faster.
        **keywords: As in DOLFINx: ``petsc_options``, ``petsc_options_prefix`` (by default
            ``"divfree_eigen_"``), ``form_compiler_options``, ``jit_options`` and ``entity_maps``.
            The options reach SLEPc's EPS (``eps_*``) and the factorisation.
    """

    @collective
    def __init__(
        self,
        a: AnyForm,
        m: AnyForm,
        V0: Subspace,
        method: str = "auto",
        **keywords: Unpack[Keywords],
    ) -> None:
        require_choice("method", method, ("auto", "direct", "iterative"))
        self._constraint, self._a, self._method = constraint_of(V0), a, method
        if method == "iterative":
            modes_for(self._constraint)
        self._settings, self._dofs = Settings.of("divfree_eigen_", keywords), self._constraint.dofs
        self._comm, self._jit_options = self._dofs.comm, keywords.get("jit_options")
        self._forms = [
            compile_form(form, self._dofs, 2, name, **self._settings.compiler)
            for name, form in (("a", a), ("m", m))
        ]

    @collective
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
        constraint, compiler = self._constraint, self._settings.compiler
        constraint.require_current_basis()
        require_valid_cells(constraint)
        constraint = constraint.dropped.narrower(self._a, **compiler) or constraint
        constraint.dropped.bind_form(self._a, **compiler)()
        values, vectors = self._iterated(constraint, count, target) or self._factored(
            constraint, count, target
        )
        return Eigenpairs(values, list(map(self._dofs.function, vectors)))

    def _iterated(self, constraint: SpaceConstraint, count: int, target: float) -> _Pairs | None:
        """Return the pairs by iteration, unless they are left to a factorisation."""
        options, comm = self._settings.options, self._dofs.comm
        is_free = self._method == "auto"
        if self._method == "direct" or (is_free and options.given()):
            return None
        try:
            kind = modes_for(constraint)
            if is_free:
                budget = FactorisationBudget(constraint, {(0, 0): self._forms[0]})
                seconds = kind.expected_seconds(constraint, count)
                if not (
                    budget.is_large and budget.is_dearer_than(np.inf if target > 0 else seconds)
                ):
                    return None
            log(comm, logging.INFO, "Finding the modes by the iterative method")
            return kind(constraint, *self._forms, options).nearest(count, target)
        except METHOD_FAILURES as error:
            if not is_free:
                raise
            log(
                comm,
                logging.INFO,
                "The modes are left to the direct method, as %s",
                getattr(error, "reason", error),
            )
        return None

    def _factored(self, constraint: SpaceConstraint, count: int, target: float) -> _Pairs:
        (a, m), options, dropped = self._forms, self._settings.options, constraint.dropped.basis()
        is_quotient = dropped is not None and dropped.getSize()[1]
        pencil = (
            QuotientPencil(a, m, constraint, options, dropped)
            if is_quotient
            else Pencil(a, m, constraint, options)
        )
        values, vectors = _nearest_pairs(pencil, count, target / pencil.unit, options)
        return values * pencil.unit, list(pencil.expand(vectors))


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
    found, failures = None, list[Exception]()
    for shift in target - np.array([0, *moves]):
        try:
            distance = None if shift == target else lambda values: np.abs(values - target)
            shifted = pencil.shifted(shift, distance)
            if shift and _gap(shifted) < 1e-6 * abs(shift):
                raise SingularFormError
            found = eigenpairs(shifted, count, options)
        except (SingularFormError, WrongPairsError) as error:
            failures.append(detached(error))
            continue
        distances = np.abs(found[0] - shift)
        if not shift or distances.max() < 1e6 * distances.min():
            break
    if found is None:
        raise failures.pop()
    return found


def _gap(pencil: RowPencil) -> float:
    """Return how far the shift is from an eigenvalue, roughly."""
    start = np.random.default_rng(pencil.comm.rank).standard_normal((1, pencil.size))
    once = pencil.inverse(pencil.B(start))
    twice = pencil.inverse(pencil.B(once))
    return largest(pencil.comm, once) / (largest(pencil.comm, twice) or 1.0)
