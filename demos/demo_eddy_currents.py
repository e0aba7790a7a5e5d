# # Eddy currents in a plate with a hole
#
# A coil carries an alternating current above an aluminium plate. This is TEAM problem 7. Find the
# complex potential $A$, with $A \times n = 0$ on a large box, such that
#
# $$ \nabla \times \mu_0^{-1} \nabla \times A + i \omega \sigma A = J. $$
#
# The conductivity settles $A$ in the plate. In the air it is zero, so the gauge is applied there
# alone. The plate's hole needs no cut, and the air no made-up conductivity.

# +
from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from helpers import team7
from helpers.console import Parser, fail, say, stage
from helpers.grids import boundary_facets
from helpers.results import integrate, write_fields

from dolfinx_divfree import CotreeGauge, DivFreeSpace, LinearProblem

parser = Parser("Eddy currents of TEAM problem 7.", degree=2, size=1, smallest=1)
parser.flag("--method", "auto", "that of the solve", choices=("auto", "direct", "iterative"))
args = parser.parse()
if not np.issubdtype(default_scalar_type, np.complexfloating):
    fail("This demo needs a complex build of DOLFINx, which ./run demo eddy_currents sets up.")
omega, mu0, ampere_turns = 2 * np.pi * 50, 4e-7 * np.pi, 2742
# -

# The projection makes the current divergence-free and keeps it in the coil's cells.

with stage("mesh and current"):
    msh = team7.box_mesh(args.size)
    plate, coil, air = team7.regions(msh)
    V, (direction, ammeter) = fem.functionspace(msh, ("RT", args.degree)), team7.winding(msh)
    J = DivFreeSpace(V, cells=coil).project(direction)
    J.x.array[:] *= ampere_turns / integrate(ufl.dot(J, ammeter) * ufl.dx(degree=4))

with stage("solve"):
    sigma = fem.Function(fem.functionspace(msh, ("DG", 0)))
    sigma.x.array[sigma.function_space.dofmap.list[plate]] = 3.526e7
    N = fem.functionspace(msh, ("N1curl", args.degree))
    bc = fem.dirichletbc(fem.Function(N), fem.locate_dofs_topological(N, 2, boundary_facets(msh)))
    u, v = ufl.TrialFunction(N), ufl.TestFunction(N)
    a = (ufl.inner(ufl.curl(u), ufl.curl(v)) / mu0 + 1j * omega * sigma * ufl.inner(u, v)) * ufl.dx
    gauge = CotreeGauge(N, [bc], cells=air)
    A = LinearProblem(a, ufl.inner(J, v) * ufl.dx, gauge, method=args.method).solve()

# The field is measured along a line between the coil and the plate.

with stage("output"):
    W = fem.functionspace(msh, ("DG", args.degree, (3,)))
    B, eddies = fem.Function(W), fem.Function(W)
    B.interpolate(fem.Expression(ufl.curl(A), W.element.interpolation_points))
    eddies.interpolate(fem.Expression(-1j * omega * sigma * A, W.element.interpolation_points))
    misses = np.abs(team7.along_the_line(B, team7.STATIONS) - team7.MEASURED)
    gap = np.sqrt(np.mean(misses**2)) / np.abs(team7.MEASURED).max()
    team7.plot_comparison(args.output / "eddy_currents.png", B)
    write_fields(args.output / "eddy_currents.pvd", B=B, eddy_current=eddies)
say(f"Unknowns: {gauge.dim:,}")
say(f"Loss in the plate: {integrate(omega**2 * sigma * ufl.inner(A, A) / 2 * ufl.dx):.2f} W")
say(f"Root-mean-square gap to the measurements: {gap:.1%} of their peak")
