# # A coil in a box, in the tree-cotree gauge
#
# Find the vector potential $A$, with $A \times n = 0$ on the box, such that
#
# $$ \int \nabla \times A \cdot \nabla \times v = \int J \cdot v. $$
#
# Adding a gradient to $A$ changes nothing, so the matrix is singular. Setting $A$ to zero on a
# spanning tree makes it definite. The usual cure, a Lagrange multiplier for $\nabla \cdot A = 0$,
# gives the same $B = \nabla \times A$ from a larger, indefinite system.

# +
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem import petsc
from helpers.console import Parser, say, stage
from helpers.grids import boundary_facets, grid_mesh
from helpers.results import integrate, norm, num_dofs, write_fields
from helpers.slices import plot_slices

from dolfinx_divfree import CotreeGauge, DivFreeSpace, LinearProblem, NonlinearProblem

parser = Parser("The field of a square coil.", degree=2, size=10, smallest=5)
parser.add_argument("--iron", action="store_true", help="then put a core that saturates into it")
args = parser.parse()
# -

# The coil is a square ring. Its current must be exactly divergence-free, or the equation has no
# solution: project a swirl onto the divergence-free fields in the coil's cells.

with stage("mesh and current"):
    lines = np.interp(np.arange(args.size + 1), np.round(np.arange(6) * args.size / 5), range(6))
    msh = grid_mesh([lines - 2.5] * 3, comm=MPI.COMM_WORLD)
    cells = np.arange(msh.topology.index_map(3).size_local, dtype=np.int32)
    centre = np.abs(mesh.compute_midpoints(msh, 3, cells))
    in_coil = (np.abs(centre[:, :2].max(axis=1) - 1) < 0.5) & (centre[:, 2] < 0.5)

    V = fem.functionspace(msh, ("RT", args.degree))
    x = ufl.SpatialCoordinate(msh)
    J = DivFreeSpace(V, cells=cells[in_coil]).project(ufl.as_vector([-x[1], x[0], 0]))

with stage("tree-cotree gauge"):
    N, box = fem.functionspace(msh, ("N1curl", args.degree)), boundary_facets(msh)
    bc = fem.dirichletbc(fem.Function(N), fem.locate_dofs_topological(N, 2, box))
    u, v = ufl.TrialFunction(N), ufl.TestFunction(N)
    a, L = ufl.inner(ufl.curl(u), ufl.curl(v)) * ufl.dx, ufl.inner(J, v) * ufl.dx
    gauge = CotreeGauge(N, [bc])
    A = LinearProblem(a, L, gauge, rtol=1e-10).solve()

# For comparison, the Lagrange-multiplier gauge in plain DOLFINx.

with stage("Lagrange-multiplier gauge"):
    Q = fem.functionspace(msh, ("Lagrange", args.degree))
    p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    reference, _ = petsc.LinearProblem(
        [
            [a, ufl.inner(ufl.grad(p), v) * ufl.dx],
            [ufl.inner(u, ufl.grad(q)) * ufl.dx, ufl.inner(fem.Function(Q) * p, q) * ufl.dx],
        ],
        [L, ufl.ZeroBaseForm((q,))],
        bcs=[bc, fem.dirichletbc(fem.Function(Q), fem.locate_dofs_topological(Q, 2, box))],
        kind="mpi",
        petsc_options_prefix="multiplier_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 200,
            "ksp_error_if_not_converged": True,
        },
    ).solve()

difference = norm(ufl.curl(A - reference)) / norm(ufl.curl(reference))
say(f"Unknowns: {gauge.dim:,} with the tree, {num_dofs(N) + num_dofs(Q):,} with the multiplier")
say(f"Relative difference in B: {difference:.1e}")

# An iron core has a relative permeability of 5,000 in weak fields, which falls to 1 beyond some 2
# tesla. Each current starts Newton's method from the field of the last.

if args.iron:
    iron = fem.Function(fem.functionspace(msh, ("DG", 0)))
    in_core = (centre[:, :2].max(axis=1) < 0.5) & (centre[:, 2] < 1.5)
    iron.x.array[iron.function_space.dofmap.list[cells[in_core]]] = 1
    current, square = fem.Constant(msh, default_scalar_type(0)), ufl.dot(ufl.curl(A), ufl.curl(A))
    reluctivity = 1 - iron * (1 - 2e-4) / (1 + square**4 / 7e4)
    F = reluctivity * ufl.inner(ufl.curl(A), ufl.curl(v)) - current * ufl.inner(J, v)
    problem = NonlinearProblem(F * ufl.dx(degree=2 * args.degree), A, gauge)
    A.x.array[:], densities = 0, []
    with stage("iron core"):
        for current.value in (0.1, 0.3, 1, 3):
            problem.solve()
            densities.append(integrate(iron * ufl.curl(A)[2] * ufl.dx) / integrate(iron * ufl.dx))
            say(f"Current times {current.value.real:g}: mean B in the core {densities[-1]:.3f}")

with stage("output"):
    B = fem.Function(V)
    B.interpolate(fem.Expression(ufl.curl(A), V.element.interpolation_points))
    write_fields(args.output / "magnetostatics.pvd", B=B, J=J)
    plot_slices(args.output / "magnetostatics.png", {"B": B}, normal=1)
