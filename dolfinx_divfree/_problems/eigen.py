"""Hermitian eigenproblems on a subspace: ``a(u, v) = lambda m(u, v)``.

The direct method is shift-and-invert Lanczos on the reduced matrices of ``pencils.py``. The
iterative one is Davidson's method with multigrid: see ``_solvers/modes.py``.
"""

import time
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._errors import detached, require_choice
from dolfinx_divfree._fem.hooks.forms import AnyForm, compile_form
from dolfinx_divfree._linalg.eigen.block_lanczos import eigenpairs
from dolfinx_divfree._linalg.eigen.lanczos import require_count, require_room
from dolfinx_divfree._linalg.eigen.pairs import Pairs, RowPencil, WrongPairsError
from dolfinx_divfree._linalg.factor import SingularFormError
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._problems.pencils import Pencil, QuotientPencil
from dolfinx_divfree._problems.settings import Keywords, Settings
from dolfinx_divfree._solvers.modes import expected_seconds, nearest_by_iteration
from dolfinx_divfree._solvers.policy import METHODS, solve_for_modes
from dolfinx_divfree._solvers.report import Report
from dolfinx_divfree._spaces.constraints.interface import SpaceConstraint
from dolfinx_divfree._spaces.problem_checks import require_valid_cells
from dolfinx_divfree._spaces.subspace import Subspace, constraint_of

_RELATIVE_MOVES = 1e-3, 1e-1
"""The distances from the target, over its size, at which a shift is tried after the target."""
_ABSOLUTE_MOVES = 1e-12, 1e-9, 1e-6
"""Further ones for a target near zero. Both matrices are of size 1."""
_LEAST_MOVE = 1e-14
"""One that is lost in their round-off."""
_MOST_SPREAD = 1e6
"""The ratio of two eigenvalues' distances from the shift, from which the nearer drowns the
other."""


@dataclass(frozen=True, repr=False)
class Eigenpairs:
    """The result of :meth:`EigenProblem.solve`.

    Attributes:
        values: The eigenvalues, ascending.
        functions: Their Functions, orthonormal in ``m``.
    """

    values: FloatArray
    functions: list[fem.Function]

    def __repr__(self) -> str:
        values = np.array2string(self.values, precision=6, threshold=12, max_line_width=1000)
        return f"<Eigenpairs: {self.values.size} Functions, with the values {values}>"


class EigenProblem:
    """Find ``u`` in a subspace with ``a(u, v) = lambda m(u, v)`` for all ``v`` in it.

    The functions vanish on the dofs of the subspace's ``bcs``, whatever values those have.
    Construction and :meth:`solve` are collective.

    Args:
        a: A Hermitian form on ``V``.
        m: A Hermitian positive one.
        V0: The subspace. A :class:`CotreeGauge` gives the eigenvalues on all of ``V`` but the
            zeros of the curl-free fields. The functions are orthogonal to those, and not gauged.
        method: ``"direct"`` factors a shifted matrix. ``"iterative"`` has linear cost, for the
            lowest modes of a :class:`CotreeGauge` or of a viscous form; it finds those below a
            target too. Its functions are right to about 3e-6, and its values to 1e-10. ``"auto"``
            takes the faster.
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
        require_choice("method", method, METHODS)
        self._constraint = constraint_of(V0)
        self._a = a
        self._method = method
        self._settings = Settings.of("divfree_eigen_", keywords)
        self._dofs = self._constraint.dofs
        self._comm = self._dofs.comm
        self._jit_options = keywords.get("jit_options")
        self._forms = [
            compile_form(form, self._dofs, 2, name, **self._settings.compiler)
            for name, form in (("a", a), ("m", m))
        ]
        self._report: Report | None = None
        if method == "iterative":  # One that cannot apply is refused at once.
            expected_seconds(self._constraint, self._forms[0], 1)

    def __repr__(self) -> str:
        state = self._report.summary() if self._report else "not solved yet"
        space = f"{self._dofs.family} degree {self._dofs.degree}"
        return f"<EigenProblem on {space}: {self._constraint.dim:,} unknowns, {state}>"

    @property
    def report(self) -> Report:
        """What the last successful solve did. Its error is that of the eigenfunctions.

        Its iterations are the vectors to which the factors or the preconditioner were applied.
        """
        if self._report is None:
            raise RuntimeError("There is no solution yet. Call solve() first.")
        return self._report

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
        started = time.perf_counter()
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
        compiler = self._settings.compiler
        self._constraint.require_current_basis()
        require_valid_cells(self._constraint)
        constraint = self._constraint.dropped.narrower(self._a, **compiler) or self._constraint
        constraint.dropped.bind_form(self._a, **compiler)()

        a, m = self._forms

        def solve(method: str) -> tuple[Pairs, str, int]:
            if method == "iterative":
                pairs, cycles = nearest_by_iteration(constraint, (a, m), count, target, options)
                return pairs, "Davidson's method", cycles
            pencil = self._pencil(constraint)
            values, vectors, error = _nearest_pairs(pencil, count, target / pencil.unit, options)
            pairs = Pairs(values * pencil.unit, pencil.expand(vectors), error)
            return pairs, "shift-and-invert Lanczos", pencil.substitutions

        def seconds() -> float:
            # The iteration finds all modes below a target too, which may be any number.
            cost = expected_seconds(constraint, a, count)
            return np.inf if target > 0 else cost

        pairs, report = solve_for_modes(solve, self._method, constraint, a, seconds, options)
        self._report = replace(report, seconds=time.perf_counter() - started)
        return Eigenpairs(pairs.values, [self._dofs.function(each) for each in pairs.vectors])

    def _pencil(self, constraint: SpaceConstraint) -> Pencil:
        a, m = self._forms
        dropped = constraint.dropped.basis()
        if dropped is not None and dropped.getSize()[1]:
            return QuotientPencil(a, m, constraint, self._settings.options, dropped)
        return Pencil(a, m, constraint, self._settings.options)


def _nearest_pairs(pencil: Pencil, count: int, target: float, options: Options) -> Pairs:
    """Return the pairs nearest to a target, by inverse iteration with a shift at or below it.

    An eigenvalue on the shift would drown the others in its round-off. The shift then moves away,
    no further than it must.
    """
    moves = [move * abs(target) for move in _RELATIVE_MOVES if move * abs(target) > _LEAST_MOVE]
    moves += [move for move in _ABSOLUTE_MOVES if move > abs(target)]
    found = None
    failures: list[Exception] = []
    for shift in target - np.array([0, *moves]):
        try:
            distance = None if shift == target else lambda values: np.abs(values - target)
            shifted = pencil.shifted(shift, distance)
            if shift and _gap(shifted) < abs(shift) / _MOST_SPREAD:
                raise SingularFormError
            found = eigenpairs(shifted, count, options)
        except (SingularFormError, WrongPairsError) as error:
            failures.append(detached(error))
            continue
        distances = np.abs(found.values - shift)
        if not shift or distances.max() < _MOST_SPREAD * distances.min():
            break
    if found is None:
        raise failures.pop()
    return found


def _gap(pencil: RowPencil) -> float:
    """Return about how far the shift is from an eigenvalue, by inverse iteration."""
    start = np.random.default_rng(pencil.comm.rank).standard_normal((1, pencil.size))
    once = pencil.inverse(pencil.B(start))
    twice = pencil.inverse(pencil.B(once))
    return largest(pencil.comm, once) / (largest(pencil.comm, twice) or 1.0)
