"""The command line of the Navier-Stokes demo."""

import argparse
import math
from pathlib import Path

from helpers.console import Parser, at_least, fail


def parse_flags() -> argparse.Namespace:
    """Return the flags, with the defaults that depend on the case filled in. Collective."""
    parser = Parser("Navier-Stokes flow round a cylinder, or through your mesh.", 3, None, 4)
    parser.flag("--dim", 2, "dimension of the channel", type=int, choices=[2, 3])
    parser.add_argument("--unsteady", action="store_true", help="the inflow swells and dies in 8 s")
    parser.flag("--steps", 1600, "number of time steps", type=at_least(1))
    parser.flag("--end", 8.0, "the last time", type=float)
    parser.flag("--mesh", None, "a file of straight triangles or tetrahedra", type=Path)
    parser.flag("--inlet", None, "its group of facets, by name or number (default: lowest x)")
    parser.flag("--outlets", None, "its groups with no stress (default: highest x)", nargs="+")
    parser.flag("--flow-rate", None, "the volume that enters it in a unit of time", type=float)
    parser.flag("--viscosity", None, "its fluid's dynamic viscosity", type=float)
    parser.flag("--density", None, "its fluid's density (default: 1)", type=float)
    args = parser.parse()
    own = args.inlet, args.outlets, args.flow_rate, args.viscosity, args.density
    if args.mesh is None and any(each is not None for each in own):
        fail("--inlet, --outlets, --flow-rate, --viscosity and --density need a --mesh.")
    if args.mesh and None in (args.flow_rate, args.viscosity):
        fail("Give --flow-rate and --viscosity with --mesh, in the mesh's unit of length.")
    if args.unsteady and (args.mesh or args.dim == 3):
        fail("--unsteady is the plane benchmark. Leave out --mesh and --dim 3.")
    for name, default in {"end": 8.0, "flow_rate": 1.0, "viscosity": 1e-3, "density": 1.0}.items():
        if getattr(args, name) is None:
            setattr(args, name, default)
        if not 0 < getattr(args, name) < math.inf:
            kind = "time" if name == "end" else "number"
            fail(f"--{name.replace('_', '-')} must be a positive {kind}.")
    args.size = args.size or (8 if args.unsteady or args.dim == 3 else 16)
    return args
