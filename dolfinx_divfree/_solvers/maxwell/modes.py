"""The lowest eigenvalues of a curl-curl form but its zeros, at linear cost.

Let ``K`` and ``M`` be the two matrices, ``G`` a basis of the curl-free fields, and ``C`` a cycle
for ``G^H M G``. An eigenvector of ``K`` with a positive eigenvalue has ``G^H M u = 0``. So

    (K + s M G C G^H M) u = lambda M u

keeps all those pairs exactly, however rough ``C`` is, and moves the zeros up to about ``s``. The
preconditioner is the cycle for ``K + t M``, where ``t`` is near the highest wanted eigenvalue.
"""

import logging

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, ScalarArray, by_row
from dolfinx_divfree._errors import NotApplicableError, log
from dolfinx_divfree._linalg.eigen.davidson import lowest_pairs
from dolfinx_divfree._linalg.eigen.pairs import RowPencil, WrongPairsError
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._parallel.memory import require_memory
from dolfinx_divfree._solvers.maxwell.cycle import CurlCycle
from dolfinx_divfree._solvers.maxwell.edges import EdgeBlocks
from dolfinx_divfree._solvers.maxwell.system import CurlSystem
from dolfinx_divfree._spaces.constraints.gauge import Gauge

_ERROR = 3e-6
"""The relative error of an eigenvector in the energy norm. Its eigenvalue's is about the square."""
_PENALTY = 3.0
"""``s`` over ``t``."""
_WINDOW = 0.2, 1.5
"""The range of the highest wanted eigenvalue over ``t`` in which that serves."""
_SPARE = 3
"""The vectors in the block beyond those that are wanted."""


class CurlModes:
    """Construction and every method are collective."""

    def __init__(self, gauge: Gauge, a: fem.Form, m: fem.Form, options: Options) -> None:
        """Assemble the forms, or raise :class:`NotApplicableError`."""
        if gauge.has_conductors:
            raise NotApplicableError("a has a mass term in some cells")
        self._gauge, self._comm, self._options = gauge, gauge.dofs.comm, options
        self._blocks = EdgeBlocks(gauge.cardinal, ~gauge.free)
        self._K, self._M = systems = [CurlSystem(self._blocks, form) for form in (a, m)]
        if not all(each.is_hermitian and each.sign == 1 for each in systems):
            raise NotApplicableError("a or m is not Hermitian and positive")
        if self._comm.allreduce(int((self._M.masses <= 0).sum())):
            raise NotApplicableError("m is not positive in every cell")

    @staticmethod
    def expected_seconds(gauge: Gauge, count: int) -> float:
        """Return the cost of the lowest modes beyond Lanczos's steps, as a budget counts."""
        return 0.3 + 6e-6 * (count + _SPARE) * gauge.dofs.numbering.layout.total

    def nearest(self, count: int, target: float) -> tuple[FloatArray, list[ScalarArray]]:
        """Return the eigenvalues nearest a target, ascending, and their owned dofs of unit mass.

        All that lie below them are found too.
        """
        wanted, vectors = count, None
        while True:
            values, vectors = self._lowest(wanted, vectors)
            best = np.sort(np.argsort(np.abs(values - target), kind="stable")[:count])
            if values[-1] - target >= np.abs(values[best] - target).max() or target <= values[0]:
                size = self._blocks.dofs.numbering.layout.size
                return values[best], [self._blocks.to_dofs(x)[:size] for x in vectors[best]]
            growth = (target / values[-1]) ** (self._blocks.dofs.complex.dim / 2)
            wanted = count + int(wanted * np.clip(growth, 1, 4))

    def _weyl(self, count: int) -> float:
        """Return about the eigenvalue of some number, by Weyl's law with each dof's own scale."""
        power = self._blocks.dofs.complex.dim / 2
        total = self._comm.allreduce(((self._M.diagonal / self._K.diagonal) ** power).sum())
        return float((count / total) ** (1 / power))

    def _lowest(self, count: int, known: Array | None) -> tuple[FloatArray, Array]:
        """Return the lowest pairs, starting from any ``known`` vectors."""
        comm, size, width = self._comm, self._K.diagonal.size, count + _SPARE + count // 5
        if 5 * width > self._gauge.dim:
            raise NotApplicableError(
                f"{count} modes, with any below a target, are too many for so small a mesh"
            )
        needed, cure = np.dtype(SCALAR).itemsize * 20.0 * width * size, "Ask for fewer, or lower."
        require_memory(comm, needed, f"Finding {count:,} eigenpairs", cure)
        goal = tolerance = self._options.number("eps_tol", _ERROR)
        scale, least, highest = 2 * self._weyl(count + 2), 0.0, 0.0

        def gives_up(step: int, value: float, settled: float) -> bool:
            nonlocal highest
            # Left among the many copies of the penalty's eigenvalue, the method breaks down.
            is_stuck = step >= 12 or (step >= 3 and value * scale > 0.99 * highest)
            highest = value * scale
            is_low = step >= 4 and 0 < value < _WINDOW[0] and highest > least
            return is_low or (value if is_stuck else settled) > _WINDOW[1]

        for _ in range(20):
            shifted = _Shifted(self._K, self._M, scale, self._gauge)
            pencil, start = shifted.pencil, shifted.start(width, known)
            found = lowest_pairs(pencil, count, start, tolerance / 50, self._options, gives_up)
            log(comm, logging.DEBUG, "With a shift of %.3g, modes up to %.3g", scale, highest)
            if found is None and highest < scale:
                scale = highest
            elif found is None or shifted.are_curl_free(*found):
                least, scale, known = 1.5 * scale, 3 * scale, None
            else:
                known, error = found[1] / shifted.roots, shifted.error(*found)
                if error <= goal:
                    return found[0] * scale, known * scale**0.5
                if (tolerance := tolerance * goal / error / 2) < 1e-4 * goal:
                    break
        raise WrongPairsError('The iteration for the modes stalls. Use method="direct".')


class _Shifted:
    """The penalised pencil for one ``t``, in units of that. Construction and all is collective.

    Attributes:
        roots: The factors on the unknowns that give ``K + t M`` a unit diagonal.
        pencil: The pencil on those scaled unknowns, with the cycle as its inverse.
    """

    def __init__(self, K: CurlSystem, M: CurlSystem, t: float, gauge: Gauge) -> None:
        everywhere, comm = np.ones(M.masses.size, dtype=bool), gauge.dofs.comm
        cycle = CurlCycle(K.blocks, K.matrix.plus(t, M.matrix), everywhere, gauge.loops, True)
        roots = self.roots = np.sqrt(K.diagonal + t * M.diagonal)

        def curl_free(y: Array) -> Array:
            cycle.curl_free.add(t * M.multiply(y / roots), part := np.zeros_like(y))
            return part

        def stiffness(y: Array) -> Array:
            return (K.multiply(y / roots) + _PENALTY * t * M.multiply(curl_free(y))) / roots

        self._curl_free = by_row(lambda y: curl_free(y) * roots)
        mass = by_row(lambda y: t * M.multiply(y / roots) / roots)
        inverse = by_row(lambda r: cycle(r * roots) * roots)
        self.pencil = RowPencil(comm, roots.size, by_row(stiffness), mass, inverse)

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

    def error(self, values: FloatArray, rows: Array) -> float:
        """Return about the largest relative error of some eigenvectors, in the energy norm."""
        pencil = self.pencil
        residuals = pencil.A(rows) - values[:, None] * pencil.B(rows)
        energies = np.abs(pencil.products(residuals, pencil.inverse(residuals)).diagonal())
        return float((energies / values).max() ** 0.5)
