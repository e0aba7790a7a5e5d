# # The curl-div system on a domain with a handle and a cavity
#
# Find $u$ with
#
# $$ \nabla \times u = J, \qquad \nabla \cdot u = \rho, \qquad u \cdot n = b. $$
#
# Take any $T$ with $\nabla \times T = J$. Then $u - T$ has no curl, so it is orthogonal to the
# curls that are tangent to the boundary: $u$ solves a Darcy problem with the load $T$. That leaves
# the harmonic flow $h$ around each handle open, and one more datum $\int u \cdot h$ settles it.

# +
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from helpers.console import Parser, say, stage
from helpers.grids import boundary_facets, holed_block
from helpers.results import integrate, norm, write_fields
from helpers.slices import plot_slices

from dolfinx_divfree import DivFreeSpace, LinearProblem, flux_bc, vector_potential

args = Parser("Convergence of the curl-div system.", degree=2, size=5, smallest=5).parse()
# -


def solve(size: int) -> tuple[fem.Function, float]:
    """Return the solution for data from a known field, and its relative L2 error."""
    msh = holed_block(size)
    x, y, z = ufl.SpatialCoordinate(msh)
    exact = ufl.as_vector([ufl.sin(2 * y) + x * z, ufl.cos(2 * z) + x * x, ufl.sin(x + y + z)])
    J, rho = ufl.curl(exact), ufl.div(exact)

    V, boundary = fem.functionspace(msh, ("RT", args.degree)), boundary_facets(msh)
    T = vector_potential(DivFreeSpace(V, [flux_bc(V, boundary, J)]).project(J))

    V0 = DivFreeSpace(V, [flux_bc(V, boundary, exact)])
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    u = LinearProblem(ufl.inner(w, v) * ufl.dx, ufl.inner(T, v) * ufl.dx, V0, source=rho).solve()

    (h,) = V0.harmonic_generators()
    datum = integrate(ufl.inner(exact, h) * ufl.dx)
    u.x.array[:] += (datum - integrate(ufl.inner(u, h) * ufl.dx)) / norm(h) ** 2 * h.x.array
    return u, norm(u - exact, 2 * args.degree + 2) / norm(exact, 4)


# RT elements of degree $k$ approximate to order $k$ at best.

errors = []
for size in (args.size, 2 * args.size):
    with stage(f"size {size} on {MPI.COMM_WORLD.size} rank(s)"):
        u, error = solve(size)
    errors.append(error)
    say(f"Relative error: {error:.3e}")
order = np.log2(errors[0] / errors[1])
say(f"Order of convergence: {order:.2f} (optimal: {args.degree})")
write_fields(args.output / "curl_div.pvd", u=u)
plot_slices(args.output / "curl_div.png", {"u": u})
