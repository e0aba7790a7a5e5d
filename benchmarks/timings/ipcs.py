"""A tuned projection scheme on Taylor-Hood elements, on one rank.

It is the incremental pressure correction (IPCS) of Mortensen and Valen-Sendstad, *Oasis: a
high-level/high-performance open source Navier-Stokes solver*: Crank-Nicolson with an extrapolated
wind, scalar matrices that are kept, and one convection matrix a step.
"""

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import numpy as np
import ufl
from common.isolation import COMM
from dolfinx import fem, mesh
from scipy import sparse

from timings.peers import BOOMERAMG, HAS_HYPRE

POISSON: dict[str, dict[str, object]] = {
    "Cholesky": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"},
    "MUMPS": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "GAMG": {"ksp_type": "cg", "pc_type": "gamg"},
} | {name: {"ksp_type": "cg"} | each for name, each in BOOMERAMG.items() if HAS_HYPRE}
"""The solvers for the pressure."""
MOMENTUM = ("jacobi", "ilu")
"""The preconditioners for the tentative velocity."""


class Projection:
    """The scheme's state, for a unit density.

    Attributes:
        u: The velocity.
        old: Its dofs one step earlier.
        p: The pressure, half a step earlier.
        given: Its values on the fixed facets are those of the next step.
        force: The body force in the middle of the next step.
    """

    def __init__(
        self,
        msh: mesh.Mesh,
        degree: int,
        viscosity: float,
        facets: tuple[np.ndarray, np.ndarray],
        solvers: tuple[str, str],
        rtol: float,
    ) -> None:
        """Take the facets with a given velocity and those with no pressure, and the solvers."""
        V, S, Q = (
            fem.functionspace(msh, ("Lagrange", *each))
            for each in ((degree, (3,)), (degree,), (degree - 1,))
        )
        self.u, self.given, self.force, self._wind = (fem.Function(V) for _ in range(4))
        self.p, self.old, self._rtol = fem.Function(Q), self.u.x.array.copy(), rtol
        assert np.array_equal(V.dofmap.list, S.dofmap.list)
        u, v, p, q = (kind(W) for W in (S, Q) for kind in (ufl.TrialFunction, ufl.TestFunction))
        self._fixed = fem.locate_dofs_topological(S, 2, facets[0])
        self._open = fem.locate_dofs_topological(Q, 2, facets[1])
        self._open = self._open if self._open.size else np.zeros(1, dtype=np.int32)
        self._mass, self._viscous = _rows(u * v), _rows(viscosity * ufl.dot(*map(ufl.grad, (u, v))))
        self._gradients = [_rows(p.dx(i) * v) for i in range(3)]
        self._divergences = [_rows(u.dx(i) * q) for i in range(3)]
        self._form = fem.form(ufl.dot(self._wind, ufl.grad(u)) * v * ufl.dx(degree=2 * degree))
        self._convection, rows = fem.create_matrix(self._form), self._mass
        row_of = np.arange(rows.shape[0]).repeat(np.diff(rows.indptr))
        self._in_fixed_rows = np.flatnonzero(np.isin(row_of, self._fixed))
        self._identity = (row_of == rows.indices)[self._in_fixed_rows]
        self._matrix = rows.copy()
        self._momentum = self._solver(self._matrix, {"ksp_type": "bcgs", "pc_type": solvers[0]})
        self._update = self._solver(rows, {"ksp_type": "cg", "pc_type": "icc"})
        free = np.ones(Q.dofmap.index_map.size_local)
        free[self._open] = 0
        laplacian = _rows(ufl.dot(ufl.grad(p), ufl.grad(q))) * free * free[:, None]
        self._poisson = self._solver(laplacian + sparse.diags_array(1 - free), POISSON[solvers[1]])

    def step(self, dt: float) -> None:
        """Advance by one step."""
        u, fixed, matrix = self.u.x.array.reshape(-1, 3), self._fixed, self._matrix
        change, given = u - self.old.reshape(-1, 3), self.given.x.array.reshape(-1, 3)
        self._wind.x.array[:], self.old = (u + change / 2).ravel(), u.ravel().copy()
        self._convection.set_value(0.0)
        fem.assemble_matrix(self._convection, self._form)
        matrix.data[:] = self._mass.data / dt + (self._viscous.data + self._convection.data) / 2
        b = self._mass @ (2 / dt * u + self.force.x.array.reshape(-1, 3)) - matrix @ u
        matrix.data[self._in_fixed_rows], b[fixed] = self._identity, 0
        self._momentum.getOperators()[0].stateIncrease()
        u += change
        u[fixed] = given[fixed]
        for i, gradient in enumerate(self._gradients):
            b[:, i] -= gradient @ self.p.x.array
            b[fixed, i] = given[fixed, i]
        size = np.linalg.norm(u)
        u[:] = np.transpose(
            [self._solved(self._momentum, b[:, i], u[:, i], size) for i in range(3)]
        )
        source = -sum(each @ u[:, i] for i, each in enumerate(self._divergences)) / dt
        source[self._open] = 0
        increment = self._solved(self._poisson, source, 0 * source, np.linalg.norm(self.p.x.array))
        self.p.x.array[:] += increment
        for i, gradient in enumerate(self._gradients):
            u[:, i] -= self._solved(self._update, dt * (gradient @ increment), 0 * b[:, i], size)
        u[fixed] = given[fixed]

    def _solver(self, rows: sparse.csr_array, options: dict[str, object]) -> PETSc.KSP:
        rows = sparse.csr_array(rows)
        arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        solver, database = PETSc.KSP().create(COMM), PETSc.Options("projection_")
        solver.setOptionsPrefix("projection_")
        solver.setOperators(PETSc.Mat().createAIJWithArrays(rows.shape, arrays))
        for key, value in options.items():
            database[key] = value
        solver.setFromOptions()
        solver.setUp()
        for key in options:
            del database[key]
        solver.setInitialGuessNonzero(solver.getType() != "preonly")
        return solver

    def _solved(self, solver: PETSc.KSP, b: np.ndarray, x: np.ndarray, size: float) -> np.ndarray:
        """Iterate until the preconditioned residual is small beside the whole field's ``size``."""
        found, right_side = solver.getOperators()[0].createVecs()
        found.array[:], right_side.array[:] = x, b
        solver.setTolerances(rtol=self._rtol, atol=self._rtol * size)
        solver.solve(right_side, found)
        if solver.getConvergedReason() <= 0:
            raise RuntimeError("A solve of the projection scheme has not converged.")
        return found.array.copy()


def _rows(integrand: ufl.core.expr.Expr) -> sparse.csr_array:
    return sparse.csr_array(fem.assemble_matrix(fem.form(integrand * ufl.dx)).to_scipy(), copy=True)
