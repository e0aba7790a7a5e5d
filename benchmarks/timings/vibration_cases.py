"""The vessel's lowest modes, by us and by two forms under shift-and-invert; and the tall tank's."""

import warnings
from functools import partial

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
import ufl
from common.isolation import Figures, fastest, peak_memory, timed
from common.unstructured import unstructured
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from helpers.cylinders import STEEL, tall_tank
from helpers.grids import boundary_facets
from helpers.vessels import Body, vessel, vessel_parts
from scipy import sparse

from dolfinx_divfree import CotreeGauge, DivFreeSpace, EigenProblem, vibration_modes

SHIFT = 1000.0**2
"""A good guess, below the lowest eigenvalue. Lengths are in metres, and densities over steel's."""
_UNIT, _WATER = 1.44e11 / 7700, 1000 / 7700


def assembled(form: ufl.Form) -> sparse.csr_array:
    """Return the matrix of a form, on one rank."""
    matrix = petsc.assemble_matrix(fem.form(form))
    matrix.assemble()
    return sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.getSize())


class Halves:
    """The solid's matrices, the fluid's submesh, and the solid's field on that submesh."""

    def __init__(self, body: Body, degree: int = 1) -> None:
        msh, fluid_cells, _ = body
        solid_cells = np.setdiff1d(
            np.arange(len(msh.geometry.dofmaps[0]), dtype=np.int32), fluid_cells
        )
        solid, solid_map, *_ = mesh.create_submesh(msh, 3, solid_cells)
        self.fluid, fluid_map, *_ = mesh.create_submesh(msh, 3, fluid_cells)
        W, self.W, whole = (
            fem.functionspace(m, ("Lagrange", degree, (3,))) for m in (solid, self.fluid, msh)
        )
        u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
        stress = (ufl.sym(ufl.grad(u)) + 0.35 / 0.3 * ufl.div(u) * ufl.Identity(3)) / 1.35
        free = np.repeat(W.tabulate_dof_coordinates()[:, 2] > 1e-9, 3)
        self.stiffness = assembled(ufl.inner(stress, ufl.grad(v)) * ufl.dx)[free][:, free]
        self.mass = assembled(ufl.inner(u, v) * ufl.dx)[free][:, free]
        to_nodes = []
        for space, cell_map in ((W, solid_map), (self.W, fluid_map)):
            cells = np.arange(len(space.dofmap.list), dtype=np.int32)
            parents = np.empty(space.dofmap.index_map.size_local, dtype=np.int32)
            parents[space.dofmap.list] = whole.dofmap.list[
                cell_map.sub_topology_to_topology(cells, False)
            ]
            identity = sparse.eye_array(whole.dofmap.index_map.size_local, format="csr")
            to_nodes.append(identity[parents])
        self.trace = sparse.kron(to_nodes[1] @ to_nodes[0].T, np.eye(3), "csr")[:, free]

    def coupling(self, test: ufl.core.expr.Expr) -> sparse.csr_array:
        """Return the solid's normal displacement against a test function on the interface."""
        normal = ufl.dot(ufl.TrialFunction(self.W), ufl.FacetNormal(self.fluid))
        return assembled(normal * test * ufl.ds) @ self.trace


def multiplier_form(body: Body) -> np.ndarray:
    """Solve the thesis's Problem 4: a divergence-free fluid, tied to the solid by a multiplier."""
    halves = Halves(body)
    V, n = fem.functionspace(halves.fluid, ("RT", 1)), ufl.FacetNormal(halves.fluid)
    u, v, basis = ufl.TrialFunction(V), ufl.TestFunction(V), DivFreeSpace(V).matrix
    Z = sparse.csr_array(basis.getValuesCSR()[::-1], basis.getSize())
    wet = fem.locate_dofs_topological(V, 2, boundary_facets(halves.fluid))
    solid = halves.coupling(ufl.dot(v, n))[wet]
    fluid = assembled(ufl.dot(u, n) * ufl.dot(v, n) * ufl.ds)[wet] @ Z
    solid, fluid = (
        each * (abs(halves.stiffness).max() / abs(solid).max()) for each in (solid, -fluid)
    )
    inertia = _WATER * Z.T @ assembled(ufl.inner(u, v) * ufl.dx) @ Z
    K = sparse.block_array(
        [[halves.stiffness, None, solid.T], [None, 0 * inertia, fluid.T], [solid, fluid, None]]
    )
    M = sparse.block_diag([halves.mass, inertia, sparse.csr_array((wet.size,) * 2)])
    return lowest(K, M, symmetric=True)


def added_mass_form(body: Body, degree: int) -> np.ndarray:
    """Solve for the solid and a Lagrange pressure, which is harmonic."""
    halves = Halves(body, degree)
    Q = fem.functionspace(halves.fluid, ("Lagrange", degree))
    p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    coupling, laplacian = (
        halves.coupling(q),
        assembled(ufl.inner(ufl.grad(p), ufl.grad(q)) * ufl.dx),
    )
    # The rows of the pressure are divided by the shift, which makes the shifted matrix symmetric.
    weight = _UNIT / SHIFT / _WATER
    K = sparse.block_array([[halves.stiffness, -coupling.T], [None, weight * laplacian]])
    M = sparse.block_array([[halves.mass, None], [_WATER * weight * coupling, 0 * laplacian]])
    del halves
    return lowest(K, M, symmetric=False)


def lowest(K: sparse.sparray, M: sparse.sparray, symmetric: bool) -> np.ndarray:
    """Return the five frequencies above the shift, by SLEPc with MUMPS's symmetric factors."""
    solver, shift = SLEPc.EPS().create(), SHIFT / _UNIT
    matrices = [sparse.csr_array(each).sorted_indices() for each in (K, M)]
    solver.setOperators(
        *(
            PETSc.Mat().createAIJ(
                m.shape, csr=(m.indptr.astype(np.int32), m.indices.astype(np.int32), m.data)
            )
            for m in matrices
        )
    )
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP if symmetric else SLEPc.EPS.ProblemType.GNHEP)
    options = {"st_type": "sinvert", "eps_target": shift, "eps_nev": 5, "eps_tol": 1e-6}
    options |= {"st_pc_type": "cholesky", "st_pc_factor_mat_solver_type": "mumps"}
    # The same settings of MUMPS as ours. The region keeps out the zeros of the circulations.
    options |= {"st_mat_mumps_icntl_14": 60, "st_mat_mumps_icntl_35": 2, "st_mat_mumps_cntl_7": 0}
    options |= {"rg_type": "interval", "rg_interval_endpoints": f"{shift},inf,-1,1"}
    solver.setOptionsPrefix("peer_")
    for key, value in options.items():
        PETSc.Options("peer_")[key] = value
    solver.setFromOptions()
    solver.solve()
    return np.sqrt(_UNIT * np.sort([solver.getEigenvalue(i).real for i in range(5)]))


def run(method: str, cells: int, degree: int | None = 1) -> Figures:
    """Time a method from the mesh to the frequencies, after a small run that compiles its forms."""
    warnings.simplefilter("ignore")  # The small run is coarse.
    solve = {
        "multiplier": multiplier_form,
        "added mass": partial(added_mass_form, degree=degree),
    }.get(method, lambda body: vibration_modes(*body, degree=degree).frequencies)
    solve(vessel(1))
    body = vessel_parts(unstructured("vessel", cells))

    def once() -> Figures:
        frequencies, seconds = timed(lambda: solve(body))
        return {"seconds": seconds, "frequencies": frequencies.tolist()}

    return fastest(once)


def tall(degree: int | None, fluid_degree: int | None) -> Figures:
    """Time the tall tank's lowest 32 modes, after a small run that compiles the forms."""
    keywords = {"degree": degree, "fluid_degree": fluid_degree} | STEEL
    warnings.simplefilter("ignore")  # The low degrees lock.
    for size in ((40, 3), (64, 7)):
        *body, top = tall_tank(*size)
        modes, seconds = timed(
            partial(vibration_modes, *body, free_surface=top, count=size[0] // 2, **keywords)
        )
    hertz, driven = modes.frequencies / (2 * np.pi), modes.effective_masses[:, :2].sum(axis=1)
    driven = int(np.argmax(driven > driven.max() / 2))
    figures = {"lowest": hertz[0], "driven": hertz[driven], "number": driven + 1}
    return figures | {"seconds": seconds, "memory": peak_memory(), "frequencies": hertz.tolist()}


def lanczos(case: str, by_slepc: bool) -> Figures:
    """Time the eigensolver alone on a factored problem: our block method, or SLEPc's."""
    PETSc.Log.begin()
    slepc_only = {"petsc_options": {"eps_type": "krylovschur"}} if by_slepc else {}
    warnings.simplefilter("ignore")
    kind, size = case.split()
    if kind == "tank":
        *body, top = tall_tank()
        keywords = {"free_surface": top, "degree": 3, "fluid_degree": 2, "count": int(size)}
        vibration_modes(*body, method="direct", **keywords | STEEL | slepc_only)
    elif kind == "vessel":
        body = vessel_parts(unstructured("vessel", int(size)))
        vibration_modes(*body, degree=1, method="direct", **slepc_only)
    else:
        msh = unstructured(kind, int(size))
        N = fem.functionspace(msh, ("N1curl", 1))
        u, v = ufl.TrialFunction(N), ufl.TestFunction(N)
        forms = ufl.inner(ufl.curl(u), ufl.curl(v)) * ufl.dx, ufl.inner(u, v) * ufl.dx
        EigenProblem(*forms, CotreeGauge(N), method="direct", **slepc_only).solve(6)
    return {"seconds": PETSc.Log.Event("DivFreeLanczos").getPerfInfo()["time"]}
