# # Topology optimisation of a diffuser
#
# Fluid enters the whole left side of a square, and leaves by the middle third of the right. Which
# half of the square should it fill, so as to lose the least power? Following Borrvall and
# Petersson, *Topology optimization of fluids in Stokes flow*, a density $\rho$ is 1 in the fluid
# and 0 in the solid, which is a porous medium of resistance $\alpha(\rho)$:
#
# $$ \min_\rho \; \frac12 \int |\nabla u|^2 + \alpha |u|^2, \qquad
# -\Delta u + \alpha u + \nabla p = 0, \qquad \nabla \cdot u = 0, \qquad \int \rho = \frac12. $$
#
# Each design is one more solve of the same problem, which follows the density.

# +
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from helpers.console import Parser, say, stage
from helpers.grids import boundary_facets, grid_mesh
from helpers.results import integrate, write_fields
from helpers.slices import plot_slices
from scipy.optimize import brentq

from dolfinx_divfree import DivFreeSpace, LinearProblem, barycentric_refine

parser = Parser("The diffuser of Borrvall and Petersson. --size is a multiple of 3.", 2, 48, 6)
parser.flag("--steps", 20, "of the design, for each penalty", type=int)
args = parser.parse()


def profiles(x: np.ndarray) -> list[np.ndarray]:
    """Return the parabolas at the inlet and at the outlet, which carry the same flow."""
    inlet = 4 * x[1] * (1 - x[1])
    outlet = 3 * np.maximum(1 - 36 * (x[1] - 0.5) ** 2, 0)
    return [np.where(x[0] < 0.5, inlet, outlet) * (abs(x[0] - 0.5) > 0.5 - 1e-12), 0 * x[0]]


with stage("mesh and spaces"):
    lines = np.linspace(0, 1, 3 * round(args.size / 3) + 1)
    msh, _, _ = barycentric_refine(grid_mesh([lines, lines]))
    V = fem.functionspace(msh, ("Lagrange", max(args.degree, 2), (2,)))
    given = fem.Function(V)
    given.interpolate(profiles)
    boundary = fem.locate_dofs_topological(V, 1, boundary_facets(msh))
    V0 = DivFreeSpace(V, [fem.dirichletbc(given, boundary)])
    density = fem.Function(fem.functionspace(msh, ("DG", 0)))
    density.x.array[:] = 0.5
# -

# The larger the penalty $q$ is, the less it pays to leave cells grey.

# +
q = fem.Constant(msh, default_scalar_type(0.01))
resistance = 2.5e4 + (2.5e-4 - 2.5e4) * density * (1 + q) / (density + q)


def energy(u: ufl.core.expr.Expr, v: ufl.core.expr.Expr) -> ufl.Form:
    """Return the bilinear form of the flow."""
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) + resistance * ufl.inner(u, v)) * ufl.dx


problem = LinearProblem(energy(ufl.TrialFunction(V), ufl.TestFunction(V)), None, V0)
u = problem.u
# -

# The gradient of a functional $J$ is $\partial J / \partial \rho$, less the derivative of the form
# between the flow and its adjoint. Here that adjoint is zero, since the flow itself minimises $J$.
# For any other $J$ it is `problem.solve_adjoint(ufl.derivative(J, u))`.

# +
J = 0.5 * energy(u, u)
gradient = fem.form(ufl.derivative(J, density))
owned = slice(density.function_space.dofmap.index_map.size_local)
volumes = fem.assemble_vector(fem.form(ufl.conj(ufl.TestFunction(density.function_space)) * ufl.dx))
volumes = volumes.array[owned].real


def improve_design() -> None:
    """Take a step of the optimality criteria method, which keeps the fluid's volume."""
    gains = np.maximum(-fem.assemble_vector(gradient).array[owned].real / volumes, 1e-30)
    old = density.x.array[owned].real.copy()

    def design(price: float) -> np.ndarray:
        # The resistance is linear in 1 / (density + q), so this minimises J for a frozen drag.
        best = (old + q.value.real) * np.sqrt(gains / np.exp(price)) - q.value.real
        return np.clip(best, np.maximum(old - 0.2, 0), np.minimum(old + 0.2, 1))

    def excess_volume(price: float) -> float:
        return msh.comm.allreduce(volumes @ design(price), MPI.SUM) - 0.5

    density.x.array[owned] = design(brentq(excess_volume, -80, 80))
    density.x.scatter_forward()


with stage("optimisation"):
    for penalty in (0.01, 0.1):
        q.value = penalty
        for _ in range(args.steps):
            problem.solve()
            improve_design()
        problem.solve()
        power = integrate(J)
        say(f"Penalty {penalty}: the flow loses a power of {power:.2f}")

write_fields(args.output / "topology_optimisation.pvd", density=density, velocity=u)
plot_slices(args.output / "topology_optimisation.png", {"Density": density, "Velocity": u})
