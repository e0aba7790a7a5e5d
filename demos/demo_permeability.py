# # Effective permeability of a block of voxels
#
# A unit drop of pressure across the block, with walls on its other sides, drives the flow
#
# $$ K^{-1} u + \nabla p = 0, \qquad \nabla \cdot u = 0. $$
#
# If $Q$ flows through a block of length $\ell$ and cross-section $A$, a uniform block would need
#
# $$ K_\text{eff} = Q \ell / A. $$
#
# For a pore mask, $K = 1$ in the pores. Then $u$ is the electric current in brine, and
# $1 / K_\text{eff}$ is the rock's formation factor.

# +
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, mesh
from helpers.console import Parser, fail, say, show_progress, stage
from helpers.grids import boundary_facets, is_joined
from helpers.results import integrate
from helpers.slices import plot_voxel_slices
from helpers.voxels import layered_field, read_voxels, voxel_mesh

from dolfinx_divfree import DivFreeSpace, LinearProblem, flux_bc

parser = Parser("Effective permeability, or formation factor, of voxels.", degree=1, size=32)
parser.flag("--voxels", None, "a .npy or .npz file of permeabilities, or a pore mask", type=Path)
parser.flag("--key", None, "the array's name, if a .npz file holds several")
parser.flag("--spacing", None, "a voxel's length on each axis (default: 1)", type=float, nargs="+")
parser.flag("--axes", None, "the directions of flow (default: all)", type=int, nargs="+")
parser.add_argument("file", nargs="?", type=Path, help="the same as --voxels")
args = parser.parse()
show_progress()

path = args.voxels or args.file
values = read_voxels(path, args.key) if path else layered_field(args.size)
axes, spacing = args.axes or range(values.ndim), np.array(args.spacing or [1.0])
if spacing.size not in (1, values.ndim) or not (np.isfinite(spacing) & (spacing > 0)).all():
    fail(f"--spacing needs one positive number, or {values.ndim}.")
if not set(axes) <= set(range(values.ndim)):
    fail(f"--axes must be among 0 to {values.ndim - 1}.")
is_mask, lengths = np.isin(values, (0, 1)).all(), spacing * values.shape
# -

# Only the voxels that conduct become cells. Pores that lead nowhere need no special care.

with stage("mesh"):
    msh, voxel = voxel_mesh(values > 0, spacing)
    V, dim = fem.functionspace(msh, ("RT", args.degree)), values.ndim
    permeability = fem.Function(fem.functionspace(msh, ("DG", 0)))
    permeability.x.array[permeability.function_space.dofmap.list[:, 0]] = values[voxel]
say(f"Voxels: {' x '.join(map(str, values.shape))}, of which {(values > 0).mean():.2%} conduct")

u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(msh)
boundary, effective, pressures = boundary_facets(msh), {}, {}
centres = mesh.compute_midpoints(msh, dim - 1, boundary)[:, :dim] / lengths

for axis in axes:
    inlet, outlet = boundary[centres[:, axis] < 1e-9], boundary[centres[:, axis] > 1 - 1e-9]
    if not is_joined(msh, inlet, outlet):
        effective[axis] = 0.0
        say(f"Axis {axis}: no path joins the two ends, so nothing flows")
        continue
    with stage(f"flow along axis {axis}"):
        V0 = DivFreeSpace(V, [flux_bc(V, np.setdiff1d(boundary, np.r_[inlet, outlet]))])
        ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, dim - 1, inlet, 1))
        a = ufl.inner(u / permeability, v) * ufl.dx(degree=2 * args.degree)
        L = -ufl.inner(n, v) * ds(1)
        problem = LinearProblem(a, L, V0)
        rate = -integrate(ufl.dot(problem.solve(), n) * ds(1))
        pressures[f"Pressure, flow along axis {axis}"] = problem.pressure()
        del problem
    effective[axis] = rate * lengths[axis] ** 2 / lengths.prod()
    if is_mask:
        say(f"Axis {axis}: formation factor {1 / effective[axis]:.4g}")
    else:
        say(f"Axis {axis}: effective permeability {effective[axis]:.6g}")

plot_voxel_slices(args.output / "permeability.png", values, spacing, voxel, pressures)
say(f"Wrote {args.output / 'permeability.png'}")
