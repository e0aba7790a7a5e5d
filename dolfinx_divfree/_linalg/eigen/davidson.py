"""The lowest eigenpairs from a preconditioner alone, by SLEPc's generalised Davidson method.

It keeps the products of its basis with both matrices, and so needs a seventh as many of them as
SLEPc's LOBPCG does.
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
    """Return ascending eigenvalues, and their ``B``-orthonormal vectors by row. Collective.

    The start is wider than ``count``, and each step improves as many vectors as are wanted. So they
    hold every copy of a multiple eigenvalue.

    Args:
        pencil: Its ``inverse`` is a Hermitian, positive approximation of that of ``A``.
        count: The number of pairs.
        start: The first block, by row.
        tolerance: The norm of the residual over the eigenvalue, at which a pair has converged.
        options: Those of the EPS.
        gives_up: Says whether to return ``None``, from the step, the highest wanted Ritz value
            and the highest that has converged.

    Raises:
        RuntimeError: If fewer pairs converge.
    """
    solver, has_given_up = new_eigensolver(pencil, shells := Shells(), options), False

    def note(_: Any, step: int, converged: int, values: list[Any], errors: list[float]) -> None:
        nonlocal has_given_up
        settled, highest = (
            np.sort(np.real(x))[:count].max(initial=0) for x in (values[:converged], values)
        )
        has_given_up = gives_up(step, highest, settled)

    def stop(_: Any, step: int, most: int, converged: int, wanted: int) -> int:
        reasons = SLEPc.EPS.ConvergedReason
        if converged >= wanted:
            return int(reasons.CONVERGED_TOL)
        return int(reasons.DIVERGED_ITS if step >= most or has_given_up else reasons.ITERATING)

    vectors = [solver.getOperators()[0].createVecRight() for _ in start]
    for vector, row in zip(vectors, start, strict=True):
        vector.array[:] = row
    solver.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    solver.setInitialSpace(vectors)
    solver.setMonitor(note)
    solver.setStoppingTest(stop)
    width = len(start)
    sizes = {"blocksize": max(count, 3), "initial_size": width, "minv": width + 3, "plusk": count}
    defaults: dict[str, object] = {
        f"eps_gd_{key}": value for key, value in (sizes | {"borth": False}).items()
    }
    defaults |= {"eps_type": "gd", "eps_ncv": width + 3 * count + 12, "eps_max_it": 1000}
    try:
        with options.in_force(
            "The eigensolver", defaults, {"eps_tol": tolerance, "eps_nev": count}
        ):
            solver.setFromOptions()
            if solver.getWhichEigenpairs() != SLEPc.EPS.Which.SMALLEST_REAL:
                raise ValueError(OTHER_SPECTRUM)
            solver.solve()
        if has_given_up and solver.getConverged() < count:
            return None
        require_pairs_converged(solver, count)
        vectors = [vectors[0].duplicate() for _ in range(solver.getConverged())]
        values = np.real([solver.getEigenpair(n, x) for n, x in enumerate(vectors)])
    finally:
        solver.destroy()
        del shells
    return pencil.best_pairs(np.array([vectors[n].array for n in np.argsort(values)[:count]]))
