"""The lowest eigenpairs of ``A x = lambda B x``, by SLEPc's generalised Davidson method.

The method needs no factorisation. In each step it takes the Ritz pairs ``(theta, x)`` of a search
space, and adds to the space their preconditioned residuals ``P (A x - theta B x)``. Here ``P`` is
an approximate inverse of ``A``, such as a multigrid cycle. The iterative solver for the modes of an
electromagnetic cavity uses it.

SLEPc's implementation keeps the products of its basis with both matrices, and so needs a seventh as
many of them as SLEPc's LOBPCG does.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._linalg.eigen.lanczos import (
    OTHER_SPECTRUM,
    SLEPc,
    new_eigensolver,
    require_pairs_converged,
)
from dolfinx_divfree._linalg.eigen.pairs import RowPencil
from dolfinx_divfree._linalg.krylov import Shells
from dolfinx_divfree._linalg.options import Options


def lowest_pairs(
    pencil: RowPencil,
    count: int,
    start: Array,
    tolerance: float,
    options: Options,
    gives_up: Callable[[int, float, float], bool],
) -> tuple[FloatArray, Array] | None:
    """Return the lowest eigenvalues, ascending, and their ``B``-orthonormal vectors by row.

    Collective. The start has more vectors than ``count``, and each step improves as many as are
    wanted. So the result holds every copy of a multiple eigenvalue.

    Args:
        pencil: The problem. Its ``inverse`` is the preconditioner: a Hermitian, positive
            approximation of the inverse of ``A``.
        count: The number of pairs.
        start: The first search space, of shape ``(vectors, owned unknowns)``.
        tolerance: The norm of the residual over the eigenvalue, at which a pair has converged.
        options: The user's options for SLEPc's eigensolver (EPS).
        gives_up: Is called after each step, and ends the search by returning true. It takes the
            step's number, the highest wanted Ritz value, and the highest that has converged.

    Returns:
        The pairs, or ``None`` if ``gives_up`` has ended the search before they converged.

    Raises:
        ValueError: If the options ask for other eigenvalues.
        RuntimeError: If fewer pairs converge.
    """
    shells = Shells()
    solver = new_eigensolver(pencil, shells, options)
    monitor = _Monitor(count, gives_up)
    vectors = [solver.getOperators()[0].createVecRight() for _ in start]
    for vector, row in zip(vectors, start, strict=True):
        vector.array[:] = row
    solver.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    solver.setInitialSpace(vectors)
    solver.setMonitor(monitor.after_step)
    solver.setStoppingTest(monitor.stopping_test)

    defaults = _default_options(count, len(start))
    forced = {"eps_tol": tolerance, "eps_nev": count}
    try:
        with options.in_force("The eigensolver", defaults, forced):
            solver.setFromOptions()
            if solver.getWhichEigenpairs() != SLEPc.EPS.Which.SMALLEST_REAL:
                raise ValueError(OTHER_SPECTRUM)
            solver.solve()
        if monitor.has_given_up and solver.getConverged() < count:
            return None
        require_pairs_converged(solver, count)
        vectors = [vectors[0].duplicate() for _ in range(solver.getConverged())]
        values = np.real([solver.getEigenpair(n, vector) for n, vector in enumerate(vectors)])
    finally:
        solver.destroy()
        del shells
    lowest = np.argsort(values)[:count]
    return pencil.rayleigh_ritz(np.array([vectors[n].array for n in lowest]))


def _default_options(count: int, num_start_vectors: int) -> dict[str, object]:
    """Return SLEPc's options for ``count`` pairs. They are tuning, which a user may override."""
    return {
        # The number of vectors that each step adds.
        "eps_gd_blocksize": max(count, 3),
        "eps_gd_initial_size": num_start_vectors,
        # A restart keeps so many Ritz vectors of this step, and so many of the step before.
        "eps_gd_minv": num_start_vectors + 3,
        "eps_gd_plusk": count,
        # The basis is orthogonalised in the Euclidean inner product, which needs no product with B.
        "eps_gd_borth": False,
        "eps_type": "gd",
        # The largest size of the search space.
        "eps_ncv": num_start_vectors + 3 * count + 12,
        "eps_max_it": 1000,
    }


class _Monitor:
    """The two callbacks by which SLEPc lets the caller watch the Ritz values, and stop early.

    Attributes:
        has_given_up: Whether the caller has asked to stop, after the last step.
    """

    def __init__(self, count: int, gives_up: Callable[[int, float, float], bool]) -> None:
        self._count = count
        self._gives_up = gives_up
        self.has_given_up = False

    def after_step(
        self, solver: Any, step: int, num_converged: int, values: list[Any], errors: list[float]
    ) -> None:
        """Show the caller the Ritz values, of which the converged ones come first."""
        highest = self._highest_wanted(values)
        highest_converged = self._highest_wanted(values[:num_converged])
        self.has_given_up = self._gives_up(step, highest, highest_converged)

    def stopping_test(
        self, solver: Any, step: int, max_steps: int, num_converged: int, num_wanted: int
    ) -> int:
        """Return SLEPc's code for whether to go on, and if not for why."""
        reasons = SLEPc.EPS.ConvergedReason
        if num_converged >= num_wanted:
            return int(reasons.CONVERGED_TOL)
        if step >= max_steps or self.has_given_up:
            return int(reasons.DIVERGED_ITS)
        return int(reasons.ITERATING)

    def _highest_wanted(self, values: list[Any]) -> float:
        """Return the highest of the ``count`` lowest values, or zero if that is higher."""
        return np.sort(np.real(values))[: self._count].max(initial=0)
