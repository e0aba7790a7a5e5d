"""Hermitian eigenpairs from SLEPc, with every copy of a multiple eigenvalue."""

from functools import partial
from numbers import Integral
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import linalg

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, Operator
from dolfinx_divfree._errors import MethodError, shared_failure
from dolfinx_divfree._linalg.eigen.pairs import TOLERANCE, RowPencil
from dolfinx_divfree._linalg.krylov import Shells, on_vector
from dolfinx_divfree._linalg.matrices import petsc_comm
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.memory import require_memory

try:
    from slepc4py import SLEPc
except ImportError:
    SLEPc = None

_LOOK_TOLERANCE = 1e-5
"""A residual that tells whether a pair is missing. The value has twice as many digits."""
OTHER_SPECTRUM = (
    "petsc_options ask for another part of the spectrum, or another st_type. Leave those options "
    "out: count and target choose the eigenvalues."
)


def new_eigensolver(pencil: RowPencil, shells: Shells, options: Options) -> Any:
    """Return an EPS on a pencil, whose ``inverse`` is that of its ST. Collective."""
    if SLEPc is None:
        raise ImportError("Eigenproblems need slepc4py. Install it beside petsc4py.")
    solver = SLEPc.EPS().create(comm := petsc_comm(pencil.comm))
    solver.setOptionsPrefix(options.prefix)
    solver.setOperators(
        *(shells.matrix(comm, pencil.size, on_vector(f)) for f in (pencil.A, pencil.B))
    )
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.getST().getKSP().setType("preonly")
    shells.precondition(solver.getST().getKSP(), on_vector(pencil.inverse))
    return solver


def require_pairs_converged(solver: Any, wanted: int) -> None:
    """Raise unless an EPS has found so many pairs."""
    if solver.getConverged() < wanted:
        raise MethodError(
            f"The eigensolver converged on {solver.getConverged()} of {wanted} pairs in "
            f"{solver.getIterationNumber()} iterations. Raise eps_max_it or eps_ncv in "
            'petsc_options, or in place of an iteration take method="direct".'
        )


def require_count(count: int) -> None:
    """Refuse a number of eigenpairs that is not a positive integer."""
    if not isinstance(count, Integral) or count < 1:
        raise ValueError(f"count must be a whole number from 1 up, not {count!r}.")


def require_room(comm: MPI.Comm, size: int, count: int, options: Options) -> None:
    """Refuse more pairs than ``size`` unknowns have, or than fit in the memory. Collective."""
    if count > size:
        raise ValueError(
            f"count={count} is more than the {size} unknowns. Ask for fewer, or refine."
        )
    # The Krylov basis, the pairs and the work arrays of their check; and the projected problem.
    needed = np.dtype(PETSc.ScalarType).itemsize * count * (12.0 * size / comm.size + 24.0 * count)
    cure = "Ask for fewer pairs."
    if _is_dense(size, count, options):
        needed, cure = 100.0 * size**2, "Ask for fewer pairs, and leave eps_type at its default."
    require_memory(comm, needed, f"Finding count={count:,} eigenpairs", cure)


def _is_dense(size: int, count: int, options: Options) -> bool:
    return size <= 3 * count + 60 or options.get("eps_type") == "lapack"


def slepc_pairs(pencil: RowPencil, count: int, options: Options) -> tuple[FloatArray, Array]:
    """Return the ``count`` most wanted eigenvalues, and their ``B``-orthonormal vectors by row.

    Collective. A Krylov space holds one direction of each eigenspace, and finds the others only
    through round-off. So the search is repeated from a new vector, clear of what was found, until
    it brings nothing better.

    Raises:
        ValueError: If the options ask for other eigenvalues.
        RuntimeError: If fewer pairs converge.
    """
    size = pencil.comm.allreduce(pencil.size)
    require_room(pencil.comm, size, count, options)
    if _is_dense(size, count, options):
        values, vectors = _all_pairs(pencil)
    else:
        search = _Search(pencil, options)
        try:
            search.run(count)
            while len(search.values) < size - 2:
                worst = np.sort(pencil.ranks(np.array(search.values)))[count - 1]
                value, vector = search.look(max(_LOOK_TOLERANCE, search.tolerance))
                if pencil.ranks(np.array([value]))[0] >= worst - 1e-9 * abs(worst):
                    break
                search.run(1, vector)
        finally:
            search.solver.destroy()
        values, vectors = np.array(search.values), np.array([x.array for x in search.vectors])
        vectors /= np.sqrt(pencil.products(vectors, pencil.B(vectors)).diagonal().real)[:, None]
    best = np.argsort(pencil.ranks(values), kind="stable")[:count]
    return values[best], vectors[best]


def _all_pairs(pencil: RowPencil) -> tuple[FloatArray, Array]:
    """Return every eigenvalue, and the owned part of its vector in a row.

    On shell matrices, SLEPc's own LAPACK solver loses the copies of a multiple eigenvalue.
    """
    comm, layout = pencil.comm, Layout.of(pencil.comm, pencil.size)
    units = (np.arange(layout.total)[:, None] == layout.owned).astype(SCALAR)
    dense = [np.vstack(comm.allgather(times(units).T)) for times in (pencil.A, pencil.B)]
    with shared_failure(comm, "The dense eigensolver, which needs a positive mass form,"):
        values, vectors = linalg.eigh(*dense)
    values, vectors = comm.bcast((values, vectors))
    return values, vectors[layout.owned].T


def _compare(distance: Operator, *given: Any) -> int:
    """Order two eigenvalues. slepc4py documents four real parts, but 3.25 gives two numbers."""
    left, right = distance(np.real(given[::2] if len(given) == 4 else given[:2]))
    return int(left > right) - int(left < right)


class _Search:
    """An EPS, and the pairs that it has found so far."""

    def __init__(self, pencil: RowPencil, options: Options) -> None:
        self.values: list[float] = []
        self.vectors: list[PETSc.Vec] = []
        self._shells, self._options, shift = Shells(), options, pencil.shift
        solver = self.solver = new_eigensolver(pencil, self._shells, options)
        self._B, self._shift = solver.getOperators()[1], shift
        self.tolerance = options.number("eps_tol", TOLERANCE)
        self._rng = np.random.default_rng(pencil.comm.rank)
        transform = solver.getST()
        if shift is None:
            solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
            transform.setType(SLEPc.ST.Type.SHIFT)
            # Purifying applies the operator once more, and only a singular B needs it.
            solver.setPurify(False)
        else:
            solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
            transform.setType(SLEPc.ST.Type.SINVERT)
            transform.setMatMode(SLEPc.ST.MatMode.SHELL)
        if distance := pencil.distance:
            solver.setWhichEigenpairs(SLEPc.EPS.Which.USER)
            solver.setEigenvalueComparison(partial(_compare, distance))

    def run(self, wanted: int, start: PETSc.Vec | None = None) -> None:
        """Find more pairs, clear of the known ones."""
        for value, vector in self._solve(wanted, self.tolerance, start):
            self.values.append(value)
            self.vectors.append(vector)

    def look(self, tolerance: float) -> tuple[float, PETSc.Vec]:
        """Return the best pair that is not known, roughly."""
        return self._solve(1, tolerance, None)[0]

    def _solve(
        self, wanted: int, tolerance: float, start: PETSc.Vec | None
    ) -> list[tuple[float, PETSc.Vec]]:
        solver, size = self.solver, self._B.getSize()[0]
        if start is None:
            start = self._B.createVecRight()
            start.array[:] = self._rng.standard_normal(start.getLocalSize())
        solver.setInitialSpace(start)
        solver.setDeflationSpace([vector.copy() for vector in self.vectors])
        solver.setDimensions(wanted, min(size - len(self.vectors), max(2 * wanted, wanted + 12)))
        defaults, forced = {"eps_type": "krylovschur"}, {"eps_tol": tolerance}
        with self._options.in_force("The eigensolver", defaults, forced):
            self._configure()
            solver.solve()
        require_pairs_converged(solver, wanted)
        vectors = [self._B.createVecRight() for _ in range(wanted)]
        return [(float(np.real(solver.getEigenpair(n, x))), x) for n, x in enumerate(vectors)]

    def _configure(self) -> None:
        """Apply the options, but not those that would make ``inverse`` the wrong one."""
        solver, transform = self.solver, self.solver.getST()
        which, kind = solver.getWhichEigenpairs(), transform.getType()
        solver.setFromOptions()
        chosen = solver.getWhichEigenpairs()
        nearest = SLEPc.EPS.Which.TARGET_REAL, SLEPc.EPS.Which.TARGET_MAGNITUDE
        same = chosen == which or (self._shift is not None and chosen in nearest)
        if not (same and transform.getType() == kind):
            raise ValueError(OTHER_SPECTRUM)
        solver.setWhichEigenpairs(which)
        solver.setTarget(self._shift or 0.0)
        transform.setShift(self._shift or 0.0)
