"""NGSolve's hybridised RT elements, condensed and solved by CG with BDDC, on one thread."""

import tempfile
import time
from bisect import bisect_left
from collections.abc import Callable
from typing import Any

import numpy as np

from timings.cases import Case

# The coarse solver of BDDC. The benchmark tries each and keeps the fastest.
VARIANTS = {"AMG": {"coarsetype": "h1amg"}, "Cholesky": {"inverse": "sparsecholesky"}}


def ngsolve_mesh(points: np.ndarray, cells: np.ndarray, outlet: float = np.inf) -> Any:
    """Return the mesh, and keep NGSolve to one thread.

    Its boundary is named "all", but for any "outlet" at a given x.
    """
    import netgen.meshing
    import ngsolve as ng

    ng.SetNumThreads(1)
    ng.ngsglobals.msg_level, dim = 0, points.shape[1]
    facets = np.sort(np.vstack([np.delete(cells, i, axis=1) for i in range(dim + 1)]), axis=1)
    facets, counts = np.unique(facets, axis=0, return_counts=True)
    raw = netgen.meshing.Mesh(dim=dim)
    raw.AddPoints(np.ascontiguousarray(np.pad(points, ((0, 0), (0, 3 - dim)))))
    facets = facets[counts == 1]
    is_open = np.isclose(points[facets, 0], outlet).all(axis=1)
    parts = [("all", dim, cells), ("all", dim - 1, facets[~is_open])]
    for name, each, elements in parts + [("outlet", dim - 1, facets[is_open])] * bool(
        is_open.any()
    ):
        index = raw.AddRegion(name, dim=each)
        raw.AddElements(dim=each, index=index, data=elements.astype(np.int32), base=0)
    return ng.Mesh(raw)


def first_within(
    matrix: Any,
    preconditioner: Any,
    load: Any,
    norm: Callable[[Any], float],
    error: float,
    start: float,
    size: Callable[[Any], float] | None = None,
    method: Any = None,
) -> tuple[float, int, Any]:
    """Return the seconds from ``start`` and the steps up to CG's first iterate within an error.

    CG runs on to its limit, which is returned too. Neither that nor saving iterates counts. The
    error is the ``norm`` of the difference over the ``size`` of the limit, by default its norm.
    ``method`` is another of NGSolve's Krylov solvers.
    """
    import ngsolve as ng

    times: list[float] = []
    with tempfile.TemporaryDirectory() as folder:

        def save(step: Any) -> None:
            nonlocal start
            times.append(time.perf_counter() - start)
            np.save(f"{folder}/{len(times) - 1}.npy", step.FV().NumPy())
            start = time.perf_counter() - times[-1]

        def is_close(index: int) -> bool:
            change.FV().NumPy()[:] = np.load(f"{folder}/{index}.npy") - limit.FV().NumPy()
            return norm(change) <= allowed

        solver = (method or ng.solvers.CGSolver)(
            matrix, preconditioner, tol=1e-9, maxiter=2000, callback_sol=save
        )
        limit = solver.Solve(load)
        change, allowed = limit.CreateVector(), error * (size or norm)(limit)
        first = bisect_left(range(len(times)), True, key=is_close)
    return times[first], first + 1, limit


class Hybridised:
    """One case on the same mesh as the other contestants."""

    def __init__(self, case: Case, variant: str) -> None:
        import ngsolve as ng

        points, cells = case.arrays()
        self._ng, self._variant = ng, variant
        mesh = self._mesh = ngsolve_mesh(points, cells)

        self._degree, order = case.degree, case.degree - 1
        fluxes = ng.HDiv(mesh, order=order, RT=True, discontinuous=True)
        self._space = (
            fluxes * ng.L2(mesh, order=order) * ng.FacetFESpace(mesh, order=order, dirichlet="all")
        )
        self._r = ng.GridFunction(ng.L2(mesh, order=0))
        resistance = case.resistance(points[cells].mean(axis=1).T)
        self._r.vec.FV().NumPy()[:] = resistance / np.exp(np.log(resistance).mean())
        self._pressure = 1 - ng.x / case.extent[0] + (ng.y / case.extent[1]) ** 2

    def run(self, error: float) -> tuple[float, int, float]:
        """Return the seconds and iterations up to the first flux within ``error``, and its norm."""
        start = time.perf_counter()
        ng, space = self._ng, self._space
        (u, p, trace), (v, q, test) = space.TnT()
        n = ng.specialcf.normal(self._mesh.dim)
        a = ng.BilinearForm(space, condense=True, symmetric=True)
        a += (-self._r * u * v + p * ng.div(v) + q * ng.div(u)) * ng.dx
        a += -(trace * v * n + test * u * n) * ng.dx(element_boundary=True)
        bddc = ng.Preconditioner(a, "bddc", **VARIANTS[self._variant])
        a.Assemble()
        given = ng.GridFunction(space)
        given.components[2].Set(self._pressure, ng.BND, bonus_intorder=2)
        residual = (-a.mat * given.vec).Evaluate()

        self._assembled = a, given
        seconds, iterations, step = first_within(
            a.mat,
            bddc,
            residual,
            lambda step: self.norm(self._flux(step, 0)),
            error,
            start,
            lambda step: self.norm(self._flux(step, 1)),
        )
        start = time.perf_counter()
        flux = self._flux(step, 1)
        return seconds + time.perf_counter() - start, iterations, self.norm(flux)

    def norm(self, flux: Any) -> float:
        """Return the energy norm of a flux, at a resistance of geometric mean 1."""
        return float(
            np.sqrt(self._ng.Integrate(self._r * flux * flux, self._mesh, order=2 * self._degree))
        )

    def _flux(self, step: Any, data: int) -> Any:
        a, given = self._assembled
        solution = self._ng.GridFunction(self._space)
        solution.vec.data = data * given.vec + step
        solution.vec.data += a.harmonic_extension * solution.vec
        return solution.components[0]
