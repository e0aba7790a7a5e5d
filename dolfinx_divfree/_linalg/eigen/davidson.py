"""The softest modes of a stiffness ``K`` and a mass ``M``, by SLEPc's Davidson method.

The method needs no factorisation. In each step it takes the Ritz pairs ``(theta, x)`` of a search
space, and adds to the space their preconditioned residuals ``P r``. Here ``P`` is an approximate
inverse of ``K``, such as a multigrid cycle. The problem may be posed in either of two ways:

- ``K x = theta M x``, for the lowest eigenvalues. That is a pencil with a shift of zero.
- ``M x = theta K x``, for the largest. That is one with no shift, and allows a singular ``M``.

Either way, the relative error of ``x`` in the energy norm is about ``(r^H P r / (theta x^H M x))``
to the power 1/2, and that of ``theta`` is the square of it.

SLEPc keeps the products of its basis with both matrices, and so needs a seventh as many of them as
its LOBPCG does. But its generalised Davidson method applies ``P`` twice for each new vector. So we
run its Jacobi-Davidson method, with a solver for the correction equation that applies ``P`` once.
"""

import logging
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import linalg

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray
from dolfinx_divfree._errors import NotApplicableError, Progress, detached, log
from dolfinx_divfree._linalg.eigen.lanczos import (
    OTHER_SPECTRUM,
    SLEPc,
    new_eigensolver,
    require_pairs_converged,
)
from dolfinx_divfree._linalg.eigen.pairs import Pairs, RowPencil, WrongPairsError
from dolfinx_divfree._linalg.krylov import Shells
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.memory import require_memory
from dolfinx_divfree._parallel.messages import broadcast

_MARGIN = 0.5
"""The share of the goal at which a run aims, since it knows its error only roughly."""
_MOST_RUNS = 5
"""A run whose pairs miss the goal is followed by another from those, up to so many in all."""
_UNREACHABLE = 1e-300
"""SLEPc's tolerance until the first residuals have shown what it should be."""
_ROUGHEST_PRODUCT = 0.01
"""The largest relative error that a product is allowed."""
_PATIENCE = 4
_LEAST_GAIN = 0.8
"""A first run on inexact products has stalled if so many steps leave that share of its error. Each
later run has three times the patience."""
_STALL_LEVEL = 0.1
_SEARCHING_PATIENCE = 4
"""Above that error the Ritz vectors still change places, so the patience has that factor."""
_TIGHTENING = 0.01
_FINEST_PRODUCT = 1e-10
"""The error of the products in a run, over that in the run before; and the least that is asked."""
_CHECKED_PRODUCT = 0.1
"""The error that the products of the final check are allowed, over the goal."""
_WORK_VECTORS = 20
"""The vectors that SLEPc holds for each one of the start."""


@dataclass(frozen=True)
class Watch:
    """The caller's part in a search.

    Attributes:
        gives_up: Is called after each step, and ends the search by returning true. It takes the
            step's number, the highest wanted Ritz value, and the highest that has converged.
        allow_error: Takes the relative error that the products with the pencil may have from now
            on. A late correction is small, so it need not be multiplied accurately.
    """

    gives_up: Callable[[int, float, float], bool] = lambda *_: False
    allow_error: Callable[[float], None] | None = None

    def allow(self, error: float) -> None:
        """Pass an error on to :attr:`allow_error`, unless the products are exact."""
        if self.allow_error:
            self.allow_error(error)


def start_width(count: int) -> int:
    """Return the number of vectors from which to search for ``count`` pairs."""
    return count + 3 + count // 5


def require_search_room(comm: MPI.Comm, dim: int, size: int, count: int) -> None:
    """Refuse a search that the space or the memory is too small for. Collective.

    Args:
        comm: The communicator.
        dim: The number of modes that there are.
        size: The length of a vector on this rank.
        count: The number of modes that are wanted.
    """
    width = start_width(count)
    if 5 * width > dim:
        raise NotApplicableError(f"the lowest {count} modes are too many for so small a mesh")
    needed = np.dtype(SCALAR).itemsize * _WORK_VECTORS * width * float(size)
    require_memory(comm, needed, f"Finding {count:,} eigenpairs", "Ask for fewer, or lower.")


def softest_pairs(
    pencil: RowPencil, count: int, start: Array, goal: float, options: Options, watch: Watch
) -> Pairs | None:
    """Return the pairs of the softest modes, with ``B``-orthonormal vectors. Collective.

    The start has more vectors than ``count``, and each step improves as many as are wanted. So the
    result holds every copy of a multiple eigenvalue. It has been checked by its residuals.

    Args:
        pencil: The problem. Its ``inverse`` is the preconditioner: a Hermitian, positive
            approximation of the inverse of the stiffness.
        count: The number of pairs.
        start: The first search space, of shape ``(vectors, owned unknowns)``.
        goal: The relative error of the vectors, in the energy norm.
        options: The user's options for SLEPc's eigensolver (EPS).
        watch: The caller's part.

    Returns:
        The pairs, or ``None`` if the caller has ended the search before they converged.

    Raises:
        ValueError: If the options ask for other eigenvalues.
        MethodError: If the pairs do not converge.
    """
    aim = _MARGIN * goal
    for number in range(_MOST_RUNS):
        run = _Run(pencil, count, aim, watch, number)
        vectors = run.run(start, options)
        if vectors is None:
            return None
        watch.allow(min(_CHECKED_PRODUCT * goal, run.product_error))
        pairs = _checked_pairs(pencil, vectors)
        log(pencil.comm, logging.DEBUG, "The modes' error is %.1e", pairs.error)
        if pairs.error <= goal:
            return pairs
        if not run.has_stalled:
            aim *= _MARGIN * goal / pairs.error
        log(pencil.comm, logging.INFO, "Searching again, from an error of %.0e", pairs.error)
        start = np.vstack([pairs.vectors, start[count:]])
    raise stall()


def stall() -> WrongPairsError:
    """Return the error for a search that gets no further."""
    return WrongPairsError(
        'The iteration for the modes stalls. Use method="direct", or leave out any eps_type.'
    )


def _checked_pairs(pencil: RowPencil, rows: Array) -> Pairs:
    """Return the Ritz pairs in the span of some vectors, with their largest error. Collective."""
    A_rows = pencil.A(rows)
    B_rows = pencil.B(rows)
    projected = [pencil.products(rows, images) for images in (A_rows, B_rows)]
    # The broadcast makes all ranks agree on the signs, and on the basis of an eigenspace.
    values, coefficients = broadcast(pencil.comm, linalg.eigh(*(m + m.conj().T for m in projected)))
    combine = 2**0.5 * coefficients.T
    residuals = combine @ A_rows - values[:, None] * (combine @ B_rows)
    energies = np.abs(pencil.products(residuals, pencil.inverse(residuals)).diagonal())
    masses = values if pencil.shift is None else 1.0
    return Pairs(values, combine @ rows, float(np.max(energies / np.abs(values * masses)) ** 0.5))


class _Run:
    """One run of SLEPc, and the callbacks through which it is steered. All is collective.

    SLEPc judges a pair by the Euclidean norm of its residual, for a vector of Euclidean norm 1.
    The preconditioner shows what that is worth in energy, so the tolerance is set as the run goes.

    The errors of inexact products stay in SLEPc's basis, and may stall it. The run then ends with
    the pairs that it has. Only a first run lets the products get rougher as it goes.

    Attributes:
        product_error: The relative error that the first products may have.
        has_stalled: Whether the run has ended in that way.
    """

    def __init__(
        self, pencil: RowPencil, count: int, aim: float, watch: Watch, number: int
    ) -> None:
        """Prepare for ``count`` pairs whose error is ``aim``, after ``number`` earlier runs."""
        self.product_error = max(aim * _TIGHTENING**number, _FINEST_PRODUCT)
        self.has_stalled = False
        self._number = number
        self._pencil = pencil
        self._count = count
        self._aim = aim
        self._watch = watch
        self._progress = Progress()
        self._is_correcting = False
        self._has_given_up = False
        # The Euclidean norm and the norm by P of each residual in the present step.
        self._norms: list[FloatArray] = []
        # The largest error in each step that had any.
        self._errors: list[float] = []
        self._unit_mass = 1.0  # The mass of a smooth vector of Euclidean norm 1.
        self._solver: Any = None

    def run(self, start: Array, options: Options) -> Array | None:
        """Return the vectors of the wanted pairs by row, unless the caller gives up."""
        pencil = self._pencil
        which = SLEPc.EPS.Which
        wanted = which.LARGEST_REAL if pencil.shift is None else which.SMALLEST_REAL
        self._watch.allow(_ROUGHEST_PRODUCT)
        first = start[:1]
        momentum = pencil.A(first) if pencil.shift is None else pencil.B(first)
        self._unit_mass = abs(
            pencil.products(first, momentum) / pencil.products(first, first)
        ).item()

        self._watch.allow(self.product_error)

        shells = Shells()
        solver = self._solver = new_eigensolver(pencil, shells, options)
        vectors = [solver.getOperators()[0].createVecRight() for _ in start]
        for vector, row in zip(vectors, start, strict=True):
            vector.array[:] = row
        solver.setWhichEigenpairs(wanted)
        solver.setInitialSpace(vectors)
        me = weakref.proxy(self)  # PETSc must not keep the pencil alive: see Shells.
        solver.setMonitor(lambda *arguments: me._after_step(*arguments))
        solver.setStoppingTest(lambda *arguments: me._stopping_test(*arguments))
        ksp = solver.getST().getKSP()
        ksp.getPC().setPythonContext(SimpleNamespace(apply=lambda _, b, x: me._apply(b, x)))
        if options.get("eps_type", "jd") == "jd":
            ksp.setType("python")
            ksp.setPythonContext(SimpleNamespace(solve=lambda *arguments: me._correct(*arguments)))
        else:
            self._is_correcting = True

        defaults = _default_options(self._count, len(start))
        forced = {"eps_tol": _UNREACHABLE, "eps_nev": self._count}
        try:
            with options.in_force("The eigensolver", defaults, forced):
                solver.setFromOptions()
                if solver.getWhichEigenpairs() != wanted:
                    raise ValueError(OTHER_SPECTRUM)
                solver.solve()
            if self._has_given_up and solver.getConverged() < self._count:
                return None
            require_pairs_converged(solver, self._count)
            vectors = [vectors[0].duplicate() for _ in range(solver.getConverged())]
            values = np.real([solver.getEigenpair(n, vector) for n, vector in enumerate(vectors)])
        except RuntimeError as error:
            if type(error) is not RuntimeError or options.given():
                raise
            # SLEPc's projected problem fails on all ranks, if round-off makes it indefinite.
            raise stall() from detached(error)
        finally:
            solver.destroy()
            self._solver = None
            del shells
        return np.array(
            [vectors[n].array for n in np.argsort(pencil.sort_keys(values))[: self._count]]
        )

    def _correct(self, ksp: PETSc.KSP, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Solve the correction equation by one application of the preconditioner."""
        self._is_correcting = True
        ksp.getPC().apply(residual, correction)
        self._is_correcting = False
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)

    def _apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply the preconditioner to a residual, or stand in for it on any other vector."""
        if not self._is_correcting:
            # SLEPc projects each correction along this result. A direction within the search space
            # leaves the next space as it would be with no projection, and costs no cycle.
            basis = self._solver.getBV()
            basis.multVec(1, 0, x, basis.dotVec(b))
            return
        x.array[:] = self._pencil.inverse(b.array_r[None])[0]
        self._norms.append(np.array([b.norm(), abs(b.dot(x)) ** 0.5]))

    def _after_step(
        self, solver: Any, _pass: int, num_converged: int, values: list[Any], _: list[float]
    ) -> None:
        """Take the Ritz values, of which the converged ones come first.

        SLEPc calls this after each of its passes, of which many only test a pair or restart.
        """
        norms = self._norms
        self._norms = []
        # The residuals are about those of the first pairs that have not converged, in their order.
        thetas = np.abs(np.real(values))[: self._count]
        improved = thetas[num_converged:][: len(norms)]
        if not improved.size or self.has_stalled:
            return
        euclidean, in_energy = np.array(norms[: improved.size]).T
        errors = np.maximum(in_energy / np.sqrt(improved * self._unit_mass), 1e-300)
        # One tolerance must serve all pairs, since SLEPc tests the converged ones again and again.
        solver.setTolerances(max((euclidean / improved * self._aim / errors).min(), _UNREACHABLE))
        self._errors.append(errors.max())

        step = len(self._errors)
        message = "Step %d: %d of %d modes found; the others' error is %.0e"
        comm = self._pencil.comm
        self._progress.log(comm, message, step, num_converged, self._count, errors.max())
        highest, highest_converged = (
            np.sort(np.real(each))[: self._count].max(initial=0)
            for each in (values, values[:num_converged])
        )
        self._has_given_up = self._watch.gives_up(step, highest, highest_converged)
        if self._watch.allow_error:
            self._steer_products(thetas.min() / thetas.max())

    def _steer_products(self, spread: float) -> None:
        """Let the next products be as rough as the errors allow, or end a run that has stalled.

        ``spread`` is the least wanted Ritz value over the largest. An error that is small beside
        the one may be large beside the other.
        """
        errors = self._errors
        if not self._number:
            self._watch.allow(min(spread**0.5 * self._aim / errors[-1], _ROUGHEST_PRODUCT))
        patience = _PATIENCE * 3**self._number
        if errors[-1] > _STALL_LEVEL:
            patience *= _SEARCHING_PATIENCE
        recent, earlier = errors[-patience:], errors[:-patience]
        if earlier and min(recent) > _LEAST_GAIN * min(earlier):
            self.has_stalled = True
            self._solver.setTolerances(1 / _UNREACHABLE)

    def _stopping_test(
        self, solver: Any, step: int, max_steps: int, num_converged: int, num_wanted: int
    ) -> int:
        """Return SLEPc's code for whether to go on, and if not for why."""
        reasons = SLEPc.EPS.ConvergedReason
        if num_converged >= num_wanted:
            return int(reasons.CONVERGED_TOL)
        if step >= max_steps or self._has_given_up:
            return int(reasons.DIVERGED_ITS)
        return int(reasons.ITERATING)


def _default_options(count: int, num_start_vectors: int) -> dict[str, object]:
    """Return SLEPc's options for ``count`` pairs. They are tuning, which a user may override."""
    return {
        # The number of vectors that each step adds.
        "eps_jd_blocksize": max(count, 3),
        "eps_jd_initial_size": num_start_vectors,
        # A restart keeps so many Ritz vectors of this step, and so many of the step before.
        "eps_jd_minv": num_start_vectors + 3,
        "eps_jd_plusk": count,
        # The basis is orthogonalised in the Euclidean inner product, which needs no product with B.
        "eps_jd_borth": False,
        "eps_type": "jd",
        # The largest size of the search space.
        "eps_ncv": num_start_vectors + 3 * count + 12,
        # After each restart, SLEPc takes a pass to test each converged pair again.
        "eps_max_it": 1000 * (1 + count // 4),
    }
