# # Vibration of a steel body full of water
#
# The solid's displacement $v$ and the fluid's displacement $u$ oscillate at $\omega$:
#
# $$ -\nabla \cdot \sigma(v) = \omega^2 \rho_S v, \qquad \nabla p = \omega^2 \rho_F u, \qquad
#    \nabla \cdot u = 0, $$
#
# with $u \cdot n = v \cdot n$ and $\sigma n = -p n$ between them. Every circulation of the fluid is
# a mode with $\omega = 0$, and so is every rigid motion of a free body. Neither is returned, and no
# shift has to be guessed.

# +
from mpi4py import MPI  # noqa: F401

import numpy as np
from helpers.console import Parser, at_least, say, show_progress, stage
from helpers.results import write_fields
from helpers.surfaces import plot_deformed
from helpers.vessels import ring, vessel

from dolfinx_divfree import vibration_modes

parser = Parser("Vibration modes of steel around water.", degree=2, size=None, smallest=1)
parser.flag("--geometry", "vessel", "a clamped cube or a free ring", choices=["vessel", "ring"])
parser.flag("--basis", "local", "basis of the fluid", choices=["local", "tree", "curl"])
parser.flag("--modes", None, "number of modes (default: 5, for the ring 10)", type=at_least(1))
args = parser.parse()
show_progress()
# -

# `--size` counts the intervals across a wall.

with stage("mesh"):
    is_ring = args.geometry == "ring"
    msh, fluid_cells, clamped = (
        ring(args.size or 1, args.degree) if is_ring else vessel(args.size or 2)
    )
say(f"Cells: {msh.topology.index_map(3).size_global:,}")

with stage("modes"):
    modes = vibration_modes(
        msh,
        fluid_cells,
        clamped,
        young=1.44e11,
        poisson=0.35,
        solid_density=7700.0,
        fluid_density=1000.0,
        count=args.modes or (10 if is_ring else 5),
        degree=args.degree,
        basis=args.basis,
        dry=True,
    )

say("mode   filled: rad/s        Hz   dry: rad/s        Hz")
for number, (wet, dry) in enumerate(zip(modes.frequencies, modes.dry_frequencies, strict=True), 1):
    say(f"{number:4d} {wet:15.2f} {wet / (2 * np.pi):9.2f} {dry:12.2f} {dry / (2 * np.pi):9.2f}")

# In ParaView, "Warp By Vector" shows a mode.


def numbered(name: str, fields: list) -> dict:
    """Name each mode's field."""
    return {f"{name}_{number}": field for number, field in enumerate(fields, 1)}


with stage("output"):
    write_fields(args.output / "solid.pvd", **numbered("displacement", modes.solid))
    fields = numbered("displacement", modes.fluid) | numbered("pressure", modes.pressure)
    write_fields(args.output / "fluid.pvd", **fields)
    titles = [f"{number}: {omega:.0f} rad/s" for number, omega in enumerate(modes.frequencies, 1)]
    plot_deformed(args.output / f"{args.geometry}.png", dict(zip(titles, modes.solid, strict=True)))
say(f"Wrote solid.pvd, fluid.pvd and {args.geometry}.png to {args.output}")
