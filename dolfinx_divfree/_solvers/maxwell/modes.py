"""The lowest eigenvalues of a curl-curl form but its zeros, at linear cost.

Let ``K`` and ``M`` be the two matrices, ``G`` a basis of the curl-free fields, and ``C`` a cycle
for ``G^H M G``. An eigenvector of ``K`` with a positive eigenvalue has ``G^H M u = 0``. So

    (K + s M G C G^H M) u = lambda M u

keeps all those pairs exactly, however rough ``C`` is, and moves the zeros up to about ``s``. The
solver is SLEPc's Davidson method. Its preconditioner is the auxiliary-space cycle for
``K + t M``, where the *shift* ``t`` is near the highest wanted eigenvalue.

Above degree 1, the modes of degree 1 are found first, roughly. They give the start and the shift.
"""

import logging
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, IntArray, ScalarArray, by_row
from dolfinx_divfree._errors import METHOD_FAILURES, NotApplicableError, log
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.tensors import CellSource
from dolfinx_divfree._linalg.eigen.davidson import (
    Watch,
    require_search_room,
    softest_pairs,
    stall,
    start_width,
)
from dolfinx_divfree._linalg.eigen.pairs import Pairs, RowPencil
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._solvers.maxwell.cycle import CurlCycle
from dolfinx_divfree._solvers.maxwell.edges import EdgeBlocks
from dolfinx_divfree._solvers.maxwell.system import CurlSystem
from dolfinx_divfree._spaces.constraints.gauge import Gauge

_START_ERROR = 0.03
"""The relative error to which the modes of degree 1 are found. Their own is larger. What is left of
their random start lets the search find a mode that they lack."""
_FURTHER_MODES = 2
"""Those of them beyond the wanted number, since the two degrees may differ in their order."""
_PENALTY = 3.0
"""``s`` over ``t``."""
_LOWEST, _HIGHEST = 0.2, 1.5
"""The range of the highest wanted eigenvalue over ``t`` in which that shift serves."""
_MOST_SEARCHES = 20
"""The runs of Davidson's method, each with another shift."""


@dataclass
class _ShiftWatch:
    """Ends a run of Davidson's method once its Ritz values show the shift to be far off.

    Attributes:
        shift: ``t``.
        least: An eigenvalue that the highest wanted one is known to exceed.
        highest: The highest wanted Ritz value at the last step.
    """

    shift: float
    least: float = 0.0
    highest: float = 0.0

    def gives_up(self, step: int, value: float, converged: float) -> bool:
        """Take the highest wanted Ritz value, and the highest converged one, both over ``t``."""
        # Left among the many copies of the penalty's eigenvalue, the method breaks down.
        is_stuck = step >= 12 or (step >= 3 and value * self.shift > 0.99 * self.highest)
        self.highest = value * self.shift
        is_low = step >= 4 and 0 < value < _LOWEST and self.highest > self.least
        return is_low or (value if is_stuck else converged) > _HIGHEST


class CurlModes:
    """Construction and every method are collective.

    Attributes:
        cycles: The vectors to which the preconditioner has been applied.
    """

    def __init__(self, gauge: Gauge, a: CellSource, m: CellSource, options: Options) -> None:
        """Assemble the forms' matrices on each cell, or raise :class:`NotApplicableError`."""
        if gauge.has_conductors:
            raise NotApplicableError("a has a mass term in some cells")
        self.cycles = 0
        self._gauge = gauge
        self._comm = gauge.dofs.comm
        self._options = options
        self._cell_matrices = a, m
        self._known: Array | None = None  # The vectors of the last search.
        self._edges = EdgeBlocks(gauge.cardinal, ~gauge.free)
        self._K = CurlSystem(self._edges, a)
        self._M = CurlSystem(self._edges, m)
        if not all(each.is_hermitian and each.sign == 1 for each in (self._K, self._M)):
            raise NotApplicableError("a or m is not Hermitian and positive")
        if allreduce(self._comm, int((self._M.masses <= 0).sum())):
            raise NotApplicableError("m is not positive in every cell")

    def lowest(self, count: int, goal: float) -> Pairs:
        """Return so many lowest pairs to a relative error, with owned dofs of unit mass."""
        require_search_room(self._comm, self._gauge.dim, self._K.diagonal.size, count)
        known = self._known
        watch = _ShiftWatch(2 * self._weyl(count + 2))
        rough = self._of_degree_one(count) if self._gauge.dofs.degree > 1 else None
        if rough:
            known = rough.vectors[:, self._edges.order]
            watch.shift = rough.values[count - 1]

        for _ in range(_MOST_SEARCHES):
            shift = watch.shift
            shifted = _Shifted(self._K, self._M, shift, self._gauge)
            start = shifted.start(start_width(count), known)
            found = softest_pairs(
                shifted.pencil, count, start, goal, self._options, Watch(watch.gives_up)
            )
            self.cycles += sum(shifted.applications)
            message = "With a shift of %.3g, modes up to %.3g"
            log(self._comm, logging.DEBUG, message, shift, watch.highest)
            if found is None and watch.highest < shift:
                watch.shift = watch.highest
            elif found is None or shifted.are_curl_free(found.values, found.vectors):
                watch.least = _HIGHEST * shift
                watch.shift = _PENALTY * shift
            else:
                owned = slice(self._gauge.dofs.numbering.layout.size)
                vectors = self._known = found.vectors / shifted.roots * shift**0.5
                dofs = np.array([self._edges.to_dofs(x)[owned] for x in vectors])
                return Pairs(found.values * shift, dofs, found.error)
        raise stall()

    def _of_degree_one(self, count: int) -> Pairs | None:
        """Return the lowest pairs of degree 1 on the owned dofs here, if it has enough of them."""
        dofs = self._gauge.dofs
        N = fem.functionspace(dofs.V.mesh, ("N1curl", 1))
        lowest = Dofs(N, ("N1curl",), "EigenProblem", dofs.complex)
        is_fixed = ~self._gauge.free[dofs.of_entities(1)[:, 0]]
        fixed = np.sort(lowest.of_entities(1)[is_fixed, 0])
        gauge = Gauge(lowest, [fem.dirichletbc(fem.Function(N, dtype=SCALAR), fixed)], "moments")
        interpolation = basix.compute_interpolation_operator(lowest.element, dofs.element)
        a, m = (_Restricted(each, interpolation) for each in self._cell_matrices)
        try:
            modes = CurlModes(gauge, a, m, Options("divfree_start_"))
            pairs = modes.lowest(count + _FURTHER_MODES, _START_ERROR)
        except METHOD_FAILURES:
            return None

        u = fem.Function(dofs.V, dtype=SCALAR)
        vectors = []
        for vector in pairs.vectors:
            u.interpolate(lowest.function(vector))
            vectors.append(u.x.array[: dofs.numbering.layout.size].copy())
        return Pairs(pairs.values, np.array(vectors), pairs.error)

    def _weyl(self, count: int) -> float:
        """Return about the eigenvalue of some number, by Weyl's law with each dof's own scale."""
        power = self._gauge.dofs.complex.dim / 2
        total = allreduce(self._comm, ((self._M.diagonal / self._K.diagonal) ** power).sum())
        return float((count / total) ** (1 / power))


@dataclass(frozen=True)
class _Restricted:
    """A form's cell matrices on a smaller element, whose basis has these dofs by column."""

    matrices: CellSource
    interpolation: FloatArray

    def __getitem__(self, cells: slice | IntArray) -> ScalarArray:
        return np.asarray(self.interpolation.T @ self.matrices[cells] @ self.interpolation)


class _Shifted:
    """The penalised pencil for one ``t``, in units of that. Construction and all is collective.

    Attributes:
        roots: The factors on the unknowns that give ``K + t M`` a unit diagonal.
        pencil: The pencil on those scaled unknowns, with the cycle as its inverse.
        applications: The number of vectors in each use of that inverse.
    """

    def __init__(self, K: CurlSystem, M: CurlSystem, t: float, gauge: Gauge) -> None:
        has_mass = np.ones(M.masses.size, dtype=bool)
        cycle = CurlCycle(
            K.blocks, K.matrix.plus(t, M.matrix), has_mass, gauge.cohomology_fields, True
        )
        roots = self.roots = np.sqrt(K.diagonal + t * M.diagonal)
        applications = self.applications = list[int]()

        def curl_free(y: Array) -> Array:
            """Return ``G C G^H t M u``, about the curl-free part of the unscaled vector."""
            part = np.zeros_like(y)
            cycle.curl_free.add(t * M.multiply(y / roots), part)
            return part

        def stiffness(y: Array) -> Array:
            return (K.multiply(y / roots) + _PENALTY * t * M.multiply(curl_free(y))) / roots

        def mass(y: Array) -> Array:
            return t * M.multiply(y / roots) / roots

        def inverse(rows: Array) -> Array:
            applications.append(len(rows))
            return by_row(lambda r: cycle(r * roots) * roots)(rows)

        self._curl_free = by_row(lambda y: curl_free(y) * roots)
        comm = gauge.dofs.comm
        self.pencil = RowPencil(comm, roots.size, by_row(stiffness), by_row(mass), inverse, 0.0)

    def start(self, width: int, known: Array | None) -> Array:
        """Return any known vectors, and then smooth random ones; with little curl-free part."""
        pencil = self.pencil
        rng = np.random.default_rng(pencil.comm.rank)
        rows = np.empty((0, pencil.size)) if known is None else known * self.roots
        noise = rng.standard_normal((width - len(rows), pencil.size)).astype(SCALAR)
        rows = np.vstack([rows, pencil.inverse(pencil.B(noise))])
        for _ in range(3):
            rows -= self._curl_free(rows)
        return rows

    def are_curl_free(self, values: FloatArray, rows: Array) -> bool:
        """Return whether some pairs owe their eigenvalues to the penalty."""
        shares = self.pencil.products(self.pencil.B(rows), self._curl_free(rows)).diagonal().real
        return bool((_PENALTY * shares > 0.01 * values).any())
