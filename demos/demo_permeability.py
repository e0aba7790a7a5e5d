# # Effective permeability of a block of voxels
#
# A pressure that falls along one axis drives a flow through the block, which has walls on its other
# sides or repeats periodically. The effective permeability $K_\text{eff}$ gives the mean flux:
#
# $$ \bar u = -K_\text{eff} \overline{\nabla p} / \mu. $$
#
# Where each voxel has a permeability $K$, the flow is Darcy's:
#
# $$ \mu K^{-1} u + \nabla p = 0, \qquad \nabla \cdot u = 0. $$
#
# For a pore mask, $K = 1$ in the pores. Then $u$ is the electric current in brine, and
# $1 / K_\text{eff}$ is the rock's formation factor. With `--stokes`, the flow in the pores is
#
# $$ -\mu \Delta u + \nabla p = 0, \qquad \nabla \cdot u = 0, $$
#
# which gives the rock's permeability.

# +
from mpi4py import MPI  # noqa: F401

import numpy as np
from helpers.console import Parser, fail, say, show_progress, stage
from helpers.slices import plot_voxel_slices
from helpers.voxels import chosen_voxels, voxel_flags

from dolfinx_divfree import darcy_permeability, stokes_permeability

MILLIDARCY = 9.869233e-16

parser = Parser("Effective permeability, or formation factor, of voxels.", degree=1, size=32)
voxel_flags(parser)
parser.flag("--axes", None, "the directions of flow (default: all)", type=int, nargs="+")
parser.add_argument("--stokes", action="store_true", help="solve Stokes flow in the pores")
parser.add_argument("--periodic", action="store_true", help="repeat the block, with no walls")
args = parser.parse()
if args.stokes and args.degree > 1:
    fail("--stokes has degree 1. For more accuracy, use --refine.")
show_progress()

voxels = chosen_voxels(args)
values = voxels.values
shape = " x ".join(str(each.size) for each in voxels.widths)
say(f"Voxels: {shape}. The pore space is {voxels.meaning}")
# -

# Closed pores and dead ends need no care.

with stage("flow"):
    arguments = values, voxels.widths, args.axes, args.periodic
    if args.stokes:
        result = stokes_permeability(*arguments)
    else:
        result = darcy_permeability(*arguments, degree=args.degree)
say(f"Porosity: {result.porosity:.2%}")

# +
effective = {axis: result.tensor[axis, axis] for axis in result.iterations}
unit = f"square {voxels.length}" if args.stokes else voxels.unit
for axis, k in effective.items():
    if not k:
        say(f"Axis {axis}: no path joins the two ends, so nothing flows")
    elif args.stokes and voxels.length == "m":
        say(f"Axis {axis}: permeability {k:.6g} m^2 = {k / MILLIDARCY:.6g} mD (millidarcy)")
    elif args.stokes:
        say(f"Axis {axis}: permeability {k:.6g} {unit}; for millidarcy, give --spacing in metres")
    elif voxels.is_mask:
        say(f"Axis {axis}: formation factor {1 / k:.4g}")
    else:
        say(f"Axis {axis}: effective permeability {k:.6g} {unit}")
if args.periodic:
    say(f"Tensor ({unit}):\n{np.array2string(result.tensor, precision=6)}")

plot_voxel_slices(args.output / "permeability.png", values, voxels.widths, result)
say(f"Wrote {args.output / 'permeability.png'}")
