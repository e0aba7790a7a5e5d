"""The command line of the Navier-Stokes demo."""

import argparse
import math
from pathlib import Path

import numpy as np

from helpers.console import Parser, at_least, fail
from helpers.waveforms import read_waveform, sine

_OF_A_MESH = "inlet", "outlets", "flow_rate", "viscosity", "density"
_OF_A_PULSE = "period", "waveform", "resistances", "windkessels", "resume"


def parse_flags() -> argparse.Namespace:
    """Return the flags, with the defaults that depend on the case filled in. Collective."""
    args = _parser().parse()
    for names, is_allowed, need in (
        (_OF_A_MESH, args.mesh, "a --mesh"),
        (_OF_A_PULSE, args.mesh and args.unsteady, "--mesh and --unsteady"),
    ):
        if not is_allowed and any(getattr(args, name) is not None for name in names):
            flags = [f"--{name.replace('_', '-')}" for name in names]
            fail(f"{', '.join(flags[:-1])} and {flags[-1]} need {need}.")
    if args.mesh and None in (args.waveform or args.flow_rate, args.viscosity):
        fail("Give --flow-rate and --viscosity with --mesh, in the mesh's unit of length.")
    if args.unsteady and args.dim == 3 and not args.mesh:
        fail("--unsteady is the plane benchmark, or the flow in a --mesh. Leave out --dim 3.")
    for name in ("end", "period", "flow_rate", "viscosity", "density"):
        if getattr(args, name) is not None and not 0 < getattr(args, name) < math.inf:
            kind = "time" if name in ("end", "period") else "number"
            fail(f"--{name.replace('_', '-')} must be a positive {kind}.")
    if args.mesh and args.unsteady:
        _complete_pulse(args)
    else:
        args.end, args.steps = args.end or 8.0, args.steps or 1600
        args.dt = args.end / args.steps
    args.viscosity, args.density = args.viscosity or 1e-3, args.density or 1.0
    args.size = args.size or (8 if args.unsteady or args.dim == 3 else 16)
    return args


def _parser() -> Parser:
    parser = Parser("Navier-Stokes flow round a cylinder, or through your mesh.", 3, None, 4)
    flag = parser.flag
    flag("--dim", 2, "dimension of the channel", type=int, choices=[2, 3])
    flag(
        "--unsteady", None, "the inflow swells and dies; in a mesh, it pulses", action="store_true"
    )
    flag("--steps", None, "time steps (default: 1600; in a mesh, 800 a period)", type=at_least(1))
    flag("--end", None, "the last time (default: 8; in a mesh, two periods)", type=float)
    flag("--order", 2, "that of the time steps", type=int, choices=[2, 3])
    flag("--mesh", None, "a file of straight triangles or tetrahedra", type=Path)
    flag("--inlet", None, "its group of facets, by name or number (default: lowest x)")
    flag("--outlets", None, "its open groups (default: highest x)", nargs="+")
    flag("--flow-rate", None, "the mean volume that enters it in a unit of time", type=float)
    flag("--viscosity", None, "its fluid's dynamic viscosity", type=float)
    flag("--density", None, "its fluid's density (default: 1)", type=float)
    flag("--period", None, "that of a flow rate between 0 and twice its mean", type=float)
    flag("--waveform", None, "a file with one period of times and flow rates", type=Path)
    flag("--resistances", None, "for each outlet, its pressure over its flow", nargs="+")
    flag("--windkessels", None, "for each outlet, r,C,R: proximal, capacity, distal", nargs="+")
    flag("--resume", None, "go on from the checkpoint in --output", action="store_true")
    return parser


def _complete_pulse(args: argparse.Namespace) -> None:
    """Turn the flags into a waveform, a time step, and a circuit ``r, C, R`` for each outlet."""
    if not (args.period or args.waveform):
        fail("Give --period or --waveform with --mesh and --unsteady.")
    if args.waveform:
        args.waveform = read_waveform(args.waveform, args.period, args.flow_rate)
    else:
        args.waveform = sine(args.period, args.flow_rate)
    args.steps, args.resume = args.steps or 800, bool(args.resume)
    args.dt, args.end = args.waveform.period / args.steps, args.end or 2 * args.waveform.period
    if args.resistances and args.windkessels:
        fail("Give --resistances or --windkessels, not both. A resistance is the circuit r,0,0.")
    count = len(args.outlets or [None])
    given = args.windkessels or [f"{each},0,0" for each in args.resistances or [0] * count]
    try:
        args.circuits = np.array([each.split(",") for each in given], dtype=float)
    except ValueError:
        args.circuits = np.empty(0)
    if (
        args.circuits.shape != (count, 3)
        or not (np.isfinite(args.circuits) & (args.circuits >= 0)).all()
    ):
        kind = "--windkessels takes r,C,R" if args.windkessels else "--resistances takes a number"
        fail(f"{kind} for each of the {count} outlet(s), with nothing negative.")
