"""A preconditioner for Newton's steps on Taylor-Hood elements, which knows of the convection.

See Elman, Silvester and Wathen, *Finite elements and fast iterative solvers*.
"""

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import numpy as np
import ufl
from common.isolation import COMM
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from helpers.grids import boundary_facets

from timings.flow_cases import VISCOSITY, Flow

BLOCKS = ("Oseen", "viscous")
"""What the velocity's cycle is built on: Picard's operator, or the viscous term once for all."""
SCHUR_COMPLEMENTS = ("PCD", "mass")
"""The pressure's convection and diffusion, or its mass alone."""


class BlockTriangle:
    """The context of a PETSc preconditioner, on one rank. All components share one cycle."""

    def __init__(
        self, flow: Flow, Q: fem.FunctionSpace, cycle: dict, block: str, schur: str
    ) -> None:
        msh, wind, self._cycle = Q.mesh, flow.u, cycle
        S, self._follows, self._is_pcd = (
            wind.function_space.sub(0).collapse()[0],
            block == "Oseen",
            schur == "PCD",
        )
        w, z, p, q = (kind(W) for W in (S, Q) for kind in (ufl.TrialFunction, ufl.TestFunction))
        outlet = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[0], 1))
        given = np.setdiff1d(boundary_facets(msh), outlet)
        self._bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(S, 2, given), S)]
        self._nodes = np.ravel(wind.function_space.sub(0).collapse()[1]) // 3
        a = VISCOSITY * ufl.inner(ufl.grad(w), ufl.grad(z)) * ufl.dx
        if self._follows:
            a += ufl.dot(wind, ufl.grad(w)) * z * ufl.dx(degree=6)
        self._form, self._velocity = fem.form(a), None
        self._mass = self._solver(_matrix(p * q * ufl.dx), {"pc_type": "sor"})
        if self._is_pcd:
            bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(Q, 2, outlet), Q)]
            self._outlet = bcs[0].dof_indices()[0]
            laplacian = _matrix(ufl.inner(ufl.grad(p), ufl.grad(q)) * ufl.dx, bcs)
            self._laplacian = self._solver(laplacian, cycle)
            inflow = ufl.min_value(ufl.dot(wind, ufl.FacetNormal(msh)), 0)
            self._carrying = ufl.dot(wind, ufl.grad(p)) * q * ufl.dx(degree=4)
            self._carrying -= inflow * p * q * ufl.ds(degree=4)

    def setUp(self, pc: PETSc.PC) -> None:
        """Follow the wind."""
        self._gradient = pc.getOperators()[0].getNestSubMatrix(0, 1)
        if self._follows or self._velocity is None:
            self._velocity = self._solver(_matrix(self._form, self._bcs), self._cycle)
        if self._is_pcd:
            self._convection = _matrix(self._carrying)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve for the pressure, and then for each component."""
        size = self._gradient.getSize()[0]
        forces, sources = np.split(x.array_r, [size])
        scaled = VISCOSITY * sources
        if self._is_pcd:
            inner = sources.copy()
            inner[self._outlet] = 0
            scaled += (self._convection @ _solved(self._laplacian, inner)).array
        p = -_solved(self._mass, scaled)
        forces = (forces - (self._gradient @ p).array).reshape(-1, 3)[self._nodes]
        u = np.empty_like(forces)
        u[self._nodes] = np.transpose([_solved(self._velocity, f).array for f in forces.T])
        y.array[:] = np.r_[u.ravel(), p.array]

    def _solver(self, matrix: PETSc.Mat, options: dict) -> PETSc.PC:
        pc, database = PETSc.PC().create(COMM), PETSc.Options("block_")
        pc.setOptionsPrefix("block_")
        pc.setOperators(matrix)
        for key, value in options.items():
            database[key] = value
        pc.setFromOptions()
        pc.setUp()
        for key in options:
            del database[key]
        return pc


def _matrix(form: ufl.Form | fem.Form, bcs: list | None = None) -> PETSc.Mat:
    (matrix := petsc.assemble_matrix(fem.form(form), bcs=bcs)).assemble()
    return matrix


def _solved(pc: PETSc.PC, values: np.ndarray) -> PETSc.Vec:
    x, b = pc.getOperators()[0].createVecs()
    b.array[:] = values
    pc.apply(b, x)
    return x
