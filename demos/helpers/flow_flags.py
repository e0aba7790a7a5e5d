"""The command line of the Navier-Stokes demo."""

import argparse
import math
from pathlib import Path

import numpy as np

from dolfinx_divfree.flow import Waveform
from helpers.console import COMM, Parser, at_least, fail, refusals, show_progress

_OF_A_MESH = "inlet", "outlets", "flow_rate", "viscosity", "density", "shares", "resistances"
_OF_A_PULSE = "period", "waveform", "columns", "windkessels", "tolerance", "resume"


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
    for name in ("end", "period", "flow_rate", "viscosity", "density", "tolerance"):
        given = getattr(args, name)
        if given is not None and not all(0 < each < math.inf for each in np.ravel(given)):
            kind = "time" if name in ("end", "period") else "number"
            fail(f"--{name.replace('_', '-')} must be a positive {kind}.")
    if args.mesh or args.dim == 3:
        show_progress()
    if args.mesh:
        _complete_openings(args)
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
    flag("--mesh", None, "straight triangles or tetrahedra, or SimVascular's folder", type=Path)

    def listed(name: str, meaning: str, **options: object) -> None:
        flag(name, None, meaning, nargs="+", action="extend", **options)

    listed("--inlet", "its groups of facets, by name or number (default: lowest x)")
    listed("--outlets", "its open groups (default: highest x)")
    listed(
        "--flow-rate",
        "the mean volume that enters in a unit of time: in all, or by inlet",
        type=float,
    )
    flag("--viscosity", None, "its fluid's dynamic viscosity", type=float)
    flag("--density", None, "its fluid's density (default: 1)", type=float)
    flag("--period", None, "that of a flow rate between 0 and twice its mean", type=float)
    listed("--waveform", "a file with a period of times and rates: in all, or by inlet", type=Path)
    flag("--columns", None, "their headings in that file, or places from 0", nargs=2)
    listed("--resistances", "for each outlet, its pressure over its flow")
    listed("--windkessels", "for each outlet, r,C,R: proximal, capacity, distal")
    listed("--shares", "for each outlet, its share of the flow, or the word free")
    flag("--tolerance", None, "the error in time that stops a pulse (default: 0.1)", type=float)
    flag("--resume", None, "go on from the checkpoint in --output", action="store_true")
    return parser


def _complete_openings(args: argparse.Namespace) -> None:
    """Turn the flags into ``rates``, one in all or one for each inlet, and the outlets' laws."""
    names = [*(args.inlet or []), *(args.outlets or [])]
    for name in names:
        if names.count(name) > 1:
            fail(f"The opening {name} is named twice. A flag that is repeated adds to its list.")
    num_inlets = len(args.inlet or [None])
    for flag, given in (("--flow-rate", args.flow_rate), ("--waveform", args.waveform)):
        if given and len(given) not in (1, num_inlets):
            fail(f"{flag} takes one entry, or one for each of the {num_inlets} inlet(s).")
    args.rates = args.flow_rate

    if args.resistances and args.windkessels:
        fail("Give --resistances or --windkessels, not both. A resistance is the circuit r,0,0.")
    count = len(args.outlets or [None])
    given = args.windkessels or [f"{each},0,0" for each in args.resistances or [0] * count]
    args.circuits = _numbers([each.split(",") for each in given])
    is_valid = np.isfinite(args.circuits) & (args.circuits >= 0)
    if args.circuits.shape != (count, 3) or not is_valid.all():
        kind = "--windkessels takes r,C,R" if args.windkessels else "--resistances takes a number"
        fail(f"{kind} for each of the {count} outlet(s), with nothing negative.")
    if args.shares:
        args.shares = _numbers([None if each == "free" else each for each in args.shares]).tolist()
        if len(args.shares) != count:
            fail(f"--shares takes a number, or the word free, for each of the {count} outlet(s).")
    args.has_circuits = bool(args.shares or args.circuits.any())


def _numbers(words: list) -> np.ndarray:
    """Return an array of words as numbers, or an empty one if they are none."""
    try:
        return np.array(words, dtype=float)
    except ValueError:
        return np.empty(0)


def _complete_pulse(args: argparse.Namespace) -> None:
    """Turn the rates into waveforms, and choose the time step."""
    if not (args.period or args.waveform):
        fail("Give --period or --waveform with --mesh and --unsteady.")
    with refusals():
        args.rates = _waveforms(args)
    args.period = args.rates[0].period
    if any(abs(each.period / args.period - 1) > 1e-6 for each in args.rates):
        periods = ", ".join(f"{each.period:.7g}" for each in args.rates)
        fail(f"The waveforms have the periods {periods}. Give --period to stretch them to one.")
    args.steps, args.resume = args.steps or 800, bool(args.resume)
    args.dt, args.end = args.period / args.steps, args.end or 2 * args.period
    args.tolerance = args.tolerance or 0.1


def _waveforms(args: argparse.Namespace) -> list[Waveform]:
    """Return one waveform, or one for each inlet. Collective."""
    if not args.waveform:
        return [Waveform.sine(args.period, mean) for mean in args.flow_rate]
    columns = args.columns and [int(each) if each.isdecimal() else each for each in args.columns]
    shapes = [Waveform.read(path, columns, COMM) for path in args.waveform]
    means = args.flow_rate or [None] * len(shapes)
    if len(means) < len(shapes):
        fail("With a --waveform for each inlet, give a --flow-rate for each too, or none.")
    shapes *= len(means) // len(shapes)
    return [each.scaled(args.period, mean) for each, mean in zip(shapes, means, strict=True)]
