"""NGSolve's hybridised RT elements, condensed and solved by CG with BDDC, on one thread."""

from bisect import bisect_left
from typing import Any

import numpy as np
from cases import Case

# The coarse solver of BDDC. The benchmark tries each and keeps the fastest.
VARIANTS = {"Cholesky": {"inverse": "sparsecholesky"}, "AMG": {"coarsetype": "h1amg"}}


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

    def run(self, iterations: int, steps: list[Any] | None = None) -> Any:
        """Assemble, make up to that many CG iterations, and return the flux.

        If ``steps`` is a list, it receives each iterate.
        """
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
        solver = ng.solvers.CGSolver(a.mat, bddc, tol=1e-12, maxiter=iterations + 1)
        if steps is not None:
            solver.callback_sol = lambda step: steps.append((1.0 * step).Evaluate())
        return self._flux(solver.Solve(residual))

    def fewest_iterations(self, error: float) -> int:
        """Return the first iteration at which the flux has this relative error in energy."""
        steps: list[Any] = []
        limit = self.run(2000, steps)
        size = self.norm(limit)
        # The callback is first called before any iteration.
        return bisect_left(
            steps, True, key=lambda step: self.norm(self._flux(step) - limit) <= error * size
        )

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
