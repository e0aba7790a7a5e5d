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

# +
from pathlib import Path

from mpi4py import MPI

import numpy as np
from helpers.console import Parser, at_least, say, show_progress, stage
from helpers.results import write_fields
from helpers.surfaces import plot_deformed
from helpers.tanks import MATERIALS, body, materials

from dolfinx_divfree import vibration_modes

parser = Parser("Vibration modes of a solid around a liquid.", degree=2, size=None, smallest=1)
shapes = ["vessel", "ring", "tank"]
parser.flag("--geometry", "vessel", "a clamped cube, a free ring or an open tank", choices=shapes)
parser.flag("--mesh", None, "a file in place of that", type=Path)
parser.flag("--fluid", None, "its groups of fluid cells, by name or number, or all", nargs="+")
parser.flag("--clamped", None, "its groups of clamped facets", nargs="+")
parser.flag("--free-surface", None, "its groups of facets on the free surface", nargs="+")
parser.flag("--gravity", 0.0, "makes the free surface slosh", type=float)
for name, meaning in MATERIALS.items():
    parser.flag(f"--{name.replace('_', '-')}", None, meaning, nargs="+", metavar="[GROUP=]VALUE")
parser.flag("--basis", "local", "basis of the fluid", choices=["local", "tree", "curl"])
parser.flag("--modes", None, "number of modes (default: 5, for the ring 10)", type=at_least(1))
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

with stage("modes"):
    modes = vibration_modes(
        domain.mesh,
        fluid_cells,
        clamped,
        free_surface=surface,
        gravity=args.gravity,
        count=args.modes or (10 if args.geometry == "ring" else 5),
        degree=args.degree,
        basis=args.basis,
        dry=has_solid and not args.gravity,
        **materials(args, domain),
    )

if modes.up is not None:
    say(f"The free surface faces up: ({', '.join(f'{x:g}' for x in modes.up.round(3) + 0.0)})")
columns = [each for each in (modes.frequencies, modes.dry_frequencies) if each is not None]
say("mode   filled: rad/s        Hz" + "      dry: rad/s        Hz" * (len(columns) - 1))
for number, row in enumerate(np.transpose(columns), 1):
    say(f"{number:4d}" + "".join(f"{omega:16.6g}{omega / (2 * np.pi):10.5g}" for omega in row))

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
    plot_deformed(args.output / picture, dict(zip(titles, moving, strict=True)))
say(f"Wrote {picture} and the ParaView files to {args.output}")
