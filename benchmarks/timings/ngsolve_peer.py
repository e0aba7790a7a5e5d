"""NGSolve's hybridised RT elements, condensed and solved by CG with BDDC, on one thread."""

import tempfile
import time
from bisect import bisect_left
from typing import Any

import numpy as np

from timings.cases import Case

# The coarse solver of BDDC. The benchmark tries each and keeps the fastest.
VARIANTS = {"AMG": {"coarsetype": "h1amg"}, "Cholesky": {"inverse": "sparsecholesky"}}


class Hybridised:
    """One case on the same mesh as the other contestants."""

    def __init__(self, case: Case, variant: str) -> None:
        import netgen.meshing
        import ngsolve as ng

        points, cells = case.arrays()
        ng.SetNumThreads(1)
        ng.ngsglobals.msg_level = 0
        self._ng, self._variant, dim = ng, variant, points.shape[1]
        facets = np.sort(np.vstack([np.delete(cells, i, axis=1) for i in range(dim + 1)]), axis=1)
        facets, counts = np.unique(facets, axis=0, return_counts=True)
        raw = netgen.meshing.Mesh(dim=dim)
        raw.AddPoints(np.ascontiguousarray(np.pad(points, ((0, 0), (0, 3 - dim)))))
        for each, elements in ((dim, cells), (dim - 1, facets[counts == 1])):
            index = raw.AddRegion("all", dim=each)
            raw.AddElements(dim=each, index=index, data=elements.astype(np.int32), base=0)
        mesh = self._mesh = ng.Mesh(raw)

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
        """Return the seconds and iterations up to the first flux within ``error``, and its norm.

        CG runs on to convergence, to tell which that is. Neither that nor saving iterates counts.
        """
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
        times: list[float] = []
        with tempfile.TemporaryDirectory() as folder:

            def save(step: Any) -> None:
                nonlocal start
                times.append(time.perf_counter() - start)
                np.save(f"{folder}/{len(times) - 1}.npy", step.FV().NumPy())
                start = time.perf_counter() - times[-1]

            def is_close(index: int) -> bool:
                step.FV().NumPy()[:] = np.load(f"{folder}/{index}.npy")
                return self.norm(self._flux(step) - limit) <= error * size

            solver = ng.solvers.CGSolver(a.mat, bddc, tol=1e-10, maxiter=2000, callback_sol=save)
            step = solver.Solve(residual)
            start = time.perf_counter()
            limit = self._flux(step)
            recovery, size = time.perf_counter() - start, self.norm(limit)
            first = bisect_left(range(len(times)), True, key=is_close)
        return times[first] + recovery, first + 1, size

    def norm(self, flux: Any) -> float:
        """Return the energy norm of a flux, at a resistance of geometric mean 1."""
        return float(
            np.sqrt(self._ng.Integrate(self._r * flux * flux, self._mesh, order=2 * self._degree))
        )

    def _flux(self, step: Any) -> Any:
        a, given = self._assembled
        solution = self._ng.GridFunction(self._space)
        solution.vec.data = given.vec + step
        solution.vec.data += a.harmonic_extension * solution.vec
        return solution.components[0]
