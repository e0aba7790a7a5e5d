"""Eigenpairs of ``A x = lambda B x`` from SLEPc, with every copy of a multiple eigenvalue.

SLEPc's eigensolver object is the *EPS*, and its spectral transformation is the *ST*. The default
method is Krylov-Schur, which on a Hermitian problem is Lanczos's method with thick restarts. It
runs on ``B^-1 A`` for the largest eigenvalues, and on ``(A - shift B)^-1 B`` for those near a
shift. The matrices and the inverse reach SLEPc as shell objects, made from a :class:`RowPencil`.

A Krylov space from one vector holds one direction of each eigenspace, and finds the others only
through round-off. So :func:`slepc_pairs` repeats the search from a new random vector, with the
known pairs deflated, until that brings nothing better. Small problems are solved densely instead.

The module also holds what the other eigensolvers share: the set-up of an EPS, and the checks of the
number of pairs.
"""

from functools import partial
from numbers import Integral
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import linalg

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, Operator
from dolfinx_divfree._errors import MethodError, Progress, shared_failure
from dolfinx_divfree._linalg.eigen.pairs import RowPencil
from dolfinx_divfree._linalg.krylov import Shells, on_vector
from dolfinx_divfree._linalg.matrices import petsc_comm
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.memory import require_memory
from dolfinx_divfree._parallel.messages import allreduce, broadcast

try:
    from slepc4py import SLEPc
except ImportError:
    SLEPc = None

OTHER_SPECTRUM = (
    "petsc_options ask for another part of the spectrum, or another st_type. Leave those options "
    "out: count and target choose the eigenvalues."
)
"""The message for options that contradict the eigenvalues that the caller wants."""

_PROBE_TOLERANCE = 1e-5
"""The residual to which a further pair is found, to tell whether it is missing from the result. The
error of its eigenvalue is about the square of this."""
_TIE = 1e-9
"""The relative margin by which such a pair must beat the worst of the result, to replace it. That
is ten times the error of its eigenvalue."""
_EXTRA_BASIS_VECTORS = 12
"""The Krylov basis has twice as many vectors as pairs are wanted, but at least this many more."""
_MOST_RESTARTS = 1000
"""SLEPc's own limit is 100 on a small problem, which is too few for pairs far from the shift."""
_DENSE_SIZE = 60
_DENSE_SIZE_PER_PAIR = 3
"""A problem is solved densely up to the first number of unknowns, plus the second for each wanted
pair. A Krylov basis and the deflated pairs would then fill most of the space."""
_DENSE_BYTES_PER_ENTRY = 100.0
"""The dense solver's memory for each entry of a matrix: about a dozen copies in double
precision."""


def new_eigensolver(pencil: RowPencil, shells: Shells, options: Options) -> Any:
    """Return an EPS for a pencil. Collective. The caller must destroy it.

    Args:
        pencil: The problem. Its ``inverse`` becomes the linear solver of the ST.
        shells: Makes the shell objects. The caller must keep it for as long as the EPS is used.
        options: Gives the prefix of the options. They are not yet applied.
    """
    if SLEPc is None:
        raise ImportError("Eigenproblems need slepc4py. Install it beside petsc4py.")
    comm = petsc_comm(pencil.comm)
    solver = SLEPc.EPS().create(comm)
    solver.setOptionsPrefix(options.prefix)
    A = shells.matrix(comm, pencil.size, on_vector(pencil.A))
    B = shells.matrix(comm, pencil.size, on_vector(pencil.B))
    solver.setOperators(A, B)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    linear_solver = solver.getST().getKSP()
    linear_solver.setType("preonly")
    shells.precondition(linear_solver, on_vector(pencil.inverse))
    return solver


def require_pairs_converged(solver: Any, wanted: int) -> None:
    """Raise unless the last solve of an EPS has converged on ``wanted`` pairs."""
    if solver.getConverged() < wanted:
        raise MethodError(
            f"The eigensolver converged on {solver.getConverged()} of {wanted} pairs in "
            f"{solver.getIterationNumber()} iterations. Raise eps_max_it or eps_ncv in "
            'petsc_options; or if the method was an iteration, take method="direct".'
        )


def require_count(count: int) -> None:
    """Refuse a number of eigenpairs that is not a positive integer."""
    if not isinstance(count, Integral) or count < 1:
        raise ValueError(f"count must be a whole number from 1 up, not {count!r}.")


def require_room(comm: MPI.Comm, size: int, count: int, options: Options) -> None:
    """Refuse more eigenpairs than a problem has, or than fit in the memory. Collective.

    Args:
        comm: The communicator.
        size: The number of unknowns on all ranks.
        count: The number of pairs.
        options: The user's, which may ask for the dense solver.
    """
    if count > size:
        raise ValueError(
            f"count={count} is more than the {size} unknowns. Ask for fewer, or refine."
        )
    if _is_dense(size, count, options):
        needed = _DENSE_BYTES_PER_ENTRY * size**2
        cure = "Ask for fewer pairs, and leave eps_type at its default."
    else:
        # The first term counts the Krylov basis, the pairs and the work arrays of their check. The
        # second counts the projected problem.
        needed = np.dtype(SCALAR).itemsize * count * (12.0 * size / comm.size + 24.0 * count)
        cure = "Ask for fewer pairs."
    require_memory(comm, needed, f"Finding count={count:,} eigenpairs", cure)


def slepc_pairs(pencil: RowPencil, count: int, options: Options) -> tuple[FloatArray, Array]:
    """Return the ``count`` most wanted eigenvalues, and their ``B``-orthonormal vectors by row.

    Collective. The most wanted comes first.

    Raises:
        ValueError: If the options ask for other eigenvalues.
        RuntimeError: If fewer pairs converge.
    """
    size = allreduce(pencil.comm, pencil.size)
    require_room(pencil.comm, size, count, options)
    if _is_dense(size, count, options):
        values, vectors = _dense_pairs(pencil)
    else:
        values, vectors = _krylov_pairs(pencil, size, count, options)
    wanted = np.argsort(pencil.sort_keys(values), kind="stable")[:count]
    return values[wanted], vectors[wanted]


def _is_dense(size: int, count: int, options: Options) -> bool:
    """Return whether ``count`` pairs of a problem with ``size`` unknowns take the dense solver."""
    is_small = size <= _DENSE_SIZE_PER_PAIR * count + _DENSE_SIZE
    return is_small or options.get("eps_type") == "lapack"


def _dense_pairs(pencil: RowPencil) -> tuple[FloatArray, Array]:
    """Return every eigenvalue, and the owned part of each eigenvector in a row. Collective.

    On shell matrices, SLEPc's own LAPACK solver loses the copies of a multiple eigenvalue.
    """
    comm = pencil.comm
    layout = Layout.of(comm, pencil.size)
    vectors = (np.arange(layout.total)[:, None] == layout.owned).astype(SCALAR)
    # The matrices' entries lose what their products keep, such as a thin wall's bending. So they
    # are formed once more, in the basis of the first eigenvectors.
    for _ in range(2):
        A, B = (pencil.products(vectors, product(vectors)) for product in (pencil.A, pencil.B))
        with shared_failure(comm, "The dense eigensolver, which needs a positive mass form,"):
            values, coefficients = linalg.eigh(A, B)
        # The broadcast makes all ranks agree on the signs, and on the basis of an eigenspace.
        values, coefficients = broadcast(comm, (values, coefficients))
        vectors = coefficients.T @ vectors
    return values, vectors


def _krylov_pairs(
    pencil: RowPencil, size: int, count: int, options: Options
) -> tuple[FloatArray, Array]:
    """Return eigenpairs among which are the ``count`` most wanted ones. Collective.

    ``size`` is the number of unknowns on all ranks.
    """
    search = _DeflatedSearch(pencil, options)
    try:
        search.add_pairs(count)
        # A further search needs a space of more than two dimensions to be left.
        while len(search.values) < size - 2:
            worst_key = np.sort(pencil.sort_keys(np.array(search.values)))[count - 1]
            value, vector = search.probe()
            key = pencil.sort_keys(np.array([value]))[0]
            if key >= worst_key - _TIE * abs(worst_key):
                break
            search.add_pairs(1, start=vector)
    finally:
        search.solver.destroy()
    vectors = np.array([vector.array for vector in search.vectors])
    squared_norms = pencil.products(vectors, pencil.B(vectors)).diagonal().real
    vectors /= np.sqrt(squared_norms)[:, None]
    return np.array(search.values), vectors


class _DeflatedSearch:
    """An EPS that searches again and again, each time orthogonally to the pairs found so far.

    Construction and every method are collective.

    Attributes:
        solver: The EPS, which the caller must destroy.
        values: The eigenvalues found so far.
        vectors: Their vectors.
    """

    def __init__(self, pencil: RowPencil, options: Options) -> None:
        self.values: list[float] = []
        self.vectors: list[PETSc.Vec] = []
        self._options = options
        self._shift = pencil.shift
        self._shells = Shells()
        solver = new_eigensolver(pencil, self._shells, options)
        self.solver = solver
        self._B = solver.getOperators()[1]
        self._tolerance = options.number("eps_tol", pencil.tolerance)
        self._rng = np.random.default_rng(pencil.comm.rank)

        solver.setMonitor(partial(_log_restart, Progress()))

        transform = solver.getST()
        if pencil.shift is None:
            solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
            transform.setType(SLEPc.ST.Type.SHIFT)
            # Purifying applies the operator once more, and only a singular B needs it.
            solver.setPurify(False)
        else:
            solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
            transform.setType(SLEPc.ST.Type.SINVERT)
            transform.setMatMode(SLEPc.ST.MatMode.SHELL)
        if pencil.distance:
            solver.setWhichEigenpairs(SLEPc.EPS.Which.USER)
            solver.setEigenvalueComparison(partial(_compare_eigenvalues, pencil.distance))

    def add_pairs(self, count: int, start: PETSc.Vec | None = None) -> None:
        """Find and keep the ``count`` best pairs that are not known, from any starting vector."""
        for value, vector in self._solve(count, self._tolerance, start):
            self.values.append(value)
            self.vectors.append(vector)

    def probe(self) -> tuple[float, PETSc.Vec]:
        """Return the best pair that is not known, to a loose tolerance. It is not kept."""
        return self._solve(1, max(_PROBE_TOLERANCE, self._tolerance), None)[0]

    def _solve(
        self, count: int, tolerance: float, start: PETSc.Vec | None
    ) -> list[tuple[float, PETSc.Vec]]:
        """Return the ``count`` best pairs that are not known. The default start is random."""
        solver = self.solver
        if start is None:
            start = self._B.createVecRight()
            start.array[:] = self._rng.standard_normal(start.getLocalSize())
        solver.setInitialSpace(start)
        solver.setDeflationSpace([vector.copy() for vector in self.vectors])
        dimensions_left = self._B.getSize()[0] - len(self.vectors)
        basis_size = max(2 * count, count + _EXTRA_BASIS_VECTORS)
        solver.setDimensions(count, min(dimensions_left, basis_size))

        defaults = {"eps_type": "krylovschur", "eps_max_it": _MOST_RESTARTS}
        forced = {"eps_tol": tolerance}
        with self._options.in_force("The eigensolver", defaults, forced):
            self._apply_options()
            solver.solve()
        require_pairs_converged(solver, count)

        pairs = []
        for index in range(count):
            vector = self._B.createVecRight()
            value = solver.getEigenpair(index, vector)
            pairs.append((float(np.real(value)), vector))
        return pairs

    def _apply_options(self) -> None:
        """Apply the options, but refuse those for which the pencil's inverse is the wrong one."""
        solver = self.solver
        transform = solver.getST()
        our_criterion = solver.getWhichEigenpairs()
        our_transform_type = transform.getType()
        solver.setFromOptions()

        allowed = [our_criterion]
        if self._shift is not None:
            allowed += [SLEPc.EPS.Which.TARGET_REAL, SLEPc.EPS.Which.TARGET_MAGNITUDE]
        if solver.getWhichEigenpairs() not in allowed or transform.getType() != our_transform_type:
            raise ValueError(OTHER_SPECTRUM)
        solver.setWhichEigenpairs(our_criterion)
        solver.setTarget(self._shift or 0.0)
        transform.setShift(self._shift or 0.0)


def _log_restart(progress: Progress, solver: Any, step: int, converged: int, *_: Any) -> None:
    """Report on one restart of an EPS."""
    wanted = solver.getDimensions()[0]
    comm = solver.comm.tompi4py()
    progress.log(comm, "Step %d: %d of %d modes found", step, min(converged, wanted), wanted)


def _compare_eigenvalues(distance: Operator, *arguments: Any) -> int:
    """Return -1, 0 or 1 as the first of two eigenvalues is nearer, as near, or farther."""
    # slepc4py documents a real and an imaginary part for each, but version 3.25 gives two numbers.
    values = arguments[::2] if len(arguments) == 4 else arguments[:2]
    first, second = distance(np.real(values))
    return int(first > second) - int(first < second)
