"""Hermitian eigenpairs from SLEPc, with every copy of a multiple eigenvalue."""

from collections.abc import Callable
from numbers import Integral
from typing import TYPE_CHECKING

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._solvers.options import Options, options_in_force, petsc_failures

if TYPE_CHECKING:
    from slepc4py import SLEPc


class Action:
    """A function of owned values, as the context of a PETSc matrix or preconditioner."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self.function = function

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y`` to the function of ``x``."""
        y.array[:] = self.function(x.array_r)

    apply = mult


def require_count(count: int) -> None:
    """Refuse a number of eigenpairs that is not a positive integer."""
    if not isinstance(count, Integral) or count < 1:
        raise ValueError(f"count must be a whole number from 1 up, not {count!r}.")


def eigenpairs(
    A: PETSc.Mat,
    B: PETSc.Mat,
    inverse: Callable[[Array], Array],
    count: int,
    shift: float | None,
    prefix: str,
    options: Options,
) -> tuple[FloatArray, list[Array]]:
    """Return ``count`` solutions of ``A x = lambda B x``, ascending and ``B``-orthonormal.

    Collective. A Krylov space holds one direction of each eigenspace, and finds the others only
    through round-off. So the search is repeated from a new vector, clear of what was found, until
    it brings nothing better.

    Args:
        A: A Hermitian matrix.
        B: A positive one.
        inverse: Applies the inverse of ``A - shift B``, or of ``B`` if there is no shift.
        count: The number of pairs.
        shift: Find the eigenvalues nearest to this. With ``None``, the largest.
        prefix: The options prefix of the EPS.
        options: Its options.

    Raises:
        RuntimeError: If fewer pairs converge.
    """
    size = A.getSize()[0]
    if count > size:
        raise ValueError(
            f"count={count} is more than the {size} unknowns. Ask for fewer, or refine."
        )
    dense = size <= 3 * count + 60
    solver = _new_solver(A, B, inverse, None if dense else shift, prefix)
    rng = np.random.default_rng(A.comm.rank)
    values: list[float] = []
    vectors: list[PETSc.Vec] = []

    def distance(value: float) -> float:
        return -value if shift is None else abs(value - shift)

    def search(wanted: int) -> list[float]:
        start = B.createVecRight()
        start.array[:] = rng.standard_normal(start.getLocalSize())
        solver.setInitialSpace(start)
        solver.setDeflationSpace([vector.copy() for vector in vectors])
        solver.setDimensions(wanted, min(size - len(vectors), max(2 * wanted, wanted + 12)))
        defaults = {"eps_tol": 1e-10, "eps_type": "lapack" if dense else "krylovschur"}
        with options_in_force(prefix, defaults, options), petsc_failures("The eigensolver"):
            solver.setFromOptions()
            solver.solve()
        if solver.getConverged() < wanted:
            raise RuntimeError(
                f"The eigensolver converged on {solver.getConverged()} of {wanted} pairs in "
                f"{solver.getIterationNumber()} iterations. Raise eps_max_it or eps_ncv in "
                "petsc_options."
            )
        first = len(values)
        for index in range(wanted):
            vectors.append(B.createVecRight())
            values.append(float(np.real(solver.getEigenpair(index, vectors[-1]))))
        return values[first:]

    try:
        search(size if dense else count)
        while not dense:
            worst = sorted(map(distance, values))[count - 1]
            if distance(search(1)[0]) >= worst - 1e-9 * abs(worst):
                break
    finally:
        solver.destroy()
    best = sorted(
        sorted(range(len(values)), key=lambda i: distance(values[i]))[:count],
        key=values.__getitem__,
    )
    return np.array(values)[best], [
        vectors[i].array / np.sqrt((B @ vectors[i]).dot(vectors[i]).real) for i in best
    ]


def _new_solver(
    A: PETSc.Mat, B: PETSc.Mat, inverse: Callable[[Array], Array], shift: float | None, prefix: str
) -> "SLEPc.EPS":
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise ImportError("Eigenproblems need slepc4py. Install it beside petsc4py.") from error
    solver = SLEPc.EPS().create(B.comm)
    solver.setOptionsPrefix(prefix)
    solver.setOperators(A, B)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    transform = solver.getST()
    if shift is None:
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        # Purifying applies the operator once more, and only a singular B needs it.
        solver.setPurify(False)
    else:
        solver.setTarget(shift)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        transform.setType(SLEPc.ST.Type.SINVERT)
        transform.setMatMode(SLEPc.ST.MatMode.SHELL)
    transform.getKSP().setType("preonly")
    transform.getKSP().getPC().setType("python")
    transform.getKSP().getPC().setPythonContext(Action(inverse))
    return solver
