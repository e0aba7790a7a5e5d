# # Vibration of a tank full of liquid
#
# The solid's displacement $v$ and the fluid's displacement $u$ oscillate at $\omega$:
#
# $$ -\nabla \cdot \sigma(v) = \omega^2 \rho_S v, \qquad \nabla p = \omega^2 \rho_F u, \qquad
#    \nabla \cdot u = 0, $$
#
# with $u \cdot n = v \cdot n$ and $\sigma n = -p n$ between them, and $p = \rho_F g \, u \cdot n$
# on a free surface. Every circulation of the fluid is a mode with $\omega = 0$, and so is every
# rigid motion of a free body. Neither is returned, and no shift has to be guessed.
#
# A mode's *effective mass* along an axis is the part of the whole that it moves when the ground is
# shaken that way. Of a tall tank's lowest 32 modes, an earthquake drives just one pair.

# +
from pathlib import Path

from mpi4py import MPI

import numpy as np
from helpers.console import Parser, at_least, say, show_progress, stage
from helpers.results import write_fields
from helpers.surfaces import plot_deformed
from helpers.tanks import MATERIALS, body, materials, print_modes

from dolfinx_divfree import vibration_modes

about = "Vibration modes of a solid around a liquid. The degrees are chosen for errors of 2%."
parser = Parser(about, degree=None, size=None, smallest=1)
shapes = ["vessel", "ring", "tank", "haroun"]
meaning = "a clamped cube, a free ring, an open box or Haroun's tall steel tank"
parser.flag("--geometry", "vessel", meaning, choices=shapes)
parser.flag("--mesh", None, "a file in place of that", type=Path)
parser.flag("--fluid", None, "its groups of fluid cells, by name or number, or all", nargs="+")
parser.flag("--clamped", None, "its groups of clamped facets", nargs="+")
parser.flag("--free-surface", None, "its groups of facets on the free surface", nargs="+")
parser.flag("--gravity", 0.0, "makes the free surface slosh", type=float)
for name, meaning in MATERIALS.items():
    parser.flag(f"--{name.replace('_', '-')}", None, meaning, nargs="+", metavar="[GROUP=]VALUE")
parser.flag("--basis", "local", "basis of the fluid", choices=["local", "tree", "curl"])
parser.flag("--fluid-degree", None, "the fluid's (default: --degree, or chosen)", type=at_least(1))
parser.flag("--modes", None, "their number (default: 5; ring 10; haroun 32)", type=at_least(1))
parser.flag("--target", None, "find those nearest to this frequency, in rad/s", type=float)
args = parser.parse()
show_progress()
# -

# `--size` refines the built-in bodies. A mesh that is all fluid is a rigid tank.

with stage("mesh"):
    domain, fluid_cells, clamped, surface = body(args)
    cells = domain.mesh.topology.index_map(domain.mesh.topology.dim)
    owned_fluid = np.unique(fluid_cells[fluid_cells < cells.size_local]).size
    has_solid = MPI.COMM_WORLD.allreduce(owned_fluid) < cells.size_global
say(f"Cells: {cells.size_global:,}")

# With no `--degree`, the package raises the degrees until each frequency is within about 2% of its
# limit on the mesh. `modes.errors` has the estimates.

# +
is_tall = args.geometry == "haroun" and not args.mesh
with stage("modes"):
    modes = vibration_modes(
        domain.mesh,
        fluid_cells,
        clamped,
        free_surface=surface,
        gravity=args.gravity,
        count=args.modes or (32 if is_tall else 10 if args.geometry == "ring" else 5),
        target=args.target,
        degree=args.degree,
        fluid_degree=args.fluid_degree,
        basis=args.basis,
        dry=has_solid and not (args.gravity or is_tall),
        **materials(args, domain),
    )

if modes.up is not None:
    say(f"The free surface faces up: ({', '.join(f'{x:g}' for x in modes.up.round(3) + 0.0)})")
driven = print_modes(modes, bool(args.target))
# -

# In ParaView, "Warp By Vector" shows a mode.


def numbered(name: str, fields: list) -> dict:
    """Name each mode's field."""
    return {f"{name}_{number}": field for number, field in enumerate(fields, 1)}


with stage("output"):
    if has_solid:
        write_fields(args.output / "solid.pvd", **numbered("displacement", modes.solid))
    fields = numbered("displacement", modes.fluid) | numbered("pressure", modes.pressure)
    write_fields(args.output / "fluid.pvd", **fields)
    titles = [f"{number}: {omega:.4g} rad/s" for number, omega in enumerate(modes.frequencies, 1)]
    picture = f"{args.mesh.stem if args.mesh else args.geometry}.png"
    moving = modes.solid if has_solid and not args.gravity else modes.fluid
    # Of many modes, the picture has a few of the lowest and those that the ground drives.
    shown = range(len(titles)) if len(titles) <= 10 else sorted({0, 2, 4, 6, *driven[:1]})
    plot_deformed(args.output / picture, {titles[n]: moving[n] for n in shown})
say(f"Wrote {picture} and the ParaView files to {args.output}")
