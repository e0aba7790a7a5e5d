"""The lowest eigenvalues of a curl-curl form but its zeros, at linear cost.

Let ``K`` and ``M`` be the two matrices, ``G`` a basis of the curl-free fields, and ``C`` a cycle
for ``G^H M G``. An eigenvector of ``K`` with a positive eigenvalue has ``G^H M u = 0``. So

    (K + s M G C G^H M) u = lambda M u

keeps all those pairs exactly, however rough ``C`` is, and moves the zeros up to about ``s``. The
solver is SLEPc's generalised Davidson method. Its preconditioner is the auxiliary-space cycle for
``K + t M``, where the *shift* ``t`` is near the highest wanted eigenvalue.
"""

import logging
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, by_row
from dolfinx_divfree._errors import NotApplicableError, log
from dolfinx_divfree._linalg.eigen.davidson import (
    Watch,
    require_search_room,
    softest_pairs,
    start_width,
)
from dolfinx_divfree._linalg.eigen.pairs import Pairs, RowPencil, WrongPairsError
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._solvers import costs
from dolfinx_divfree._solvers.maxwell.cycle import CurlCycle
from dolfinx_divfree._solvers.maxwell.edges import EdgeBlocks
from dolfinx_divfree._solvers.maxwell.system import CurlSystem
from dolfinx_divfree._spaces.constraints.gauge import Gauge
from dolfinx_divfree._spaces.constraints.interface import Constraint

_ERROR = 3e-6
"""The relative error of an eigenvector in the energy norm. Its eigenvalue's is about the square."""
_PENALTY = 3.0
"""``s`` over ``t``."""
_LOWEST, _HIGHEST = 0.2, 1.5
"""The range of the highest wanted eigenvalue over ``t`` in which that shift serves."""
_MOST_SEARCHES = 20
"""The runs of Davidson's method, each with another shift."""


def require_gauge(constraint: Constraint) -> Gauge:
    """Return a constraint as the gauge that it must be, or raise :class:`NotApplicableError`."""
    if type(constraint) is not Gauge:
        raise NotApplicableError("it finds the modes of a CotreeGauge alone")
    return constraint


def expected_seconds(gauge: Gauge, count: int) -> float:
    """Return the cost of so many lowest modes: see ``costs.py``."""
    return costs.cavity_modes(gauge, start_width(count))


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

    def __init__(self, gauge: Gauge, a: fem.Form, m: fem.Form, options: Options) -> None:
        """Assemble the forms, or raise :class:`NotApplicableError`."""
        if gauge.has_conductors:
            raise NotApplicableError("a has a mass term in some cells")
        self.cycles = 0
        self._gauge = gauge
        self._comm = gauge.dofs.comm
        self._options = options
        self._edges = EdgeBlocks(gauge.cardinal, ~gauge.free)
        self._K = CurlSystem(self._edges, a)
        self._M = CurlSystem(self._edges, m)
        if not all(each.is_hermitian and each.sign == 1 for each in (self._K, self._M)):
            raise NotApplicableError("a or m is not Hermitian and positive")
        if self._comm.allreduce(int((self._M.masses <= 0).sum())):
            raise NotApplicableError("m is not positive in every cell")

    def nearest(self, count: int, target: float) -> Pairs:
        """Return the pairs nearest to a target, with owned dofs of unit mass.

        All that lie below them are found too.
        """
        dofs = self._gauge.dofs
        wanted = count
        vectors = None
        while True:
            values, vectors, error = self._lowest(wanted, vectors)
            distances = np.abs(values - target)
            best = np.sort(np.argsort(distances, kind="stable")[:count])
            if values[-1] - target >= distances[best].max() or target <= values[0]:
                owned = slice(dofs.numbering.layout.size)
                functions = [self._edges.to_dofs(x)[owned] for x in vectors[best]]
                return Pairs(values[best], np.array(functions), error)
            growth = (target / values[-1]) ** (dofs.complex.dim / 2)  # By Weyl's law.
            wanted = count + int(wanted * np.clip(growth, 1, 4))

    def _weyl(self, count: int) -> float:
        """Return about the eigenvalue of some number, by Weyl's law with each dof's own scale."""
        power = self._gauge.dofs.complex.dim / 2
        total = self._comm.allreduce(((self._M.diagonal / self._K.diagonal) ** power).sum())
        return float((count / total) ** (1 / power))

    def _lowest(self, count: int, known: Array | None) -> Pairs:
        """Return so many lowest pairs, starting from any ``known`` vectors."""
        require_search_room(self._comm, self._gauge.dim, self._K.diagonal.size, count)
        goal = self._options.number("eps_tol", _ERROR)
        watch = _ShiftWatch(2 * self._weyl(count + 2))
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
                known = None
            else:
                vectors = found.vectors / shifted.roots * shift**0.5
                return Pairs(found.values * shift, vectors, found.error)
        raise WrongPairsError('The iteration for the modes stalls. Use method="direct".')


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
        """Return smooth random vectors with little curl-free part, after any known ones."""
        pencil = self.pencil
        rng = np.random.default_rng(pencil.comm.rank)
        rows = pencil.inverse(pencil.B(rng.standard_normal((width, pencil.size)).astype(SCALAR)))
        for _ in range(3):
            rows -= self._curl_free(rows)
        if known is not None:
            rows[: len(known)] = known * self.roots
        return rows

    def are_curl_free(self, values: FloatArray, rows: Array) -> bool:
        """Return whether some pairs owe their eigenvalues to the penalty."""
        shares = self.pencil.products(self.pencil.B(rows), self._curl_free(rows)).diagonal().real
        return bool((_PENALTY * shares > 0.01 * values).any())
